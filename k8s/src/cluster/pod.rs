//! What we need to know of a Pod. The controller keeps one of these for each Pod that has a sidecar.

use std::net::IpAddr;

use k8s_pod::delivery::Mode;
use k8s_pod::recording::ON_DEMAND;
use serde_json::{Value, json};

use super::api::{Object, annotation, name_of, namespace_of};
use crate::containers::{POLICIES, PROXY, REVISION_ANNOTATION, SERVICES_ANNOTATION};
use crate::{all_containers, items};

#[derive(PartialEq)]
pub(crate) struct Pod {
    pub namespace: String,
    pub name: String,
    pub uid: String,
    pub labels: Value,
    pub addresses: Vec<IpAddr>,
    /// Succeeded or failed for good.
    pub has_ended: bool,
    pub is_terminating: bool,
    pub has_host_network: bool,
    pub revision: Option<String>,
    /// Only where the sidecar follows the Services that select the Pod.
    pub service_file: Option<String>,
    pub sidecar: Option<Sidecar>,
}

#[derive(PartialEq)]
pub(crate) struct Sidecar {
    pub is_running: bool,
    /// Whether it has passed its startup probe, and so listens.
    pub has_started: bool,
    pub records_on_demand: bool,
    /// The kubelet's word for why it is not, such as `CrashLoopBackOff`.
    pub waiting: Option<String>,
    /// By the annotation `safenom.io/policy`. Those are not the mesh's.
    pub has_own_policies: bool,
    pub mode_is_annotated: bool,
    args: Vec<String>,
}

impl Pod {
    pub fn of(object: &Object) -> Pod {
        let (spec, status) = (&object.data["spec"], &object.data["status"]);
        let addresses = items(&status["podIPs"]).filter_map(|address| address["ip"].as_str()?.parse().ok());
        let proxy = all_containers(spec).find(|container| container["name"] == PROXY);
        Pod {
            namespace: namespace_of(object).to_owned(),
            name: name_of(object).to_owned(),
            uid: object.metadata.uid.clone().unwrap_or_default(),
            labels: json!(object.metadata.labels),
            addresses: addresses.collect(),
            has_ended: status["phase"] == "Succeeded" || status["phase"] == "Failed",
            is_terminating: object.metadata.deletion_timestamp.is_some(),
            has_host_network: spec["hostNetwork"] == true,
            revision: annotation(object, REVISION_ANNOTATION).map(str::to_owned),
            service_file: annotation(object, SERVICES_ANNOTATION).map(str::to_owned),
            sidecar: proxy.map(|proxy| Sidecar::of(proxy, object)),
        }
    }

    pub fn title(&self) -> String {
        format!("{}/{}", self.namespace, self.name)
    }

    /// Whether it is here to stay. The kubelet does not refresh the volumes of any other.
    pub fn is_lasting(&self) -> bool {
        !self.has_ended && !self.is_terminating
    }

    pub fn running_sidecar(&self) -> Option<&Sidecar> {
        self.sidecar.as_ref().filter(|sidecar| sidecar.is_running && !self.has_ended)
    }
}

impl Sidecar {
    fn of(proxy: &Value, pod: &Object) -> Sidecar {
        let (spec, status) = (&pod.data["spec"], &pod.data["status"]);
        let mut statuses = items(&status["initContainerStatuses"]).chain(items(&status["containerStatuses"]));
        let own_status = statuses.find(|status| status["name"] == PROXY).unwrap_or(&Value::Null);
        let state = &own_status["state"];
        let policies = items(&spec["volumes"]).find(|volume| volume["name"] == POLICIES);
        Sidecar {
            is_running: state["running"].is_object(),
            has_started: own_status["started"] == true,
            records_on_demand: items(&proxy["env"]).any(|variable| variable["name"] == ON_DEMAND),
            waiting: state["waiting"]["reason"].as_str().map(str::to_owned),
            has_own_policies: policies.is_none_or(|volume| volume["configMap"]["name"] != POLICIES),
            mode_is_annotated: annotation(pod, "safenom.io/mode").is_some(),
            args: items(&proxy["args"]).filter_map(Value::as_str).map(str::to_owned).collect(),
        }
    }

    /// The values of a flag, as the injector writes it.
    pub fn flag(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.args.iter().filter_map(move |arg| arg.strip_prefix(name)?.strip_prefix('='))
    }

    pub fn mode_flag(&self) -> Option<Mode> {
        self.flag("--mode").find_map(Mode::parse)
    }

    pub fn is_edge(&self) -> bool {
        self.args.iter().any(|arg| arg == "--edge")
    }
}
