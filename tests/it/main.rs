//! Black-box tests: real processes, real sockets.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

mod bounds;
mod callees;
mod chaos;
mod checking;
mod commands;
mod conformance;
mod connections;
mod context;
mod counting;
mod diff;
mod diff_random;
mod discover;
mod failures;
mod forwarding;
mod held;
mod http2;
mod kubernetes;
mod late_calls;
mod learn;
mod lsp;
mod manual;
mod matching;
mod newer_policies;
mod numbers;
mod on_demand;
mod openapi;
mod operating;
mod outside;
mod parallel;
mod recording;
mod releases;
mod reload;
mod replay;
mod rules;
mod schemas;
mod service_headers;
mod sources;
mod startup;
mod state;
mod stream_fields;
mod support;
mod tls;
mod tokens;
mod values;
mod view;

// The generator of random policies is the compiler's, and looks for its syntax tree here.
use diff_random::naive;
