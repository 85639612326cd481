//! An **orphan** is a call that a policy is about, and whose context was lost.
//!
//! It may have been made for any request that the service was working on, so none of that policy's executions
//! here can be vouched for. They are not told one by one, since there may be many of both. Orphans are numbered,
//! and a held request asks for news before it goes on.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::checkpoint::Checkpoint;
use crate::catalog::NameHash;
use crate::judge::{PolicyView, State};

#[derive(Default)]
pub struct Orphans {
    latest: AtomicU64,
    /// The number of the last orphan that each policy was about. `None` stands for every policy.
    by_policy: Mutex<HashMap<Option<NameHash>, u64>>,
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

    pub fn has_come_since(&self, seen: u64, policy: NameHash) -> bool {
        let by_policy = self.by_policy.lock();
        [Some(policy), None].iter().any(|key| by_policy.get(key).is_some_and(|&number| number > seen))
    }
}

impl Checkpoint {
    /// The policies that see the request, and have no execution in `state`.
    pub fn policies_without_execution(&self, state: &State) -> impl Iterator<Item = PolicyView> {
        let watching = self.subject.rules.watching(self.subject.found);
        let outside = watching.filter(|policy| !state.foreign && !state.has_policy(policy.name_hash()));
        outside.filter_map(|policy| PolicyView::new(policy, self.subject.found))
    }

    /// Counts a request that has no context, unless all it does is start executions.
    #[cold]
    pub fn count_orphan(&self, state: &State) {
        let is_inner =
            self.policies_without_execution(state).any(|view| !view.get().can_start_at(view.label));
        if let Some(orphans) =
            self.subject.rules.api(self.subject.found).orphans.as_ref().filter(|_| is_inner)
        {
            orphans.inc();
        }
    }
}
