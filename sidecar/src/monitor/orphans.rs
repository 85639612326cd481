//! An **orphan** is a call that a policy is about, and whose context was lost.
//!
//! It may have been made for any request that the service was working on, so none of that policy's executions
//! here can be vouched for. They are not told one by one, since there may be many of both. Orphans are numbered,
//! and a held request asks for news before it goes on.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Monitor;
use super::checkpoint::Checkpoint;
use super::held::{MAX_ASKED, Waiter};
use crate::catalog::NameHash;
use crate::judge::State;
use crate::wire::RequestId;

#[derive(Default)]
pub struct Orphans {
    latest: AtomicU64,
    /// The number of the last orphan that each policy was about. `None` stands for every policy.
    by_policy: Mutex<HashMap<Option<NameHash>, u64>>,
    suspects: Mutex<HashMap<RequestId, Waiter>>,
    has_suspects: AtomicBool,
}

/// A call into the mesh that has no context, and that no policy sees here. Its reply tells whether it has led to an
/// orphan. If this is dropped before it is cleared, that will never be known.
pub struct Suspect {
    monitor: Arc<Monitor>,
    id: RequestId,
}

impl Suspect {
    pub fn new(monitor: Arc<Monitor>, waiter: Waiter) -> Suspect {
        let (id, mut suspects) = (RequestId::random(), monitor.orphans.suspects.lock());
        suspects.insert(id, waiter);
        monitor.orphans.has_suspects.store(true, SeqCst);
        drop(suspects);
        Suspect { monitor, id }
    }

    pub fn clear(self) {
        self.take();
    }

    /// `false` if it has been settled already.
    fn take(&self) -> bool {
        let (orphans, mut suspects) = (&self.monitor.orphans, self.monitor.orphans.suspects.lock());
        let was_open = suspects.remove(&self.id).is_some();
        orphans.has_suspects.store(!suspects.is_empty(), SeqCst);
        was_open
    }
}

impl Drop for Suspect {
    fn drop(&mut self) {
        if self.take() {
            self.monitor.orphans.note([None]);
        }
    }
}

impl Orphans {
    pub fn latest(&self) -> u64 {
        self.latest.load(SeqCst)
    }

    #[cold]
    pub fn note(&self, policies: impl IntoIterator<Item = Option<NameHash>>) {
        let mut by_policy = self.by_policy.lock();
        let number = self.latest.fetch_add(1, SeqCst) + 1;
        by_policy.extend(policies.into_iter().map(|policy| (policy, number)));
    }

    /// A service that gives up on a suspect may answer before that call's own task hears of it.
    pub fn settle_suspects(&self) {
        if !self.has_suspects.load(SeqCst) {
            return;
        }
        let mut suspects = self.suspects.lock();
        let given_up = suspects.iter().take(MAX_ASKED).find(|(_, waiter)| waiter.has_given_up());
        if let Some(&id) = given_up.map(|(id, _)| id) {
            suspects.remove(&id);
            self.note([None]);
        }
    }

    pub fn has_come_since(&self, seen: u64, policy: NameHash) -> bool {
        let by_policy = self.by_policy.lock();
        [Some(policy), None].iter().any(|key| by_policy.get(key).is_some_and(|&number| number > seen))
    }
}

impl Checkpoint {
    /// Counts a request that has no context, unless all it does is start executions.
    #[cold]
    pub fn count_orphan(&self, state: &State) {
        let is_inner =
            self.subject.policies_without_execution(state).any(|view| !view.get().can_start_at(view.label));
        if let Some(orphans) =
            self.subject.rules.api(self.subject.found).orphans.as_ref().filter(|_| is_inner)
        {
            orphans.inc();
        }
    }
}
