//! A real sidecar, as a child process of the demo.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::mpsc::Sender;

use anyhow::{Context, bail};
use rustix::process::{Pid, Signal, getpid, kill_process};
use serde_json::Value;

pub struct Sidecar {
    child: Child,
    pub ingress: SocketAddr,
    pub egress: SocketAddr,
    pub admin: SocketAddr,
}

/// Runs as the child. It stops when its standard input closes, so that it cannot outlive a killed demo.
pub fn sidecar_main(flags: Vec<OsString>) -> ExitCode {
    std::thread::spawn(|| {
        let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
        let _ = kill_process(getpid(), Signal::TERM);
    });
    sidecar::proxy::main([OsString::from("safenom-proxy")].into_iter().chain(flags))
}

impl Sidecar {
    /// Starts one in `folder`, and sends the log lines of its violations to `violations`.
    pub fn start(folder: &Path, flags: &[OsString], violations: Sender<Value>) -> anyhow::Result<Sidecar> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([
            "demo-sidecar",
            "--",
            "--log-format=json",
            "--grace=1s",
            "--listen=127.0.0.1:0",
            "--egress=127.0.0.1:0",
            "--admin=127.0.0.1:0",
        ]);
        let mut child = command
            .args(flags)
            .env_clear()
            .current_dir(folder)
            .stdin(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()?;
        let mut log = BufReader::new(child.stderr.take().context("the sidecar has no log")?)
            .lines()
            .map_while(Result::ok);
        let (mut addresses, mut complaints) = (Vec::new(), String::new());
        for line in log.by_ref() {
            match serde_json::from_str::<Value>(&line) {
                Ok(line) if line["message"] == "ready" => break,
                Ok(line) => addresses
                    .extend(line["address"].as_str().and_then(|address| address.parse::<SocketAddr>().ok())),
                Err(_) => complaints += &format!("\n{line}"),
            }
        }
        let [ingress, egress, admin] = addresses[..] else {
            bail!("a sidecar did not start ({}):{complaints}", child.wait()?)
        };
        std::thread::spawn(move || {
            let lines = log.filter_map(|line| serde_json::from_str::<Value>(&line).ok());
            lines.filter(|line| line["message"] == "violation").for_each(|line| _ = violations.send(line));
        });
        Ok(Sidecar { child, ingress, egress, admin })
    }
}

impl Drop for Sidecar {
    /// An orderly stop, so that a recording is whole.
    fn drop(&mut self) {
        let _ = kill_process(Pid::from_child(&self.child), Signal::TERM);
        let _ = self.child.wait();
    }
}
