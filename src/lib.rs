//! The entry points of the `safenom` and `safenom-proxy` programs. `ARCHITECTURE.md` shows where their code is.
//!
//! The programs are the interface. To compile and judge policies from Rust, use `safenom-policy-lang`.

#[cfg(feature = "tools")]
pub use safenom_tools::main as cli_main;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub use sidecar::internals;
pub use sidecar::proxy::main as proxy_main;
