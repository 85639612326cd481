//! Redirects a Pod's traffic from the node, so that the Pod itself needs no privileges.
//!
//! The `plugin` makes the rules while the runtime sets up the Pod's network. The `agent`, in a DaemonSet, installs the
//! plugin, and makes the rules of Pods that the plugin missed. Neither talks to the API server, and nothing depends
//! on their being in time: the sidecar waits at the `gate` until it has seen the rules work.

mod agent;
mod plugin;

use std::path::Path;

pub use agent::Agent;
pub use plugin::run_plugin;

/// The plugin's file name, by which the `safenom` program knows that it is to be one.
pub const PLUGIN: &str = "safenom-cni";

/// Makes the rules for the flags of `safenom-proxy intercept`, and for the gate's marker, in this thread's network
/// namespace. It leaves alone a namespace that has rules already.
pub type Redirect = fn(&str) -> anyhow::Result<()>;

/// Moves this thread, and the programs that it starts, into a network namespace.
#[cfg(target_os = "linux")]
fn enter(namespace: &Path) -> std::io::Result<()> {
    use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};
    let file = std::fs::File::open(namespace)?;
    Ok(move_into_link_name_space(std::os::fd::AsFd::as_fd(&file), Some(LinkNameSpaceType::Network))?)
}

#[cfg(not(target_os = "linux"))]
fn enter(_: &Path) -> std::io::Result<()> {
    Err(std::io::ErrorKind::Unsupported.into())
}
