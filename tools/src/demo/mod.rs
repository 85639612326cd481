//! `safenom demo`: a small shop with two bugs, behind real sidecars.

mod proxy;
mod report;
mod shop;
mod show;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, channel};

use anyhow::Context;
use parking_lot::Mutex;
use policy_lang::{NoFiles, Program, Source};
use sidecar::load::shown;
use tokio::net::TcpListener;

use self::proxy::Sidecar;
pub use self::proxy::sidecar_main;
use self::report::Recording;
use self::shop::{Notes, Service};
use self::show::Visitors;
use super::output::Output;

const APIS: &str = include_str!("../../shop/apis.snom");
const POLICIES: &str = include_str!("../../shop/policies.snom");
const OWN_FILES: [(&str, &str); 2] = [("apis.snom", APIS), ("policies.snom", POLICIES)];
const REQUESTS_FOR_PAGE: u32 = 60;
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
    /// Record every route and field, for `safenom discover`. Without --policy, the shop runs under no policy
    #[arg(long, requires = "record")]
    discover: bool,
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

impl Args {
    fn uses_own_policies(&self) -> bool {
        self.policy.is_empty() && !self.discover
    }

    fn program(&self) -> anyhow::Result<Program> {
        if !self.policy.is_empty() {
            return super::compile(&self.policy);
        }
        let files = OWN_FILES.iter().filter(|_| self.uses_own_policies());
        let sources = files.map(|&(name, text)| Source::new(name, text)).collect();
        Ok(Program::compile(sources, Arc::new(NoFiles))?)
    }
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = args.program()?;
    let folder = tempfile::tempdir().context("cannot make a temporary folder")?;
    let traces = args.record.as_deref().unwrap_or(folder.path());
    std::fs::create_dir_all(traces).with_context(|| format!("cannot make {}", shown(traces)))?;
    let traces = std::path::absolute(traces)?;
    let files = SERVICES.iter().map(|name| traces.join(format!("{name}.jsonl"))).collect();
    let recording = Recording { files, program };

    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    runtime.block_on(async {
        let stop = sidecar::proxy::stop_signal()?;
        let demo = Demo::start(args, folder.path(), &recording.files).await?;
        tokio::select! {
            result = demo.run(args, recording, out) => result.map(|()| ExitCode::SUCCESS),
            () = stop => Ok(ExitCode::SUCCESS),
        }
    })
}

impl Demo {
    /// `recordings` has a file for each of [`SERVICES`].
    async fn start(args: &Args, folder: &Path, recordings: &[PathBuf]) -> anyhow::Result<Demo> {
        let flag =
            |name: &str, path: &Path| OsString::from_iter([name.as_ref(), "=".as_ref(), path.as_os_str()]);
        let key = folder.join("mesh.key");
        std::fs::write(&key, safenom_k8s::cluster::rotation::new_key())?;
        let mut shared = vec![flag("--key-file", &key)];
        shared.extend(args.policy.iter().map(|path| flag("--policy", path)));
        if args.uses_own_policies() {
            for (name, text) in OWN_FILES {
                std::fs::write(folder.join(name), text)?;
                shared.push(flag("--policy", Path::new(name)));
            }
        }
        // Its own recording is only for the page, which shows more with every field.
        if args.discover || args.record.is_none() {
            shared.push("--discover".into());
        }
        let home = if args.policy.is_empty() { folder } else { Path::new(".") };

        let (sender, violations) = channel();
        let mut demo = Demo { sidecars: Vec::new(), notes: Arc::default(), violations };
        for (name, recording) in SERVICES.into_iter().zip(recordings) {
            let listener = TcpListener::bind("127.0.0.1:0").await?;
            let mut flags = shared.clone();
            flags.extend([
                format!("--service={name}").into(),
                format!("--upstream={}", listener.local_addr()?).into(),
                flag("--record", recording),
            ]);
            flags.extend((name == "shop").then(|| "--edge".into()));
            let sidecar = Sidecar::start(home, &flags, sender.clone())?;
            shared.push(format!("--route={name}={}", sidecar.ingress).into());
            tokio::spawn(Service { name, proxy: sidecar.egress, notes: demo.notes.clone() }.serve(listener));
            demo.sidecars.push(sidecar);
        }
        Ok(demo)
    }

    async fn run(self, args: &Args, recording: Recording, out: &mut Output) -> anyhow::Result<()> {
        let visitors = if args.discover { Visitors::SomeAnonymous } else { Visitors::LoggedIn };
        match args.traffic {
            Some(count) => self.traffic(count, visitors, out).await?,
            None => {
                self.tour(args.uses_own_policies().then_some(POLICIES), recording.program.apis(), out).await?
            }
        }
        // Three requests are too few to tell a flow from chance. A user's own recording gets no others.
        if args.uses_own_policies() && args.traffic.is_none() && args.record.is_none() {
            self.send_ordinary(REQUESTS_FOR_PAGE, visitors).await?;
            out.line(format_args!("\nThe shop then served {REQUESTS_FOR_PAGE} ordinary requests."));
        }
        if args.serve {
            recording.serve(out)?;
            self.serve(out).await;
        } else {
            // The sidecars write the rest of their recordings as they stop.
            drop(self);
            recording.offer(out);
        }
        Ok(())
    }

    fn shop(&self) -> &Sidecar {
        &self.sidecars[SERVICES.len() - 1]
    }
}
