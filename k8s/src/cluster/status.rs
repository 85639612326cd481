//! `safenom status`: what each sidecar enforces, and all that keeps a policy from applying as it was meant to.

use std::collections::{BTreeMap, BTreeSet};

use k8s_pod::delivery::Mode;
use serde::Serialize;
use serde_json::Value;

use super::api::{self, CONFIG_MAP, DEPLOYMENT, INGRESS, NAMESPACE, Object, POD, POLICY, SERVICE};
use super::api::{annotation, everything, name_of, namespace_of};
use super::config::Config;
use super::pod::{Pod, Sidecar};
use super::policies::version_of;
use super::published::{Namespace, Published};
use super::report::{Reach, Report};
use super::{Cluster, Installation, hosts};
use crate::containers::POLICIES;
use crate::injector::OPT_LABEL;
use crate::surroundings::selects;
use crate::{Settings, items, shown};

/// This is the command's JSON, so fields may be added but never changed.
#[derive(Default, Serialize)]
pub struct Status {
    pub ok: bool,
    pub pods: Vec<MeshedPod>,
    pub problems: Vec<Finding>,
    /// Worth knowing, but not wrong.
    pub notes: Vec<Finding>,
}

#[derive(Serialize)]
pub struct MeshedPod {
    pub namespace: String,
    pub name: String,
    /// This and the mode are missing for a sidecar that has not answered.
    pub version: Option<String>,
    pub mode: Option<Mode>,
    pub edge: bool,
    pub services: BTreeSet<String>,
    pub policies: Vec<LoadedPolicy>,
}

#[derive(Serialize)]
pub struct LoadedPolicy {
    pub name: String,
    pub fingerprint: String,
    pub mode: Mode,
}

#[derive(Serialize)]
pub struct Finding {
    pub kind: &'static str,
    /// As in `pod/shop/db-0` or `namespace/shop`.
    pub object: String,
    pub message: String,
}

/// All that the findings are drawn from, but the sidecars' own reports.
struct Survey {
    home: String,
    published: Option<Published>,
    namespaces: BTreeMap<String, Namespace>,
    /// The Services that outsiders reach, each with how.
    exposed: Vec<(Object, String)>,
}

impl Status {
    pub async fn of(cluster: &Cluster, installation: &Installation) -> anyhow::Result<Status> {
        let home = installation.namespace.as_str();
        let namespaces = cluster.list(NAMESPACE, None, &everything()).await?;
        let services = cluster.list(SERVICE, None, &everything()).await?;
        let ingresses = cluster.list(INGRESS, None, &everything()).await?;
        let service_names = services.iter().map(|service| name_of(service).to_owned()).collect();
        let survey = Survey {
            home: home.to_owned(),
            published: cluster.get(CONFIG_MAP, Some(home), POLICIES).await?.as_ref().and_then(Published::of),
            namespaces: namespaces
                .iter()
                .map(|each| (name_of(each).to_owned(), Namespace::of(each)))
                .collect(),
            exposed: services.into_iter().filter_map(|service| exposure(service, &ingresses)).collect(),
        };
        let mut status = Status::default();
        let deployments = cluster.list(DEPLOYMENT, None, &everything()).await?;
        status.check_controller(&survey, &deployments, &cluster.list(POLICY, None, &everything()).await?);
        for deployment in &deployments {
            status.check_deployment(deployment);
        }
        for namespace in &namespaces {
            status.check_namespace(namespace, &installation.config);
        }
        let mut pods = cluster.list_as(POD, None, &everything(), |pod| Pod::of(&pod)).await?;
        pods.retain(Pod::is_lasting);
        let running: Vec<&Pod> = pods.iter().filter(|pod| pod.running_sidecar().is_some()).collect();
        let reports = Report::fetch_all(&running, Reach::Through(cluster)).await;
        let has_mismatches = reports.iter().flatten().any(|report| report.has_host_mismatches);
        let mut reports = reports.into_iter();
        for pod in &pods {
            status.check_opt_in(&survey, pod);
            if let Some(sidecar) = &pod.sidecar {
                let report = pod.running_sidecar().and_then(|_| reports.next());
                status.check_sidecar(&survey, pod, sidecar, report);
            }
        }
        status.check_hosts(&survey, service_names, has_mismatches);
        status.ok = status.problems.is_empty();
        Ok(status)
    }

    fn problem(&mut self, kind: &'static str, object: &str, message: impl Into<String>) {
        self.problems.push(Finding { kind, object: object.to_owned(), message: message.into() });
    }

    fn note(&mut self, kind: &'static str, object: &str, message: impl Into<String>) {
        self.notes.push(Finding { kind, object: object.to_owned(), message: message.into() });
    }

    fn check_controller(&mut self, survey: &Survey, deployments: &[Object], policies: &[Object]) {
        let object = format!("namespace/{}", survey.home);
        let mut own =
            deployments.iter().filter(|each| api::is_ours(each) && namespace_of(each) == survey.home);
        if !own.any(|each| each.data["status"]["readyReplicas"].as_u64() > Some(0)) {
            self.problem(
                "controller",
                &object,
                "no replica of the controller is ready, so nothing can change",
            );
        }
        let Some(published) = &survey.published else {
            return self.problem(
                "controller",
                &object,
                "the controller has put nothing in force yet: see its log",
            );
        };
        if let Some(failure) = &published.failure {
            self.problem(
                "broken_policies",
                &object,
                format!("the last good policies stay in force:\n{failure}"),
            );
        }
        if published.compiled.policies.is_empty() {
            self.note("no_policy", &object, "there is no policy, so nothing is checked");
        }
        for policy in policies {
            if published.compiled.versions.get(name_of(policy)) != Some(&version_of(policy)) {
                self.problem(
                    "stale",
                    &format!("policy/{}", name_of(policy)),
                    "its latest version is not in force",
                );
            }
        }
        if let Some(cause) = &published.outside_is_off {
            let message =
                format!("--outside public is off, so calls that leave the cluster carry state: {cause}");
            self.note("outside", &object, message);
        }
    }

    /// A Service may be yet to come. But if requests miss routes by their host as well, a policy is not applying.
    fn check_hosts(&mut self, survey: &Survey, mut names: BTreeSet<String>, has_mismatches: bool) {
        names.extend(self.pods.iter().flat_map(|pod| &pod.services).map(|name| name.to_ascii_lowercase()));
        let named = survey.published.iter().flat_map(|published| &published.compiled.hosts);
        let report = if has_mismatches { Status::problem } else { Status::note };
        for host in named.filter(|host| hosts::is_unknown(host, &names)) {
            report(self, "unknown_host", &format!("namespace/{}", survey.home), hosts::warning(host));
        }
    }

    /// Its Pods cannot show these mistakes: they never see the annotation, or are never made.
    fn check_deployment(&mut self, deployment: &Object) {
        let object = format!("deployment/{}/{}", namespace_of(deployment), name_of(deployment));
        let template = &deployment.data["spec"]["template"]["metadata"];
        if let Err(refusal) = Settings::default().annotate(template) {
            self.problem("bad_annotation", &object, refusal.to_string());
        }
        let keys = deployment.metadata.annotations.iter().flat_map(BTreeMap::keys);
        for key in keys.filter(|key| key.starts_with("safenom.io/") && template["annotations"][key].is_null())
        {
            self.problem("bad_annotation", &object, format!("{} belongs in its Pod template", shown(key)));
        }
    }

    fn check_namespace(&mut self, namespace: &Object, config: &Config) {
        let (object, opt) = (format!("namespace/{}", name_of(namespace)), api::label(namespace, OPT_LABEL));
        self.check_label(&object, opt);
        let keys = namespace.metadata.labels.iter().flat_map(BTreeMap::keys);
        for key in keys.filter(|key| key.starts_with("safenom.io/") && *key != OPT_LABEL) {
            self.problem(
                "bad_label",
                &object,
                format!("{} does nothing as a label: make it an annotation", shown(key)),
            );
        }
        let level = api::label(namespace, "pod-security.kubernetes.io/enforce");
        if let (Some("enabled"), Some(level @ ("baseline" | "restricted")), false) = (opt, level, config.cni)
        {
            let message = format!(
                "its level {level} refuses the sidecar's init container: set the chart's cni.enabled"
            );
            self.problem("pod_security", &object, message);
        }
        // This also finds `safenom.io/inject` where it was made an annotation by mistake.
        if let Err(refusal) = Settings::default().annotate(&api::to_json(namespace)["metadata"]) {
            let is_opt = annotation(namespace, OPT_LABEL).is_some();
            self.problem(if is_opt { "bad_label" } else { "bad_annotation" }, &object, refusal.to_string());
        }
    }

    fn check_label(&mut self, object: &str, value: Option<&str>) {
        if let Some(value) = value.filter(|value| !["enabled", "disabled"].contains(value)) {
            let message =
                format!("the label {OPT_LABEL} is {}, and has to be enabled or disabled", shown(value));
            self.problem("bad_label", object, message);
        }
    }

    fn check_opt_in(&mut self, survey: &Survey, pod: &Pod) {
        let (object, own) = (format!("pod/{}", pod.title()), pod.labels[OPT_LABEL].as_str());
        self.check_label(&object, own);
        let opts =
            [own, survey.namespaces.get(&pod.namespace).and_then(|namespace| namespace.opt.as_deref())];
        if pod.sidecar.is_some() || !opts.contains(&Some("enabled")) || opts.contains(&Some("disabled")) {
            return;
        }
        let advice = if pod.namespace == survey.home || pod.namespace == "kube-system" {
            "no Pod of this namespace gets one"
        } else if pod.has_host_network {
            "no Pod with hostNetwork gets one, so label it safenom.io/inject=disabled"
        } else {
            "restart it"
        };
        self.problem(
            "no_sidecar",
            &object,
            format!("it has no sidecar, so no policy applies to it: {advice}"),
        );
    }

    fn check_sidecar(
        &mut self,
        survey: &Survey,
        pod: &Pod,
        sidecar: &Sidecar,
        report: Option<anyhow::Result<Report>>,
    ) {
        let object = format!("pod/{}", pod.title());
        let mut meshed = MeshedPod {
            namespace: pod.namespace.clone(),
            name: pod.name.clone(),
            version: None,
            mode: None,
            edge: sidecar.is_edge(),
            services: sidecar.flag("--service").map(str::to_owned).collect(),
            policies: Vec::new(),
        };
        match (report, sidecar.waiting.as_deref()) {
            (Some(Ok(report)), _) => {
                meshed.add(&report, sidecar);
                self.check_report(survey, pod, sidecar, &report);
            }
            (Some(Err(error)), _) => {
                self.problem("unreachable", &object, format!("its sidecar does not answer: {error:#}"))
            }
            (None, None | Some("PodInitializing" | "ContainerCreating")) => {
                self.note("starting", &object, "its sidecar has not started yet");
            }
            (None, Some(reason)) => {
                self.problem("unreachable", &object, format!("its sidecar is in {}", shown(reason)))
            }
        }
        if meshed.services.is_empty() && meshed.version.is_some() {
            let advice = "give it a Service, or the annotation safenom.io/service";
            let message = format!(
                "it has no service name, so a client's Host decides which `on \"…\"` apply: {advice}"
            );
            self.problem("no_service", &object, message);
        }
        let is_in_front = |(service, _): &&(Object, String)| {
            namespace_of(service) == pod.namespace && selects(&service.data["spec"], &pod.labels)
        };
        if let Some((_, way)) = survey.exposed.iter().find(is_in_front).filter(|_| !meshed.edge) {
            let advice = "give it the annotation safenom.io/edge: \"true\"";
            self.problem(
                "no_edge",
                &object,
                format!("outsiders reach it through {way}, and it is no edge: {advice}"),
            );
        }
        self.pods.push(meshed);
    }

    fn check_report(&mut self, survey: &Survey, pod: &Pod, sidecar: &Sidecar, report: &Report) {
        let object = format!("pod/{}", pod.title());
        if let Some(published) = &survey.published {
            let settings = published.settings(survey.namespaces.get(&pod.namespace).and_then(|own| own.mode));
            let advice = if report.version.is_none() { ": restart it, to get the new release" } else { "" };
            for shortfall in report.shortfalls(sidecar, published, &settings) {
                self.problem("stale", &object, format!("its sidecar {}{advice}", shortfall.text));
            }
            if published.outside_is_off.is_none() && sidecar.flag("--outside").next().is_none() {
                self.note("outside", &object, "it was made without --outside public: restart it");
            }
        }
        for (api, count) in &report.orphans {
            let message =
                format!("{count} orphan calls of {api} went unchecked: the service drops its trace context");
            self.problem("orphans", &object, message);
        }
        for ((policy, cause), count) in &report.unverifiable {
            self.problem(
                "unverifiable",
                &object,
                format!("{count} executions of {policy} were unverifiable: {cause}"),
            );
        }
    }
}

impl MeshedPod {
    fn add(&mut self, report: &Report, sidecar: &Sidecar) {
        self.version = Some(report.version.clone().unwrap_or_else(|| "0.1.0".into()));
        self.mode = Some(report.mode(sidecar, None));
        let ending = format!(".{}.svc.cluster.local", self.namespace);
        self.services.extend(report.services.iter().map(|name| name.trim_end_matches(&ending).to_owned()));
        for (name, fingerprint) in &report.policies {
            let mode = report.mode(sidecar, Some(name));
            self.policies.push(LoadedPolicy { name: name.clone(), fingerprint: fingerprint.clone(), mode });
        }
    }
}

/// How outsiders reach `service`, if they do.
fn exposure(service: Object, ingresses: &[Object]) -> Option<(Object, String)> {
    let name = name_of(&service);
    let leads_here = |ingress: &&Object| {
        let spec = &ingress.data["spec"];
        let paths = items(&spec["rules"]).flat_map(|rule| items(&rule["http"]["paths"]));
        let mut backends = paths.map(|path: &Value| &path["backend"]).chain([&spec["defaultBackend"]]);
        namespace_of(ingress) == namespace_of(&service)
            && backends.any(|backend| backend["service"]["name"] == name)
    };
    let way = match ingresses.iter().find(leads_here) {
        Some(ingress) => format!("the Ingress {}", name_of(ingress)),
        None if service.data["spec"]["type"] == "LoadBalancer" => format!("the LoadBalancer {name}"),
        None => return None,
    };
    Some((service, way))
}
