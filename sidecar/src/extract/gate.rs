//! A body that lets each message of a stream through only once it has been checked.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use http::HeaderMap;
use hyper::body::{Body as HttpBody, Frame};

use super::capture::Capturer;
use super::messages::{Payload, Splitter};
use crate::metrics::Limit;
use crate::net::body::Polled;
use crate::net::{Body, Failure};

/// Tells whether a message may go on.
pub type Inspector = Box<dyn FnMut(&Payload) -> bool + Send>;

struct Gate {
    body: Body,
    /// `None` once `body` has ended or has been cut. It then holds only the trailers or the failure.
    checking: Option<(Splitter, Inspector)>,
    capturer: Capturer,
    /// The bytes of the message that is not whole yet, which count against the budget.
    charged: usize,
    may_refuse: bool,
}

impl Capturer {
    /// Makes `body` fail in place of the first message that `inspector` does not pass. If a message does not fit
    /// in the budget, the body fails too if the sidecar `may_refuse`. Otherwise that message is unreadable.
    pub fn gate(&self, (headers, body): (&HeaderMap, &mut Body), may_refuse: bool, inspector: Inspector) {
        let checking = Some((Splitter::of_wire(headers, self.limit), inspector));
        let gate =
            Gate { body: std::mem::take(body), checking, capturer: self.clone(), charged: 0, may_refuse };
        *body = Body::boxed(gate);
    }
}

impl Gate {
    /// Gives the messages that `data` completes and that pass.
    fn check(&mut self, data: &[u8], has_ended: bool) -> Bytes {
        let Some((splitter, inspector)) = &mut self.checking else { return Bytes::new() };
        splitter.push(data);
        let (mut passed, mut failure) = (BytesMut::new(), None);
        loop {
            let Some(piece) = splitter.next(has_ended) else {
                let held = splitter.held();
                if self.capturer.recharge(std::mem::replace(&mut self.charged, held), held) {
                    break;
                } else if self.may_refuse {
                    self.capturer.metrics.refused(Limit::BodyBudget);
                    failure = Some(Failure::Overloaded("--body-budget"));
                    break;
                }
                splitter.give_up();
                continue;
            };
            if piece.payload != Payload::Nothing && !inspector(&piece.payload) {
                failure = Some(Failure::Blocked);
                break;
            }
            passed.extend_from_slice(&piece.wire);
        }
        if has_ended || failure.is_some() {
            self.checking = None;
        }
        if let Some(failure) = failure {
            self.body = Body::failed(failure);
        }
        passed.freeze()
    }
}

impl HttpBody for Gate {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        while self.checking.is_some() {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
            let passed = match frame.map(Frame::into_data) {
                Some(Ok(data)) => {
                    let has_ended = self.body.is_end_stream();
                    self.check(&data, has_ended)
                }
                end => {
                    let trailers = end.and_then(Result::err).and_then(|frame| frame.into_trailers().ok());
                    self.body = trailers.map_or_else(Body::default, Body::trailers);
                    self.check(&[], true)
                }
            };
            if !passed.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(passed))));
            }
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.checking.is_none() && self.body.is_end_stream()
    }
}

impl Drop for Gate {
    fn drop(&mut self) {
        self.capturer.recharge(self.charged, 0);
    }
}
