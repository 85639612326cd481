//! What a sidecar says of itself. Its metrics are the only witness of what it really has loaded.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Empty, Limited};
use hyper_util::rt::TokioIo;
use k8s_pod::delivery::{MeshSettings, Mode};
use tokio::net::TcpStream;

use super::Cluster;
use super::pod::{Pod, Sidecar};
use super::published::{CompiledPolicy, Published};
use super::series::Series;
use crate::containers::ADMIN_PORT;

const TIMEOUT: Duration = Duration::from_secs(5);
/// A sidecar with as many policies as there can be has a page of about 3 MiB.
const MAX_PAGE: usize = 8 << 20;
const AT_ONCE: usize = 16;
/// The `policy` of what belongs to none.
const NO_POLICY: &str = "-";

/// How to get at a sidecar's admin port.
#[derive(Clone, Copy)]
pub(crate) enum Reach<'c> {
    /// From inside the cluster.
    Direct,
    Through(&'c Cluster),
}

#[derive(Default)]
pub(crate) struct Report {
    /// `None` for 0.1, which also says nothing of its modes, keys and names.
    pub version: Option<String>,
    /// Fingerprints, by the name of the policy.
    pub policies: BTreeMap<String, String>,
    pub modes: BTreeMap<String, Mode>,
    pub services: Vec<String>,
    pub sealing_key: Option<String>,
    pub keys: BTreeSet<String>,
    pub reloads: u64,
    /// By API.
    pub orphans: BTreeMap<String, u64>,
    /// Whether any request has missed a route only by its host.
    pub has_host_mismatches: bool,
    /// By policy and cause.
    pub unverifiable: BTreeMap<(String, String), u64>,
}

impl Report {
    pub async fn fetch(pod: &Pod, reach: Reach<'_>) -> anyhow::Result<Report> {
        let page = async {
            match reach {
                Reach::Direct => fetch_directly(pod).await,
                Reach::Through(cluster) => {
                    cluster.page_of_pod(&pod.namespace, &pod.name, ADMIN_PORT, "/metrics").await
                }
            }
        };
        let page =
            tokio::time::timeout(TIMEOUT, page).await.map_err(|_| anyhow!("no answer in {TIMEOUT:?}"))??;
        Ok(Report::parse(&page))
    }

    /// The reports of `pods`, in their order.
    pub async fn fetch_all(pods: &[&Pod], reach: Reach<'_>) -> Vec<anyhow::Result<Report>> {
        let fetches: Vec<_> = pods.iter().map(|pod| Report::fetch(pod, reach)).collect();
        stream::iter(fetches).buffered(AT_ONCE).collect().await
    }

    fn parse(page: &str) -> Report {
        let (mut report, mut without_cause) = (Report::default(), BTreeMap::new());
        for line in page.lines() {
            let Some(series) = Series::parse(line) else { continue };
            let label = |key: &str| policy_lang::text::printable(series.label(key).unwrap_or_default());
            let value = series.value;
            match series.name {
                "build_info" => report.version = Some(label("version")),
                "policy_info" => report.policies.extend([(label("policy"), label("fingerprint"))]),
                "mode_info" => {
                    report.modes.extend(Mode::parse(&label("mode")).map(|mode| (label("policy"), mode)))
                }
                "service_info" => report.services.push(label("service")),
                "key_info" => {
                    if label("role") == "seals" {
                        report.sealing_key = Some(label("id"));
                    }
                    report.keys.insert(label("id"));
                }
                _ if value == 0 => {}
                "policy_reloads_total" if label("result") == "ok" => report.reloads = value,
                "orphan_calls_total" => report.orphans.extend([(label("api"), value)]),
                "host_mismatches_total" => report.has_host_mismatches = true,
                "unverifiable_total" => {
                    report.unverifiable.extend([((label("policy"), label("cause")), value)])
                }
                "executions_total" if label("verdict") == "unverifiable" => {
                    without_cause.insert(label("policy"), value);
                }
                _ => {}
            }
        }
        // 0.1 counts the verdict, but gives no cause.
        without_cause.retain(|policy, _| report.unverifiable.keys().all(|(own, _)| own != policy));
        report
            .unverifiable
            .extend(without_cause.into_iter().map(|(policy, count)| ((policy, "unknown".into()), count)));
        report
    }

    /// The mode of `policy`, or of the sidecar as a whole.
    pub fn mode(&self, sidecar: &Sidecar, policy: Option<&str>) -> Mode {
        let reported = self.modes.get(policy.unwrap_or(NO_POLICY)).copied();
        reported.or(sidecar.mode_flag()).unwrap_or_default()
    }

    /// Whether it seals with the first of `ids`, and opens with exactly these.
    pub fn has_keys(&self, ids: &[String]) -> bool {
        self.sealing_key.as_ref() == ids.first() && self.keys == ids.iter().cloned().collect()
    }

    /// How it falls short of what is `published`, given the `settings` of its namespace.
    pub fn shortfalls(
        &self,
        sidecar: &Sidecar,
        published: &Published,
        settings: &MeshSettings,
    ) -> Vec<Shortfall> {
        let mut found = Vec::new();
        let mut note =
            |resource: Option<&String>, text| found.push(Shortfall { resource: resource.cloned(), text });
        // In 0.1 the flag is whatever the mesh's mode was when the Pod was made, and not the Pod's own choice.
        let own_mode = sidecar.mode_flag().filter(|_| self.version.is_some() || sidecar.mode_is_annotated);
        let (actual, wanted) = (self.mode(sidecar, None), settings.mode_of(own_mode, None));
        if actual != wanted {
            note(None, format!("is in {} mode, not in {}", actual.as_str(), wanted.as_str()));
        }
        if sidecar.has_own_policies {
            return found;
        }
        let policies = &published.compiled.policies;
        for CompiledPolicy { name, fingerprint, resource, is_marked_log, .. } in policies {
            let (actual, wanted) = (self.mode(sidecar, Some(name)), settings.mode_of(own_mode, Some(name)));
            match self.policies.get(name) {
                None => note(resource.as_ref(), format!("lacks the policy {name}")),
                Some(own) if own != fingerprint => {
                    note(resource.as_ref(), format!("has a stale version of {name}"))
                }
                Some(_) if actual != wanted && !is_marked_log => {
                    note(
                        resource.as_ref(),
                        format!("has {name} in {} mode, not in {}", actual.as_str(), wanted.as_str()),
                    );
                }
                Some(_) => {}
            }
        }
        for name in self.removed_policies(published) {
            note(None, format!("still has the removed policy {name}"));
        }
        found
    }

    /// The policies that it still has, although they are no longer published.
    pub fn removed_policies(&self, published: &Published) -> impl Iterator<Item = &String> {
        self.policies.keys().filter(|name| published.compiled.policies.iter().all(|own| own.name != **name))
    }
}

pub(crate) struct Shortfall {
    /// The Policy that it is about.
    pub resource: Option<String>,
    /// What the sidecar does, to follow "the sidecar".
    pub text: String,
}

async fn fetch_directly(pod: &Pod) -> anyhow::Result<String> {
    let tcp = TcpStream::connect((*pod.addresses.first().context("it has no address")?, ADMIN_PORT)).await?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(tcp)).await?;
    let request = http::Request::get("/metrics").header("host", "sidecar").header("connection", "close");
    let read = async move {
        let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
        ensure!(response.status().is_success(), "its answer is {}", response.status());
        let body =
            Limited::new(response.into_body(), MAX_PAGE).collect().await.map_err(|error| anyhow!(error))?;
        Ok(String::from_utf8_lossy(&body.to_bytes()).into_owned())
    };
    tokio::join!(read, connection).0
}
