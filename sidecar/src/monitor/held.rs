//! A request that a service is working on, as its own task and those of its calls share it.

use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use http::HeaderMap;
use parking_lot::Mutex;

use super::checkpoint::Checkpoint;
use crate::judge::{CallId, Cause, Served};
use crate::net::Caller;
use crate::wire::RequestId;

/// Calls whose callers are asked whether they still wait. Each question is a system call.
pub const MAX_ASKED: usize = 64;
/// A gRPC client's deadline passes this much sooner, at most, than the sidecar works out from `grpc-timeout`.
const DEADLINE_SLACK: Duration = Duration::from_millis(5);

pub struct Held {
    pub handle: RequestId,
    /// For the log lines of calls that have none of their own.
    pub trace_id: Option<[u8; 16]>,
    shared: Mutex<Shared>,
}

struct Shared {
    served: Served,
    waiters: Vec<(CallId, Waiter)>,
    /// The last orphan that has been taken into account.
    orphans_seen: u64,
    /// The task of a response that waits for, or has to stop at, what a call does.
    watcher: Option<Waker>,
}

/// The part of the service that waits for a call.
pub struct Waiter {
    caller: Weak<dyn Caller>,
    deadline: Option<Instant>,
}

impl Waiter {
    pub fn new(caller: Weak<dyn Caller>, checkpoint: &Checkpoint, headers: &HeaderMap) -> Waiter {
        let timeout = checkpoint.is_grpc().then(|| grpc_timeout(headers)).flatten();
        let deadline =
            timeout.and_then(|timeout| Instant::now().checked_add(timeout.saturating_sub(DEADLINE_SLACK)));
        Waiter { caller, deadline: deadline.filter(|_| timeout > Some(10 * DEADLINE_SLACK)) }
    }

    /// A gRPC client goes on at its deadline, and cancels the stream only afterwards.
    pub fn has_given_up(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
            || self.caller.upgrade().is_none_or(|caller| caller.has_hung_up())
    }
}

fn grpc_timeout(headers: &HeaderMap) -> Option<Duration> {
    let (unit, digits) = headers.get("grpc-timeout")?.as_bytes().split_last()?;
    let nanos_each: u64 = match unit {
        b'H' => 3_600_000_000_000,
        b'M' => 60_000_000_000,
        b'S' => 1_000_000_000,
        b'm' => 1_000_000,
        b'u' => 1_000,
        b'n' => 1,
        _ => return None,
    };
    Some(Duration::from_nanos(str::from_utf8(digits).ok()?.parse::<u64>().ok()?.checked_mul(nanos_each)?))
}

impl Held {
    pub fn new(served: Served, checkpoint: &Checkpoint) -> Arc<Held> {
        let orphans_seen = checkpoint.monitor.orphans.latest();
        Arc::new(Held {
            handle: RequestId::random(),
            trace_id: checkpoint.trace_id,
            shared: Mutex::new(Shared { served, waiters: Vec::new(), orphans_seen, watcher: None }),
        })
    }

    pub fn read<T>(&self, look: impl FnOnce(&Served) -> T) -> T {
        look(&self.shared.lock().served)
    }

    pub fn update<T>(&self, change: impl FnOnce(&mut Served) -> T) -> T {
        let mut shared = self.shared.lock();
        if let Some(watcher) = shared.watcher.take() {
            watcher.wake();
        }
        change(&mut shared.served)
    }

    /// Like [`Held::read`], and wakes the task of `cx` at the next [`Held::update`].
    pub fn watch<T>(&self, cx: &Context<'_>, look: impl FnOnce(&Served) -> T) -> T {
        let mut shared = self.shared.lock();
        shared.watcher = Some(cx.waker().clone());
        look(&shared.served)
    }

    /// For when the service calls or answers. It may do so because it has given a call up, and the order in which
    /// two of its connections are heard from says nothing, so that is found out first.
    pub fn catch_up<T>(&self, checkpoint: &Checkpoint, then: impl FnOnce(&mut Served) -> T) -> T {
        let shared = &mut *self.shared.lock();
        shared.catch_up(checkpoint);
        then(&mut shared.served)
    }

    /// `None` once the request has been answered.
    pub fn begin_call(&self, checkpoint: &Checkpoint, waiter: Waiter) -> Option<CallId> {
        let shared = &mut *self.shared.lock();
        shared.catch_up(checkpoint);
        let id = shared.served.begin_call(checkpoint.status_of(&crate::net::Failure::Client))?;
        shared.waiters.push((id, waiter));
        Some(id)
    }
}

impl Shared {
    fn catch_up(&mut self, checkpoint: &Checkpoint) {
        let served = &mut self.served;
        self.waiters.retain(|(id, _)| served.call(*id).is_some());
        let relevant: Vec<_> =
            self.waiters.iter().filter(|(id, _)| served.matters(*id)).take(MAX_ASKED).collect();
        for (id, _) in relevant.into_iter().filter(|(_, waiter)| waiter.has_given_up()) {
            served.give_up_call(*id, checkpoint);
        }
        let orphans = &checkpoint.monitor.orphans;
        orphans.settle_suspects();
        let seen = std::mem::replace(&mut self.orphans_seen, orphans.latest());
        if seen != self.orphans_seen {
            served.lose_calls(Cause::OrphanCall, |it| orphans.has_come_since(seen, it.name), checkpoint);
        }
    }
}
