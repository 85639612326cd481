//! The sidecar that is being trained, as a child process.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, bail, ensure};
use http::Request;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::client::Client;

const COMMON_FLAGS: &str = "--policy=training.snom --key-file=mesh.key --log-format=json \
    --listen=127.0.0.1:0 --egress=127.0.0.1:0 --admin=127.0.0.1:0";

/// The policies, a mesh key, and one certificate for both ends.
pub fn folder() -> anyhow::Result<TempDir> {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, "training");
    let (authority, key) =
        (CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?, KeyPair::generate()?);
    let certificate = CertificateParams::new(["stock".to_owned()])?.signed_by(&key, &authority)?;
    let folder = tempfile::tempdir()?;
    for (name, text) in [
        ("training.snom", include_str!("../training.snom")),
        ("training.proto", include_str!("../training.proto")),
        ("mesh.key", &"5a".repeat(32)),
        ("ca.pem", &authority.pem()),
        ("cert.pem", &certificate.pem()),
        ("key.pem", &key.serialize_pem()),
    ] {
        std::fs::write(folder.path().join(name), text)?;
    }
    Ok(folder)
}

pub struct Sidecar {
    child: Child,
    pub ingress: SocketAddr,
    pub egress: SocketAddr,
    admin: SocketAddr,
}

impl Sidecar {
    pub fn start(program: &Path, folder: &Path, flags: &str) -> anyhow::Result<Sidecar> {
        let flags = COMMON_FLAGS.split_whitespace().chain(flags.split_whitespace());
        let mut child =
            Command::new(program).args(flags).current_dir(folder).stderr(Stdio::piped()).spawn()?;
        let mut log = BufReader::new(child.stderr.take().context("no log")?).lines().map_while(Result::ok);
        let (mut addresses, mut said) = (Vec::new(), String::new());
        for line in log.by_ref() {
            let entry = serde_json::from_str::<Value>(&line).unwrap_or_default();
            if entry["message"] == "ready" {
                break;
            }
            addresses
                .extend(entry["address"].as_str().and_then(|address| address.parse::<SocketAddr>().ok()));
            said += &format!("\n{line}");
        }
        let [ingress, egress, admin] = addresses[..] else {
            bail!("a sidecar did not start ({}):{said}", child.wait()?)
        };
        std::thread::spawn(move || log.for_each(drop));
        Ok(Sidecar { child, ingress, egress, admin })
    }

    pub async fn metrics(&self) -> anyhow::Result<String> {
        let reply =
            Client::new(self.admin).http(Request::get("/metrics").header("host", "admin"), "").await?;
        Ok(String::from_utf8(reply.body.into())?)
    }

    /// A profile is written only by a process that ends in good order.
    pub fn stop(mut self) -> anyhow::Result<()> {
        kill_process(Pid::from_child(&self.child), Signal::TERM)?;
        let status = self.child.wait()?;
        ensure!(status.success(), "a sidecar ended with {status}");
        Ok(())
    }
}

impl Drop for Sidecar {
    fn drop(&mut self) {
        let _ = self.child.kill();
    }
}
