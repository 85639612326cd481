//! The return: the state that came back, the step, the verdict, and the state that goes back.

use http::{HeaderMap, HeaderValue, Response, StatusCode};
use policy_lang::{Outcome, Reason, Side, Slots};

use super::exchange::{Duty, Exchange, Stage, count_verdict};
use super::reading::{Message, Parsed};
use super::violation::Violation;
use crate::extract::Head;
use crate::extract::capture::{Captured, Sender};
use crate::metrics::{NO_POLICY, Verdict, action};
use crate::net::answer::{self, Answer, code};
use crate::net::{Body, Direction, Failure, Pending};
use crate::wire::REJECTED;
use crate::wire::carrier::{self, Carrier};
use crate::wire::seal::{self, BadState, Heading, Opened};
use crate::wire::state::{Blame, State, Status};
use crate::wire::taken::FromResponse;

/// The `status` of a call that its caller gave up on.
const CLIENT_CLOSED_REQUEST: u16 = 499;

pub enum Reply {
    Now(Response<Body>),
    /// A condition needs the body, and that has yet to arrive.
    AfterBody(Pending),
}

impl Exchange {
    pub fn reply(mut self: Box<Self>, mut response: Response<Body>, from_loopback: bool) -> Reply {
        if self.site.monitor.settings.carriers.contains(&Carrier::XRequestId)
            && self.site.direction == Direction::Ingress
        {
            carrier::restore_request_id(response.headers_mut(), self.request_id.as_deref());
        }
        let is_grpc = self.is_grpc_reply(response.headers());
        if let Some(span) = &mut self.span {
            let (head, mut body) = response.into_parts();
            span.watch(Side::Ret, &head.headers, &mut body, is_grpc && answer::is_grpc(&head.headers));
            response = Response::from_parts(head, body);
        }
        if is_grpc {
            return Reply::Now(self.reply_grpc(response, from_loopback));
        }
        self.take_back(response.headers_mut(), from_loopback, true);
        if !self.close_unless_body_is_needed() {
            self.judge(&mut response, Parsed::nothing());
        } else if let Some(bytes) = response.body_mut().arrived() {
            let captured = Captured::whole(bytes.clone(), self.site.monitor.capturer.limit);
            let parsed = self.parse_reply(response.headers(), &captured);
            self.judge(&mut response, &parsed);
        } else {
            return Reply::AfterBody(Box::pin(self.reply_after_body(response)));
        }
        Reply::Now(response)
    }

    async fn reply_after_body(
        mut self: Box<Self>,
        response: Response<Body>,
    ) -> Result<Response<Body>, Failure> {
        let (head, mut body) = response.into_parts();
        let parsed = match self.site.monitor.capturer.whole(&head.headers, &mut body, Sender::Service).await {
            Ok(captured) => self.parse_reply(&head.headers, &captured),
            Err(failure) => return self.fail(failure),
        };
        let mut response = Response::from_parts(head, body);
        self.judge(&mut response, &parsed);
        Ok(response)
    }

    /// Takes the return, and puts a refusal in place of a response that may not go on.
    fn judge(&mut self, response: &mut Response<Body>, body: &Parsed) {
        let status = response.status().as_u16();
        let head = Head::Ret { status, ok: status < 400, headers: response.headers(), trailers: None };
        self.conclude(Message { head, body }, false);
        match self.refused() {
            Some(refusal) => *response = refusal.into_response(self.is_grpc),
            None => self.give_back(response.headers_mut()),
        }
    }

    /// A client chooses its content type, so that alone must not decide how a reply is judged.
    fn is_grpc_reply(&self, headers: &HeaderMap) -> bool {
        let says_so = self.is_http2 && answer::is_grpc(headers);
        match self.site.found {
            None => says_so,
            Some(_) if self.is_grpc_route() => says_so || self.is_grpc,
            Some(_) => says_so && self.is_grpc,
        }
    }

    pub fn parse_reply(&self, headers: &HeaderMap, captured: &Captured) -> Parsed {
        let subjects = self.duties.iter().map(|duty| duty.seen.subject());
        Parsed::new(subjects, (Side::Ret, headers), captured, self.site.monitor.capturer.limit)
    }

    /// Takes the state out of a response. `is_last` when no trailers can bring it any more.
    pub fn take_back(&mut self, headers: &mut HeaderMap, from_loopback: bool, is_last: bool) {
        let was_sent = self.hold.is_some() || self.state.counted.is_some();
        let mut taken = FromResponse::default();
        taken.take(headers);
        let opened = (was_sent && taken.sealed.has_state())
            .then(|| self.site.monitor.open(&taken.sealed, from_loopback));
        if let Some(was_blocked) = taken.rejected.filter(|_| was_sent) {
            self.was_rejected(was_blocked);
        }
        match (opened, &self.hold) {
            (Some(Err(cause)), _) => self.bad_state = Some(cause),
            (Some(Ok(Opened { heading: Heading::BackToService, request, state, .. })), Some(hold))
                if request == self.id =>
            {
                hold.held.frame.lock().absorb_threaded(state);
            }
            (_, Some(_)) => {}
            (Some(Ok(opened)), None) if opened.request != self.id => {
                self.bad_state = Some(BadState::Misplaced)
            }
            (Some(Ok(opened)), None) if !opened.heading.is_downward() => {
                self.state.absorb(opened.state);
                self.expects_state = false;
            }
            // A callee without a sidecar may echo what it was sent.
            (_, None) if is_last && self.expects_state => self.state.mark_lost(),
            (_, None) => {}
        }
    }

    /// A sidecar further on could not open the state, and has counted that. Anyone can claim so, which is
    /// why checking goes on unless the call was blocked.
    #[cold]
    fn was_rejected(&mut self, was_blocked: bool) {
        let mut frame = self.hold.as_ref().map(|hold| hold.held.frame.lock());
        let state = frame.as_mut().map_or(&mut self.state, |frame| &mut frame.state);
        state.mark_lost();
        if let Some(track) = state.tracks.first().filter(|_| was_blocked) {
            let blame =
                Blame { policy: NO_POLICY.into(), reason: Reason::BadState, execution: track.execution };
            state.tracks.iter_mut().for_each(|track| track.status = Status::Violated);
            state.refuse(&blame);
        }
    }

    /// Whether a duty has a use for the response's body.
    pub fn wants_body(&self, needs: impl Fn(&Duty) -> Slots) -> bool {
        self.duties.iter().any(|duty| duty.seen.reads_body(Side::Ret, needs(duty)))
    }

    /// Decided under one lock, so that no call can return in between and change what is needed.
    fn close_unless_body_is_needed(&mut self) -> bool {
        let is_needed = |state: &State| {
            self.wants_body(|duty| {
                state
                    .tracks
                    .get(duty.track)
                    .map_or_else(Slots::default, |track| track.needs(duty.seen.label.ret()))
            })
        };
        let Some(hold) = &self.hold else { return is_needed(&self.state) };
        let mut frame = hold.held.frame.lock();
        if is_needed(&frame.state) {
            return true;
        }
        let closed = frame.close();
        drop(frame);
        self.take_closed(closed);
        false
    }

    fn take_closed(&mut self, (mut state, violations): (State, Vec<Violation>)) {
        self.refusal = self.refusal.take().or(self.site.rule(&mut state, violations));
        (self.state, self.closed) = (state, self.hold.take().map(|hold| hold.held));
    }

    /// Takes the return. Afterwards `refusal` says whether the response may go on.
    pub fn conclude(&mut self, message: Message, caller_is_gone: bool) {
        self.stage = Stage::Concluded;
        if let Some(closed) = self.hold.as_ref().map(|hold| hold.held.frame.lock().close()) {
            self.take_closed(closed);
        }
        let (site, state, child) = (&self.site, &mut self.state, self.parent.take());
        let mut parent = child.as_ref().map(|child| child.parent.frame.lock());
        parent.iter().for_each(|parent| state.share_fate(&parent.state));
        self.span.take().into_iter().for_each(|span| span.leave(state, Some(message.head)));
        if self.duties.iter().any(|duty| state.tracks.get(duty.track).is_some_and(|track| track.refused)) {
            self.refusal = self.refusal.take().or_else(|| state.blame.clone());
        }
        self.refusal.iter().for_each(|blame| state.refuse(blame));

        let mut violations = self
            .bad_state
            .map(|cause| Violation::of_all(state, Reason::BadState, Some(cause)))
            .unwrap_or_default();
        for duty in &mut self.duties {
            let is_last = duty.track >= self.inherited;
            let Some(track) = state
                .tracks
                .get_mut(duty.track)
                .filter(|track| track.run().is_some() && !(is_last && caller_is_gone))
            else {
                continue;
            };
            let ret = message.observe(&duty.seen, track.needs(duty.seen.label.ret()), Some(track));
            match track.step(&ret, is_last) {
                Ok(outcome) => duty.outcome = outcome,
                Err(fault) => violations.push(Violation::in_event(track, fault, &ret)),
            }
        }
        for duty in self.duties.iter().filter(|duty| duty.track >= self.inherited) {
            let best = match duty.outcome {
                _ if caller_is_gone => Verdict::Cancelled,
                Some(Outcome::Satisfied) => Verdict::Satisfied,
                _ => Verdict::Aborted,
            };
            state.tracks.get(duty.track).into_iter().for_each(|track| count_verdict(track, best));
        }
        let mut blame = site.rule(state, violations);
        // For the calls that are still in flight.
        self.closed.take().iter().for_each(|held| held.frame.lock().state.share_fate(state));
        state.tracks.truncate(self.inherited);
        if let (Some(parent), Some(child)) = (&mut parent, &child) {
            let violations = parent.end_child(child.number, std::mem::take(state));
            blame = blame.or(site.rule(&mut parent.state, violations));
        } else if let Some((heading, _)) = self.reply_to {
            blame = blame.or(site.fit(state, heading));
        }
        self.refusal = self.refusal.take().or(blame);
        if let Some(remarks) =
            self.remarks.as_ref().filter(|_| !self.duties.is_empty() || self.refusal.is_some())
        {
            remarks.0.lock().verdict =
                Some(match self.duties.iter().any(|duty| duty.track >= self.inherited) {
                    _ if self.refusal.is_some() => "violated",
                    true => "satisfied",
                    false => super::remarks::ALLOWED,
                });
        }
    }

    /// Puts in a response what the caller needs to go on.
    pub fn give_back(&self, headers: &mut HeaderMap) {
        Exchange::hand_back(self.hand_back, headers);
        if self.has_rejected_state {
            headers.insert(REJECTED, HeaderValue::from_static(action(self.site.blocks(None))));
        }
        if let Some(reply_to) = self.reply_to.filter(|_| !self.state.is_empty()) {
            seal::seal(&self.state, reply_to, &self.site.monitor.keys.load(), headers);
        }
    }

    /// What goes back in place of a response that is refused.
    pub fn refused(&self) -> Option<Answer> {
        let mut answer = self.refusal.as_ref()?.answer();
        self.give_back(&mut answer.headers);
        Some(answer)
    }

    /// Ends the exchange with an answer of the sidecar's own, which counts as a failed return.
    #[cold]
    pub fn answer(&mut self, mut answer: Answer) -> Answer {
        self.conclude_failed(if self.is_grpc { answer.grpc_code } else { answer.status.as_u16() }, false);
        self.refused().unwrap_or_else(|| {
            self.give_back(&mut answer.headers);
            answer
        })
    }

    fn conclude_failed(&mut self, status: u16, caller_is_gone: bool) {
        let head = Head::Ret { status, ok: false, headers: &HeaderMap::new(), trailers: None };
        self.conclude(Message { head, body: Parsed::nothing() }, caller_is_gone);
    }

    /// No whole response came. `Err` when the failure is best passed on as it is.
    #[cold]
    pub fn answer_failure(&mut self, failure: Failure) -> Result<Answer, Failure> {
        if matches!(failure, Failure::Client) && self.stage == Stage::Forwarded {
            // That is a hang-up, which dropping the exchange deals with.
            return Err(failure);
        }
        if self.stage == Stage::Forwarded
            && (failure.may_have_arrived() || matches!(failure, Failure::Overloaded(_)))
        {
            match &self.hold {
                // A service that uses egress has shown all its calls. One that threads state took them along.
                Some(hold) => {
                    let mut frame = hold.held.frame.lock();
                    if !frame.used_egress {
                        frame.state.mark_lost();
                    }
                }
                None => self.state.mark_lost(),
            }
        }
        let answer = self.answer(failure.answer());
        let is_mirrored = matches!(failure, Failure::Unanswered(_));
        let says_more = answer.status == StatusCode::FORBIDDEN || !(is_mirrored || answer.headers.is_empty());
        if says_more { Ok(answer) } else { Err(failure) }
    }

    #[cold]
    pub fn fail(&mut self, failure: Failure) -> Result<Response<Body>, Failure> {
        self.answer_failure(failure).map(|answer| answer.into_response(self.is_grpc))
    }

    /// The service has stopped waiting for this call.
    #[cold]
    pub fn give_up(&mut self) {
        if self.stage == Stage::Forwarded {
            self.state.mark_lost();
        }
        self.conclude_failed(if self.is_grpc { code::CANCELLED } else { CLIENT_CLOSED_REQUEST }, true);
    }
}
