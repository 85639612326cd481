//! Replaces the mesh's key with no failed request.
//!
//! A sidecar refuses state under a key that it lacks, so every sidecar has to finish each of three steps before any
//! takes the next: learn the new key, seal with it, forget the old. The step is written in the Secret, in the same
//! update as the keys. So a rotation that broke off can be taken up again, and two at once help each other along.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;

use super::api::{self, Object, POD, SECRET, annotation, decoded, encoded, namespace_of};
use super::pod::Pod;
use super::report::{Reach, Report};
use super::{Checks, Cluster, Installation};
use crate::containers::KEYS;
use crate::injector::MARK_SELECTOR;

const STEP: &str = "safenom.io/rotation";
const ADDED: &str = "added";
const SEALING: &str = "sealing";
/// When the key was made. Only a key that the controller made has this, and it renews no other.
pub(crate) const KEY_MADE: &str = "safenom.io/key-made";
const POLL: Duration = Duration::from_secs(1);
/// A sidecar of 0.1 does not say which keys it has. After this long, any kubelet has refreshed its volumes.
const KUBELET_REFRESH: Duration = Duration::from_secs(150);

/// A line of a key file.
pub fn new_key() -> String {
    hex::encode(rand::random::<[u8; 32]>())
}

pub(crate) fn keys_in(secret: &Object) -> Option<String> {
    decoded(&secret.data["data"]["keys"])
}

#[derive(Clone, Copy)]
pub struct Timing {
    /// How long to wait for the sidecars at each step.
    pub timeout: Duration,
    /// How long the old key stays, for the requests that began under it.
    pub linger: Duration,
}

/// `safenom rotate-key`. It calls `tell` with a line for each step.
pub async fn rotate(
    cluster: &Cluster,
    installation: &Installation,
    checks: Checks,
    timing: Timing,
    tell: &mut (dyn FnMut(&str) + Send),
) -> anyhow::Result<()> {
    let config = &installation.config;
    ensure!(
        !config.keys_are_values,
        "the keys come from the chart's value `keys`, which the next upgrade would put back. Upgrade with \
         --set-json 'keys=[]' first: the cluster keeps the keys that it has"
    );
    let (namespace, secret) = (&installation.namespace, config.key_secret.as_deref().unwrap_or(KEYS));
    Rotation { cluster, reach: Reach::Through(cluster), namespace, secret, checks, timing }.run(tell).await
}

pub(crate) struct Rotation<'r> {
    pub cluster: &'r Cluster,
    pub reach: Reach<'r>,
    pub namespace: &'r str,
    pub secret: &'r str,
    pub checks: Checks,
    pub timing: Timing,
}

/// How often each sidecar of 0.1 had reloaded before a step, by its Pod's uid.
type Reloads = HashMap<String, u64>;

impl Rotation<'_> {
    pub async fn run(&self, tell: &mut (dyn FnMut(&str) + Send)) -> anyhow::Result<()> {
        let (mut has_begun, mut reloads) = (false, Reloads::new());
        loop {
            let secret = self.read().await?;
            let text = keys_in(&secret).unwrap_or_default();
            let mut keys: Vec<String> = key_lines(&text).map(str::to_owned).collect();
            let step = annotation(&secret, STEP);
            has_begun |= step.is_some();
            if has_begun {
                tell(match step {
                    Some(ADDED) => "1/3 sidecars learn the new key",
                    Some(_) => "2/3 sidecars seal with the new key",
                    None => "3/3 sidecars forget the old key",
                });
                let Some(count) = self.wait_for_sidecars(&secret, &reloads).await? else { continue };
                tell(&format!("    {count} of {count} have done so"));
            }
            let next = match step {
                None if has_begun => return Ok(()),
                None => {
                    keys.push(new_key());
                    Some(ADDED)
                }
                Some(ADDED) => {
                    keys.rotate_right(1);
                    Some(SEALING)
                }
                Some(_) => {
                    tell(&format!("    requests under the old key get {:?} to finish", self.timing.linger));
                    tokio::time::sleep(self.timing.linger).await;
                    keys.truncate(1);
                    None
                }
            };
            reloads = self.count_reloads().await?;
            self.write(secret, &keys, next).await?;
        }
    }

    /// It holds at least one key, and nothing that a sidecar would refuse.
    async fn read(&self) -> anyhow::Result<Object> {
        let title = format!("the Secret {} in {}", self.secret, self.namespace);
        let secret = self.cluster.get(SECRET, Some(self.namespace), self.secret).await?;
        let secret = secret.with_context(|| format!("{title} does not exist"))?;
        (self.checks.key_ids)(&keys_in(&secret).unwrap_or_default()).context(title)?;
        Ok(secret)
    }

    /// Does nothing if the Secret has changed since it was read.
    async fn write(&self, mut secret: Object, keys: &[String], step: Option<&str>) -> anyhow::Result<()> {
        let text = keys.join("\n");
        (self.checks.key_ids)(&text)?;
        secret.data["data"]["keys"] = encoded(&text);
        let annotations = secret.annotations_mut();
        if let Some(step) = step {
            annotations.insert(STEP.into(), step.into());
        } else {
            annotations.remove(STEP);
            annotations.entry(KEY_MADE.into()).and_modify(|made| *made = Timestamp::now().to_string());
        }
        self.cluster.replace(SECRET, &secret).await.map(drop)
    }

    async fn reports(&self) -> anyhow::Result<Vec<(Pod, anyhow::Result<Report>)>> {
        let mut pods =
            self.cluster.list_as(POD, None, &api::labelled(MARK_SELECTOR), |pod| Pod::of(&pod)).await?;
        pods.retain(|pod| pod.running_sidecar().is_some());
        let reports = Report::fetch_all(&pods.iter().collect::<Vec<_>>(), self.reach).await;
        Ok(pods.into_iter().zip(reports).collect())
    }

    async fn count_reloads(&self) -> anyhow::Result<Reloads> {
        let reports = self.reports().await?.into_iter();
        Ok(reports.filter_map(|(pod, report)| Some((pod.uid, report.ok()?.reloads))).collect())
    }

    /// How many sidecars there are, once all have the keys of `secret`. `None` if that changes meanwhile.
    async fn wait_for_sidecars(&self, secret: &Object, reloads: &Reloads) -> anyhow::Result<Option<usize>> {
        let (began, keys) = (Instant::now(), keys_in(secret));
        let ids = (self.checks.key_ids)(keys.as_deref().unwrap_or_default())?;
        loop {
            tokio::time::sleep(POLL).await;
            if self.read().await?.metadata.resource_version != secret.metadata.resource_version {
                return Ok(None);
            }
            // Copies come first: a sidecar that starts from here on starts with the right keys.
            let copies = self.cluster.list(SECRET, None, &api::named(KEYS)).await?;
            let stale: Vec<&Object> = copies.iter().filter(|copy| keys_in(copy) != keys).collect();
            let ours = stale.iter().filter(|copy| api::is_ours(copy));
            let mut behind: Vec<String> =
                ours.map(|copy| format!("the Secret in {}", namespace_of(copy))).collect();
            let reports = self.reports().await?;
            for (pod, report) in &reports {
                let has_keys = |report: &Report| match report.version {
                    Some(_) => report.has_keys(&ids),
                    None if stale.iter().any(|copy| namespace_of(copy) == pod.namespace) => false,
                    None => {
                        reloads.get(&pod.uid).is_some_and(|&before| report.reloads > before)
                            || began.elapsed() > KUBELET_REFRESH
                    }
                };
                match report {
                    Ok(report) if has_keys(report) => {}
                    Ok(_) => behind.push(pod.title()),
                    Err(error) => behind.push(format!("{} ({error:#})", pod.title())),
                }
            }
            if behind.is_empty() {
                return Ok(Some(reports.len()));
            }
            if began.elapsed() > self.timing.timeout {
                let (count, some) = (behind.len(), behind[..behind.len().min(10)].join(", "));
                bail!(
                    "{count} still behind after {:?}: {some}. The mesh works as it is, and running this again goes on \
                     from here",
                    self.timing.timeout
                );
            }
        }
    }
}

/// The lines of a valid key file that are keys.
fn key_lines(text: &str) -> impl Iterator<Item = &str> {
    let lines = text
        .split(['\r', '\n'])
        .map(|line| line.trim_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}'));
    lines.filter(|line| !line.is_empty() && !line.starts_with('#'))
}
