//! Sends a body on a stream, no faster than its reader's window allows.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{Reason, SendStream};
use hyper::body::{Body as _, Frame};

use super::frames::Endpoint;
use crate::net::{Body, Failure};

pub struct Sending {
    pub stream: SendStream<Bytes>,
    /// `None` once it has ended, one way or another.
    body: Option<Body>,
    /// Data that waits for room in the window.
    waiting: Option<Bytes>,
    /// The bytes of the body so far.
    pub len: u64,
}

pub enum Stopped {
    /// The body broke off.
    Body(Failure),
    /// The reader has reset the stream, or is gone.
    Reader(Reason),
}

impl From<h2::Error> for Stopped {
    fn from(error: h2::Error) -> Stopped {
        Stopped::Reader(error.reason().filter(|_| error.is_reset()).unwrap_or(Reason::CANCEL))
    }
}

impl Sending {
    /// `body` is `None` if the head has ended the stream.
    pub fn new(stream: SendStream<Bytes>, body: Option<Body>) -> Sending {
        Sending { stream, body, waiting: None, len: 0 }
    }

    pub fn is_done(&self) -> bool {
        self.body.is_none()
    }

    pub fn poll(&mut self, reader: &Endpoint, cx: &mut Context<'_>) -> Poll<Result<(), Stopped>> {
        let result = match self.poll_frames(reader, cx) {
            Poll::Ready(result) => result,
            Poll::Pending => {
                Err(ready!(self.stream.poll_reset(cx)).map_or_else(Stopped::from, Stopped::Reader))
            }
        };
        self.body = None;
        Poll::Ready(result)
    }

    fn poll_frames(&mut self, reader: &Endpoint, cx: &mut Context<'_>) -> Poll<Result<(), Stopped>> {
        while let Some(body) = &mut self.body {
            let data = match self.waiting.take() {
                Some(data) => data,
                None => {
                    match ready!(Pin::new(&mut *body).poll_frame(cx)).transpose().map_err(Stopped::Body)? {
                        Some(frame) => match Frame::into_data(frame) {
                            Ok(data) if data.is_empty() => continue,
                            Ok(data) => data,
                            Err(other) => {
                                let trailers = other.into_trailers().unwrap_or_default();
                                return Poll::Ready(Ok(self.stream.send_trailers(trailers)?));
                            }
                        },
                        None => return Poll::Ready(Ok(self.stream.send_data(Bytes::new(), true)?)),
                    }
                }
            };
            // h2 queues whatever it is given. One piece is no burden, but a second has to wait for room.
            if self.len > 0 {
                self.stream.reserve_capacity(1);
                while self.stream.capacity() == 0 {
                    let Poll::Ready(room) = self.stream.poll_capacity(cx) else {
                        self.waiting = Some(data);
                        return Poll::Pending;
                    };
                    room.ok_or(Stopped::Reader(Reason::CANCEL))??;
                }
            }
            let is_last = body.is_end_stream();
            self.len += data.len() as u64;
            reader.note_message();
            self.stream.send_data(data, is_last)?;
            if is_last {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
