//! One request that some policy sees, from its call to its return.

use std::future::{poll_fn, ready};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Request, Version};
use policy_lang::{Outcome, Recognised};
use smallvec::SmallVec;

use super::Monitor;
use super::call::Plan;
use super::held::{Child, Held, Hold, Registration};
use super::reading::{Parsed, Sighting};
use super::reply::Reply;
use super::tape::Span;
use super::violation::Site;
use crate::catalog::Rules;
use crate::metrics::{Occupied, Verdict};
use crate::net::answer::is_grpc;
use crate::net::{Body, Direction, Failure, Onward, Pending};
use crate::wire::carrier;
use crate::wire::seal::{self, BadState, Heading};
use crate::wire::state::{Blame, RequestId, State, Status, Track};
use crate::wire::trace_id::Ids;

/// The state, the store and three carriers. Making room once saves growing the map twice.
const ADDED_HEADERS: usize = 5;

pub struct Exchange {
    pub site: Site,
    pub id: RequestId,
    pub is_grpc: bool,
    pub is_http2: bool,
    /// Empty while `hold` has it.
    pub state: State,
    /// How many of the tracks came from the caller. The others started here, and end here.
    pub inherited: usize,
    /// The executions for which this sidecar counts the return.
    pub duties: SmallVec<[Duty; 1]>,
    pub span: Option<Box<Span>>,
    /// Set once the request, or its response, has to be refused.
    pub refusal: Option<Box<Blame>>,
    /// What was wrong with the state on the response.
    pub bad_state: Option<BadState>,
    pub stage: Stage,
    pub remarks: Option<crate::net::access_log::Remarks>,
    upstream: Option<Pending>,

    // At ingress.
    pub hold: Option<Hold>,
    /// What `hold` was, once the service has answered.
    pub closed: Option<Arc<Held>>,
    pub has_rejected_state: bool,
    outside: Option<Box<Registration>>,
    pub request_id: Option<Box<HeaderValue>>,
    pub reply_to: Option<(Heading, RequestId)>,

    // At egress.
    pub parent: Option<Child>,
    pub expects_state: bool,
    pub hand_back: Option<RequestId>,
}

pub struct Duty {
    pub track: usize,
    pub seen: Sighting,
    pub outcome: Option<Outcome>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Arrived,
    Forwarded,
    Concluded,
}

impl Exchange {
    pub fn new(
        monitor: Arc<Monitor>,
        direction: Direction,
        (rules, found): (Arc<Rules>, Option<Recognised>),
        request: &Request<Body>,
    ) -> Box<Exchange> {
        Box::new(Exchange {
            site: Site { monitor, direction, rules, found, trace_id: None },
            id: RequestId::random(),
            is_grpc: request.version() == Version::HTTP_2 && is_grpc(request.headers()),
            is_http2: request.version() == Version::HTTP_2,
            state: State::default(),
            inherited: 0,
            duties: SmallVec::new(),
            span: None,
            refusal: None,
            bad_state: None,
            stage: Stage::Arrived,
            remarks: None,
            upstream: None,
            hold: None,
            closed: None,
            has_rejected_state: false,
            outside: None,
            request_id: None,
            reply_to: None,
            parent: None,
            expects_state: false,
            hand_back: None,
        })
    }

    pub fn is_grpc_route(&self) -> bool {
        self.site.found.is_some_and(|found| self.site.rules.program.apis().is_grpc(found))
    }

    /// The future that waits for the service holds the exchange and nothing else, since there may be many.
    pub fn run(
        mut self: Box<Self>,
        mut request: Request<Body>,
        mut plan: Plan,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        if !plan.waits_for_body(&self, &request) {
            return self.send(request, plan, Parsed::nothing(), onward);
        }
        #[expect(clippy::async_yields_async, reason = "this future is freed before that one is awaited")]
        let reading = Box::pin(async move {
            match self.read_request(&mut request, &mut plan).await {
                Ok(body) => self.send(request, plan, &body, onward),
                Err(failure) => Box::pin(ready(self.fail(failure))),
            }
        });
        Box::pin(async { reading.await.await })
    }

    fn send(
        mut self: Box<Self>,
        mut request: Request<Body>,
        mut plan: Plan,
        body: &Parsed,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        let ids = std::mem::take(&mut plan.ids);
        if let Err(failure) = self.call(&mut request, plan, body) {
            return Box::pin(ready(self.fail(failure)));
        }
        if let Some(refusal) = &self.refusal {
            let answer = refusal.answer();
            return Box::pin(ready(Ok(self.answer(answer).into_response(self.is_grpc))));
        }
        match self.site.direction {
            Direction::Ingress => self.hand_to_service(request.headers_mut(), ids),
            Direction::Egress => self.hand_to_callee(request.headers_mut()),
        }
        self.stage = Stage::Forwarded;
        self.upstream = Some(onward.clone().send(request));
        Box::pin(async move {
            // It stays in the exchange while it is awaited, to outlive a client that hangs up.
            let reading = {
                let result = poll_fn(|cx| {
                    self.upstream.as_mut().map_or(Poll::Pending, |upstream| upstream.as_mut().poll(cx))
                })
                .await;
                self.upstream = None;
                match result {
                    Err(failure) => return self.fail(failure),
                    Ok(response) => match self
                        .reply(response, onward.destination().is_none_or(|to| to.ip().is_loopback()))
                    {
                        Reply::Now(response) => return Ok(response),
                        Reply::AfterBody(reading) => reading,
                    },
                }
            };
            reading.await
        })
    }

    fn hand_to_service(&mut self, headers: &mut HeaderMap, ids: Ids) {
        let monitor = &self.site.monitor;
        let has_egress = monitor.settings.has_egress;
        if self.state.is_empty() {
            self.outside = has_egress.then(|| monitor.registry.add_outside(ids)).flatten().map(Box::new);
            return;
        }
        let _ = headers.try_reserve(ADDED_HEADERS);
        seal::seal(&self.state, (Heading::ToService, self.id), &monitor.keys.load(), headers);
        let request_id = has_egress
            .then(|| carrier::put(headers, self.id, &monitor.settings.carriers))
            .flatten()
            .map(Box::new);
        self.request_id = request_id.clone();
        let held = Held::new(self.id, request_id, self.site.trace_id, std::mem::take(&mut self.state));
        let _registration = has_egress.then(|| monitor.registry.add(&held, ids));
        self.hold =
            Some(Hold { held, _registration, _counted: Occupied::new(&monitor.metrics.held_requests) });
    }

    fn hand_to_callee(&mut self, headers: &mut HeaderMap) {
        if self.state.counted.is_some() {
            seal::seal(&self.state, (Heading::ToCallee, self.id), &self.site.monitor.keys.load(), headers);
        }
    }

    /// The client has hung up. The service may carry on, so its calls are checked for a while yet.
    #[cold]
    fn linger(&mut self) {
        let (Some(hold), Ok(runtime)) = (self.hold.take(), tokio::runtime::Handle::try_current()) else {
            return;
        };
        // HTTP/2 can cancel one request, and the service should hear of it. Its answer then never comes.
        let upstream = self.upstream.take().filter(|_| !self.is_http2);
        let (site, inherited, span) = (self.site.clone(), self.inherited, self.span.take());
        // A request that is held only to be recorded is not worth a place that an execution could have.
        let is_checked = !hold.held.frame.lock().state.tracks.is_empty();
        let grace = if is_checked { site.monitor.settings.grace } else { Duration::ZERO };
        runtime.spawn(async move {
            let answered = async {
                let Some(upstream) = upstream else { return std::future::pending().await };
                if let Err(Failure::Client) = upstream.await {
                    std::future::pending().await
                }
            };
            let _ = tokio::time::timeout(grace, answered).await;
            let (mut state, violations) = hold.close();
            site.rule(&mut state, violations);
            state.mark_lost();
            span.into_iter().for_each(|span| span.leave(&mut state, None));
            state.tracks.iter().skip(inherited).for_each(|track| count_verdict(track, Verdict::Cancelled));
        });
    }
}

/// Counts the end of an execution that started here. `best` is its verdict if nothing is known against it.
pub fn count_verdict(track: &Track, best: Verdict) {
    let verdict = match (&track.status, best) {
        (Status::Violated, _) => Verdict::Violated,
        (_, Verdict::Cancelled) => Verdict::Cancelled,
        (Status::Unchecked, _) => Verdict::Unverifiable,
        _ if track.lost && !track.refused => Verdict::Unverifiable,
        _ => best,
    };
    track.policy.iter().for_each(|policy| policy.verdicts().count(verdict));
}

impl Drop for Exchange {
    fn drop(&mut self) {
        match (self.stage, self.site.direction) {
            (Stage::Concluded, _) => {}
            (_, Direction::Ingress) => self.linger(),
            (_, Direction::Egress) => self.give_up(),
        }
    }
}
