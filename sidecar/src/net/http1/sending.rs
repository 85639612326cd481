//! Writes one message, no faster than its reader takes it.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use http::HeaderMap;
use hyper::body::{Body as _, Frame};
use smallvec::SmallVec;
use tokio::io::AsyncWrite;

use super::head::Spelling;
use crate::net::stream::Stream;
use crate::net::{Body, Failure};

/// No more of a body is asked for while this much waits to be written.
const MAX_QUEUED_BYTES: usize = 64 << 10;
const MAX_QUEUED_PIECES: usize = 48;

/// Bytes that wait to be written.
#[derive(Default)]
pub struct Queue(SmallVec<[Bytes; 2]>);

impl Queue {
    pub fn push(&mut self, piece: impl Into<Bytes>) {
        self.0.push(piece.into());
    }

    fn is_full(&self) -> bool {
        self.0.len() >= MAX_QUEUED_PIECES || self.0.iter().map(Bytes::len).sum::<usize>() >= MAX_QUEUED_BYTES
    }

    pub fn poll_write(&mut self, stream: &mut Stream, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.0.is_empty() {
            let slices: SmallVec<[IoSlice; 8]> = self.0.iter().map(|piece| IoSlice::new(piece)).collect();
            let mut written = ready!(Pin::new(&mut *stream).poll_write_vectored(cx, &slices))?;
            drop(slices);
            self.0.retain(|piece| {
                let len = written.min(piece.len());
                piece.advance(len);
                written -= len;
                !piece.is_empty()
            });
        }
        Pin::new(stream).poll_flush(cx)
    }
}

pub struct Sending {
    queue: Queue,
    /// `None` once all of it is in the queue, or it has failed.
    body: Option<Body>,
    failure: Option<Failure>,
    is_chunked: bool,
    /// Whether the reader can tell the end of the body from the end of the connection.
    pub is_delimited: bool,
    /// The bytes of the body so far.
    pub len: u64,
}

pub enum Stopped {
    /// The body broke off. What came before that has been written.
    Body(Failure),
    /// The reader is gone.
    Write,
}

impl Sending {
    pub fn new(head: Vec<u8>, body: Body, is_chunked: bool, is_delimited: bool) -> Sending {
        let mut queue = Queue::default();
        queue.push(head);
        Sending { queue, body: Some(body), failure: None, is_chunked, is_delimited, len: 0 }
    }

    /// `write` empties the queue into the stream. It is a function, so that the stream is not locked while
    /// the body is polled.
    pub fn poll(
        &mut self,
        cx: &mut Context<'_>,
        mut write: impl FnMut(&mut Queue, &mut Context<'_>) -> Poll<io::Result<()>>,
    ) -> Poll<Result<(), Stopped>> {
        loop {
            let has_more_now = self.poll_body(cx).is_ready();
            ready!(write(&mut self.queue, cx)).map_err(|_| Stopped::Write)?;
            if self.body.is_none() {
                return Poll::Ready(
                    self.failure.take().map_or(Ok(()), |failure| Err(Stopped::Body(failure))),
                );
            }
            if !has_more_now {
                return Poll::Pending;
            }
        }
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        while let Some(body) = &mut self.body {
            if body.is_end_stream() {
                self.finish(None);
            } else if self.queue.is_full() {
                break;
            } else {
                match ready!(Pin::new(body).poll_frame(cx)).map(|frame| frame.map(Frame::into_data)) {
                    Some(Ok(Ok(data))) => self.push_data(data),
                    Some(Ok(Err(trailers))) => self.finish(trailers.trailers_ref()),
                    Some(Err(failure)) => (self.body, self.failure) = (None, Some(failure)),
                    None => self.finish(None),
                }
            }
        }
        Poll::Ready(())
    }

    fn push_data(&mut self, data: Bytes) {
        self.len += data.len() as u64;
        if data.is_empty() {
            // As a chunk it would end the body.
        } else if self.is_chunked {
            self.queue.push(format!("{:x}\r\n", data.len()));
            self.queue.push(data);
            self.queue.push("\r\n");
        } else {
            self.queue.push(data);
        }
    }

    fn finish(&mut self, trailers: Option<&HeaderMap>) {
        self.body = None;
        match trailers {
            _ if !self.is_chunked => {}
            None => self.queue.push("0\r\n\r\n"),
            Some(trailers) => {
                let mut end = b"0\r\n".to_vec();
                Spelling::default().write_headers(trailers, &mut end);
                self.queue.push(end);
            }
        }
    }
}
