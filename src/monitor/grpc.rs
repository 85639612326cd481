//! A gRPC reply, whose return comes at its trailers.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response, StatusCode};
use hyper::body::{Body as HttpBody, Frame};
use policy_lang::Slots;

use super::exchange::Exchange;
use super::reading::{Message, Parsed};
use super::violation::Violation;
use crate::extract::Head;
use crate::extract::capture::Sender;
use crate::net::answer::{GRPC_STATUS, code, grpc_code_of, is_grpc};
use crate::net::body::Polled;
use crate::net::{Body, Failure};
use crate::wire::state::State;

/// How much of a unary reply is held back for its verdict. gRPC's own default limit is 4 MiB.
const MAX_HELD_REPLY: usize = 16 << 20;

fn status_of(headers: &HeaderMap) -> Option<u16> {
    headers
        .get(GRPC_STATUS)
        .map(|status| status.to_str().ok().and_then(|status| status.parse().ok()).unwrap_or(code::UNKNOWN))
}

fn head<'m>(status: u16, headers: &'m HeaderMap, trailers: Option<&'m HeaderMap>) -> Head<'m> {
    Head::Ret { status, ok: status == 0, headers, trailers }
}

impl Exchange {
    pub fn reply_grpc(mut self: Box<Self>, response: Response<Body>, from_loopback: bool) -> Response<Body> {
        let (mut parts, body) = response.into_parts();
        let is_stream = parts.status == StatusCode::OK && is_grpc(&parts.headers) && !body.is_end_stream();
        self.take_back(&mut parts.headers, from_loopback, !is_stream);
        if is_stream {
            Exchange::hand_back(self.hand_back, &mut parts.headers);
            let headers = if self.duties.is_empty() && self.span.is_none() {
                HeaderMap::new()
            } else {
                parts.headers.clone()
            };
            let reply =
                Box::new(Reply { exchange: self, body, headers, parsed: Parsed::default(), from_loopback });
            return Response::from_parts(parts, Body::boxed(Watched::Opening(Box::pin(reply.open()))));
        }
        // Only a reply that is one frame can say in its head that all went well.
        let is_whole = parts.status == StatusCode::OK && body.is_end_stream();
        let status = status_of(&parts.headers)
            .filter(|&status| status != 0 || is_whole)
            .unwrap_or_else(|| grpc_code_of(parts.status));
        self.conclude(Message { head: head(status, &parts.headers, None), body: Parsed::nothing() }, false);
        self.refused().map(|refusal| refusal.into_response(true)).unwrap_or_else(|| {
            self.give_back(&mut parts.headers);
            Response::from_parts(parts, body)
        })
    }

    /// Refuses the first message of a stream if a condition on it rules out a good return.
    fn foresee(&mut self, headers: &HeaderMap, body: &Parsed) {
        let (held, parent) = (
            self.hold.as_ref().map(|hold| hold.held.clone()),
            self.parent.as_ref().map(|child| child.parent.clone()),
        );
        let (mut own, mut parent) =
            (held.as_ref().map(|held| held.frame.lock()), parent.as_ref().map(|parent| parent.frame.lock()));
        let state: &mut State = own.as_mut().map_or(&mut self.state, |frame| &mut frame.state);
        parent.iter().for_each(|parent| state.share_fate(&parent.state));
        let mut violations = Vec::new();
        for duty in &self.duties {
            let Some(track) = state.tracks.get_mut(duty.track) else { continue };
            if track.refused {
                self.refusal = state.blame.clone();
                return;
            }
            let Some(run) = track.run().filter(|_| self.site.blocks(Some(&duty.seen.policy))) else {
                continue;
            };
            let policy = duty.seen.policy.get();
            // Trailers may still bring what the headers lack, so only the message itself is held against it.
            let event =
                Message { head: head(0, headers, None), body }.observe(&duty.seen, Slots::ALL, Some(track));
            let fault = run.certain_fault(policy, &event).filter(|fault| policy.is_decided_by_body(fault));
            violations.extend(fault.map(|fault| Violation::at(track, fault)));
        }
        self.refusal = self.site.rule(state, violations);
        parent.iter_mut().for_each(|parent| parent.state.share_fate(state));
    }
}

struct Reply {
    exchange: Box<Exchange>,
    body: Body,
    headers: HeaderMap,
    parsed: Parsed,
    from_loopback: bool,
}

enum Watched {
    /// Reading as far as a verdict needs, before anything is released.
    Opening(Pin<Box<dyn Future<Output = Watched> + Send>>),
    Flowing(Box<Reply>),
    /// The return has been taken, and this is what is left to send.
    Ending(Result<Body, Option<Failure>>),
}

impl Reply {
    async fn open(mut self: Box<Self>) -> Watched {
        if let Err(failure) = self.read_ahead().await {
            return self.fail(failure);
        }
        let is_whole = self.body.trailers_mut().is_some();
        if !is_whole && !self.exchange.duties.is_empty() {
            self.exchange.foresee(&self.headers, &self.parsed);
        }
        if let Some(refusal) = &self.exchange.refusal {
            let answer = refusal.answer();
            return Watched::Ending(Ok(Body::trailers(self.exchange.answer(answer).into_trailers())));
        }
        let Some(trailers) = self.body.trailers_mut().map(std::mem::take) else {
            return Watched::Flowing(self);
        };
        let trailers = self.end(trailers);
        if self.exchange.refusal.is_some() {
            return Watched::Ending(Ok(Body::trailers(trailers)));
        }
        self.body.trailers_mut().into_iter().zip([trailers]).for_each(|(place, trailers)| *place = trailers);
        Watched::Ending(Ok(self.body))
    }

    async fn read_ahead(&mut self) -> Result<(), Failure> {
        let exchange = &mut *self.exchange;
        let monitor = exchange.site.monitor.clone();
        let is_unary = |seen: &super::reading::Sighting| {
            seen.found.is_some_and(|found| seen.policy.rules.program.apis().get(found.api).has_unary_reply())
        };
        if exchange.duties.iter().any(|duty| is_unary(&duty.seen)) && self.body.arrived().is_none() {
            monitor
                .capturer
                .read_until(&mut self.body, Sender::Service, |read| read.len() > MAX_HELD_REPLY)
                .await?;
        }
        if exchange.wants_body(|_| Slots::ALL) {
            let captured = monitor.capturer.first_message(&mut self.body, Sender::Service).await?;
            self.parsed = exchange.parse_reply(&self.headers, &captured);
        }
        Ok(())
    }

    /// Takes the return, and gives the trailers that go on.
    fn end(&mut self, mut trailers: HeaderMap) -> HeaderMap {
        self.exchange.take_back(&mut trailers, self.from_loopback, true);
        let status = status_of(&trailers).unwrap_or(code::UNKNOWN);
        self.exchange.conclude(
            Message { head: head(status, &self.headers, Some(&trailers)), body: &self.parsed },
            false,
        );
        self.exchange.refused().map(|refusal| refusal.into_trailers()).unwrap_or_else(|| {
            self.exchange.give_back(&mut trailers);
            trailers
        })
    }

    fn fail(&mut self, failure: Failure) -> Watched {
        Watched::Ending(match self.exchange.answer_failure(failure) {
            Ok(answer) => Ok(Body::trailers(answer.into_trailers())),
            Err(failure @ (Failure::Reset(_) | Failure::Cut(_))) => Err(Some(failure)),
            Err(failure) => Ok(Body::trailers(failure.answer().into_trailers())),
        })
    }
}

impl HttpBody for Watched {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        loop {
            *self = match &mut *self {
                Watched::Opening(opening) => ready!(opening.as_mut().poll(cx)),
                Watched::Flowing(reply) => {
                    let trailers = match ready!(Pin::new(&mut reply.body).poll_frame(cx))
                        .map(|frame| frame.map(Frame::into_trailers))
                    {
                        Some(Ok(Err(data))) => return Poll::Ready(Some(Ok(data))),
                        Some(Ok(Ok(trailers))) => Ok(reply.end(trailers)),
                        None => Ok(reply.end(HeaderMap::new())),
                        Some(Err(error)) => Err(reply.fail(error)),
                    };
                    let rest = |trailers: HeaderMap| {
                        if trailers.is_empty() { Body::default() } else { Body::trailers(trailers) }
                    };
                    trailers.map_or_else(|ending| ending, |trailers| Watched::Ending(Ok(rest(trailers))))
                }
                Watched::Ending(Ok(rest)) => return Pin::new(rest).poll_frame(cx),
                Watched::Ending(Err(error)) => return Poll::Ready(error.take().map(Err)),
            }
        }
    }
}
