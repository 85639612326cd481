//! The code of the `safenom-proxy` and `safenom` programs. `ARCHITECTURE.md` shows a request's way through it.
//!
//! The programs are the interface. To compile and judge policies from Rust, use `safenom-policy-lang`.

// An index out of range is a panic that a client may be able to reach.
#![cfg_attr(not(test), deny(clippy::indexing_slicing))]

mod catalog;
#[expect(clippy::indexing_slicing, reason = "the tools index only what they have built themselves")]
mod cli;
mod extract;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;
mod judge;
mod load;
mod local;
mod metrics;
mod monitor;
mod net;
mod proxy;
mod spool;
mod wire;

pub use cli::main as cli_main;
pub use proxy::main as proxy_main;
