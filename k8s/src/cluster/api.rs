//! The few calls that we make of the API server, each with a time limit.
//!
//! Objects stay plain JSON, as they do in the injector, so that writing one back keeps fields that this release has
//! never heard of.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use kube::api::{
    ApiResource, AttachParams, AttachedProcess, DeleteParams, GroupVersionKind, ListParams, Patch,
    PatchParams, PostParams,
};
use kube::config::{KubeConfigOptions, Kubeconfig};
use kube::{Api, Client};
use serde_json::{Value, json};

use super::OWN_LABEL;
use super::pod::Pod;

/// Its `data` has all fields but the type and the metadata.
pub(crate) type Object = kube::api::DynamicObject;

const TIMEOUT: Duration = Duration::from_secs(20);
const PAGE: u32 = 200;
const MANAGER: &str = "safenom";

#[derive(Clone, Copy)]
pub(crate) struct Kind {
    group: &'static str,
    version: &'static str,
    pub name: &'static str,
    plural: &'static str,
}

const fn v1(group: &'static str, name: &'static str, plural: &'static str) -> Kind {
    Kind { group, version: "v1", name, plural }
}

const ADMISSION: &str = "admissionregistration.k8s.io";
pub(crate) const CONFIG_MAP: Kind = v1("", "ConfigMap", "configmaps");
pub(crate) const DEPLOYMENT: Kind = v1("apps", "Deployment", "deployments");
pub(crate) const INGRESS: Kind = v1("networking.k8s.io", "Ingress", "ingresses");
pub(crate) const LEASE: Kind = v1("coordination.k8s.io", "Lease", "leases");
pub(crate) const LIMIT_RANGE: Kind = v1("", "LimitRange", "limitranges");
pub(crate) const MUTATING: Kind =
    v1(ADMISSION, "MutatingWebhookConfiguration", "mutatingwebhookconfigurations");
pub(crate) const NAMESPACE: Kind = v1("", "Namespace", "namespaces");
pub(crate) const NODE: Kind = v1("", "Node", "nodes");
pub(crate) const POD: Kind = v1("", "Pod", "pods");
pub(crate) const POLICY: Kind =
    Kind { group: "safenom.io", version: "v1alpha1", name: "Policy", plural: "policies" };
pub(crate) const SECRET: Kind = v1("", "Secret", "secrets");
pub(crate) const SERVICE: Kind = v1("", "Service", "services");
pub(crate) const SERVICE_CIDR: Kind = v1("networking.k8s.io", "ServiceCIDR", "servicecidrs");
pub(crate) const VALIDATING: Kind =
    v1(ADMISSION, "ValidatingWebhookConfiguration", "validatingwebhookconfigurations");

impl Kind {
    fn resource(self) -> ApiResource {
        ApiResource::from_gvk_with_plural(
            &GroupVersionKind::gvk(self.group, self.version, self.name),
            self.plural,
        )
    }

    /// A new object with our label, and with the fields of `data`.
    pub fn object(self, namespace: &str, name: &str, data: Value) -> Object {
        let mut object = Object::new(name, &self.resource()).within(namespace).data(data);
        object.metadata.labels = Some([(OWN_LABEL.0.to_owned(), OWN_LABEL.1.to_owned())].into());
        object
    }
}

pub(crate) fn everything() -> ListParams {
    ListParams::default()
}

pub(crate) fn labelled(selector: &str) -> ListParams {
    ListParams::default().labels(selector)
}

pub(crate) fn named(name: &str) -> ListParams {
    ListParams::default().fields(&format!("metadata.name={name}"))
}

pub(crate) fn name_of(object: &Object) -> &str {
    object.metadata.name.as_deref().unwrap_or_default()
}

pub(crate) fn namespace_of(object: &Object) -> &str {
    object.metadata.namespace.as_deref().unwrap_or_default()
}

pub(crate) fn label<'o>(object: &'o Object, key: &str) -> Option<&'o str> {
    object.metadata.labels.as_ref()?.get(key).map(String::as_str)
}

pub(crate) fn annotation<'o>(object: &'o Object, key: &str) -> Option<&'o str> {
    object.metadata.annotations.as_ref()?.get(key).map(String::as_str)
}

/// Whether the chart or the controller made it. We change nothing that a user made.
pub(crate) fn is_ours(object: &Object) -> bool {
    label(object, OWN_LABEL.0) == Some(OWN_LABEL.1)
}

/// The text in a field that the API server keeps in base64.
pub(crate) fn decoded(field: &Value) -> Option<String> {
    String::from_utf8(STANDARD.decode(field.as_str()?).ok()?).ok()
}

pub(crate) fn encoded(text: &str) -> Value {
    STANDARD.encode(text).into()
}

/// An object with nothing but its kind's own fields, its name, its labels and its annotations.
pub(crate) fn to_json(object: &Object) -> Value {
    let (mut json, metadata) = (object.data.clone(), &object.metadata);
    json["metadata"] =
        json!({"name": metadata.name, "labels": metadata.labels, "annotations": metadata.annotations});
    json
}

/// A connection to an API server.
#[derive(Clone)]
pub struct Cluster(Client);

/// Awaits `call`. `None` is for an answer with one of the `expected` status codes.
async fn attempt<T>(
    call: impl Future<Output = kube::Result<T>>,
    expected: &[u16],
    doing: impl Fn() -> String,
) -> anyhow::Result<Option<T>> {
    let failure = match tokio::time::timeout(TIMEOUT, call).await {
        Ok(Ok(answer)) => return Ok(Some(answer)),
        Ok(Err(kube::Error::Api(status))) if expected.contains(&status.code) => return Ok(None),
        Ok(Err(kube::Error::Api(status))) => anyhow!(status.message),
        Ok(Err(error)) => anyhow!("the API server cannot be reached: {}", anyhow!(error).root_cause()),
        Err(_) => anyhow!("the API server did not answer in {TIMEOUT:?}"),
    };
    Err(failure.context(format!("cannot {}", doing())))
}

fn title(kind: Kind, namespace: Option<&str>, name: &str) -> String {
    let place = namespace.map(|namespace| format!(" in {namespace}")).unwrap_or_default();
    format!("the {} {name}{place}", kind.name)
}

fn as_manager(manager: &str) -> PatchParams {
    PatchParams { field_manager: Some(manager.to_owned()), ..PatchParams::default() }
}

impl Cluster {
    /// Finds the cluster as `kubectl` does, or from inside a Pod.
    pub async fn connect(kubeconfig: Option<&Path>, context: Option<&str>) -> anyhow::Result<Cluster> {
        let options =
            KubeConfigOptions { context: context.map(str::to_owned), ..KubeConfigOptions::default() };
        let find = async {
            anyhow::Ok(match kubeconfig {
                Some(path) => {
                    kube::Config::from_custom_kubeconfig(Kubeconfig::read_from(path)?, &options).await?
                }
                None if context.is_some() => kube::Config::from_kubeconfig(&options).await?,
                None => kube::Config::infer().await?,
            })
        };
        let mut config =
            find.await.map_err(|error| anyhow!("cannot find a cluster: {}", error.root_cause()))?;
        // A sidecar that is down is a 503 from the API server, and asking again would only take time.
        config.default_retry = false;
        Ok(Cluster(Client::try_from(config).context("cannot use the kubeconfig")?))
    }

    /// That of the kubeconfig's context, or of the Pod that this runs in.
    pub fn default_namespace(&self) -> &str {
        self.0.default_namespace()
    }

    pub(crate) fn api(&self, kind: Kind, namespace: Option<&str>) -> Api<Object> {
        match namespace {
            Some(namespace) => Api::namespaced_with(self.0.clone(), namespace, &kind.resource()),
            None => Api::all_with(self.0.clone(), &kind.resource()),
        }
    }

    pub(crate) async fn get(
        &self,
        kind: Kind,
        namespace: Option<&str>,
        name: &str,
    ) -> anyhow::Result<Option<Object>> {
        attempt(self.api(kind, namespace).get(name), &[404], || {
            format!("get {}", title(kind, namespace, name))
        })
        .await
    }

    /// A kind that the cluster does not know has no objects.
    pub(crate) async fn list(
        &self,
        kind: Kind,
        namespace: Option<&str>,
        which: &ListParams,
    ) -> anyhow::Result<Vec<Object>> {
        self.list_as(kind, namespace, which, |object| object).await
    }

    /// Keeps only a summary of each object, so that a long list is never in memory as a whole.
    pub(crate) async fn list_as<T>(
        &self,
        kind: Kind,
        namespace: Option<&str>,
        which: &ListParams,
        summarise: impl Fn(Object) -> T,
    ) -> anyhow::Result<Vec<T>> {
        let (api, mut params, mut all) = (self.api(kind, namespace), which.clone().limit(PAGE), Vec::new());
        while let Some(page) = attempt(api.list(&params), &[404], || format!("list {}", kind.plural)).await? {
            all.extend(page.items.into_iter().map(&summarise));
            params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
            if params.continue_token.is_none() {
                break;
            }
        }
        Ok(all)
    }

    /// `None` if someone else has made it first, with other contents.
    ///
    /// This is a server-side apply, since RBAC cannot limit a plain `create` to one name. Each call is a field manager
    /// of its own, so that it conflicts with what is there and never overwrites it.
    pub(crate) async fn create(&self, kind: Kind, object: &Object) -> anyhow::Result<Option<Object>> {
        let (namespace, name) = (object.metadata.namespace.as_deref(), name_of(object));
        let params = as_manager(&format!("{MANAGER}-{:08x}", rand::random::<u32>()));
        let (api, patch) = (self.api(kind, namespace), Patch::Apply(object));
        attempt(api.patch(name, &params, &patch), &[409], || format!("make {}", title(kind, namespace, name)))
            .await
    }

    /// `None` if it has changed or gone since `object` was read.
    pub(crate) async fn replace(&self, kind: Kind, object: &Object) -> anyhow::Result<Option<Object>> {
        let (namespace, name) = (object.metadata.namespace.as_deref(), name_of(object));
        let params = PostParams { field_manager: Some(MANAGER.to_owned()), ..PostParams::default() };
        // The items of a list come without their type.
        let object = Object { types: Object::new(name, &kind.resource()).types, ..object.clone() };
        let doing = || format!("update {}", title(kind, namespace, name));
        attempt(self.api(kind, namespace).replace(name, &params, &object), &[404, 409], doing).await
    }

    /// A JSON merge patch. An object that has gone needs none.
    pub(crate) async fn merge(
        &self,
        kind: Kind,
        namespace: &str,
        name: &str,
        patch: Value,
    ) -> anyhow::Result<()> {
        let (api, doing) =
            (self.api(kind, Some(namespace)), || format!("patch {}", title(kind, Some(namespace), name)));
        attempt(api.patch(name, &as_manager(MANAGER), &Patch::Merge(patch)), &[404], doing).await.map(drop)
    }

    pub(crate) async fn set_status(&self, kind: Kind, name: &str, status: &Value) -> anyhow::Result<()> {
        let (api, patch) = (self.api(kind, None), Patch::Merge(json!({"status": status})));
        let doing = || format!("set the status of {}", title(kind, None, name));
        attempt(api.patch_status(name, &as_manager(MANAGER), &patch), &[404], doing).await.map(drop)
    }

    pub(crate) async fn delete(&self, kind: Kind, namespace: &str, name: &str) -> anyhow::Result<()> {
        let doing = || format!("delete {}", title(kind, Some(namespace), name));
        attempt(self.api(kind, Some(namespace)).delete(name, &DeleteParams::default()), &[404], doing)
            .await
            .map(drop)
    }

    /// Runs `command` in a container, with its three standard streams attached.
    pub(crate) async fn exec(
        &self,
        pod: &Pod,
        container: &str,
        command: &[&str],
    ) -> anyhow::Result<AttachedProcess> {
        const FORBIDDEN: u16 = 403;
        let api = Api::<k8s_openapi::api::core::v1::Pod>::namespaced(self.0.clone(), &pod.namespace);
        let params = AttachParams::default().container(container).stdin(true).max_stdout_buf_size(64 << 10);
        let started = api.exec(&pod.name, command.iter().copied(), &params);
        // The API server's own words name the Pod, so they would be shown anew for each.
        attempt(started, &[FORBIDDEN], || format!("get into {container}")).await?.with_context(|| {
            format!(
                "Kubernetes does not let you in: it takes `get` and `create` on pods/exec in {}",
                pod.namespace
            )
        })
    }

    /// A page of a Pod's `port`, fetched by the API server.
    pub(crate) async fn page_of_pod(
        &self,
        namespace: &str,
        pod: &str,
        port: u16,
        path: &str,
    ) -> anyhow::Result<String> {
        let request =
            http::Request::get(format!("/api/v1/namespaces/{namespace}/pods/{pod}:{port}/proxy{path}"));
        let page = attempt(self.0.request_text(request.body(Vec::new())?), &[], || format!("get its {path}"));
        Ok(page.await?.unwrap_or_default())
    }
}
