//! Runs the tests in `tests/outside` and `tests/cluster`, which need programs that are not Rust. `.ci/run` installs them.

use std::path::Path;
use std::process::Command;

use crate::support::process::{PROXY, repository};

fn pytest(files: &[&str]) {
    run(Command::new("pytest"), files);
}

fn run(mut command: Command, files: &[&str]) {
    command
        .args(files.iter().map(|name| format!("tests/outside/test_{name}.py")))
        .current_dir(repository(""));
    let status = command.env("TEST_BINARIES", Path::new(PROXY).parent().unwrap()).status();
    assert!(status.expect("pytest is not installed").success());
}

#[test]
#[ignore = "needs root, curl, h2load, nginx, tinyproxy, and Python's grpcio and websockets"]
fn http_clients_and_servers() {
    pytest(&["http_clients", "nginx", "websocket", "connections", "intercepted"]);
}

#[test]
#[ignore = "needs Python's grpcio"]
fn grpc() {
    pytest(&["grpc", "grpc_calls", "grpc_discovery", "grpc_lists", "grpc_values", "hotel"]);
}

#[test]
#[ignore = "needs root, iptables, Helm and Prometheus"]
fn kubernetes() {
    pytest(&["pods", "webhook", "chart", "monitoring", "probes"]);
}

#[test]
#[ignore = "needs root, cgroup v1, buildah, Kubernetes and the release before"]
fn real_cluster() {
    let mut command = Command::new("pytest");
    command.arg("tests/cluster");
    run(command, &[]);
}

#[test]
#[ignore = "needs the MCP SDK for Python, and PyJWT"]
fn agents_and_tokens() {
    pytest(&["mcp", "tokens"]);
}

#[test]
#[ignore = "needs libfaketime"]
fn skewed_clocks() {
    pytest(&["clocks"]);
}

#[test]
#[ignore = "needs Envoy, nginx, HAProxy and the built safenom-bench and safenom-training"]
fn benchmark() {
    pytest(&["bench"]);
}

#[test]
#[ignore = "needs Neovim and Helix"]
fn editors() {
    pytest(&["editors"]);
}

#[test]
#[ignore = "needs curl, and Python's grpcio-tools"]
fn curl_and_protoc() {
    pytest(&["match", "editions"]);
}

#[test]
#[ignore = "needs Chromium, and Python's playwright and pillow"]
fn browser() {
    pytest(&["view"]);
}

#[test]
#[ignore = "needs Graphviz"]
fn graphviz() {
    pytest(&["graph"]);
}

#[test]
#[ignore = "needs Flask, Node and OpenTelemetry"]
fn opentelemetry() {
    pytest(&["opentelemetry"]);
}

#[test]
#[ignore = "needs root, Flask, OpenTelemetry, Sentry and Datadog"]
fn tracers() {
    let mut cut_off = Command::new("unshare");
    cut_off.args(["--net", "sh", "-c", "ip link set lo up && exec pytest \"$@\"", "sh"]);
    run(cut_off, &["tracers"]);
}
