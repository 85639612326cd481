//! An orderly stop. A balancer learns of one only after a while, so requests that still arrive are served,
//! and their clients are told to reconnect.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::Poll;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Direction;

/// How long no client has to have come before a stop ends.
const QUIET: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Drain {
    begun: AtomicBool,
    on_begin: Notify,
    busy: AtomicUsize,
    last_arrival: Mutex<Option<Instant>>,
}

/// Work that a stop waits for.
pub struct Busy(Arc<Drain>);

impl Drain {
    pub fn begin(&self) {
        *self.last_arrival.lock() = Some(Instant::now());
        self.begun.store(true, SeqCst);
        self.on_begin.notify_waiters();
    }

    pub fn has_begun(&self) -> bool {
        self.begun.load(SeqCst)
    }

    /// Ends when the stop begins. It has to stay in one task.
    pub async fn begun(&self) {
        let mut notified = std::pin::pin!(self.on_begin.notified());
        let mut registered = false;
        // A connection polls this on every turn, and polling `notified` takes a lock. Once is enough.
        std::future::poll_fn(|cx| {
            if !std::mem::replace(&mut registered, true) {
                let _ = notified.as_mut().poll(cx);
            }
            if self.has_begun() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    pub fn busy(self: &Arc<Self>) -> Busy {
        self.busy.fetch_add(1, SeqCst);
        Busy(self.clone())
    }

    /// A service that keeps making calls of its own must not keep its sidecar up, so only ingress counts.
    pub fn note_arrival(&self, direction: Direction) {
        if direction == Direction::Ingress && self.has_begun() {
            *self.last_arrival.lock() = Some(Instant::now());
        }
    }

    pub fn is_busy(&self) -> bool {
        self.busy.load(SeqCst) > 0
    }

    pub fn is_quiet(&self) -> bool {
        self.last_arrival.lock().is_none_or(|last| last.elapsed() >= QUIET)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, SeqCst);
    }
}
