//! Points a Pod's probes at its sidecar, which passes them on as a [`Probe`] each.

use k8s_pod::Probe;
use serde_json::Value;

const FIRST_PORT: u16 = 16091;

/// The probes of a Pod that have to go through its sidecar.
#[derive(Default)]
pub(crate) struct Rerouted {
    pub probes: Vec<Probe>,
    /// JSON Pointers to the handlers, each with its new port.
    pub ports: Vec<(String, u16)>,
    pub warnings: Vec<String>,
}

/// `skipped` are the ports that clients reach directly.
pub(crate) fn reroute(spec: &Value, skipped: &[u16]) -> Rerouted {
    const HANDLERS: [&str; 5] =
        ["startupProbe", "readinessProbe", "livenessProbe", "lifecycle/postStart", "lifecycle/preStop"];
    let mut rerouted = Rerouted::default();
    for list in ["initContainers", "containers"] {
        for (place, container) in crate::items(&spec[list]).enumerate() {
            for (handler, kind) in HANDLERS.into_iter().flat_map(|at| [(at, "httpGet"), (at, "grpc")]) {
                let Some(action) = container.pointer(&format!("/{handler}/{kind}")) else { continue };
                let Some(port) = port_of(action, container).filter(|port| !skipped.contains(port)) else {
                    continue;
                };
                if action["scheme"] == "HTTPS" {
                    let advice = "only sidecars may speak TLS to it: add it to safenom.io/skip-inbound-ports";
                    rerouted.warnings.push(format!("port {port} has an HTTPS probe, and {advice}"));
                } else if action["host"].as_str().is_none_or(str::is_empty) {
                    let listen = rerouted.port_for(action, kind == "grpc", port);
                    rerouted.ports.push((format!("/spec/{list}/{place}/{handler}/{kind}"), listen));
                }
            }
        }
    }
    rerouted
}

impl Rerouted {
    fn port_for(&mut self, action: &Value, is_grpc: bool, port: u16) -> u16 {
        let path = action["path"].as_str().unwrap_or_default();
        let path = (!is_grpc).then(|| format!("/{}", path.strip_prefix('/').unwrap_or(path)));
        let names = crate::items(&action["httpHeaders"]).filter_map(|header| header["name"].as_str());
        let headers: Vec<String> = names.map(str::to_ascii_lowercase).collect();
        let is_same = |known: &&Probe| known.port == port && known.path == path && known.headers == headers;
        if let Some(known) = self.probes.iter().find(is_same) {
            return known.listen;
        }
        let listen = self.probes.last().map_or(FIRST_PORT, |last| last.listen.saturating_add(1));
        self.probes.push(Probe { listen, port, path, headers });
        listen
    }
}

/// A probe names its port by number, or by the name that its container gave it.
fn port_of(action: &Value, container: &Value) -> Option<u16> {
    let named = || crate::items(&container["ports"]).find(|port| port["name"] == action["port"]);
    action["port"].as_u64().or_else(|| named()?["containerPort"].as_u64())?.try_into().ok()
}
