//! The controller's answers to the API server: it injects Pods, and refuses policies and values that would not work.
//!
//! What a user may have changed just before, such as a namespace's annotations or another Policy, is read afresh and
//! not from the view. A script does not wait for a watch.

use anyhow::Context;
use serde::Deserialize;
use serde_json::Value;

use super::{Controller, networks};
use crate::admission::Request;
use crate::cluster::api::{self, CONFIG_MAP, LIMIT_RANGE, NAMESPACE, Object, POLICY, SERVICE, everything};
use crate::cluster::config::Config;
use crate::cluster::hosts;
use crate::cluster::policies::{PolicyResource, PolicySet};
use crate::cluster::published::Namespace;
use crate::containers::{POLICIES, PROXY};
use crate::surroundings::{Managed, Surroundings};
use crate::{Refusal, Reviewed, Settings, all_containers};

/// The API server cuts a longer list short anyway.
const MAX_WARNINGS: usize = 16;

impl Controller {
    pub(crate) async fn admit_pod(&self, review: &Value) -> Result<Reviewed, Refusal> {
        let request = Request::of(review)?;
        if !request.makes_pod(&self.exempt_namespaces()) {
            return Ok(request.allow("skipped", &[], &[]));
        }
        // A Pod that has its sidecar gets only a second look, which needs nothing from the cluster.
        if all_containers(&request.0["object"]["spec"]).any(|container| container["name"] == PROXY) {
            return Ok(request.inject(&Settings::default(), &Surroundings::default()));
        }
        Ok(self.inject(&request).await.unwrap_or_else(|error| request.refuse(&format!("{error:#}"))))
    }

    async fn inject(&self, request: &Request<'_>) -> anyhow::Result<Reviewed> {
        let config = self.view.config().context("the chart's values are missing or wrong")?;
        let published =
            self.view.published().context("there are no policies that compile: see `safenom status`")?;
        let (name, all) = (request.namespace(), everything());
        let list = |kind| self.cluster.list_as(kind, Some(name), &all, |object| api::to_json(&object));
        let (namespace, services, limit_ranges) =
            tokio::try_join!(self.cluster.get(NAMESPACE, None, name), list(SERVICE), list(LIMIT_RANGE))?;
        let namespace = namespace.with_context(|| format!("there is no namespace {name}"))?;
        let managed = Managed {
            has_mesh_settings: self.view.policy_maps.get(name, POLICIES).is_none_or(|map| map.is_ours()),
            revision: self.view.revision(name),
            network_args: networks::flags(&published),
        };
        let surroundings = Surroundings {
            namespace: api::to_json(&namespace),
            services,
            limit_ranges,
            managed: Some(managed),
        };
        let reviewed = request.inject(&config.settings()?, &surroundings);
        if reviewed.result == "injected" && request.0["dryRun"] != true {
            self.provide(name, &Namespace::of(&namespace), &config).await?;
        }
        Ok(reviewed)
    }

    pub(crate) async fn validate(&self, review: &Value) -> Result<Reviewed, Refusal> {
        let request = Request::of(review)?;
        let verdict = match request.0["kind"]["kind"].as_str() {
            Some("Policy") => self.check_policy(request.0).await,
            Some("Namespace") => check_namespace(request.0),
            Some("ConfigMap") => self.check_values(request.0).await,
            _ => Ok(Vec::new()),
        };
        Ok(match verdict {
            Ok(warnings) => request.allow("accepted", &[], &warnings[..warnings.len().min(MAX_WARNINGS)]),
            Err(error) => request.refuse(&format!("\n{error:#}")),
        })
    }

    /// Returns the compiler's warnings about this Policy.
    async fn check_policy(&self, request: &Value) -> anyhow::Result<Vec<String>> {
        let (new, old) = (&request["object"], &request["oldObject"]);
        if new["spec"] == old["spec"] {
            return Ok(Vec::new());
        }
        let _turn = self.compiling.lock().await;
        let before = self.present_set().await?;
        let mut after = before.clone();
        let name =
            [new, old].into_iter().find_map(|policy| policy["metadata"]["name"].as_str()).unwrap_or_default();
        after.resources.retain(|resource| resource.name != name);
        if new.is_null() {
            let Err(error) = after.check(self.options.checks).await else { return Ok(Vec::new()) };
            // Where the set is broken already, deleting may be the only way to mend it.
            return match before.check(self.options.checks).await {
                Ok(_) => {
                    Err(error.context(format!("other policies need {name}, so change or delete them first")))
                }
                Err(_) => Ok(Vec::new()),
            };
        }
        let resource = PolicyResource::of(&Object::deserialize(new)?)?;
        after.resources.push(resource.clone());
        let compiled = after.check(self.options.checks).await?;
        let mut warnings = compiled.warnings;
        warnings.retain(|warning| warning.starts_with(&format!("{name}/")));
        let (services, pods) = (self.view.services.all(), self.view.pods.all());
        let of_pods = pods.iter().flat_map(|pod| &pod.sidecar).flat_map(|sidecar| sidecar.flag("--service"));
        let names = services.iter().filter_map(|service| service["name"].as_str()).chain(of_pods);
        let names = names.map(str::to_ascii_lowercase).collect();
        for host in resource.own_hosts(&compiled.hosts) {
            if hosts::is_unknown(host, &names) {
                warnings.push(hosts::warning(host));
            }
        }
        Ok(warnings)
    }

    async fn check_values(&self, request: &Value) -> anyhow::Result<Vec<String>> {
        // Another release may have flags and policies that this one would take for mistakes.
        let release = |object: &str| &request[object]["metadata"]["labels"]["app.kubernetes.io/version"];
        if release("object") != release("oldObject") {
            return Ok(Vec::new());
        }
        let config = Config::parse(&request["object"])?;
        config.check(&self.options.checks)?;
        let _turn = self.compiling.lock().await;
        let mut set = self.present_set().await?;
        // A mode has to be free to change, also while some Policy is broken.
        if set.chart_files != config.policy_files {
            set.chart_files = config.policy_files;
            set.check(self.options.checks).await?;
        }
        Ok(Vec::new())
    }

    async fn present_set(&self) -> anyhow::Result<PolicySet> {
        let values = self.cluster.get(CONFIG_MAP, Some(&self.options.namespace), &self.options.name).await?;
        let config = values.and_then(|values| Config::parse(&values.data).ok()).unwrap_or_default();
        let resources =
            self.cluster.list_as(POLICY, None, &everything(), |policy| PolicyResource::of(&policy)).await?;
        Ok(PolicySet {
            chart_files: config.policy_files,
            resources: resources.into_iter().collect::<Result<_, _>>()?,
        })
    }
}

/// A mode that cannot be read counts as none, so a typo could take running Pods from `log` to `block`.
fn check_namespace(request: &Value) -> anyhow::Result<Vec<String>> {
    let mode = |object: &str| request[object]["metadata"]["annotations"]["safenom.io/mode"].as_str();
    if let Some(new) = mode("object").filter(|new| Some(*new) != mode("oldObject")) {
        Settings::default().set("mode", new)?;
    }
    Ok(Vec::new())
}
