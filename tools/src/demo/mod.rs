//! `safenom demo`: a small shop with two bugs, behind real sidecars.

mod proxy;
mod shop;
mod show;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use anyhow::Context;
use parking_lot::Mutex;
use sidecar::load::shown;
use tokio::net::TcpListener;

use self::proxy::Sidecar;
pub use self::proxy::sidecar_main;
use self::shop::{Notes, Service};
use super::output::Output;

const APIS: &str = include_str!("../../shop/apis.snom");
const POLICIES: &str = include_str!("../../shop/policies.snom");
/// The shop comes last, since its sidecar has to be told where the others are.
const SERVICES: [&str; 4] = ["db", "ads", "vault", "shop"];

#[derive(clap::Args)]
pub struct Args {
    /// Stay up afterwards, and print requests to try
    #[arg(long)]
    serve: bool,
    /// Run the shop under these files and not under its own. May repeat
    #[arg(long, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// Have each sidecar record to a file in this folder
    #[arg(long, value_name = "FOLDER")]
    record: Option<PathBuf>,
    /// Send this many ordinary requests, and none that sets off a bug
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=100_000))]
    traffic: Option<u32>,
}

struct Demo {
    sidecars: Vec<Sidecar>,
    notes: Arc<Mutex<Notes>>,
    /// The sidecars' log lines.
    violations: Receiver<serde_json::Value>,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    if !args.policy.is_empty() {
        super::compile(&args.policy)?;
    }
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    runtime.block_on(async {
        let stop = sidecar::proxy::stop_signal()?;
        let demo = Demo::start(args, folder.path()).await?;
        let show = async {
            match args.traffic {
                Some(count) => demo.traffic(count, out).await?,
                None => demo.tour(args.policy.is_empty().then_some(POLICIES), out).await?,
            }
            if args.serve {
                demo.serve(out).await;
            }
            anyhow::Ok(())
        };
        tokio::select! {
            result = show => result.map(|()| ExitCode::SUCCESS),
            () = stop => Ok(ExitCode::SUCCESS),
        }
    })
}

impl Demo {
    async fn start(args: &Args, folder: &Path) -> anyhow::Result<Demo> {
        let flag =
            |name: &str, path: &Path| OsString::from_iter([name.as_ref(), "=".as_ref(), path.as_os_str()]);
        let key = folder.join("mesh.key");
        std::fs::write(&key, hex::encode(rand::random::<[u8; 32]>()))?;
        std::fs::write(folder.join("apis.snom"), APIS)?;
        std::fs::write(folder.join("policies.snom"), POLICIES)?;
        let own = [PathBuf::from("apis.snom"), PathBuf::from("policies.snom")];
        let (policies, home) =
            if args.policy.is_empty() { (&own[..], folder) } else { (&args.policy[..], Path::new(".")) };
        let mut shared: Vec<OsString> =
            policies.iter().map(|path| flag("--policy", path)).chain([flag("--key-file", &key)]).collect();
        if let Some(record) = &args.record {
            std::fs::create_dir_all(record).with_context(|| format!("cannot make {}", shown(record)))?;
        }

        let (sender, violations) = channel();
        let mut demo = Demo { sidecars: Vec::new(), notes: Arc::default(), violations };
        for name in SERVICES {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let mut flags = shared.clone();
            flags.extend([
                format!("--service={name}").into(),
                format!("--upstream={}", listener.local_addr()?).into(),
            ]);
            flags.extend((name == "shop").then(|| "--edge".into()));
            if let Some(record) = &args.record {
                flags.push(flag("--record", &std::path::absolute(record.join(format!("{name}.jsonl")))?));
            }
            let sidecar = Sidecar::start(home, &flags, sender.clone())?;
            shared.push(format!("--route={name}={}", sidecar.ingress).into());
            tokio::spawn(Service { name, proxy: sidecar.egress, notes: demo.notes.clone() }.serve(listener));
            demo.sidecars.push(sidecar);
        }
        Ok(demo)
    }

    fn shop(&self) -> &Sidecar {
        &self.sidecars[SERVICES.len() - 1]
    }
}
