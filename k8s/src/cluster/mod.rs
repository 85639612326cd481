//! An installation of SafeNom, as the controller and the commands `status`, `record` and `rotate-key` all see it.

pub(crate) mod api;
pub(crate) mod config;
pub(crate) mod hosts;
pub(crate) mod pod;
pub(crate) mod policies;
pub(crate) mod published;
pub mod recording;
pub(crate) mod report;
pub mod rotation;
mod series;
pub mod status;

use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use policy_lang::Program;

pub use self::api::Cluster;
use self::api::{CONFIG_MAP, POD};
use self::config::Config;
pub use self::policies::policy_resource;

/// Every object that the chart or the controller makes has this label and value.
pub(crate) const OWN_LABEL: (&str, &str) = ("app.kubernetes.io/name", "safenom");

/// What only the `safenom` program can say, since it has the sidecar's code and this crate does not.
#[derive(Clone, Copy)]
pub struct Checks {
    /// Whether a sidecar would load these policies, and their tests pass.
    pub admit: fn(Program) -> anyhow::Result<()>,
    /// Whether a sidecar would start with these further flags.
    pub proxy_args: fn(&[String]) -> anyhow::Result<()>,
    /// The public ids of the keys in a key file, the sealing one first.
    pub key_ids: fn(&str) -> anyhow::Result<Vec<String>>,
}

/// Where the chart was installed, and with what values.
pub struct Installation {
    pub(crate) namespace: String,
    pub(crate) config: Config,
}

impl Installation {
    /// Looks in `namespace`, or else in all.
    pub async fn find(cluster: &Cluster, namespace: Option<&str>) -> anyhow::Result<Installation> {
        let labels = "app.kubernetes.io/name=safenom,app.kubernetes.io/component=config";
        let found = cluster.list(CONFIG_MAP, namespace, &api::labelled(labels)).await?;
        let map = match &found[..] {
            [map] => map,
            [] => bail!("no SafeNom controller is installed in {}", namespace.unwrap_or("this cluster")),
            _ => bail!("there are {} installations of SafeNom: choose one with --namespace", found.len()),
        };
        let config = Config::parse(&map.data).context("the chart's values cannot be read")?;
        Ok(Installation { namespace: api::namespace_of(map).to_owned(), config })
    }
}

/// Returns once no Pod of the webhook of 0.1 is left in `namespace`.
pub async fn await_handover(cluster: &Cluster, namespace: &str) -> anyhow::Result<()> {
    const TIMEOUT: Duration = Duration::from_secs(240);
    let old = api::labelled("app.kubernetes.io/name=safenom,app.kubernetes.io/version=0.1.0");
    let began = Instant::now();
    while cluster.list(POD, Some(namespace), &old).await?.iter().any(|own| !pod::Pod::of(own).has_ended) {
        ensure!(began.elapsed() < TIMEOUT, "the old webhook still runs: see why the controller is not ready");
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    Ok(())
}
