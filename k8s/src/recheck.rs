//! A second look at a Pod that has its sidecar, after other webhooks have changed it.

use serde_json::{Value, json};

use crate::containers::{INIT, PROXY};
use crate::injector::{MARK_LABEL, check_ports};
use crate::{Refusal, all_containers, items, shown};

fn is_ours(container: &Value) -> bool {
    container["name"] == PROXY || container["name"] == INIT
}

/// The operations of a JSON Patch that make the Pod safe again, if any.
pub(crate) fn recheck(pod: &Value) -> Result<Vec<Value>, Refusal> {
    let spec = &pod["spec"];
    let proxy = all_containers(spec).find(|container| container["name"] == PROXY);
    let Some(proxy) = proxy.filter(|_| pod["metadata"]["labels"][MARK_LABEL] == "true") else {
        return Ok(Vec::new());
    };
    let others = || all_containers(spec).filter(|container| !is_ours(container));
    check_ports(others(), &[])?;
    let user = &proxy["securityContext"]["runAsUser"];
    let user_of = |container: &Value| {
        [container, spec].into_iter().find_map(|owner| owner["securityContext"]["runAsUser"].as_u64())
    };
    if let Some(twin) = others().find(|container| user.is_u64() && user_of(container) == user.as_u64()) {
        let name = shown(twin["name"].as_str().unwrap_or_default());
        return Err(Refusal(format!(
            "container {name} runs as user {user}, the SafeNom sidecar's, whose calls are not checked"
        )));
    }
    // Moves go last, since they change the places that the removals name.
    Ok(remove_tokens(spec).into_iter().chain(restore_order(spec, proxy)).collect())
}

/// The API server mounts the service account's token in every container, also in those that a webhook added.
fn remove_tokens(spec: &Value) -> Vec<Value> {
    let has_token = |volume: &&Value| {
        items(&volume["projected"]["sources"]).any(|source| !source["serviceAccountToken"].is_null())
    };
    let tokens: Vec<&Value> =
        items(&spec["volumes"]).filter(has_token).map(|volume| &volume["name"]).collect();
    let mut removals = Vec::new();
    for list in ["initContainers", "containers"] {
        for (place, container) in items(&spec[list]).enumerate().filter(|(_, container)| is_ours(container)) {
            for (mount_place, mount) in items(&container["volumeMounts"]).enumerate() {
                if tokens.contains(&&mount["name"]) {
                    let path = format!("/spec/{list}/{place}/volumeMounts/{mount_place}");
                    removals.push(json!({"op": "remove", "path": path}));
                }
            }
        }
    }
    removals.reverse();
    removals
}

/// An init container ahead of a native sidecar would go unchecked. One between the rules and a classic sidecar
/// would have no network.
fn restore_order(spec: &Value, proxy: &Value) -> Vec<Value> {
    let ours = items(&spec["initContainers"]).enumerate().filter(|(_, container)| is_ours(container));
    let last = items(&spec["initContainers"]).count().saturating_sub(1);
    let mut moves = Vec::new();
    for (rank, (from, _)) in ours.enumerate() {
        let to = if proxy["restartPolicy"] == "Always" { rank } else { last };
        if from != to {
            let path = |place| format!("/spec/initContainers/{place}");
            moves.push(json!({"op": "move", "from": path(from), "path": path(to)}));
        }
    }
    moves
}
