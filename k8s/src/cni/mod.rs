//! Redirects a Pod's traffic from the node, so that the Pod itself needs no privileges.

mod gate;

pub use gate::{MARKER, await_rules};
