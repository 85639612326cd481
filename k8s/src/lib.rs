//! Adds the SafeNom sidecar to Kubernetes Pods. It does no I/O.
//!
//! [`inject`] is a pure function from a Pod to a JSON Patch. [`review`] answers the API server with it, and
//! [`Manifest`] applies it to files.

mod admission;
#[doc(hidden)]
pub mod cni;
mod containers;
#[doc(hidden)]
pub mod delivery;
mod injector;
mod manifest;
mod probes;
mod serve;
mod settings;

pub use admission::{Reviewed, review};
pub use injector::{Addition, Injection, inject};
pub use manifest::Manifest;
pub use probes::Probe;
pub use settings::Settings;

/// Why something cannot be injected, in words for the person who wrote it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

/// `text` in quotes, cut short, and with nothing that could steer a terminal.
fn shown(text: &str) -> String {
    format!("{:?}", text.chars().take(80).collect::<String>())
}
