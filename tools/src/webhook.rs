//! `safenom controller`, which the chart runs, and `safenom webhook`, which only injects and needs no cluster.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use policy_lang::Files;
use prometheus::{IntCounter, Registry};
use safenom_k8s::cluster::Cluster;
use safenom_k8s::controller::{CertificateSource, Controller, Options};
use safenom_k8s::webhook::{Identity, Listeners, Reviewer, Webhook};
use sidecar::net::listen::{bind, bind_twin};
use sidecar::net::tls;
use sidecar::proxy::logging::{self, Log, LogFormat};
use sidecar::proxy::watch::{self, Reload, Watcher};
use sidecar::proxy::{flags, stop_signal};

use super::cluster::{CHECKS, block_on};
use super::inject::SidecarFlags;

#[derive(clap::Args)]
struct ServerFlags {
    /// Where the API server's calls are served
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:8443", value_parser = flags::listener)]
    listen: SocketAddr,
    /// /metrics, /healthz and /readyz, in clear text
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:16090", value_parser = flags::listener)]
    admin: SocketAddr,
    /// How long to go on answering after SIGTERM, while the API server learns that this replica is gone
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = flags::duration)]
    grace: Duration,
    /// [default: text on a terminal, else json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
}

#[derive(clap::Args)]
pub struct WebhookArgs {
    /// The certificate chain, in PEM. It is loaded again when it changes
    #[arg(long, value_name = "PATH")]
    tls_cert: PathBuf,
    /// Its private key
    #[arg(long, value_name = "PATH")]
    tls_key: PathBuf,
    /// Namespaces whose Pods are never injected
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "kube-system")]
    exempt_namespaces: Vec<String>,
    #[command(flatten)]
    server: ServerFlags,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

#[derive(clap::Args)]
pub struct ControllerArgs {
    /// The namespace that the chart is installed in
    #[arg(long)]
    namespace: String,
    /// The name of the chart's Service, ConfigMap and webhook configurations
    #[arg(long)]
    name: String,
    /// A Secret that has the mesh's keys under `keys`. Without it, the controller makes a key
    #[arg(long, value_name = "SECRET")]
    keys_from: Option<String>,
    /// When to renew a key that the controller made
    #[arg(long, value_name = "DURATION", value_parser = lifetime)]
    key_lifetime: Option<Duration>,
    /// The Secret with the webhook's certificate
    #[arg(long, value_name = "SECRET")]
    tls_secret: String,
    /// Who fills that Secret
    #[arg(long, default_value = "controller")]
    tls_from: TlsFrom,
    /// How long a certificate that the controller makes is good for
    #[arg(long, value_name = "DURATION", default_value = "365d", value_parser = lifetime)]
    tls_lifetime: Duration,
    #[command(flatten)]
    server: ServerFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum TlsFrom {
    Controller,
    User,
    CertManager,
}

fn lifetime(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_secs(30)..=Duration::from_secs(100 * 365 * 24 * 60 * 60);
    humantime::parse_duration(text)
        .ok()
        .filter(|lifetime| range.contains(lifetime))
        .ok_or("write a time from 30s to 99 years, as in 90d")
}

impl ServerFlags {
    /// The registry counts the log's dropped lines.
    fn start_log(&self) -> anyhow::Result<(Log, Registry)> {
        let about = "Log lines dropped because their reader was too slow.";
        let (dropped, registry) =
            (IntCounter::new("safenom_dropped_log_lines_total", about)?, Registry::new());
        registry.register(Box::new(dropped.clone()))?;
        Ok((logging::start(self.log_format, dropped)?, registry))
    }

    /// Serves until SIGTERM. Then it does `last_words`, and goes on answering for `--grace`.
    async fn serve(
        &self,
        reviewer: Reviewer,
        identity: Arc<Identity>,
        registry: Registry,
        last_words: impl Future<Output = ()>,
    ) -> anyhow::Result<ExitCode> {
        let listen = |address, flag, listener| {
            let first = bind(address, flag)?;
            tracing::info!(listener, address = first.local_addr()?.to_string(), "listening");
            anyhow::Ok(bind_twin(&first, flag)?.into_iter().chain([first]).collect())
        };
        let stop = stop_signal()?;
        let listeners = Listeners {
            webhook: listen(self.listen, "--listen", "webhook")?,
            admin: listen(self.admin, "--admin", "admin")?,
        };
        let webhook = Webhook::start(reviewer, identity, registry, listeners)?;
        tracing::info!("ready");
        stop.await;
        webhook.begin_to_stop();
        let _ = tokio::join!(tokio::time::timeout(self.grace, last_words), tokio::time::sleep(self.grace));
        Ok(ExitCode::SUCCESS)
    }
}

pub fn run_webhook(args: WebhookArgs) -> anyhow::Result<ExitCode> {
    let (_log, registry) = args.server.start_log()?;
    let (identity, mut watcher) = (Arc::new(Identity::default()), Watcher::default());
    let served = identity.clone();
    let load = move |files: Arc<dyn Files>| {
        tls::identity(&args.tls_cert, &args.tls_key, &*files).map(|certificate| served.set(certificate))
    };
    watcher.load(&load)?;
    let settings = Box::new(args.sidecar.settings()?);
    block_on(async {
        watch::start(vec![Reload::new("certificates", watcher, load)])?;
        let reviewer = Reviewer::Standalone { settings, exempt: args.exempt_namespaces };
        args.server.serve(reviewer, identity, registry, async {}).await
    })
}

pub fn run_controller(args: ControllerArgs) -> anyhow::Result<ExitCode> {
    let (_log, registry) = args.server.start_log()?;
    let options = Options {
        namespace: args.namespace,
        name: args.name,
        keys_from: args.keys_from,
        key_lifetime: args.key_lifetime,
        tls_secret: args.tls_secret,
        certificate: match args.tls_from {
            TlsFrom::Controller => CertificateSource::Own(args.tls_lifetime),
            TlsFrom::User => CertificateSource::User,
            TlsFrom::CertManager => CertificateSource::CertManager,
        },
        checks: CHECKS,
    };
    block_on(async {
        let identity = Arc::new(Identity::default());
        let controller = Controller::start(Cluster::connect(None, None).await?, options, identity.clone());
        args.server
            .serve(Reviewer::Controller(controller.clone()), identity, registry, controller.resign())
            .await
    })
}
