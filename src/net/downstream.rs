//! A client's connection: what it is busy with, and whether the client is still there.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use prometheus::IntGauge;
use rustix::time::{ClockId, clock_gettime};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use super::Timeouts;
use super::stream::Stream;

/// How long a closing connection waits for more of an upload, and for all of it.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);

/// The kernel's last tick, which is exact enough for a timeout and far cheaper to read than the time.
fn coarse_millis() -> u64 {
    let now = clock_gettime(cfg_select! {
        target_os = "linux" => ClockId::MonotonicCoarse,
        _ => ClockId::Monotonic,
    });
    now.tv_sec as u64 * 1000 + now.tv_nsec as u64 / 1_000_000
}

/// Lets one timer for each connection do the work of one for each request.
pub struct Activity {
    in_flight: AtomicUsize,
    all_in_flight: IntGauge,
    /// By [`coarse_millis`].
    last_change: AtomicU64,
    reading_head: AtomicBool,
    /// A request has come, and no byte of its response has been handed to hyper.
    unanswered: AtomicBool,
}

pub enum Deadline {
    Head(Instant),
    Idle(Instant),
    Busy,
}

impl Activity {
    pub fn new(all_in_flight: &IntGauge) -> Arc<Activity> {
        Arc::new(Activity {
            in_flight: AtomicUsize::new(0),
            all_in_flight: all_in_flight.clone(),
            last_change: AtomicU64::new(coarse_millis()),
            reading_head: AtomicBool::new(false),
            unanswered: AtomicBool::new(false),
        })
    }

    pub fn begin(self: &Arc<Self>) -> InFlight {
        self.in_flight.fetch_add(1, Relaxed);
        self.all_in_flight.inc();
        self.reading_head.store(false, Relaxed);
        self.unanswered.store(true, Relaxed);
        InFlight(self.clone())
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight.load(Relaxed) > 0
    }

    fn touch(&self) {
        self.last_change.store(coarse_millis(), Relaxed);
    }

    pub fn deadline(&self, now: Instant, timeouts: &Timeouts) -> Deadline {
        let past = Duration::from_millis(coarse_millis().saturating_sub(self.last_change.load(Relaxed)));
        let after = |timeout: Duration| now + timeout.saturating_sub(past);
        match (self.is_busy(), self.reading_head.load(Relaxed)) {
            (true, _) => Deadline::Busy,
            (false, true) => Deadline::Head(after(timeouts.head)),
            (false, false) => Deadline::Idle(after(timeouts.idle)),
        }
    }
}

/// One request, from its head to the end of its response.
pub struct InFlight(Arc<Activity>);

impl InFlight {
    pub fn answered(&self) {
        self.0.unanswered.store(false, Relaxed);
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.all_in_flight.dec();
        if self.0.in_flight.fetch_sub(1, Relaxed) == 1 {
            self.0.touch();
        }
    }
}

/// An HTTP/1 client's stream.
///
/// A client that shut only its write side still wants its response, and one that hung up does not. Both
/// look the same until something is written: a closed socket then answers with a reset. Every response
/// starts with `H`, so that byte is sent ahead to find out.
pub struct Downstream {
    stream: Stream,
    activity: Arc<Activity>,
    /// Set once the client has shut its write side: when to look for a reset next, and the pause until then.
    watch: Option<(Pin<Box<Sleep>>, Duration)>,
    sent_ahead: bool,
    linger: Option<(Pin<Box<Sleep>>, Instant)>,
}

impl Downstream {
    pub fn new(stream: Stream, activity: Arc<Activity>) -> Downstream {
        Downstream { stream, activity, watch: None, sent_ahead: false, linger: None }
    }

    pub fn into_stream(self) -> Stream {
        self.stream
    }

    fn check_client(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.watch.is_none() {
            if self.stream.has_unread() || !self.has_ended(cx)? {
                return Ok(());
            }
            if self.activity.unanswered.load(Relaxed) {
                self.sent_ahead = matches!(Pin::new(&mut self.stream).poll_write(cx, b"H")?, Poll::Ready(1));
            }
            // In the middle of a response there is nothing to send ahead.
            self.stream.keep_alive(Duration::from_secs(5));
        }
        let (timer, pause) =
            self.watch.get_or_insert_with(|| (Box::pin(sleep(Duration::ZERO)), Duration::from_millis(1)));
        loop {
            self.stream.check()?;
            if timer.as_mut().poll(cx).is_pending() {
                return Ok(());
            }
            *pause = (*pause * 2).min(Duration::from_secs(1));
            timer.as_mut().reset(Instant::now() + *pause);
        }
    }

    /// hyper does not read while it waits for a response, so this looks ahead for it.
    fn has_ended(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let mut space = [MaybeUninit::uninit(); 2048];
        let mut ahead = ReadBuf::uninit(&mut space);
        if Pin::new(&mut self.stream).poll_read(cx, &mut ahead)?.is_pending() {
            return Ok(false);
        }
        if !ahead.filled().is_empty() {
            self.stream.unread(ahead.filled());
            cx.waker().wake_by_ref();
        }
        Ok(ahead.filled().is_empty())
    }
}

impl AsyncRead for Downstream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        if !self.activity.is_busy() && !self.activity.reading_head.swap(true, Relaxed) {
            self.activity.touch();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Downstream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.sent_ahead) {
            return Poll::Ready(Ok(1));
        }
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.sent_ahead) {
            return Poll::Ready(Ok(1));
        }
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper flushes on every turn, once all that it had is written.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.activity.is_busy() {
            self.check_client(cx)?;
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Closing on an upload that was refused half way would reset the connection, and the client would
    /// lose the refusal. So what still comes is read and dropped.
    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if this.linger.is_none() {
            ready!(Pin::new(&mut this.stream).poll_shutdown(cx))?;
        }
        let (silence, end) = this
            .linger
            .get_or_insert_with(|| (Box::pin(sleep(LINGER_SILENCE)), Instant::now() + LINGER_TOTAL));
        let mut space = [MaybeUninit::uninit(); 16 << 10];
        while silence.as_mut().poll(cx).is_pending() {
            let mut dropped = ReadBuf::uninit(&mut space);
            if ready!(Pin::new(&mut this.stream).poll_read(cx, &mut dropped)).is_err()
                || dropped.filled().is_empty()
            {
                break;
            }
            silence.as_mut().reset((Instant::now() + LINGER_SILENCE).min(*end));
        }
        Poll::Ready(Ok(()))
    }
}
