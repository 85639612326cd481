//! What is injected, and the annotations by which a namespace or a Pod changes that.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use k8s_pod::delivery::Mode;
use serde::Deserialize;
use serde_json::Value;

use crate::containers::{KEYS, POLICIES};
use crate::resources::quantity;
use crate::{Refusal, shown};

const PREFIX: &str = "safenom.io/";
/// Items in one list of ports or networks.
const MAX_LIST: usize = 1000;
const NAMES: &str = "mode, edge, policy, service, service-headers, carrier, tls-secret, skip-inbound-ports, \
    skip-outbound-ports, skip-outbound-networks, cpu-request, memory-request, cpu-limit and memory-limit";

/// The defaults for all Pods.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    pub image: String,
    pub image_pull_policy: String,
    /// An ordinary container in place of a native sidecar, for Kubernetes before 1.29.
    pub classic: bool,
    /// The Secret with the mesh's keys under `keys`.
    pub key_secret: String,
    /// Further arguments of `safenom-proxy`.
    pub proxy_args: Vec<String>,
    /// Secrets that are added to the Pod's `imagePullSecrets`.
    pub pull_secrets: Vec<String>,
    /// The CNI plugin redirects the Pod's traffic, in place of an init container.
    pub cni: bool,
    pub(crate) policy: String,
    pub(crate) mode: Mode,
    /// Whether the Pod's own annotation set the mode. Any other mode can change while the Pod runs.
    pub(crate) mode_is_pods_own: bool,
    pub(crate) edge: bool,
    pub(crate) service: Option<String>,
    /// Empty for all of them.
    pub(crate) service_headers: Vec<String>,
    pub(crate) carriers: Vec<String>,
    /// For `intercept`, by the name of its flag.
    pub(crate) skips: BTreeMap<String, Vec<String>>,
    /// The `requests` and `limits` that someone chose, or null.
    pub(crate) resources: Value,
    pub(crate) mutual_tls: Option<MutualTls>,
    /// In place of where `mutual_tls` takes the certificate from.
    pub(crate) tls_secret: Option<String>,
}

/// Each Pod's certificate comes from a Secret or a CSI volume. In either, `{service}` stands for its service's name.
#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub(crate) struct MutualTls {
    pub secret_name: String,
    pub csi: Option<Value>,
    pub strict: bool,
    pub to: Vec<String>,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            image: format!("safenom:{}", env!("CARGO_PKG_VERSION")),
            image_pull_policy: "IfNotPresent".into(),
            classic: false,
            key_secret: KEYS.into(),
            proxy_args: Vec::new(),
            pull_secrets: Vec::new(),
            cni: false,
            policy: POLICIES.into(),
            mode: Mode::Block,
            mode_is_pods_own: false,
            edge: false,
            service: None,
            service_headers: Vec::new(),
            carriers: Vec::new(),
            skips: BTreeMap::new(),
            resources: Value::Null,
            mutual_tls: None,
            tls_secret: None,
        }
    }
}

impl Settings {
    /// Does for all Pods what the annotation `safenom.io/<name>` does for one.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Refusal> {
        let wrong =
            |wanted: &str| Refusal(format!("{PREFIX}{name} is {}, and has to be {wanted}", shown(value)));
        let check = |is_valid: bool, wanted| if is_valid { Ok(value.to_owned()) } else { Err(wrong(wanted)) };
        let list = |is_valid: fn(&str) -> bool, wanted| {
            let items: Vec<&str> = value.split(',').map(str::trim).filter(|item| !item.is_empty()).collect();
            check(items.len() <= MAX_LIST && items.iter().all(|item| is_valid(item)), wanted)
                .map(|_| items.iter().map(|&item| item.to_owned()).collect::<Vec<_>>())
        };
        let is_object_name = is_name(value) && !value.contains(|c: char| c.is_uppercase() || c == '_');
        match name {
            "mode" => self.mode = Mode::parse(value).ok_or_else(|| wrong("block or log"))?,
            "edge" => self.edge = value.parse().map_err(|_| wrong("\"true\" or \"false\""))?,
            "policy" => self.policy = check(is_object_name, "the name of a ConfigMap")?,
            "tls-secret" => self.tls_secret = Some(check(is_object_name, "the name of a Secret")?),
            "service" => self.service = Some(check(is_name(value), "a host name")?),
            "service-headers" => {
                self.service_headers = match value.trim() {
                    word @ ("all" | "none") => vec![word.into()],
                    _ => list(
                        |item| ["baggage", "tracestate", "x-safenom-ctx", "x-safenom-state"].contains(&item),
                        "all, none, or a list of baggage, tracestate, x-safenom-ctx and x-safenom-state",
                    )?,
                }
            }
            "carrier" => {
                self.carriers = list(
                    |item| {
                        ["traceparent", "jaeger", "uber-trace-id", "sentry", "x-request-id"].contains(&item)
                    },
                    "a list of traceparent, jaeger, uber-trace-id, sentry and x-request-id",
                )?
            }
            "skip-inbound-ports" | "skip-outbound-ports" => {
                let ports = list(
                    |item| item.parse::<u16>().is_ok_and(|port| port > 0),
                    "a list of up to 1000 ports, as in \"25,3306\"",
                )?;
                self.skips.insert(name.into(), ports);
            }
            "skip-outbound-networks" => {
                let is_network = |item: &str| item.parse::<IpNet>().is_ok() || item.parse::<IpAddr>().is_ok();
                self.skips.insert(
                    name.into(),
                    list(is_network, "a list of up to 1000 networks, as in \"10.0.0.0/8,fd00::/8\"")?,
                );
            }
            "cpu-request" | "memory-request" | "cpu-limit" | "memory-limit" => {
                let (resource, bound) = name.split_once('-').unwrap_or_default();
                self.resources[format!("{bound}s")][resource] =
                    check(quantity(value).is_some(), "a quantity, as in 100m or 64Mi")?.into();
            }
            "inject" => return Err(Refusal(format!("{PREFIX}inject is a label, not an annotation"))),
            _ => {
                return Err(Refusal(format!(
                    "{} is not known: there are {NAMES}",
                    shown(&format!("{PREFIX}{name}"))
                )));
            }
        }
        Ok(())
    }

    /// Refuses settings with which no Pod could be made.
    pub fn check(&self) -> Result<(), Refusal> {
        if self.cni && self.classic {
            let cause =
                "the CNI plugin needs native sidecars, since it also redirects what init containers do";
            return Err(Refusal(cause.into()));
        }
        Ok(())
    }

    /// Takes on the annotations in the `metadata` of a namespace or a Pod.
    pub(crate) fn annotate(&mut self, metadata: &Value) -> Result<(), Refusal> {
        for (key, value) in metadata["annotations"].as_object().into_iter().flatten() {
            let Some(name) = key.strip_prefix(PREFIX) else { continue };
            let value = value.as_str().ok_or_else(|| {
                Refusal(format!("the annotation {} has to be a string: put it in quotes", shown(key)))
            })?;
            self.set(name, value).map_err(|refusal| Refusal(format!("the annotation {refusal}")))?;
        }
        Ok(())
    }

    /// These settings, with the annotations of a namespace on top, and those of a Pod on top of that.
    pub(crate) fn for_pod(&self, namespace: &Value, pod: &Value) -> Result<Settings, Refusal> {
        self.check()?;
        let mut own = self.clone();
        // A default is only for Pods that have no name of their own.
        if label_name(&pod["metadata"]["labels"]).is_some() {
            own.service = None;
        }
        own.annotate(&namespace["metadata"])
            .map_err(|refusal| Refusal(format!("on its namespace, {refusal}")))?;
        own.annotate(&pod["metadata"])?;
        own.mode_is_pods_own = pod["metadata"]["annotations"]["safenom.io/mode"].is_string();
        if own.tls_secret.is_some() && own.mutual_tls.is_none() {
            return Err(Refusal(format!("the annotation {PREFIX}tls-secret needs the chart's mtls.enabled")));
        }
        Ok(own)
    }
}

/// The name that a Pod's labels give its service.
pub(crate) fn label_name(labels: &Value) -> Option<&str> {
    ["app.kubernetes.io/name", "app"]
        .iter()
        .find_map(|label| labels[label].as_str().filter(|name| is_name(name)))
}

pub(crate) fn is_name(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    text.len() <= 253
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || "-._".contains(c))
}
