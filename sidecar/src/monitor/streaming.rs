//! A response whose head has left ingress while its body is still coming.
//!
//! The service's calls are still checked, and a violation cuts the body. The return is taken before the body's
//! last bytes go on, so that a response which turns out to violate never looks whole.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response, response};
use hyper::body::{Body as HttpBody, Frame};

use super::reading::{HttpMessage, Parsed};
use super::returning::Returning;
use super::serving::Serving;
use crate::net::body::{Piece, Polled};
use crate::net::{Body, Failure};

struct Streaming {
    /// `None` once the return has been taken.
    serving: Option<Serving>,
    head: response::Parts,
    parsed: Option<Parsed>,
    body: Body,
    sends_sequel: bool,
}

pub fn begin(
    serving: Serving,
    mut head: response::Parts,
    body: Body,
    parsed: Option<Parsed>,
) -> Response<Body> {
    let judged_head = head.clone();
    let sends_sequel = serving.send_state_ahead(&mut head, parsed.as_ref());
    let streaming = Streaming { serving: Some(serving), head: judged_head, parsed, body, sends_sequel };
    Response::from_parts(head, Body::boxed(streaming))
}

impl Streaming {
    /// Takes the return, and leaves in `body` all that is still to go on.
    fn end(&mut self, last: Bytes, mut trailers: HeaderMap) -> Result<(), Failure> {
        let Some(serving) = self.serving.take() else { return Ok(()) };
        let judged = serving.judge(&HttpMessage::ret(&self.head, self.parsed.as_ref()));
        self.body = Body::default();
        if judged.refusal().is_some() {
            return Err(Failure::Blocked);
        }
        crate::wire::taken::clear_response(&mut trailers);
        if self.sends_sequel {
            judged.give_back(&mut trailers);
        }
        self.body = Body::ending(last, trailers);
        Ok(())
    }
}

impl HttpBody for Streaming {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = &mut *self;
        let Some(serving) = &this.serving else { return Pin::new(&mut this.body).poll_frame(cx) };
        if serving.is_refused(cx) {
            let _ = this.end(Bytes::new(), HeaderMap::new());
            return Poll::Ready(Some(Err(Failure::Blocked)));
        }
        match ready!(this.body.poll_piece(cx)) {
            Ok(Piece::More(data)) => return Poll::Ready(Some(Ok(Frame::data(data)))),
            Ok(Piece::Last(last, trailers)) => this.end(last, trailers)?,
            Err(failure) => {
                if let Some(serving) = this.serving.take() {
                    serving.break_off(&HttpMessage::ret(&this.head, this.parsed.as_ref()));
                }
                return Poll::Ready(Some(Err(failure)));
            }
        }
        Pin::new(&mut this.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.serving.is_none() && self.body.is_end_stream()
    }
}
