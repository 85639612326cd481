//! What is in force in the mesh.
//!
//! The controller writes it to the ConfigMap `safenom-policies` of its own namespace, and every other namespace gets a
//! copy of that. Only policies that compile and pass their tests get there, so it is also where a controller that
//! starts finds the last good ones.

use std::collections::{BTreeMap, BTreeSet};

use k8s_pod::delivery::{BUNDLE_FILE, MeshSettings, Mode, SETTINGS_FILE};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::api::{Object, annotation, label};
use crate::injector::OPT_LABEL;

/// The entry that only the original has.
const CONTENTS: &str = "safenom.contents";

/// A set of policies that has passed all checks.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Compiled {
    /// Packed, and in base64.
    #[serde(skip)]
    pub bundle: String,
    #[serde(skip)]
    pub flat_files: BTreeMap<String, String>,
    pub policies: Vec<CompiledPolicy>,
    /// The version of each Policy resource in it, by name.
    pub versions: BTreeMap<String, String>,
    /// What routes are `on`.
    #[serde(default)]
    pub hosts: BTreeSet<String>,
    #[serde(skip)]
    pub warnings: Vec<String>,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct CompiledPolicy {
    pub name: String,
    pub fingerprint: String,
    /// `None` for one from the chart's values.
    pub resource: Option<String>,
    /// The resource's `spec.mode`.
    pub mode: Option<Mode>,
    pub is_marked_log: bool,
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Published {
    pub compiled: Compiled,
    pub mesh_mode: Mode,
    /// The cluster's own networks.
    pub inside: Vec<String>,
    /// Why new sidecars do not get `--outside public`, if they do not.
    pub outside_is_off: Option<String>,
    /// Why `compiled` is not what the cluster asks for now, if it is not.
    pub failure: Option<String>,
}

impl Published {
    /// `None` for a ConfigMap that no controller has written.
    pub fn of(config_map: &Object) -> Option<Published> {
        let mut entries: BTreeMap<String, String> = BTreeMap::deserialize(&config_map.data["data"]).ok()?;
        let mut published: Published = serde_json::from_str(&entries.remove(CONTENTS)?).ok()?;
        entries.remove(SETTINGS_FILE);
        published.compiled.flat_files = entries;
        published.compiled.bundle = config_map.data["binaryData"][BUNDLE_FILE].as_str()?.to_owned();
        Some(published)
    }

    pub fn settings(&self, namespace_mode: Option<Mode>) -> MeshSettings {
        let with_mode = |policy: &CompiledPolicy| Some((policy.name.clone(), policy.mode?));
        MeshSettings {
            mesh_mode: self.mesh_mode,
            namespace_mode,
            policy_modes: self.compiled.policies.iter().filter_map(with_mode).collect(),
            inside: self.inside.clone(),
        }
    }

    /// The `data` and `binaryData` of a namespace's ConfigMap.
    pub fn copy(&self, namespace_mode: Option<Mode>) -> Value {
        let mut data = json!(self.compiled.flat_files);
        data[SETTINGS_FILE] = json!(self.settings(namespace_mode)).to_string().into();
        json!({"data": data, "binaryData": {BUNDLE_FILE: self.compiled.bundle}})
    }

    pub fn original(&self) -> Value {
        let mut original = self.copy(None);
        original["data"][CONTENTS] = json!(self).to_string().into();
        original
    }
}

/// What a namespace's label and annotations ask for.
#[derive(PartialEq)]
pub(crate) struct Namespace {
    /// The value of `safenom.io/inject`.
    pub opt: Option<String>,
    pub mode: Option<Mode>,
    pub is_terminating: bool,
}

impl Namespace {
    pub fn of(object: &Object) -> Namespace {
        Namespace {
            opt: label(object, OPT_LABEL).map(str::to_owned),
            mode: annotation(object, "safenom.io/mode").and_then(Mode::parse),
            is_terminating: object.metadata.deletion_timestamp.is_some(),
        }
    }

    pub fn is_enabled(&self) -> bool {
        self.opt.as_deref() == Some("enabled")
    }
}
