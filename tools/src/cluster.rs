//! What the commands that talk to a Kubernetes cluster have in common.

use std::path::PathBuf;
use std::process::ExitCode;

use safenom_k8s::cluster::{Checks, Cluster, Installation};

use sidecar::wire::keys::Keys;

pub const CHECKS: Checks =
    Checks { admit: super::test::admit, proxy_args: super::inject::check_proxy_args, key_ids };

fn key_ids(text: &str) -> anyhow::Result<Vec<String>> {
    let keys = Keys::parse(text)?;
    Ok([&keys.sealing].into_iter().chain(&keys.others).map(|key| hex::encode(key.id)).collect())
}

#[derive(clap::Args)]
#[command(next_help_heading = "The cluster")]
pub struct Kubeconfig {
    /// [default: $KUBECONFIG, else ~/.kube/config]
    #[arg(long, value_name = "FILE")]
    kubeconfig: Option<PathBuf>,
    /// A context of the kubeconfig [default: its current one]
    #[arg(long, value_name = "NAME")]
    context: Option<String>,
}

impl Kubeconfig {
    pub async fn connect(&self) -> anyhow::Result<Cluster> {
        Cluster::connect(self.kubeconfig.as_deref(), self.context.as_deref()).await
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "The cluster")]
pub struct ClusterFlags {
    #[command(flatten)]
    kubeconfig: Kubeconfig,
    /// The namespace that the chart is installed in [default: wherever it is found]
    #[arg(short, long, value_name = "NAME")]
    namespace: Option<String>,
}

impl ClusterFlags {
    pub async fn connect(&self) -> anyhow::Result<(Cluster, Installation)> {
        let cluster = self.kubeconfig.connect().await?;
        let installation = Installation::find(&cluster, self.namespace.as_deref()).await?;
        Ok((cluster, installation))
    }
}

pub fn await_handover(namespace: &str) -> anyhow::Result<ExitCode> {
    block_on(async {
        safenom_k8s::cluster::await_handover(&Cluster::connect(None, None).await?, namespace).await
    })?;
    Ok(ExitCode::SUCCESS)
}

pub fn block_on<T>(work: impl Future<Output = anyhow::Result<T>>) -> anyhow::Result<T> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work)
}
