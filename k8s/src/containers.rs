//! The containers and volumes that a Pod gets.

use k8s_pod::Probe;
use k8s_pod::delivery::SETTINGS_FILE;
use k8s_pod::recording::ON_DEMAND;
use serde_json::{Value, json};

use crate::Settings;
use crate::settings::MutualTls;
use crate::surroundings::Managed;

pub const PROXY: &str = "safenom-proxy";
pub const INIT: &str = "safenom-init";
/// Each of these two is the name of a volume, and of the ConfigMap or Secret that is usually in it.
pub const POLICIES: &str = "safenom-policies";
pub const KEYS: &str = "safenom-keys";
const SERVICES: &str = "safenom-services";
const TLS: &str = "safenom-tls";
const NO_TOKEN: &str = "safenom-no-token";
pub const VOLUMES: [&str; 5] = [POLICIES, KEYS, SERVICES, TLS, NO_TOKEN];
pub const ADMIN_PORT: u16 = 16090;
/// Ingress, egress and admin.
pub const PORTS: [u16; 3] = [16006, 16001, ADMIN_PORT];

/// The controller keeps this annotation up to date, and the sidecar reads it as its `--service-file`.
pub const SERVICES_ANNOTATION: &str = "sidecar.safenom.io/services";
/// The controller changes this one to have the kubelet refresh the Pod's volumes.
pub const REVISION_ANNOTATION: &str = "sidecar.safenom.io/revision";
/// The flags of `safenom-proxy intercept`, for the CNI plugin.
pub const RULES_ANNOTATION: &str = "sidecar.safenom.io/rules";

const POLICY_FOLDER: &str = "/etc/safenom/policies";
const KEY_FOLDER: &str = "/etc/safenom/keys";
const SERVICE_FOLDER: &str = "/etc/safenom/services";
const TLS_FOLDER: &str = "/etc/safenom/tls";
const TOKEN_FOLDER: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// All that has been decided about the sidecar of one Pod.
pub(crate) struct Sidecar<'a> {
    pub settings: &'a Settings,
    pub managed: Option<&'a Managed>,
    pub uid: u64,
    pub resources: Value,
    pub services: Vec<String>,
    pub probes: Vec<Probe>,
}

fn mount(volume: &str, folder: &str) -> Value {
    json!({"name": volume, "mountPath": folder, "readOnly": true})
}

impl Sidecar<'_> {
    /// Whether the controller tells it of Services that come later.
    pub fn follows_services(&self) -> bool {
        self.managed.is_some() && self.settings.service.is_none()
    }

    fn has_mesh_settings(&self) -> bool {
        self.managed.is_some_and(|managed| managed.has_mesh_settings)
    }

    /// Something mounted where the token belongs keeps the API server from putting it there. The controller needs
    /// no such thing, since it is asked again and takes the token out.
    fn token_cover(&self) -> Option<Value> {
        self.managed.is_none().then(|| mount(NO_TOKEN, TOKEN_FOLDER))
    }

    fn container(&self, name: &str, args: Vec<String>, uid: u64, capabilities: Value) -> Value {
        json!({
            "name": name,
            "image": self.settings.image,
            "imagePullPolicy": self.settings.image_pull_policy,
            "command": ["safenom-proxy"],
            "args": args,
            "resources": self.resources,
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

    /// The flags of `safenom-proxy intercept`.
    pub fn rules(&self) -> Vec<String> {
        let mut skips = self.settings.skips.clone();
        let relays = self.probes.iter().map(|probe| probe.listen.to_string());
        skips.entry("skip-inbound-ports".into()).or_default().extend(relays);
        let skips = skips.iter().filter(|(_, list)| !list.is_empty());
        let skips = skips.map(|(flag, list)| format!("--{flag}={}", list.join(",")));
        [format!("--uid={}", self.uid)].into_iter().chain(skips).collect()
    }

    /// `None` where the CNI plugin makes the rules.
    pub fn init(&self) -> Option<Value> {
        if self.settings.cni {
            return None;
        }
        let args = ["intercept".to_owned()].into_iter().chain(self.rules()).collect();
        let mut init =
            self.container(INIT, args, 0, json!({"drop": ["ALL"], "add": ["NET_ADMIN", "NET_RAW"]}));
        if let Some(cover) = self.token_cover() {
            init["volumeMounts"] = json!([cover]);
        }
        Some(init)
    }

    fn proxy_args(&self) -> Vec<String> {
        let settings = self.settings;
        let mut args = vec![
            "--transparent".to_owned(),
            format!("--policy={POLICY_FOLDER}"),
            format!("--key-file={KEY_FOLDER}/keys"),
        ];
        if settings.mode_is_pods_own || !self.has_mesh_settings() {
            args.push(format!("--mode={}", settings.mode.as_str()));
        }
        args.extend(self.services.iter().map(|service| format!("--service={service}")));
        if self.follows_services() {
            args.push(format!("--service-file={SERVICE_FOLDER}/names"));
        }
        if !settings.service_headers.is_empty() {
            args.push(format!("--service-headers={}", settings.service_headers.join(",")));
        }
        if !settings.carriers.is_empty() {
            args.push(format!("--carrier={}", settings.carriers.join(",")));
        }
        if settings.edge {
            args.push("--edge".into());
        }
        if settings.cni {
            args.push(format!("--await-rules={}", self.rules().join(" ")));
        }
        if let Some(tls) = &settings.mutual_tls {
            let files = [("cert", "tls.crt"), ("key", "tls.key"), ("ca", "ca.crt")];
            args.extend(files.map(|(flag, file)| format!("--tls-{flag}={TLS_FOLDER}/{file}")));
            args.push(format!("--tls-ingress={}", if tls.strict { "strict" } else { "permissive" }));
            args.extend(tls.to.iter().map(|hosts| format!("--tls-to={hosts}")));
        }
        // The kubelet would take `$(NAME)` in a probe's path for a variable.
        args.extend(self.probes.iter().map(|probe| format!("--probe={}", json!(probe)).replace('$', "$$")));
        args.extend(self.managed.iter().flat_map(|managed| managed.network_args.clone()));
        args.extend(settings.proxy_args.iter().cloned());
        args
    }

    pub fn proxy(&self) -> Value {
        let probe = |path: &str, period: u32, failures: u32| {
            json!({
                "httpGet": {"path": path, "port": ADMIN_PORT},
                "periodSeconds": period,
                "timeoutSeconds": 3,
                "failureThreshold": failures,
            })
        };
        let mut mounts = vec![mount(POLICIES, POLICY_FOLDER), mount(KEYS, KEY_FOLDER)];
        mounts.extend(self.follows_services().then(|| mount(SERVICES, SERVICE_FOLDER)));
        mounts.extend(self.settings.mutual_tls.is_some().then(|| mount(TLS, TLS_FOLDER)));
        mounts.extend(self.token_cover());

        let mut proxy = self.container(PROXY, self.proxy_args(), self.uid, json!({"drop": ["ALL"]}));
        // Not a flag, which an image of 0.1 would refuse.
        proxy["env"] = json!([{"name": ON_DEMAND, "value": "true"}]);
        proxy["ports"] = json!([{"name": "safenom-admin", "containerPort": ADMIN_PORT, "protocol": "TCP"}]);
        proxy["volumeMounts"] = mounts.into();
        proxy["startupProbe"] = probe("/readyz", 1, 120);
        proxy["readinessProbe"] = probe("/readyz", 5, 2);
        proxy["livenessProbe"] = probe("/healthz", 10, 6);
        if !self.settings.classic {
            proxy["restartPolicy"] = "Always".into();
        }
        proxy
    }

    pub fn volumes(&self) -> Result<Vec<Value>, String> {
        let settings = self.settings;
        let mut policies = json!({"name": POLICIES, "configMap": {"name": settings.policy}});
        if settings.policy != POLICIES && self.has_mesh_settings() {
            let modes = json!({"name": POLICIES, "items": [{"key": SETTINGS_FILE, "path": SETTINGS_FILE}]});
            let sources = json!([{"configMap": policies["configMap"]}, {"configMap": modes}]);
            policies = json!({"name": POLICIES, "projected": {"sources": sources}});
        }
        let mut volumes =
            vec![policies, json!({"name": KEYS, "secret": {"secretName": settings.key_secret}})];
        if self.follows_services() {
            let field = json!({"fieldPath": format!("metadata.annotations['{SERVICES_ANNOTATION}']")});
            let items = json!([{"path": "names", "fieldRef": field}]);
            volumes.push(json!({"name": SERVICES, "downwardAPI": {"items": items}}));
        }
        if let Some(tls) = &settings.mutual_tls {
            volumes.push(self.tls_volume(tls)?);
        }
        if self.token_cover().is_some() {
            volumes.push(json!({"name": NO_TOKEN, "downwardAPI": {}}));
        }
        Ok(volumes)
    }

    fn tls_volume(&self, tls: &MutualTls) -> Result<Value, String> {
        const PLACEHOLDER: &str = "{service}";
        let volume = match (self.settings.tls_secret.as_ref(), &tls.csi) {
            (None, Some(csi)) => json!({"name": TLS, "csi": csi}),
            (own, _) => json!({"name": TLS, "secret": {"secretName": own.unwrap_or(&tls.secret_name)}}),
        };
        let text = volume.to_string();
        match self.services.first() {
            _ if !text.contains(PLACEHOLDER) => Ok(volume),
            // A name has nothing in it that JSON would escape.
            Some(name) => {
                serde_json::from_str(&text.replace(PLACEHOLDER, name)).map_err(|error| error.to_string())
            }
            None => {
                Err("its certificate goes by its service's name, and it has none: make its Service first, \
                         or set the annotation safenom.io/service"
                    .into())
            }
        }
    }
}
