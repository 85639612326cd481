//! What is injected, and the annotations by which a Pod changes that.

use std::net::IpAddr;

use ipnet::IpNet;
use serde_json::{Map, Value, json};

use crate::{Refusal, shown};

const PREFIX: &str = "safenom.io/";
/// Items in one list of ports or networks.
const MAX_LIST: usize = 1000;
const NAMES: &str = "mode, edge, policy, service, carrier, skip-inbound-ports, skip-outbound-ports, \
    skip-outbound-networks, cpu-request, memory-request, cpu-limit and memory-limit";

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
    pub(crate) policy: String,
    pub(crate) mode: String,
    pub(crate) edge: bool,
    pub(crate) service: Option<String>,
    pub(crate) carriers: Option<String>,
    /// For `intercept`, by the name of its flag.
    pub(crate) skips: Map<String, Value>,
    pub(crate) resources: Value,
}

impl Default for Settings {
    fn default() -> Settings {
        Settings {
            image: format!("safenom:{}", env!("CARGO_PKG_VERSION")),
            image_pull_policy: "IfNotPresent".into(),
            classic: false,
            key_secret: "safenom-keys".into(),
            proxy_args: Vec::new(),
            policy: "safenom-policies".into(),
            mode: "block".into(),
            edge: false,
            service: None,
            carriers: None,
            skips: Map::new(),
            resources: json!({"requests": {"cpu": "50m", "memory": "32Mi"}}),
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
                .map(|_| Some(items.join(",")).filter(|list| !list.is_empty()))
        };
        match name {
            "mode" => self.mode = check(["block", "log"].contains(&value), "block or log")?,
            "edge" => self.edge = value.parse().map_err(|_| wrong("\"true\" or \"false\""))?,
            "policy" => {
                self.policy = check(
                    is_name(value) && !value.contains(|c: char| c.is_uppercase() || c == '_'),
                    "the name of a ConfigMap",
                )?
            }
            "service" => self.service = Some(check(is_name(value), "a host name")?),
            "carrier" => {
                self.carriers = list(
                    |item| ["traceparent", "jaeger", "x-request-id"].contains(&item),
                    "a list of traceparent, jaeger and x-request-id",
                )?
            }
            "skip-inbound-ports" | "skip-outbound-ports" => {
                let ports = list(
                    |item| item.parse::<u16>().is_ok_and(|port| port > 0),
                    "a list of up to 1000 ports, as in \"25,3306\"",
                )?;
                self.skips.insert(name.into(), ports.into());
            }
            "skip-outbound-networks" => {
                let is_network = |item: &str| item.parse::<IpNet>().is_ok() || item.parse::<IpAddr>().is_ok();
                self.skips.insert(
                    name.into(),
                    list(is_network, "a list of up to 1000 networks, as in \"10.0.0.0/8,fd00::/8\"")?.into(),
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

    /// These settings, with the annotations and labels of a Pod on top.
    pub(crate) fn for_pod(&self, metadata: &Value) -> Result<Settings, Refusal> {
        let mut own = self.clone();
        let label = ["app.kubernetes.io/name", "app"]
            .iter()
            .find_map(|label| metadata["labels"][label].as_str().filter(|name| is_name(name)));
        own.service = label.map(str::to_owned).or(own.service);
        for (key, value) in metadata["annotations"].as_object().into_iter().flatten() {
            let Some(name) = key.strip_prefix(PREFIX) else { continue };
            let value = value.as_str().ok_or_else(|| {
                Refusal(format!("the annotation {} has to be a string: put it in quotes", shown(key)))
            })?;
            own.set(name, value).map_err(|refusal| Refusal(format!("the annotation {refusal}")))?;
        }
        for resource in ["cpu", "memory"] {
            let amount = |bound: &str| own.resources[bound][resource].as_str().and_then(quantity);
            if amount("requests").zip(amount("limits")).is_some_and(|(request, limit)| request > limit) {
                return Err(Refusal(format!(
                    "{PREFIX}{resource}-limit is below the request of {}: set {PREFIX}{resource}-request too",
                    own.resources["requests"][resource]
                )));
            }
        }
        Ok(own)
    }
}

fn is_name(text: &str) -> bool {
    let is_plain = |c: char| c.is_ascii_alphanumeric();
    text.len() <= 253
        && text.starts_with(is_plain)
        && text.ends_with(is_plain)
        && text.chars().all(|c| is_plain(c) || "-._".contains(c))
}

fn quantity(text: &str) -> Option<f64> {
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let power_in =
        |suffixes: [&str; 7]| suffixes.iter().position(|known| *known == suffix).map(|power| power as i32);
    let scale = match (
        power_in(["", "k", "M", "G", "T", "P", "E"]),
        power_in(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]),
    ) {
        (Some(power), _) => 1000f64.powi(power),
        (_, Some(power)) => 1024f64.powi(power),
        _ if suffix == "m" => 0.001,
        _ => 10f64.powi(suffix.strip_prefix(['e', 'E'])?.parse().ok()?),
    };
    Some(number.parse::<f64>().ok()? * scale)
}
