//! From a Pod to the patch that gives it a sidecar.
//!
//! The Pod stays plain JSON and the patch only adds, so fields that this release has never heard of survive.

use serde_json::{Map, Value, json};

use crate::containers::{self, ADMIN_PORT, INIT, PORTS, PROXY, VOLUMES};
use crate::{Refusal, Settings, shown};

const FIRST_UID: u64 = 16006;
const OPT_LABEL: &str = "safenom.io/inject";
/// Lets a PodMonitor find the sidecars.
const MARK_LABEL: &str = "safenom.io/injected";

/// One `add` of a JSON Patch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addition {
    /// A JSON Pointer.
    parent: &'static str,
    key: String,
    value: Value,
}

/// No additions means that the Pod is left as it is.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Injection {
    pub additions: Vec<Addition>,
    pub warnings: Vec<String>,
}

impl Injection {
    /// As RFC 6902 writes it.
    pub fn patch(&self) -> Value {
        let operation = |Addition { parent, key, value }: &Addition| {
            let path = format!("{parent}/{}", key.replace('~', "~0").replace('/', "~1"));
            json!({"op": "add", "path": path, "value": value})
        };
        self.additions.iter().map(operation).collect()
    }

    /// `pod` has to be the one that the injection was made for.
    pub(crate) fn apply(&self, pod: &mut Value) {
        for Addition { parent, key, value } in &self.additions {
            match pod.pointer_mut(parent) {
                Some(Value::Array(items)) => items.insert(key.parse().unwrap_or(items.len()), value.clone()),
                Some(Value::Object(members)) => drop(members.insert(key.clone(), value.clone())),
                _ => {}
            }
        }
    }

    fn add(&mut self, parent: &'static str, key: &str, value: Value) {
        self.additions.push(Addition { parent, key: key.into(), value });
    }

    /// Adds to the list or map at `pointer`, or adds that as a whole if `pod` has none.
    fn extend(&mut self, pod: &Value, pointer: &'static str, entries: Vec<(String, Value)>, is_list: bool) {
        let (parent, name) = pointer.rsplit_once('/').unwrap_or_default();
        match pod.pointer(pointer).filter(|present| !present.is_null()) {
            _ if entries.is_empty() => {}
            Some(_) => entries.into_iter().for_each(|(key, value)| self.add(pointer, &key, value)),
            None if is_list => self.add(parent, name, entries.into_iter().map(|(_, value)| value).collect()),
            None => self.add(parent, name, Map::from_iter(entries).into()),
        }
    }
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn all_containers(spec: &Value) -> impl Iterator<Item = &Value> {
    items(&spec["initContainers"]).chain(items(&spec["containers"]))
}

/// Decides on a Pod, or on a Pod template. Whether it has opted in is up to the caller.
pub fn inject(pod: &Value, settings: &Settings) -> Result<Injection, Refusal> {
    let (metadata, spec) = (&pod["metadata"], &pod["spec"]);
    match &metadata["labels"][OPT_LABEL] {
        label if label == "disabled" || all_containers(spec).any(|container| container["name"] == PROXY) => {
            return Ok(Injection::default());
        }
        label if label.is_null() || label == "enabled" => {}
        other => {
            let value = other.as_str().map_or_else(|| other.to_string(), str::to_owned);
            return Err(Refusal(format!(
                "the label {OPT_LABEL} is {}, and has to be enabled or disabled",
                shown(&value)
            )));
        }
    }
    if let Some(cause) = cause_to_skip(pod) {
        return Ok(Injection {
            additions: Vec::new(),
            warnings: vec![format!("no SafeNom sidecar: {cause}")],
        });
    }
    check_shape(pod)?;
    check_clashes(spec)?;
    let settings = settings.for_pod(metadata)?;
    // The calls of a container that ran as the sidecar's user would not be redirected.
    let is_taken = |uid: &u64| {
        all_containers(spec).chain([spec]).any(|owner| owner["securityContext"]["runAsUser"] == *uid)
    };
    let uid = (FIRST_UID..).find(|uid| !is_taken(uid)).unwrap_or(FIRST_UID);

    let mut injection = Injection { additions: Vec::new(), warnings: escapes(spec) };
    let (init, proxy, last) =
        (containers::init(&settings, uid), containers::proxy(&settings, uid), |item| ("-".to_owned(), item));
    if settings.classic {
        // Other init containers run before the sidecar does, so they have to run before the rules too.
        injection.extend(pod, "/spec/initContainers", vec![last(init)], true);
        injection.extend(pod, "/spec/containers", vec![last(proxy)], true);
    } else {
        injection.extend(pod, "/spec/initContainers", vec![("0".into(), init), ("1".into(), proxy)], true);
    }
    injection.extend(
        pod,
        "/spec/volumes",
        containers::volumes(&settings).into_iter().map(last).collect(),
        true,
    );

    if metadata.is_null() {
        injection.add("", "metadata", json!({}));
    }
    injection.extend(pod, "/metadata/labels", vec![(MARK_LABEL.into(), "true".into())], false);
    let scrape =
        [("scrape", "true".to_owned()), ("port", ADMIN_PORT.to_string()), ("path", "/metrics".to_owned())];
    if metadata["annotations"]
        .as_object()
        .into_iter()
        .flatten()
        .any(|(key, _)| key.starts_with("prometheus.io/"))
    {
        let advice = format!("scrape the SafeNom sidecar's port {ADMIN_PORT} in another way");
        injection.warnings.push(format!("the Pod keeps its own prometheus.io annotations: {advice}"));
    } else {
        injection.extend(
            pod,
            "/metadata/annotations",
            scrape.map(|(name, value)| (format!("prometheus.io/{name}"), value.into())).into(),
            false,
        );
    }
    Ok(injection)
}

fn cause_to_skip(pod: &Value) -> Option<&'static str> {
    let spec = &pod["spec"];
    let causes = [
        (spec["hostNetwork"] == true, "with hostNetwork, its rules would land on the node"),
        (
            spec["os"]["name"] == "windows" || spec["nodeSelector"]["kubernetes.io/os"] == "windows",
            "it runs only on Linux",
        ),
        (
            !pod["metadata"]["annotations"]["kubernetes.io/config.mirror"].is_null(),
            "a static Pod is not made from this copy",
        ),
    ];
    causes.into_iter().find_map(|(applies, cause)| applies.then_some(cause))
}

fn check_shape(pod: &Value) -> Result<(), Refusal> {
    if items(&pod["spec"]["containers"]).next().is_none() {
        return Err(Refusal("the Pod has no spec.containers".into()));
    }
    let parts = [
        ("/spec/initContainers", true),
        ("/spec/volumes", true),
        ("/metadata", false),
        ("/metadata/labels", false),
        ("/metadata/annotations", false),
    ];
    for (pointer, is_list) in parts {
        if pod.pointer(pointer).is_some_and(|part| {
            !part.is_null() && !(if is_list { part.is_array() } else { part.is_object() })
        }) {
            return Err(Refusal(format!(
                "the Pod's {} is not a {}",
                pointer[1..].replace('/', "."),
                if is_list { "list" } else { "map" }
            )));
        }
    }
    Ok(())
}

fn check_clashes(spec: &Value) -> Result<(), Refusal> {
    let names = all_containers(spec).chain(items(&spec["volumes"])).filter_map(|item| item["name"].as_str());
    if let Some(name) = names.into_iter().find(|name| *name == INIT || VOLUMES.contains(name)) {
        return Err(Refusal(format!("the name {name} is the SafeNom sidecar's: rename the Pod's own")));
    }
    let tcp_ports = all_containers(spec)
        .flat_map(|container| items(&container["ports"]))
        .filter(|port| port["protocol"].is_null() || port["protocol"] == "TCP");
    match tcp_ports.filter_map(|port| port["containerPort"].as_u64()).find(|port| PORTS.contains(port)) {
        Some(port) => {
            Err(Refusal(format!("port {port} is the SafeNom sidecar's: move the container to another")))
        }
        None => Ok(()),
    }
}

fn escapes(spec: &Value) -> Vec<String> {
    let can_change_rules = |container: &&Value| {
        let context = &container["securityContext"];
        context["privileged"] == true
            || items(&context["capabilities"]["add"])
                .any(|added| added == "NET_ADMIN" || added == "CAP_NET_ADMIN" || added == "ALL")
    };
    let warning = |container: &Value| {
        format!(
            "container {} may change the network rules, and so get past the SafeNom sidecar",
            shown(container["name"].as_str().unwrap_or_default())
        )
    };
    all_containers(spec).filter(can_change_rules).map(warning).collect()
}
