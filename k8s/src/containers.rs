//! The two containers and the two volumes that a Pod gets.

use serde_json::{Value, json};

use crate::Settings;

pub const PROXY: &str = "safenom-proxy";
pub const INIT: &str = "safenom-init";
pub const VOLUMES: [&str; 2] = ["safenom-policies", "safenom-keys"];
pub const ADMIN_PORT: u64 = 16090;
/// Ingress, egress and admin.
pub const PORTS: [u64; 3] = [16006, 16001, ADMIN_PORT];
const POLICY_FOLDER: &str = "/etc/safenom/policies";
const KEY_FOLDER: &str = "/etc/safenom/keys";

fn container(name: &str, args: Vec<String>, (uid, capabilities): (u64, Value), settings: &Settings) -> Value {
    json!({
        "name": name,
        "image": settings.image,
        "imagePullPolicy": settings.image_pull_policy,
        "command": ["safenom-proxy"],
        "args": args,
        "resources": settings.resources,
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "runAsUser": uid,
            "runAsGroup": uid,
            "runAsNonRoot": uid != 0,
            "readOnlyRootFilesystem": true,
            "allowPrivilegeEscalation": false,
            "capabilities": capabilities,
            "seccompProfile": {"type": "RuntimeDefault"},
        },
    })
}

pub fn init(settings: &Settings, uid: u64) -> Value {
    let skips = settings.skips.iter().filter_map(|(flag, list)| Some(format!("--{flag}={}", list.as_str()?)));
    let args = ["intercept".to_owned(), format!("--uid={uid}")].into_iter().chain(skips).collect();
    container(INIT, args, (0, json!({"drop": ["ALL"], "add": ["NET_ADMIN", "NET_RAW"]})), settings)
}

pub fn proxy(settings: &Settings, uid: u64) -> Value {
    let mut args = vec![
        "--transparent".to_owned(),
        format!("--policy={POLICY_FOLDER}"),
        format!("--key-file={KEY_FOLDER}/keys"),
    ];
    args.push(format!("--mode={}", settings.mode));
    args.extend(settings.service.iter().map(|service| format!("--service={service}")));
    args.extend(settings.carriers.iter().map(|carriers| format!("--carrier={carriers}")));
    args.extend(
        settings.edge.then(|| "--edge".to_owned()).into_iter().chain(settings.proxy_args.iter().cloned()),
    );
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": ADMIN_PORT},
            "periodSeconds": period,
            "timeoutSeconds": 3,
            "failureThreshold": failures,
        })
    };
    let [policies, keys] = VOLUMES;
    let mut proxy = container(PROXY, args, (uid, json!({"drop": ["ALL"]})), settings);
    proxy["ports"] = json!([{"name": "safenom-admin", "containerPort": ADMIN_PORT, "protocol": "TCP"}]);
    proxy["volumeMounts"] = json!([
        {"name": policies, "mountPath": POLICY_FOLDER, "readOnly": true},
        {"name": keys, "mountPath": KEY_FOLDER, "readOnly": true},
    ]);
    proxy["startupProbe"] = probe("/readyz", 1, 120);
    proxy["readinessProbe"] = probe("/readyz", 5, 2);
    proxy["livenessProbe"] = probe("/healthz", 10, 6);
    if !settings.classic {
        proxy["restartPolicy"] = "Always".into();
    }
    proxy
}

pub fn volumes(settings: &Settings) -> Vec<Value> {
    let [policies, keys] = VOLUMES;
    vec![
        json!({"name": policies, "configMap": {"name": settings.policy}}),
        json!({"name": keys, "secret": {"secretName": settings.key_secret}}),
    ]
}
