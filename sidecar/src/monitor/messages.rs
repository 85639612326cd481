//! Puts a gate on the bodies that have `stream` fields, so that the judge sees each message before it goes on.

use std::cell::OnceCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Request, Response, response};
use hyper::body::{Body as HttpBody, Frame};
use policy_lang::{Content, Fault, Recognised, Side};

use super::calling::Calling;
use super::checkpoint::Checkpoint;
use super::held::Held;
use super::reading::{HttpMessage, Parsed};
use super::returning::Returning;
use crate::catalog::Rules;
use crate::extract::messages::{Payload, Splitter};
use crate::judge::{CallId, Checked, Elements, Reporter, Upload};
use crate::net::body::{Piece, Polled};
use crate::net::{Body, Failure};

/// Whose state a message is judged against: a request's, or that of one of its calls.
pub type Owner = (Arc<Held>, Option<CallId>);

impl Checkpoint {
    /// Gives `judge` the elements of one message. It is parsed once for the declarations that are in force.
    fn with_elements<T>(
        &self,
        message: (Side, &HeaderMap, &Payload),
        judge: impl FnOnce(Elements) -> T,
    ) -> T {
        let ((side, headers, payload), usual) = (message, OnceCell::new());
        judge(&|rules: &Arc<Rules>, found: Option<Recognised>, place| {
            let parse =
                || rules.api(found).reader(side).read_message(headers, payload, self.monitor.capturer.limit);
            let pick = |fields: &[Content<'static>]| fields.get(place).cloned().unwrap_or_default();
            if Arc::ptr_eq(rules, &self.subject.rules) {
                pick(usual.get_or_init(parse))
            } else {
                pick(&parse())
            }
        })
    }

    /// Takes the uploads that one message of a request fails out of `uploads`.
    fn failing(
        &self,
        uploads: &mut Vec<Upload>,
        headers: &HeaderMap,
        payload: &Payload,
    ) -> Vec<(Upload, Fault)> {
        let mut failed = Vec::new();
        self.with_elements((Side::Call, headers, payload), |elements| {
            uploads.retain_mut(|upload| {
                upload.take(elements).map_err(|fault| failed.push((upload.clone(), fault))).is_ok()
            });
        });
        failed
    }

    /// If all of the request's body is here, judges its messages at once, so that the service sees none of it.
    pub fn check_arrived_messages(&self, checked: &mut Checked, request: &mut Request<Body>) {
        let Some(body) = request.body_mut().arrived().cloned() else { return };
        let (mut uploads, headers) = (std::mem::take(&mut checked.uploads), request.headers());
        let mut splitter = Splitter::of_wire(headers, self.monitor.capturer.limit);
        splitter.push(&body);
        while let Some(piece) = splitter.next(true).filter(|_| checked.refusal.is_none()) {
            for (upload, fault) in self.failing(&mut uploads, headers, &piece.payload) {
                checked.refuse_upload(&upload, fault, self);
            }
        }
    }

    /// Judges the messages of a request as they come.
    pub fn gate_request(&self, mut uploads: Vec<Upload>, (held, id): Owner, request: &mut Request<Body>) {
        let blocks = |checkpoint: &Checkpoint, upload: &Upload| checkpoint.blocks(Some(&upload.view.policy));
        let may_refuse = uploads.iter().any(|upload| blocks(self, upload));
        let (checkpoint, headers) = (self.clone(), request.headers().clone());
        let own_headers = headers.clone();
        let inspector = move |payload: &Payload| {
            let mut passes = true;
            for (upload, fault) in checkpoint.failing(&mut uploads, &own_headers, payload) {
                held.update(|served| served.refuse_upload(id, &upload, fault, &checkpoint));
                passes &= !blocks(&checkpoint, &upload);
            }
            passes
        };
        self.monitor.capturer.gate((&headers, request.body_mut()), may_refuse, Box::new(inspector));
    }
}

/// Judges the messages of a reply as they come, if a policy is about them. `head` is the reply as if it went well.
pub fn gate_reply(returning: &impl Returning, head: &HttpMessage, body: &mut Body) {
    let checkpoint = returning.checkpoint();
    if !checkpoint.monitor.catalog.load().has_streams {
        return;
    }
    let expect =
        |request: &mut Checked| request.expect_messages(head).then(|| request.may_refuse(checkpoint));
    let Some(may_refuse) = returning.with_request(expect).flatten() else { return };
    let (own, (held, id), headers) = (checkpoint.clone(), returning.owner(), head.head.headers().clone());
    let inspector = move |payload: &Payload| {
        own.with_elements((Side::Ret, &headers, payload), |elements| {
            held.update(|served| served.take_message(id, elements, &own))
        })
    };
    checkpoint.monitor.capturer.gate((head.head.headers(), body), may_refuse, Box::new(inspector));
}

/// The reply to a call whose messages are being judged. The call stays in flight until the stream ends, as one of
/// gRPC does, since its return has the lists of all messages.
struct FlowingReply {
    /// `None` once the return has been taken.
    calling: Option<Calling>,
    head: response::Parts,
    parsed: Option<Parsed>,
    body: Body,
}

pub fn deliver_flowing(
    calling: Calling,
    mut head: response::Parts,
    body: Body,
    parsed: Option<Parsed>,
) -> Response<Body> {
    let judged_head = head.clone();
    calling.mark_head(&mut head.headers);
    Response::from_parts(
        head,
        Body::boxed(FlowingReply { calling: Some(calling), head: judged_head, parsed, body }),
    )
}

impl FlowingReply {
    /// Takes the return, and leaves in `body` all that is still to go on.
    fn end(&mut self, last: Bytes, mut trailers: HeaderMap) -> Result<(), Failure> {
        let Some(mut calling) = self.calling.take() else { return Ok(()) };
        self.body = Body::default();
        calling.take_sequel(&mut trailers);
        if calling.conclude(&HttpMessage::ret(&self.head, self.parsed.as_ref()))?.refusal().is_some() {
            return Err(Failure::Blocked);
        }
        self.body = Body::ending(last, trailers);
        Ok(())
    }
}

impl HttpBody for FlowingReply {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = &mut *self;
        if this.calling.is_some() {
            match ready!(this.body.poll_piece(cx)) {
                Ok(Piece::More(data)) => return Poll::Ready(Some(Ok(Frame::data(data)))),
                Ok(Piece::Last(last, trailers)) => this.end(last, trailers)?,
                Err(failure) => {
                    drop(this.calling.take().map(|calling| calling.fail(&failure)));
                    return Poll::Ready(Some(Err(failure)));
                }
            }
        }
        Pin::new(&mut this.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.calling.is_none() && self.body.is_end_stream()
    }
}

impl Drop for FlowingReply {
    /// The service has read as much as it wanted. The end of the body has often come by then, with the sequel.
    fn drop(&mut self) {
        if self.calling.is_some() {
            let trailers =
                if self.body.arrived().is_some() { self.body.take_trailers() } else { HeaderMap::new() };
            let _ = self.end(Bytes::new(), trailers);
        }
    }
}
