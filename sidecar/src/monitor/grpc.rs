//! A gRPC reply, whose return comes at its trailers.
//!
//! A reply that the schema declares unary waits for its verdict. A stream flows, except that its first message
//! is withheld if it has failed a condition already.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode, response};
use hyper::body::{Body as HttpBody, Frame};
use policy_lang::Side;

use super::judged::Judged;
use super::messages::gate_reply;
use super::reading::{AtLimit, HttpMessage, Parsed};
use super::returning::{Responded, Returning};
use crate::extract::Head;
use crate::extract::capture::Sender;
use crate::judge::{Checked, FailedReturn, PolicyView};
use crate::net::answer::{GRPC_STATUS, code, grpc_code_of, is_grpc};
use crate::net::body::Polled;
use crate::net::{Body, Failure};

/// How much of a unary reply is held back for its verdict. gRPC's own default limit is 4 MiB.
const MAX_HELD_REPLY: usize = 16 << 20;

pub fn status_of(headers: &HeaderMap) -> Option<u16> {
    headers
        .get(GRPC_STATUS)
        .map(|status| status.to_str().ok().and_then(|status| status.parse().ok()).unwrap_or(code::UNKNOWN))
}

fn message<'m>(
    status: u16,
    (headers, trailers): (&'m HeaderMap, Option<&'m HeaderMap>),
    body: Option<&'m Parsed>,
) -> HttpMessage<'m> {
    HttpMessage { head: Head::Ret { status, ok: status == 0, headers, trailers }, peer: None, body }
}

pub fn reply<R: Returning>(mut returning: R, mut head: response::Parts, mut body: Body) -> Responded {
    let has_messages = head.status == StatusCode::OK && is_grpc(&head.headers) && !body.is_end_stream();
    returning.take_state(&mut head.headers, !has_messages);
    if has_messages {
        gate_reply(&returning, &message(0, (&head.headers, None), None), &mut body);
        returning.mark_head(&mut head.headers);
        let reply = Box::new(Reply { returning, body, headers: head.headers.clone(), parsed: None });
        return Responded::Now(Response::from_parts(
            head,
            Body::boxed(Watched::Waiting(Box::pin(reply.open()))),
        ));
    }
    // Only a reply that is one frame can say in its head that all went well.
    let is_whole = head.status == StatusCode::OK && body.is_end_stream();
    let status = status_of(&head.headers).filter(|&status| status != 0 || is_whole);
    let status = status.unwrap_or_else(|| grpc_code_of(head.status));
    Responded::Later(Box::pin(async move {
        let no_message = Parsed::default();
        let ret = message(status, (&head.headers, None), Some(&no_message));
        if returning.could_be_mended(&ret) {
            returning.let_calls_arrive().await;
        }
        let judged = returning.conclude(&ret)?;
        Ok(match judged.refusal() {
            Some(refusal) => refusal.into_response(true),
            None => judged.deliver(Response::from_parts(head, body)),
        })
    }))
}

struct Reply<R> {
    returning: R,
    body: Body,
    headers: HeaderMap,
    /// The fields of its first message.
    parsed: Option<Parsed>,
}

enum Watched<R> {
    /// Nothing is released before this is done.
    Waiting(Pin<Box<dyn Future<Output = Watched<R>> + Send>>),
    Flowing(Box<Reply<R>>),
    /// The return has been taken, and this is what is left to send.
    Ended(Body),
}

impl<R: Returning> Reply<R> {
    async fn open(mut self: Box<Self>) -> Watched<R> {
        if let Err(failure) = self.read_ahead().await {
            return self.fail(&failure);
        }
        if self.body.has_ended() {
            let trailers = self.body.take_trailers();
            return self.end(trailers).await;
        }
        let (first, checkpoint) =
            (message(0, (&self.headers, None), self.parsed.as_ref()), self.returning.checkpoint());
        let is_refused = self.returning.with_request(|request| {
            request.check_first_message(&first, checkpoint);
            request.refusal.is_some()
        });
        if is_refused == Some(false) { Watched::Flowing(self) } else { self.refuse() }
    }

    async fn read_ahead(&mut self) -> Result<(), Failure> {
        let is_unary = |view: &PolicyView| {
            view.found.is_some_and(|found| view.policy.rules.program.apis().get(found.api).has_unary_reply())
        };
        let checkpoint = self.returning.checkpoint();
        let facts = |request: &mut Checked| (request.views().any(is_unary), request.may_refuse(checkpoint));
        let (is_unary, may_refuse) = self.returning.with_request(facts).ok_or(Failure::Client)?;
        let (capturer, at_limit) = (&checkpoint.monitor.capturer, AtLimit::when(may_refuse));
        if is_unary && self.body.arrived().is_none() {
            at_limit.apply(
                capturer
                    .read_until(&mut self.body, Sender::Service, |read| read.len() > MAX_HELD_REPLY)
                    .await,
            )?;
        }
        let readers = self.returning.body_readers();
        self.parsed = match readers.is_empty() {
            true => Some(Parsed::default()),
            false => {
                let captured =
                    at_limit.apply(capturer.first_message(&mut self.body, Sender::Service).await)?;
                captured.map(|captured| checkpoint.parse(readers, (Side::Ret, &self.headers), &captured))
            }
        };
        Ok(())
    }

    /// Takes the return. What is still in `body` goes on only if that passes.
    async fn end(mut self: Box<Self>, mut trailers: HeaderMap) -> Watched<R> {
        self.returning.take_state(&mut trailers, true);
        let Reply { returning, mut body, headers, parsed } = *self;
        let status = status_of(&trailers).unwrap_or(code::UNKNOWN);
        let ret = message(status, (&headers, Some(&trailers)), parsed.as_ref());
        if returning.could_be_mended(&ret) {
            returning.let_calls_arrive().await;
        }
        Watched::after(returning.conclude(&ret), |judged| {
            judged.give_back(&mut trailers);
            body.end_with(trailers);
            body
        })
    }

    /// Ends a stream that a violation has stopped.
    #[cold]
    fn refuse(self) -> Watched<R> {
        let judged = self.returning.conclude(&FailedReturn(code::PERMISSION_DENIED));
        Watched::after(judged, |judged| {
            // The violation is in an execution that does not see this request, so its caller's egress refuses it.
            let mut answer = Failure::Blocked.answer();
            judged.give_back(&mut answer.headers);
            Body::trailers(answer.into_trailers())
        })
    }

    #[cold]
    fn fail(self, failure: &Failure) -> Watched<R> {
        let answer = self.returning.fail(failure).and_then(|judged| judged.answer_failure(failure));
        Watched::Ended(match answer {
            Ok(answer) => Body::trailers(answer.into_trailers()),
            Err(failure @ (Failure::Cut(_) | Failure::Reset(_) | Failure::Client)) => Body::failed(failure),
            Err(failure) => Body::trailers(failure.answer().into_trailers()),
        })
    }
}

impl<R> Watched<R> {
    /// `rest` gives what follows if the return is not refused.
    fn after(judged: Result<Judged, Failure>, rest: impl FnOnce(&Judged) -> Body) -> Watched<R> {
        Watched::Ended(match judged {
            Ok(judged) => {
                judged.refusal().map_or_else(|| rest(&judged), |it| Body::trailers(it.into_trailers()))
            }
            Err(failure) => Body::failed(failure),
        })
    }
}

impl<R: Returning> HttpBody for Watched<R> {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        loop {
            let end = match &mut *self {
                Watched::Ended(rest) => return Pin::new(rest).poll_frame(cx),
                Watched::Waiting(waiting) => {
                    *self = ready!(waiting.as_mut().poll(cx));
                    continue;
                }
                Watched::Flowing(reply) if reply.returning.is_refused(cx) => None,
                Watched::Flowing(reply) => match ready!(Pin::new(&mut reply.body).poll_frame(cx)) {
                    Some(Ok(frame)) => match Frame::into_trailers(frame) {
                        Ok(trailers) => Some(Ok(trailers)),
                        Err(data) => return Poll::Ready(Some(Ok(data))),
                    },
                    Some(Err(failure)) => Some(Err(failure)),
                    None => Some(Ok(HeaderMap::new())),
                },
            };
            if let Watched::Flowing(mut reply) =
                std::mem::replace(&mut *self, Watched::Ended(Body::default()))
            {
                reply.body = Body::default();
                *self = match end {
                    Some(Ok(trailers)) => Watched::Waiting(Box::pin(reply.end(trailers))),
                    Some(Err(failure)) => reply.fail(&failure),
                    None => reply.refuse(),
                };
            }
        }
    }
}
