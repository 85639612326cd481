//! Records in the running sidecars of a cluster, into one file for each Pod.
//!
//! A call tree is whole only if every sidecar on its way records all along. So a recording goes through [`Phase`]s,
//! and all sidecars are through one before the next begins.

mod collector;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, watch};

use self::collector::Collector;
use super::Cluster;
use super::api::{self, POD};
use super::pod::Pod;

/// Connections that are being opened at once.
const JOINING_AT_ONCE: usize = 16;
const POLL: Duration = Duration::from_millis(50);

pub struct Plan {
    /// `None` stands for all.
    pub namespaces: Vec<Option<String>>,
    /// On the labels of Pods.
    pub selector: Option<String>,
    pub discover: bool,
    pub share: f64,
    pub folder: PathBuf,
    /// For each file.
    pub max_bytes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// Sidecars get ready to write their part of a tree, but none samples one.
    Joining,
    Sampling,
    /// The trees that were sampled run to their ends.
    Finishing,
    Over,
}

/// How the recording stands for one Pod.
#[derive(Clone, Default)]
pub struct Tally {
    /// `namespace/name`
    pub pod: String,
    pub standing: Standing,
    /// Once its sidecar has joined.
    pub file: Option<PathBuf>,
    pub events: usize,
    /// The events that its sidecar could not hand over.
    pub dropped: u64,
    /// The events of requests in flight.
    pub open: usize,
    /// Whether its file has reached the limit.
    pub is_full: bool,
}

#[derive(Clone, Default, PartialEq, Eq)]
pub enum Standing {
    NoSidecar,
    /// Its sidecar is of 0.1, or was not injected by us.
    OldSidecar,
    NotRunning,
    #[default]
    Joining,
    /// It records, but samples no tree.
    Joined,
    Sampling,
    Ended,
    Failed(String),
}

impl Standing {
    pub fn is_recording(&self) -> bool {
        matches!(self, Standing::Joined | Standing::Sampling)
    }
}

/// Dropping it, with its runtime, stops every sidecar's recording.
pub struct Recording {
    cluster: Cluster,
    plan: Arc<Plan>,
    phase: watch::Sender<Phase>,
    turns: Arc<Semaphore>,
    /// By the Pod's uid, since a new Pod may take an old one's name.
    tallies: BTreeMap<String, Arc<Mutex<Tally>>>,
}

impl Recording {
    pub fn new(cluster: Cluster, plan: Plan) -> Recording {
        Recording {
            cluster,
            plan: Arc::new(plan),
            phase: watch::Sender::new(Phase::Joining),
            turns: Arc::new(Semaphore::new(JOINING_AT_ONCE)),
            tallies: BTreeMap::new(),
        }
    }

    /// Looks for Pods, and has each new one join. It does not wait for that.
    pub async fn find_pods(&mut self) -> anyhow::Result<()> {
        let which = self.plan.selector.as_deref().map_or_else(api::everything, api::labelled);
        for namespace in &self.plan.clone().namespaces {
            for pod in self.cluster.list_as(POD, namespace.as_deref(), &which, |pod| Pod::of(&pod)).await? {
                let known = self.tallies.get(&pod.uid);
                if pod.is_lasting() && known.is_none_or(|tally| tally.lock().standing == Standing::NotRunning)
                {
                    self.add(pod);
                }
            }
        }
        Ok(())
    }

    fn add(&mut self, pod: Pod) {
        let standing = match &pod.sidecar {
            None => Standing::NoSidecar,
            Some(sidecar) if !sidecar.records_on_demand => Standing::OldSidecar,
            Some(sidecar) if !sidecar.has_started => Standing::NotRunning,
            Some(_) => Standing::Joining,
        };
        let can_join = standing == Standing::Joining;
        let tally = Arc::new(Mutex::new(Tally { pod: pod.title(), standing, ..Tally::default() }));
        self.tallies.insert(pod.uid.clone(), tally.clone());
        if can_join {
            let collector = Collector { pod, plan: self.plan.clone(), phase: self.phase.subscribe(), tally };
            tokio::spawn(collector.run(self.cluster.clone(), self.turns.clone()));
        }
    }

    /// In the order of the Pods' names.
    pub fn tallies(&self) -> Vec<Tally> {
        let mut tallies: Vec<Tally> = self.tallies.values().map(|tally| tally.lock().clone()).collect();
        tallies.sort_by(|a, b| a.pod.cmp(&b.pod));
        tallies
    }

    /// Waits until each Pod has joined or failed to, and then has trees sampled.
    pub async fn begin(&self) {
        self.wait_while(|tally| tally.standing == Standing::Joining).await;
        self.phase.send_replace(Phase::Sampling);
        self.wait_while(|tally| tally.standing == Standing::Joined && self.plan.share > 0.0).await;
    }

    /// Has no more trees sampled, and waits for those in flight, however long they take.
    pub async fn finish_trees(&self) {
        self.phase.send_replace(Phase::Finishing);
        self.wait_while(|tally| match tally.standing {
            Standing::Sampling => true,
            Standing::Joined => tally.open > 0,
            _ => false,
        })
        .await;
    }

    /// Stops the sidecars' recordings, and waits for their last events.
    pub async fn end(&self) {
        self.phase.send_replace(Phase::Over);
        self.wait_while(|tally| tally.standing.is_recording()).await;
    }

    async fn wait_while(&self, holds: impl Fn(&Tally) -> bool) {
        while self.tallies.values().any(|tally| holds(&tally.lock())) {
            tokio::time::sleep(POLL).await;
        }
    }
}
