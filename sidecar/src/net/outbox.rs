//! The write side of a socket. Small writes wait until all tasks that are ready have had their turn.
//!
//! Writes that go out back to back wake the peer's core once and not each time, and the kernel's code and
//! ours stop pushing each other out of the caches. With nothing else to do, the wait is one turn.

use std::io::{self, IoSlice};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;

use super::Caller;

/// Larger writes are not worth a copy.
const MAX_DEFERRED: usize = 4096;
/// How long the last bytes of a connection that was dropped may wait for a peer that does not read.
const LAST_WAIT: Duration = Duration::from_secs(30);

type Batch = Arc<Mutex<Vec<Arc<Outbox>>>>;

thread_local! {
    /// Shared with the task that sends it, which may run on another thread.
    static BATCH: Batch = Batch::default();
}

pub struct Outbox {
    half: OwnedWriteHalf,
    waiting: Mutex<Waiting>,
}

#[derive(Default)]
struct Waiting {
    bytes: Vec<u8>,
    /// Of a write that was already reported as done.
    failure: Option<io::ErrorKind>,
}

impl Outbox {
    pub fn new(half: OwnedWriteHalf) -> Arc<Outbox> {
        Arc::new(Outbox { half, waiting: Mutex::default() })
    }

    pub fn socket(&self) -> &TcpStream {
        self.half.as_ref()
    }

    /// Whether nothing has come, not even a close that the runtime has yet to hear of.
    pub fn is_quiet(&self) -> bool {
        !self.kernel_reports(PollFlags::IN)
    }

    /// An error or a full close is reported whatever is asked for.
    fn kernel_reports(&self, events: PollFlags) -> bool {
        poll(&mut [PollFd::new(self.socket(), events)], Some(&Timespec::default()))
            .is_ok_and(|ready| ready > 0)
    }

    pub fn poll_write(
        self: &Arc<Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let (len, mut waiting) = (bufs.iter().map(|buf| buf.len()).sum::<usize>(), self.waiting.lock());
        if waiting.failure.is_none() && waiting.bytes.len() + len <= MAX_DEFERRED {
            let is_first = waiting.bytes.is_empty();
            waiting.bytes.reserve(len);
            bufs.iter().for_each(|buf| waiting.bytes.extend_from_slice(buf));
            drop(waiting);
            if is_first {
                self.clone().join_batch();
            }
            return Poll::Ready(Ok(len));
        }
        drop(waiting);
        ready!(self.poll_drain(cx))?;
        self.when_writable(cx, || self.socket().try_write_vectored(bufs))
    }

    /// Sends what waits, now.
    pub fn poll_drain(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.try_drain() {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                self.when_writable(cx, || self.try_drain())
            }
            done => Poll::Ready(done),
        }
    }

    fn when_writable<T>(
        &self,
        cx: &mut Context<'_>,
        write: impl Fn() -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            ready!(self.socket().poll_write_ready(cx))?;
            match write() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return Poll::Ready(done),
            }
        }
    }

    fn try_drain(&self) -> io::Result<()> {
        let waiting = &mut *self.waiting.lock();
        while !waiting.bytes.is_empty() {
            match self.socket().try_write(&waiting.bytes) {
                Ok(len) => drop(waiting.bytes.drain(..len)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Err(error),
                Err(error) => *waiting = Waiting { bytes: Vec::new(), failure: Some(error.kind()) },
            }
        }
        waiting.failure.map_or(Ok(()), |kind| Err(kind.into()))
    }

    fn is_blocked(&self) -> bool {
        self.try_drain().is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    fn join_batch(self: Arc<Self>) {
        BATCH.with(|batch| {
            let mut members = batch.lock();
            members.push(self);
            if members.len() == 1 {
                tokio::spawn(send(batch.clone()));
            }
        });
    }

    /// The peer is slow, and the connection's own task may have nothing more to write.
    async fn drain_slowly(self: Arc<Self>) {
        while self.is_blocked() {
            let has_timed_out = tokio::time::timeout(LAST_WAIT, self.socket().writable()).await.is_err();
            if has_timed_out && Arc::strong_count(&self) == 1 {
                return;
            }
        }
    }
}

impl Caller for Outbox {
    fn has_hung_up(&self) -> bool {
        self.kernel_reports(cfg_select! {
            target_os = "linux" => PollFlags::RDHUP,
            _ => PollFlags::HUP,
        })
    }
}

async fn send(batch: Batch) {
    let members = std::mem::take(&mut *batch.lock());
    for outbox in members.into_iter().filter(|outbox| outbox.is_blocked()) {
        tokio::spawn(outbox.drain_slowly());
    }
}
