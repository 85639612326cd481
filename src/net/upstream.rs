//! The stream under an HTTP/1 connection to a service.

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::time::{Sleep, sleep};

use super::Failure;
use super::outbox::Outbox;
use super::stream::Stream;

/// How long an answer that came before the end of its request gets to be read.
const EARLY_ANSWER_WAIT: Duration = Duration::from_secs(5);
/// The room for a head that stays with a connection between requests.
const KEPT_ROOM: usize = 4096;

pub struct Upstream {
    pub stream: Stream,
    pub tap: Arc<Tap>,
    /// The request is on the wire already, so hyper's next write is of a stand-in and is dropped.
    is_muted: bool,
    /// Set by a failed write. hyper may be past reading, so the stall has to end by itself.
    stalled: Option<Pin<Box<Sleep>>>,
}

/// What the pool can still see of a stream once hyper owns it.
pub struct Tap {
    outbox: Arc<Outbox>,
    head: Mutex<KeptHead>,
}

#[derive(Default)]
struct KeptHead {
    is_wanted: bool,
    bytes: Vec<u8>,
}

impl Tap {
    /// Says whether to keep the next write. Of a request with no body, that is all of it.
    pub fn keep_writes(&self, is_wanted: bool) {
        let mut head = self.head.lock();
        head.is_wanted = is_wanted;
        head.bytes.clear();
        head.bytes.shrink_to(KEPT_ROOM);
    }

    pub fn take_written(&self) -> Option<Vec<u8>> {
        Some(std::mem::take(&mut self.head.lock().bytes)).filter(|bytes| !bytes.is_empty())
    }

    /// Whether nothing has come, not even a close that the runtime has yet to hear of.
    pub fn is_quiet(&self) -> bool {
        let peeked = socket2::SockRef::from(self.outbox.socket()).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }
}

impl Upstream {
    /// `again` is a request that another connection has failed to deliver.
    pub async fn new(mut stream: Stream, again: Option<Vec<u8>>) -> Result<Upstream, Failure> {
        if let Some(request) = &again {
            stream.write_all(request).await.map_err(|error| Failure::upstream(&error))?;
        }
        let tap = Arc::new(Tap { outbox: stream.outbox().clone(), head: Mutex::default() });
        Ok(Upstream { stream, tap, is_muted: again.is_some(), stalled: None })
    }

    /// A service that refuses an upload answers and closes. hyper would give up at the failed write without
    /// reading that answer, so writes stall instead, until reading has found the answer or the end.
    fn stall_if_closed<T>(
        &mut self,
        cx: &mut Context<'_>,
        written: Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let is_closed = |error: &io::Error| {
            matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset)
        };
        if matches!(&written, Poll::Ready(Err(error)) if is_closed(error)) {
            ready!(self.stalled.get_or_insert_with(|| Box::pin(sleep(EARLY_ANSWER_WAIT))).as_mut().poll(cx));
        }
        written
    }
}

impl AsyncRead for Upstream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // An answer that came before the stand-in is sent would look to hyper like one that nobody asked for.
        if self.is_muted {
            return Poll::Pending;
        }
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for Upstream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.is_muted) {
            cx.waker().wake_by_ref();
            return Poll::Ready(Ok(bufs.iter().map(|buf| buf.len()).sum()));
        }
        let mut head = self.tap.head.lock();
        if std::mem::take(&mut head.is_wanted) {
            bufs.iter().for_each(|buf| head.bytes.extend_from_slice(buf));
        }
        drop(head);
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, bufs);
        self.stall_if_closed(cx, written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let written = Pin::new(&mut self.stream).poll_flush(cx);
        self.stall_if_closed(cx, written)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
