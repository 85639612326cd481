//! Looks at frames before h2 does, for what h2 would keep to itself: pings, `GOAWAY`, and malformed requests.
//!
//! A ping asks whether the other end is alive. h2 would answer it at once, and a client would never learn
//! that its server has frozen. So a ping is held back until the other end has answered one of ours.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::task::AtomicWaker;
use h2::{Ping, PingPong};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::mend::Mender;
use crate::net::coarse_now;
use crate::net::stream::Stream;

const PREFACE_LEN: usize = 24;
const HEAD_LEN: usize = 9;
const PING_LEN: usize = HEAD_LEN + 8;
/// The largest that the sidecar allows. h2 refuses a larger frame by its head.
const MAX_PAYLOAD: usize = 16 << 10;
/// Pings that wait for the other end. Further ones are answered at once.
const MAX_HELD_PINGS: usize = 64;
/// A ping this soon after a message is answered at once. gRPC sends such pings to size its windows, and
/// since the sidecar buffers, they could reach a server that is quiet by then and counts them as abuse.
const RECENT_MILLIS: u64 = 500;

mod kind {
    pub const HEADERS: u8 = 1;
    pub const SETTINGS: u8 = 4;
    pub const PING: u8 = 6;
    pub const GOAWAY: u8 = 7;
    pub const CONTINUATION: u8 = 9;
}

mod flag {
    pub const ACK: u8 = 1;
    pub const END_HEADERS: u8 = 4;
    pub const PADDED: u8 = 8;
    pub const PRIORITY: u8 = 0x20;
}

/// A client or a service, as far as its frames show.
#[derive(Default)]
pub struct Endpoint {
    /// Who has to answer its pings.
    pub opposite: Mutex<Weak<Endpoint>>,
    pub pinger: tokio::sync::Mutex<Option<PingPong>>,
    /// When it was last sent part of a message.
    last_message: AtomicU64,
    /// Its pings that h2 may now see, and the task that reads them.
    released_pings: Mutex<Vec<u8>>,
    reader: AtomicWaker,
    pub has_settings: AtomicBool,
    pub is_going_away: AtomicBool,
    /// The error code and debug data of its `GOAWAY`, if that names an error.
    pub complaint: Mutex<Option<Bytes>>,
    /// The requests of a client whose heads h2 has dealt with.
    pub requests: AtomicU64,
}

impl Endpoint {
    pub fn note_message(&self) {
        self.last_message.store(coarse_now().as_millis() as u64, Relaxed);
    }

    fn got_message_recently(&self) -> bool {
        (coarse_now().as_millis() as u64).saturating_sub(self.last_message.load(Relaxed)) < RECENT_MILLIS
    }

    async fn relay_ping(self: Arc<Self>, frame: BytesMut, opposite: Arc<Endpoint>) {
        if let Some(pinger) = &mut *opposite.pinger.lock().await {
            // It fails only when that connection has ended, which ends this one too.
            let _ = pinger.ping(Ping::opaque()).await;
        }
        self.released_pings.lock().extend_from_slice(&frame);
        self.reader.wake();
    }
}

/// The stream under an HTTP/2 connection.
pub struct Frames {
    pub stream: Stream,
    endpoint: Arc<Endpoint>,
    /// The bytes that h2 may have before the next frame is looked at.
    passing: usize,
    /// No other frame may come between those of one header block.
    is_in_header_block: bool,
    held_pings: usize,
    /// Only a client's frames are mended.
    mender: Option<Mender>,
    /// The last stream that a client has opened, and how many it has.
    pub last_stream: u32,
    requests: u64,
}

struct FrameHead {
    len: usize,
    kind: u8,
    flags: u8,
    stream: u32,
}

impl Frames {
    pub fn of_service(stream: Stream, endpoint: Arc<Endpoint>) -> Frames {
        Frames {
            stream,
            endpoint,
            passing: 0,
            is_in_header_block: false,
            held_pings: 0,
            mender: None,
            last_stream: 0,
            requests: 0,
        }
    }

    pub fn of_client(stream: Stream, endpoint: Arc<Endpoint>) -> Frames {
        Frames {
            passing: PREFACE_LEN,
            mender: Some(Mender::default()),
            ..Frames::of_service(stream, endpoint)
        }
    }

    /// Decides on the next frame. `false` when more of it has to come first.
    fn next_frame(&mut self) -> bool {
        let Some(&[a, b, c, kind, flags, d, e, f, g]) = self.stream.buffer.first_chunk() else {
            return false;
        };
        let (len, stream) = (u32::from_be_bytes([0, a, b, c]), u32::from_be_bytes([d & 0x7F, e, f, g]));
        let head = FrameHead { len: len as usize, kind, flags, stream };
        let is_of_interest =
            matches!(kind, kind::PING | kind::GOAWAY) || (kind == kind::HEADERS && self.mender.is_some());
        if is_of_interest && head.len <= MAX_PAYLOAD && self.stream.buffer.len() < HEAD_LEN + head.len {
            return false;
        }
        self.passing = HEAD_LEN + head.len;
        match kind {
            kind::HEADERS | kind::CONTINUATION => self.on_headers(&head),
            kind::SETTINGS => self.endpoint.has_settings.store(true, SeqCst),
            kind::PING => self.on_ping(&head),
            kind::GOAWAY => self.on_goaway(&head),
            _ => {}
        }
        true
    }

    fn on_headers(&mut self, head: &FrameHead) {
        self.is_in_header_block = head.flags & flag::END_HEADERS == 0;
        let Some(mender) = &mut self.mender else { return };
        if self.is_in_header_block || head.stream <= self.last_stream {
            return;
        }
        (self.last_stream, self.requests) = (head.stream, self.requests + 1);
        if head.kind == kind::CONTINUATION || head.flags & flag::PADDED != 0 {
            return;
        }
        let buffer = &mut self.stream.buffer;
        let start = HEAD_LEN + if head.flags & flag::PRIORITY == 0 { 0 } else { 5 };
        let mended = buffer.get(start..self.passing).and_then(|block| mender.mend(block));
        if let Some(block) = mended.filter(|block| start - HEAD_LEN + block.len() <= MAX_PAYLOAD) {
            let [_, len @ ..] = ((start - HEAD_LEN + block.len()) as u32).to_be_bytes();
            let frame = buffer.split_to(self.passing);
            self.pass_first(&[&len, frame.get(len.len()..start).unwrap_or_default(), &block].concat());
        }
    }

    fn on_ping(&mut self, head: &FrameHead) {
        let is_question = self.passing == PING_LEN && head.stream == 0 && head.flags & flag::ACK == 0;
        if is_question
            && !self.is_in_header_block
            && self.held_pings < MAX_HELD_PINGS
            && !self.endpoint.got_message_recently()
            && let Some(opposite) = self.endpoint.opposite.lock().upgrade()
        {
            (self.passing, self.held_pings) = (0, self.held_pings + 1);
            tokio::spawn(self.endpoint.clone().relay_ping(self.stream.buffer.split_to(PING_LEN), opposite));
        }
    }

    fn on_goaway(&mut self, head: &FrameHead) {
        let after_last_stream = self.stream.buffer.get(HEAD_LEN + 4..HEAD_LEN + head.len);
        if let Some(complaint) = after_last_stream.filter(|it| it.len() >= 4 && !it.starts_with(&[0; 4])) {
            *self.endpoint.complaint.lock() = Some(Bytes::copy_from_slice(complaint));
        }
        self.endpoint.is_going_away.store(true, SeqCst);
    }

    /// Lets h2 have these frames next.
    fn pass_first(&mut self, frames: &[u8]) {
        let mut joined = BytesMut::from(frames);
        joined.extend_from_slice(&self.stream.buffer);
        (self.stream.buffer, self.passing) = (joined, frames.len());
    }

    fn pass_released_pings(&mut self, cx: &Context<'_>) {
        self.endpoint.reader.register(cx.waker());
        let pings = std::mem::take(&mut *self.endpoint.released_pings.lock());
        if !pings.is_empty() {
            self.held_pings -= pings.len() / PING_LEN;
            self.pass_first(&pings);
        }
    }

    /// A `GOAWAY` for the client that gives the service's `complaint`. h2 cannot send debug data, and gRPC
    /// clients go by it.
    pub fn goaway(&self, complaint: &[u8]) -> Vec<u8> {
        let [_, len @ ..] = (4 + complaint.len() as u32).to_be_bytes();
        [&len[..], &[kind::GOAWAY, 0, 0, 0, 0, 0], &self.last_stream.to_be_bytes(), complaint].concat()
    }
}

impl AsyncRead for Frames {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let (this, room) = (self.get_mut(), buf.remaining());
        // h2 reads only once it has dealt with every whole frame that it has.
        if this.passing == 0 {
            this.endpoint.requests.store(this.requests, Relaxed);
        }
        while buf.remaining() > 0 {
            if this.passing == 0 && this.held_pings > 0 && !this.is_in_header_block {
                this.pass_released_pings(cx);
            }
            let len = this.passing.min(this.stream.buffer.len()).min(buf.remaining());
            if len > 0 {
                buf.put_slice(this.stream.buffer.get(..len).unwrap_or_default());
                this.stream.buffer.advance(len);
                this.passing -= len;
            } else if this.passing == 0 && this.next_frame() {
                continue;
            } else if buf.remaining() < room || ready!(this.stream.poll_more(cx))? == 0 {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Frames {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
