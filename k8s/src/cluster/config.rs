//! The chart's values, which it hands over in a ConfigMap.
//!
//! They are no flags of the controller, because then a change would need new replicas, and the old ones would go on
//! injecting the old values for as long as they answer.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use ipnet::IpNet;
use k8s_pod::delivery::Mode;
use serde::Deserialize;
use serde_json::Value;

use super::Checks;
use crate::Settings;
use crate::resources::is_usual_request;
use crate::settings::MutualTls;

/// All other entries of the ConfigMap are the files of the value `policies`.
const ENTRY: &str = "config.json";

#[derive(Clone, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct Config {
    image: String,
    image_pull_policy: String,
    pull_secrets: Vec<String>,
    pub mode: Mode,
    native: bool,
    pub cni: bool,
    defaults: BTreeMap<String, String>,
    extra_args: Vec<String>,
    mutual_tls: Option<MutualTls>,
    pub outside: Outside,
    cluster_networks: Vec<String>,
    /// These get the policies and keys, whatever their labels.
    pub namespaces: Vec<String>,
    /// Whether a Pod's own label is enough for its namespace to get them. `None` is yes, unless the
    /// installation began with 0.1, where it was not.
    pub any_namespace: Option<bool>,
    /// The Secret with the keys that the user brought.
    pub key_secret: Option<String>,
    /// Whether the chart makes that Secret from its value `keys`.
    pub keys_are_values: bool,
    #[serde(skip)]
    pub policy_files: BTreeMap<String, String>,
}

/// Whether sidecars get `--outside public`.
#[derive(Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Outside {
    /// Unless the installation began with a release that had no such flag.
    #[default]
    Auto,
    Public,
    None,
}

impl Config {
    pub fn parse(config_map: &Value) -> anyhow::Result<Config> {
        let mut entries: BTreeMap<String, String> = BTreeMap::deserialize(&config_map["data"])?;
        let json = entries.remove(ENTRY).with_context(|| format!("there is no {ENTRY}"))?;
        Ok(Config { policy_files: entries, ..serde_json::from_str(&json).context(ENTRY)? })
    }

    /// Refuses what would otherwise show only as every new Pod failing to start.
    pub fn check(&self, checks: &Checks) -> anyhow::Result<()> {
        let settings = self.settings()?;
        settings.check()?;
        self.given_networks()?;
        let mut args = self.extra_args.clone();
        if let Some(tls) = &self.mutual_tls {
            ensure!(
                tls.csi.is_some() == tls.secret_name.is_empty(),
                "mtls: set one of secretName and csi, to say where each Pod's certificate comes from"
            );
            let mut tls_args = Vec::from(["--tls-cert=c", "--tls-key=k", "--tls-ca=a"].map(str::to_owned));
            tls_args.extend(tls.to.iter().map(|hosts| format!("--tls-to={hosts}")));
            (checks.proxy_args)(&tls_args).context("mtls.to")?;
            args.extend(tls_args);
            args.push("--tls-ingress=strict".into());
        }
        (checks.proxy_args)(&args).context("sidecar.extraArgs")
    }

    pub fn settings(&self) -> anyhow::Result<Settings> {
        let mut settings = Settings {
            image: self.image.clone(),
            image_pull_policy: self.image_pull_policy.clone(),
            pull_secrets: self.pull_secrets.clone(),
            classic: !self.native,
            cni: self.cni,
            proxy_args: self.extra_args.clone(),
            mode: self.mode,
            mutual_tls: self.mutual_tls.clone(),
            ..Settings::default()
        };
        // The chart's own defaults are nobody's choice, and must not cost a Pod its QoS class.
        for (name, value) in self.defaults.iter().filter(|(name, value)| !is_usual_request(name, value)) {
            settings.set(name, value).context("sidecar.defaults")?;
        }
        Ok(settings)
    }

    pub fn given_networks(&self) -> anyhow::Result<Vec<IpNet>> {
        let parse = |text: &String| {
            text.parse()
                .ok()
                .with_context(|| format!("clusterNetworks: {text:?} is not a network, as 10.0.0.0/8 is"))
        };
        self.cluster_networks.iter().map(parse).collect()
    }
}
