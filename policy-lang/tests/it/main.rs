//! The compiler and the machines, through the public interface.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

mod diagnostics;
mod fixes;
mod generate;
mod limits;
mod meaning;
mod naive;
mod properties;
