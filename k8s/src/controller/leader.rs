//! Chooses the one replica that keeps the namespaces up to date, by a Lease.
//!
//! Without it, a replica whose watch lags would undo what another has just written. No clocks are compared: a Lease
//! has run out when this replica has seen it stay the same for its whole duration.

use std::sync::Arc;
use std::time::{Duration, Instant};

use k8s_openapi::apimachinery::pkg::apis::meta::v1::MicroTime;
use k8s_openapi::jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::json;

use super::Controller;
use crate::cluster::api::LEASE;

/// Short enough for a change to be in force in ten seconds even if the leader has just died.
const DURATION: Duration = Duration::from_secs(5);
const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Leadership {
    identity: String,
    held_until: Mutex<Option<Instant>>,
    /// Locked for each turn, so that none can take the Lease again after it was given up.
    has_resigned: tokio::sync::Mutex<bool>,
}

impl Leadership {
    pub fn new() -> Leadership {
        let identity =
            format!("{}_{:08x}", std::env::var("HOSTNAME").unwrap_or_default(), rand::random::<u32>());
        Leadership { identity, held_until: Mutex::default(), has_resigned: tokio::sync::Mutex::default() }
    }

    pub fn is_held(&self) -> bool {
        self.held_until.lock().is_some_and(|until| Instant::now() < until)
    }
}

/// A version of the Lease, and when this replica first saw it.
type Seen = (Option<String>, Instant);

impl Controller {
    pub(super) async fn compete_for_lease(self: Arc<Self>) {
        let mut seen = (None, Instant::now());
        loop {
            let has_resigned = self.leadership.has_resigned.lock().await;
            if *has_resigned {
                return;
            }
            self.note("take part in the election", self.take_turn(&mut seen).await);
            drop(has_resigned);
            tokio::time::sleep(PERIOD).await;
        }
    }

    async fn take_turn(&self, seen: &mut Seen) -> anyhow::Result<()> {
        let (namespace, name, began) = (&self.options.namespace, &self.options.name, Instant::now());
        let spec = json!({
            "holderIdentity": self.leadership.identity,
            "leaseDurationSeconds": DURATION.as_secs(),
            "renewTime": MicroTime(Timestamp::now()),
        });
        let written = match self.cluster.get(LEASE, Some(namespace), name).await? {
            None => self.cluster.create(LEASE, &LEASE.object(namespace, name, json!({"spec": spec}))).await?,
            Some(mut lease) => {
                if seen.0 != lease.metadata.resource_version {
                    *seen = (lease.metadata.resource_version.clone(), Instant::now());
                }
                let holder = lease.data["spec"]["holderIdentity"].as_str().unwrap_or_default();
                if !holder.is_empty() && holder != self.leadership.identity && seen.1.elapsed() < DURATION {
                    None
                } else {
                    lease.data["spec"] = spec;
                    self.cluster.replace(LEASE, &lease).await?
                }
            }
        };
        if written.is_some() && !self.leadership.is_held() {
            tracing::info!("this replica leads");
        }
        *self.leadership.held_until.lock() = written.map(|_| began + DURATION);
        Ok(())
    }

    /// Stops writing, and lets another replica take over at once.
    pub async fn resign(&self) {
        *self.leadership.has_resigned.lock().await = true;
        *self.leadership.held_until.lock() = None;
        let give_up = async {
            let lease = self.cluster.get(LEASE, Some(&self.options.namespace), &self.options.name).await?;
            if let Some(mut lease) =
                lease.filter(|own| own.data["spec"]["holderIdentity"] == self.leadership.identity)
            {
                lease.data["spec"]["holderIdentity"] = "".into();
                self.cluster.replace(LEASE, &lease).await?;
            }
            Ok(())
        };
        self.note("give up the Lease", give_up.await);
    }
}
