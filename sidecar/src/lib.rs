//! The code of `safenom-proxy`, which runs beside every service. `ARCHITECTURE.md` shows a request's way through it.
//!
//! The program is the interface. Modules are public only for the `safenom` command, and may change in any release.

// An index out of range is a panic that a client may be able to reach.
#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

pub mod catalog;
pub mod extract;
#[cfg(feature = "internals")]
pub mod internals;
pub mod judge;
pub mod load;
mod local;
pub mod metrics;
mod monitor;
pub mod net;
pub mod proxy;
mod spool;
pub mod wire;

pub use monitor::offline;
