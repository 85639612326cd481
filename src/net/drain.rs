//! An orderly stop: no new work comes in, and what is in flight gets to finish.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::task::Poll;

use tokio::sync::Notify;

#[derive(Default)]
pub struct Drain {
    begun: AtomicBool,
    on_begin: Notify,
    busy: AtomicUsize,
}

/// Work that a stop waits for.
pub struct Busy(Arc<Drain>);

impl Drain {
    pub fn begin(&self) {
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

    pub fn is_idle(&self) -> bool {
        self.busy.load(SeqCst) == 0
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.busy.fetch_sub(1, SeqCst);
    }
}
