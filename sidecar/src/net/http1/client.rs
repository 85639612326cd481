//! The client's side of an HTTP/1 pair.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::Body as HttpBody;

use super::Pair;
use super::framing::{Decoded, Decoder};
use super::sending::Queue;
use crate::net::body::Polled;
use crate::net::stream::Stream;
use crate::net::{Close, Failure, hop};

/// How far a client that sends requests ahead is read, to notice its close.
const MAX_READ_AHEAD: usize = 64 << 10;

pub struct Client {
    pub stream: Stream,
    /// Set once nothing more will come.
    pub ended: Option<Close>,
    /// Of the present request.
    pub body: Decoder,
    /// What is wrong with that body.
    pub fault: Option<&'static str>,
    /// It waits for `100 Continue`, and the service cannot say that yet.
    pub awaits_continue: bool,
    /// Informational responses on their way.
    interim: Queue,
    /// The first byte of the next response has been written already. See [`Client::ask_if_there`].
    has_sent_ahead: bool,
}

impl Client {
    pub fn new(stream: Stream) -> Client {
        Client {
            stream,
            ended: None,
            body: Decoder::default(),
            fault: None,
            awaits_continue: false,
            interim: Queue::default(),
            has_sent_ahead: false,
        }
    }

    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Close>> {
        if self.ended.is_none() {
            self.ended = ready!(self.stream.poll_fill(cx)).err();
        }
        Poll::Ready(self.ended.map_or(Ok(()), Err))
    }

    /// Notices a close while the client waits for its response.
    pub fn watch(&mut self, cx: &mut Context<'_>) {
        while self.stream.buffer.len() < MAX_READ_AHEAD && self.poll_fill(cx) == Poll::Ready(Ok(())) {}
    }

    /// Whether it has shut its write side, and sent no further request before that.
    pub fn has_said_all(&self) -> bool {
        self.ended.is_some() && self.stream.buffer.iter().all(u8::is_ascii_whitespace)
    }

    /// A client that has closed looks like one that has only shut its write side, until something is
    /// written: it then answers with a reset. Every response starts with `H`, so that much can be written.
    pub fn ask_if_there(&mut self) {
        if !std::mem::replace(&mut self.has_sent_ahead, true) {
            self.interim.push("H");
        }
    }

    /// Takes off a response's head what has been written of it.
    pub fn trim_head(&mut self, head: &mut Vec<u8>) {
        if std::mem::take(&mut self.has_sent_ahead) {
            head.remove(0);
        }
    }

    pub fn push_interim(&mut self, mut head: Vec<u8>) {
        self.trim_head(&mut head);
        self.interim.push(head);
    }

    pub fn poll_interim(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.interim.poll_write(&mut self.stream, cx)
    }

    /// Drops what has come of a body that goes nowhere, and tells whether that was all of it.
    pub fn skip_arrived_body(&mut self) -> bool {
        while let Ok(Decoded::Frame(_)) = self.body.decode(&mut self.stream.buffer) {}
        self.body.is_done()
    }

    fn poll_body(&mut self, cx: &mut Context<'_>) -> Polled {
        loop {
            match self.body.decode(&mut self.stream.buffer) {
                Ok(Decoded::Frame(mut frame)) => {
                    if let Some(trailers) = frame.trailers_mut() {
                        hop::prepare_request_trailers(trailers);
                    }
                    return Poll::Ready(Some(Ok(frame)));
                }
                Ok(Decoded::End) => return Poll::Ready(None),
                Ok(Decoded::NeedsMore) => ready!(self.poll_fill(cx)).map_err(|_| Failure::Client)?,
                Err(fault) => {
                    self.fault = Some(fault);
                    return Poll::Ready(Some(Err(Failure::Client)));
                }
            }
        }
    }
}

/// The body of a request that has not come whole with its head.
pub struct RequestBody(pub Arc<Pair>);

impl HttpBody for RequestBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut client = self.0.client.lock();
        // A policy needs the body before the service may hear of the request.
        if std::mem::take(&mut client.awaits_continue) {
            client.push_interim(b"HTTP/1.1 100 Continue\r\n\r\n".to_vec());
        }
        client.poll_body(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.0.client.lock().body.is_done()
    }
}
