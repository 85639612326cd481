//! From a Pod to the patch that gives it a sidecar.
//!
//! The Pod stays plain JSON and the patch only adds, so fields that this release has never heard of survive.

use k8s_pod::Probe;
use serde_json::{Map, Value, json};

use crate::containers::{ADMIN_PORT, INIT, PORTS, PROXY, Sidecar, VOLUMES};
use crate::containers::{REVISION_ANNOTATION, RULES_ANNOTATION, SERVICES_ANNOTATION};
use crate::probes::{self, Rerouted};
use crate::settings::label_name;
use crate::surroundings::{Surroundings, service_file};
use crate::{Refusal, Settings, all_containers, items, resources, shown};

const FIRST_UID: u64 = 16006;
pub(crate) const OPT_LABEL: &str = "safenom.io/inject";
/// Lets a PodMonitor and the controller find the sidecars.
pub(crate) const MARK_LABEL: &str = "safenom.io/injected";
pub(crate) const MARK_SELECTOR: &str = "safenom.io/injected=true";

/// One `add` of a JSON Patch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addition {
    /// A JSON Pointer.
    parent: String,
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

    fn add(&mut self, parent: &str, key: &str, value: Value) {
        self.additions.push(Addition { parent: parent.into(), key: key.into(), value });
    }

    /// Adds to the list or map at `pointer`. If `pod` has none, it adds what `whole` makes of the entries.
    fn extend(&mut self, pod: &Value, pointer: &str, entries: Entries, whole: fn(Entries) -> Value) {
        if pod.pointer(pointer).is_some_and(|present| !present.is_null()) {
            for (key, value) in entries {
                self.add(pointer, &key, value);
            }
        } else if let Some((parent, name)) = pointer.rsplit_once('/').filter(|_| !entries.is_empty()) {
            self.add(parent, name, whole(entries));
        }
    }

    fn prepend(&mut self, pod: &Value, pointer: &str, items: impl IntoIterator<Item = Value>) {
        let entries = items.into_iter().enumerate().map(|(place, item)| (place.to_string(), item));
        self.extend(pod, pointer, entries.collect(), as_list);
    }

    fn append(&mut self, pod: &Value, pointer: &str, items: impl IntoIterator<Item = Value>) {
        self.extend(pod, pointer, items.into_iter().map(|item| ("-".to_owned(), item)).collect(), as_list);
    }

    fn insert(&mut self, pod: &Value, pointer: &str, members: Vec<(&str, String)>) {
        let entries = members.into_iter().map(|(key, value)| (key.to_owned(), value.into()));
        self.extend(pod, pointer, entries.collect(), |entries| Map::from_iter(entries).into());
    }
}

/// Values, each with its key or its place in a list.
type Entries = Vec<(String, Value)>;

fn as_list(entries: Entries) -> Value {
    entries.into_iter().map(|(_, item)| item).collect()
}

/// Decides on a Pod, or on a Pod template. Whether it has opted in is up to the caller.
pub fn inject(pod: &Value, settings: &Settings) -> Result<Injection, Refusal> {
    inject_in(pod, settings, &Surroundings::default())
}

pub(crate) fn inject_in(
    pod: &Value,
    settings: &Settings,
    around: &Surroundings,
) -> Result<Injection, Refusal> {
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
    check_names(spec)?;
    let settings = settings.for_pod(&around.namespace, pod)?;
    let rerouted = reroute_probes(spec, &settings);
    check_ports(all_containers(spec), &rerouted.probes)?;
    let selecting = around.services_of(&metadata["labels"]);
    let sidecar = Sidecar {
        settings: &settings,
        managed: around.managed.as_ref(),
        uid: free_uid(spec),
        resources: resources::for_sidecar(spec, &settings.resources, &around.limit_ranges)
            .map_err(Refusal)?,
        services: service_names(&settings, &selecting, &metadata["labels"]),
        probes: rerouted.probes,
    };

    let mut injection =
        Injection { additions: Vec::new(), warnings: [escapes(spec), rerouted.warnings].concat() };
    if sidecar.services.is_empty() {
        injection.warnings.push(NO_SERVICE.into());
    }
    // Probes first, while their containers are still at the places that the pointers name.
    for (handler, port) in rerouted.ports {
        injection.add(&handler, "port", port.into());
    }
    add_containers(&mut injection, pod, &sidecar)?;
    let namespace = around.namespace["metadata"]["name"].as_str().unwrap_or_default();
    add_metadata(&mut injection, pod, &sidecar, service_file(&selecting, namespace));
    Ok(injection)
}

const NO_SERVICE: &str = "no Service selects this Pod and it has no `app` label, so a client's Host decides which \
                          `on \"…\"` apply to it: give it a Service, or the annotation safenom.io/service";

/// The calls of a container that ran as the sidecar's user would not be redirected.
fn free_uid(spec: &Value) -> u64 {
    let is_taken = |uid: &u64| {
        all_containers(spec).chain([spec]).any(|owner| owner["securityContext"]["runAsUser"] == *uid)
    };
    (FIRST_UID..).find(|uid| !is_taken(uid)).unwrap_or(FIRST_UID)
}

/// The label counts beside the Services, so that a policy which names a Pod by it goes on applying.
fn service_names(settings: &Settings, selecting: &[String], labels: &Value) -> Vec<String> {
    if let Some(name) = &settings.service {
        return vec![name.clone()];
    }
    let label = label_name(labels).map(str::to_owned).filter(|label| !selecting.contains(label));
    selecting.iter().cloned().chain(label).collect()
}

fn reroute_probes(spec: &Value, settings: &Settings) -> Rerouted {
    if !settings.mutual_tls.as_ref().is_some_and(|tls| tls.strict) {
        return Rerouted::default();
    }
    let skipped = settings.skips.get("skip-inbound-ports").into_iter().flatten();
    probes::reroute(spec, &skipped.filter_map(|port| port.parse().ok()).collect::<Vec<u16>>())
}

fn add_containers(injection: &mut Injection, pod: &Value, sidecar: &Sidecar) -> Result<(), Refusal> {
    if sidecar.settings.classic {
        // Other init containers run before the sidecar does, so they have to run before the rules too.
        injection.append(pod, "/spec/initContainers", sidecar.init());
        injection.append(pod, "/spec/containers", [sidecar.proxy()]);
    } else {
        injection.prepend(pod, "/spec/initContainers", sidecar.init().into_iter().chain([sidecar.proxy()]));
    }
    injection.append(pod, "/spec/volumes", sidecar.volumes().map_err(Refusal)?);
    let pull_secrets = sidecar.settings.pull_secrets.iter().map(|name| json!({"name": name}));
    let is_new = |secret: &Value| !items(&pod["spec"]["imagePullSecrets"]).any(|own| own == secret);
    injection.append(pod, "/spec/imagePullSecrets", pull_secrets.filter(is_new));
    Ok(())
}

fn add_metadata(injection: &mut Injection, pod: &Value, sidecar: &Sidecar, service_file: String) {
    if pod["metadata"].is_null() {
        injection.add("", "metadata", json!({}));
    }
    injection.insert(pod, "/metadata/labels", vec![(MARK_LABEL, "true".into())]);

    let mut annotations = Vec::new();
    let mut present = pod["metadata"]["annotations"].as_object().into_iter().flat_map(Map::keys);
    if present.any(|key| key.starts_with("prometheus.io/")) {
        let advice = format!("scrape the SafeNom sidecar's port {ADMIN_PORT} in another way");
        injection.warnings.push(format!("the Pod keeps its own prometheus.io annotations: {advice}"));
    } else {
        annotations.push(("prometheus.io/scrape", "true".to_owned()));
        annotations.push(("prometheus.io/port", ADMIN_PORT.to_string()));
        annotations.push(("prometheus.io/path", "/metrics".to_owned()));
    }
    if sidecar.settings.cni {
        annotations.push((RULES_ANNOTATION, sidecar.rules().join(" ")));
    }
    if sidecar.follows_services() {
        annotations.push((SERVICES_ANNOTATION, service_file));
    }
    if let Some(managed) = sidecar.managed {
        annotations.push((REVISION_ANNOTATION, managed.revision.clone()));
    }
    injection.insert(pod, "/metadata/annotations", annotations);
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
        ("/spec/imagePullSecrets", true),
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

fn check_names(spec: &Value) -> Result<(), Refusal> {
    let names = all_containers(spec).chain(items(&spec["volumes"])).filter_map(|item| item["name"].as_str());
    if let Some(name) = names.into_iter().find(|name| *name == INIT || VOLUMES.contains(name)) {
        return Err(Refusal(format!("the name {name} is the SafeNom sidecar's: rename the Pod's own")));
    }
    Ok(())
}

pub(crate) fn check_ports<'p>(
    containers: impl Iterator<Item = &'p Value>,
    probes: &[Probe],
) -> Result<(), Refusal> {
    let is_taken = |port: &u64| {
        PORTS.into_iter().chain(probes.iter().map(|probe| probe.listen)).any(|own| u64::from(own) == *port)
    };
    let tcp_ports = containers
        .flat_map(|container| items(&container["ports"]))
        .filter(|port| port["protocol"].is_null() || port["protocol"] == "TCP");
    match tcp_ports.filter_map(|port| port["containerPort"].as_u64()).find(is_taken) {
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
