//! Asks the sidecars what they have loaded, and writes the count into each Policy's status.
//!
//! A sidecar is asked every second after a change, until it has caught up, and otherwise once a minute.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use super::view::PolicyRow;
use super::{Controller, run_all};
use crate::cluster::api::POLICY;
use crate::cluster::pod::Pod;
use crate::cluster::published::Published;
use crate::cluster::report::{Reach, Report};

const PERIOD: Duration = Duration::from_secs(1);
const AT_REST: Duration = Duration::from_secs(60);
/// A sidecar that has not caught up after this many questions is not about to.
const EAGER_ATTEMPTS: u32 = 20;
const NUDGE_AT: [u32; 4] = [3, 5, 8, 16];
/// Sidecars that one round asks, so that some that do not answer cannot hold up the count for long.
const BATCH: usize = 256;

/// What one sidecar was last found to have.
struct Standing {
    /// What it was held against.
    published: Arc<Published>,
    revision: String,
    asked: Option<Instant>,
    attempts: u32,
    /// The Policies that it lacks. `None` is all of them.
    lacks: Option<BTreeSet<String>>,
    has_caught_up: bool,
}

impl Standing {
    fn is_due(&self) -> bool {
        (!self.has_caught_up && self.attempts < EAGER_ATTEMPTS)
            || self.asked.is_none_or(|at| at.elapsed() > AT_REST)
    }
}

impl Controller {
    pub(super) async fn survey_sidecars(self: Arc<Self>) {
        let mut standings = HashMap::new();
        loop {
            tokio::time::sleep(PERIOD).await;
            if let Some(published) = self.view.published().filter(|_| self.is_leading()) {
                self.note("count the sidecars", self.survey(&published, &mut standings).await);
            }
        }
    }

    /// `standings` go by the Pod's uid.
    async fn survey(
        &self,
        published: &Arc<Published>,
        standings: &mut HashMap<String, Standing>,
    ) -> anyhow::Result<()> {
        let mut pods = self.view.pods.all();
        pods.retain(|pod| pod.is_lasting() && pod.running_sidecar().is_some());
        let mut earlier = std::mem::take(standings);
        for pod in &pods {
            let revision = self.view.revision(&pod.namespace);
            let holds = |own: &Standing| Arc::ptr_eq(&own.published, published) && own.revision == revision;
            let standing = earlier.remove(&pod.uid).filter(holds).unwrap_or_else(|| Standing {
                published: published.clone(),
                revision,
                asked: None,
                attempts: 0,
                lacks: None,
                has_caught_up: false,
            });
            standings.insert(pod.uid.clone(), standing);
        }
        let mut due: Vec<&Pod> = pods.iter().map(Arc::as_ref).collect();
        due.retain(|pod| standings.get(&pod.uid).is_some_and(Standing::is_due));
        due.sort_by_key(|pod| standings.get(&pod.uid).and_then(|standing| standing.asked));
        due.truncate(BATCH);

        let (key_ids, mut nudges) = (self.key_ids(), Vec::new());
        for (pod, report) in due.iter().zip(Report::fetch_all(&due, Reach::Direct).await) {
            let Some(standing) = standings.get_mut(&pod.uid) else { continue };
            self.judge(standing, pod, report.ok(), &key_ids);
            if !standing.has_caught_up && NUDGE_AT.contains(&standing.attempts) {
                nudges.push(self.nudge_again(pod, standing.attempts));
            }
        }
        let nudged = run_all(nudges).await;
        let follows_mesh =
            |pod: &&Arc<Pod>| pod.sidecar.as_ref().is_some_and(|sidecar| !sidecar.has_own_policies);
        let counted: Vec<&Standing> =
            pods.iter().filter(follows_mesh).filter_map(|pod| standings.get(&pod.uid)).collect();
        self.write_statuses(published, &counted).await.and(nudged)
    }

    fn judge(&self, standing: &mut Standing, pod: &Pod, report: Option<Report>, key_ids: &[String]) {
        (standing.asked, standing.attempts) = (Some(Instant::now()), standing.attempts.saturating_add(1));
        let (Some(report), Some(sidecar)) = (report, &pod.sidecar) else {
            (standing.lacks, standing.has_caught_up) = (None, false);
            return;
        };
        let mode = self.view.namespaces.get("", &pod.namespace).and_then(|namespace| namespace.mode);
        let shortfalls = report.shortfalls(sidecar, &standing.published, &standing.published.settings(mode));
        standing.has_caught_up = shortfalls.is_empty() && report.has_keys(key_ids);
        // Nothing says which Policy a removed policy was in, so none counts until it has gone.
        let has_removed = report.removed_policies(&standing.published).next().is_some();
        standing.lacks = (!has_removed)
            .then(|| shortfalls.into_iter().filter_map(|shortfall| shortfall.resource).collect());
    }

    async fn write_statuses(&self, published: &Published, standings: &[&Standing]) -> anyhow::Result<()> {
        for ((_, name), row) in self.view.policies.rows() {
            let status = status_of(&name, &row, published, standings);
            if status != row.status {
                self.cluster.set_status(POLICY, &name, &status).await?;
            }
        }
        Ok(())
    }
}

fn status_of(name: &str, row: &PolicyRow, published: &Published, standings: &[&Standing]) -> Value {
    let version = row.resource.as_ref().ok().map(|resource| &resource.version);
    let is_published = version.is_some() && published.compiled.versions.get(name) == version;
    let has_it = |standing: &&&Standing| {
        is_published && standing.lacks.as_ref().is_some_and(|own| !own.contains(name))
    };
    let (count, total) = (standings.iter().filter(has_it).count(), standings.len());
    let (reason, message) = match &published.failure {
        Some(failure) if !is_published => ("Refused", failure.clone()),
        None if !is_published => ("Compiling", "it is not in force yet".to_owned()),
        _ => (
            if count == total { "InForce" } else { "Spreading" },
            format!("{count} of {total} sidecars have it"),
        ),
    };
    let is_ready = if reason == "InForce" { "True" } else { "False" };
    let before = &row.status["conditions"][0];
    let since = if before["status"] == is_ready {
        before["lastTransitionTime"].clone()
    } else {
        json!(Time(Timestamp::now()))
    };
    json!({
        "observedGeneration": row.generation,
        "sidecars": count,
        "totalSidecars": total,
        "progress": format!("{count}/{total}"),
        "conditions": [{
            "type": "Ready",
            "status": is_ready,
            "reason": reason,
            "message": message,
            "observedGeneration": row.generation,
            "lastTransitionTime": since,
        }],
    })
}
