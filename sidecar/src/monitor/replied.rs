//! A call at egress, from the head of its reply on.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::{HeaderMap, Response, response};
use hyper::body::Body as HttpBody;
use scopeguard::ScopeGuard;

use super::calling::{Call, Calling};
use super::checkpoint::Checkpoint;
use super::held::Held;
use super::judged::Judged;
use super::messages::{self, Owner};
use super::orphans::Suspect;
use super::reading::{AtLimit, HttpMessage, Parsed};
use super::returning::{Responded, Returning};
use super::span::RecordedReturn;
use super::{grpc, sequel};
use crate::judge::{CallId, Checked, FailedReturn, Message, ReplyEnd, Returned};
use crate::net::body::Polled;
use crate::net::{Body, Failure};
use crate::wire::RequestId;
use crate::wire::taken::FromResponse;

impl Calling {
    pub(super) fn receive(mut self, response: Response<Body>) -> Responded {
        let (mut head, mut body) = response.into_parts();
        let is_grpc = self.0.checkpoint.is_grpc_reply(&head.headers);
        if !is_grpc {
            self.take_state(&mut head.headers, true);
            if self.expects_sequel() {
                sequel::restore_length(&mut head.headers, &mut body);
            }
        }
        if let Some(span) = &mut self.0.span {
            span.watch_reply(&head.headers, &mut body, is_grpc);
        }
        if is_grpc {
            return grpc::reply(self, head, body);
        }
        messages::gate_reply(&self, &HttpMessage::ret(&head, None), &mut body);
        let parsed = self.0.checkpoint.parse_arrived((&head.headers, &mut body), self.body_readers());
        let needs_body =
            || self.0.conditions.is_some() || self.with_request(|call| call.needs_body()) == Some(true);
        if parsed.is_none() && needs_body() {
            return Responded::Later(Box::pin(self.read_and_deliver(head, body)));
        }
        match self.deliver(head, body, parsed) {
            Ok(response) => Responded::Now(response),
            Err(failure) => Responded::Later(Box::pin(std::future::ready(Err(failure)))),
        }
    }

    fn expects_sequel(&self) -> bool {
        self.0.parent.read(|served| served.expects_sequel(self.0.id))
    }

    /// Takes SafeNom's headers out of a reply's trailers, and the sequel if one is expected.
    pub(super) fn take_sequel(&mut self, trailers: &mut HeaderMap) {
        if self.expects_sequel() {
            self.take_state(trailers, true);
        } else {
            FromResponse::default().take(trailers);
        }
    }

    async fn read_and_deliver(
        self,
        head: response::Parts,
        mut body: Body,
    ) -> Result<Response<Body>, Failure> {
        let checkpoint = &self.0.checkpoint;
        let at_limit = AtLimit::when(self.with_request(|call| call.may_refuse(checkpoint)) == Some(true));
        match checkpoint.read_response((&head.headers, &mut body), self.body_readers(), at_limit).await {
            Ok(parsed) => self.deliver(head, body, parsed),
            Err(failure) => self.fail(&failure)?.deliver_failure(failure),
        }
    }

    fn deliver(
        mut self,
        head: response::Parts,
        mut body: Body,
        parsed: Option<Parsed>,
    ) -> Result<Response<Body>, Failure> {
        let conditions = self.0.conditions.take();
        if !body.has_ended() {
            // A message that has been refused already ends the call here, with a proper answer.
            match self
                .0
                .parent
                .update(|served| served.call(self.0.id).map(|it| (it.has_messages(), it.refusal.is_some())))
            {
                Some((true, false)) => return Ok(messages::deliver_flowing(self, head, body, parsed)),
                Some((true, true)) => body = Body::default(),
                _ => return self.deliver_head(head, body, parsed),
            }
        }
        if self.expects_sequel() {
            let mut trailers = body.take_trailers();
            self.take_state(&mut trailers, true);
            body.end_with(trailers);
        }
        // If the sequel has only now made the body matter, it is still here.
        let parsed = parsed
            .or_else(|| self.0.checkpoint.parse_arrived((&head.headers, &mut body), self.body_readers()));
        let judged = self.conclude(&HttpMessage::ret(&head, parsed.as_ref()))?;
        let mut response = judged.deliver(Response::from_parts(head, body));
        if let Some(conditions) = conditions {
            conditions.apply(&mut response);
        }
        Ok(response)
    }

    /// The service may act on the head, so the return is taken now. The rest of the reply is watched.
    fn deliver_head(
        self,
        head: response::Parts,
        body: Body,
        parsed: Option<Parsed>,
    ) -> Result<Response<Body>, Failure> {
        let (expects_sequel, mut call) = (self.expects_sequel(), ScopeGuard::into_inner(self.0));
        let message = HttpMessage::ret(&head, parsed.as_ref());
        let concluded =
            call.parent.update(|served| served.end_call_at_head(call.id, &message, &call.checkpoint));
        let mut reply = OpenReply {
            checkpoint: call.checkpoint.clone(),
            parent: call.parent.clone(),
            id: Some(call.id),
            sequel_for: call.sent_as.filter(|_| expects_sequel),
            from_loopback: call.from_loopback,
            recorded: None,
            suspect: call.suspect.take_if(|_| expects_sequel),
            body,
        };
        let judged;
        (judged, reply.recorded) = call.finish(concluded, &message)?;
        Ok(judged.deliver(Response::from_parts(head, Body::boxed(reply))))
    }
}

impl Returning for Calling {
    fn checkpoint(&self) -> &Checkpoint {
        &self.0.checkpoint
    }

    fn owner(&self) -> Owner {
        (self.0.parent.clone(), Some(self.0.id))
    }

    fn with_request<T>(&self, work: impl FnOnce(&mut Checked) -> T) -> Option<T> {
        self.0.parent.update(|served| served.check_call(self.0.id, work))
    }

    fn take_state(&mut self, headers: &mut HeaderMap, is_last: bool) {
        let (Call { checkpoint, parent, id, sent_as, from_loopback, .. }, mut taken) =
            (&**self.0, FromResponse::default());
        taken.take(headers);
        // Whoever got no state has nothing to say about it.
        let opened = sent_as.map_or(Ok(None), |sent_as| {
            checkpoint.monitor.open_returned(&taken.sealed, sent_as, *from_loopback)
        });
        parent.update(|served| {
            if let Some(was_blocked) = taken.rejected.filter(|_| sent_as.is_some()) {
                served.check_call(*id, |call| call.was_rejected(was_blocked, checkpoint));
            }
            match opened {
                Ok(Some(opened)) => served.take_back(*id, Returned::State(opened.state)),
                Ok(None) if is_last => served.take_back(*id, Returned::Nothing),
                Ok(None) => {}
                Err(cause) => {
                    served.check_call(*id, |call| call.got_bad_state(&cause.to_string(), checkpoint));
                }
            }
        });
    }

    fn mark_head(&self, headers: &mut HeaderMap) {
        self.0.way_back.add_marks(headers);
    }

    fn conclude(self, message: &dyn Message) -> Result<Judged, Failure> {
        let call = ScopeGuard::into_inner(self.0);
        let concluded = call.parent.update(|served| served.end_call(call.id, message, &call.checkpoint));
        Ok(call.finish(concluded, message)?.0)
    }

    #[cold]
    fn fail(mut self, failure: &Failure) -> Result<Judged, Failure> {
        if self.is_abandoned(failure) {
            return Err(Failure::Client);
        }
        let message = FailedReturn(self.0.checkpoint.status_of(failure));
        if failure.is_refused_stream() {
            let call = ScopeGuard::into_inner(self.0);
            let concluded = call.parent.update(|served| served.withdraw_call(call.id, &call.checkpoint));
            return Ok(call.finish(concluded, &message)?.0);
        }
        if failure.may_have_arrived() {
            drop(self.0.suspect.take());
            self.0.parent.update(|served| served.lose_callee(self.0.id));
        }
        self.conclude(&message)
    }
}

/// The body of a reply whose return has been taken. The judge has to hear how it ends.
struct OpenReply {
    checkpoint: Checkpoint,
    parent: Arc<Held>,
    /// `None` once it has.
    id: Option<CallId>,
    /// The request that a sequel has to name, if one is expected.
    sequel_for: Option<RequestId>,
    from_loopback: bool,
    recorded: Option<RecordedReturn>,
    suspect: Option<Suspect>,
    body: Body,
}

impl OpenReply {
    fn end(&mut self, end: ReplyEnd) {
        let Some(id) = self.id.take() else { return };
        let is_whole = matches!(end, ReplyEnd::Whole(_));
        let sequel = self.parent.update(|served| served.end_reply(id, end, &self.checkpoint));
        if let Some(sequel) = &sequel {
            self.checkpoint.hear_of_orphans(sequel, &self.parent);
        }
        if let Some(suspect) = self.suspect.take().filter(|_| is_whole) {
            suspect.clear();
        }
        if let Some(recorded) = self.recorded.take().filter(|_| self.sequel_for.is_some()) {
            recorded.amend(sequel.and_then(|sequel| sequel.recording).as_deref());
        }
    }

    fn end_with(&mut self, trailers: &mut HeaderMap) {
        let (monitor, mut taken) = (&self.checkpoint.monitor, FromResponse::default());
        taken.take(trailers);
        let opened = self
            .sequel_for
            .and_then(|id| monitor.open_returned(&taken.sealed, id, self.from_loopback).ok()?);
        self.end(ReplyEnd::Whole(opened.map(|opened| opened.state)));
    }
}

impl HttpBody for OpenReply {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        match frame.as_mut().map(|frame| frame.as_mut().map(|frame| frame.trailers_mut())) {
            Some(Ok(Some(trailers))) => {
                self.end_with(trailers);
                if trailers.is_empty() {
                    return Poll::Ready(None);
                }
            }
            Some(Ok(None)) if !self.body.is_end_stream() => {}
            Some(Ok(None)) | None => self.end(ReplyEnd::Whole(None)),
            Some(Err(_)) => self.end(ReplyEnd::Broken),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.id.is_none() && self.body.is_end_stream()
    }
}

impl Drop for OpenReply {
    fn drop(&mut self) {
        self.end(ReplyEnd::Dropped);
    }
}
