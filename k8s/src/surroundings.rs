//! What is known of the namespace that a Pod is made in: from the cluster, or from the rest of a manifest.

use serde_json::Value;

/// Names that one sidecar is given for its service.
const MAX_SERVICES: usize = 64;

#[derive(Default)]
pub(crate) struct Surroundings {
    /// The Namespace object.
    pub namespace: Value,
    pub services: Vec<Value>,
    pub limit_ranges: Vec<Value>,
    /// Set when the controller injects.
    pub managed: Option<Managed>,
}

pub(crate) struct Managed {
    /// `false` where the user has made the namespace's policy ConfigMap, which then has no modes.
    pub has_mesh_settings: bool,
    /// Which versions of the policies and keys the Pod starts with.
    pub revision: String,
    /// `--outside` and `--inside`.
    pub network_args: Vec<String>,
}

impl Surroundings {
    /// The names of the Services that select a Pod with `labels`.
    pub fn services_of(&self, labels: &Value) -> Vec<String> {
        let selecting = self.services.iter().filter(|service| selects(&service["spec"], labels));
        in_order(selecting.filter_map(|service| service["metadata"]["name"].as_str()))
    }
}

/// Whether the `spec` of a Service selects a Pod with `labels`. One with no selector selects none.
pub(crate) fn selects(spec: &Value, labels: &Value) -> bool {
    let Some(selector) = spec["selector"].as_object() else { return false };
    spec["type"] != "ExternalName"
        && !selector.is_empty()
        && selector.iter().all(|(key, value)| labels[key] == *value)
}

pub(crate) fn in_order<'n>(names: impl Iterator<Item = &'n str>) -> Vec<String> {
    let names: std::collections::BTreeSet<&str> =
        names.filter(|name| crate::settings::is_name(name)).collect();
    names.into_iter().take(MAX_SERVICES).map(str::to_owned).collect()
}

/// The text of a sidecar's `--service-file`. A full name fits `on "db"` and `on "db.shop"` alike.
pub(crate) fn service_file(names: &[String], namespace: &str) -> String {
    names.iter().map(|name| format!("{name}.{namespace}.svc.cluster.local")).collect::<Vec<_>>().join(",")
}
