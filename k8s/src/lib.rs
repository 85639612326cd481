//! SafeNom on Kubernetes.
//!
//! The injector does no I/O. [`inject`] is a pure function from a Pod to a JSON Patch, [`review`] answers the API
//! server with it, and [`Manifest`] applies it to files.
//!
//! The modules are what the `safenom` and `safenom-proxy` programs run in a cluster. The programs are their
//! interface, and they may change in any release.

mod admission;
#[doc(hidden)]
pub mod cluster;
#[doc(hidden)]
pub mod cni;
mod containers;
#[doc(hidden)]
pub mod controller;
mod injector;
mod manifest;
mod probes;
mod recheck;
mod resources;
mod settings;
mod surroundings;
#[doc(hidden)]
pub mod webhook;

pub use admission::{Reviewed, review};
pub use injector::{Addition, Injection, inject};
pub use manifest::Manifest;
use serde_json::Value;
pub use settings::Settings;

/// Why something cannot be injected, in words for the person who wrote it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

/// `text` in quotes, cut short, and with nothing that could steer a terminal.
fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(80).collect::<String>())
}

/// The items of a JSON list. Anything else has none.
fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

fn all_containers(spec: &Value) -> impl Iterator<Item = &Value> {
    items(&spec["initContainers"]).chain(items(&spec["containers"]))
}
