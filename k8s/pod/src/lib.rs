//! The part of the Kubernetes support that runs in every Pod. It has no client of the API server.
//!
//! The `safenom` and `safenom-proxy` programs are its interface, and it may change in any release.

pub mod delivery;
pub mod gate;
mod probe;
pub mod recording;
mod serve;
mod socket;

pub use probe::Probe;
pub use serve::accept_each;
pub use socket::abstract_address;
