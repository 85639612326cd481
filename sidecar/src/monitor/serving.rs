//! A request that the service is working on, until the head of its response leaves.

use std::future::{pending, poll_fn};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll};
use std::time::Duration;

use http::{HeaderMap, HeaderValue, Request, Response, response};
use parking_lot::Mutex;
use scopeguard::{ScopeGuard, guard};
use tokio::runtime::{Handle, RuntimeFlavor};
use tokio::time::{Instant, sleep, timeout};

use super::checkpoint::{Checkpoint, Protocol};
use super::conditional::Conditions;
use super::held::Held;
use super::judged::{Judged, WayBack};
use super::messages::{self, Owner};
use super::reading::{AtLimit, HttpMessage, Parsed};
use super::registry::Registration;
use super::returning::{Responded, Returning};
use super::span::Span;
use super::{grpc, sequel, staying, streaming};
use crate::judge::{Checked, Ending, Execution, FailedReturn, Message, Outlook, Served};
use crate::metrics::Occupied;
use crate::net::{Body, Caller, Failure, Onward, Pending};
use crate::wire::carrier::{self, Carrier};
use crate::wire::seal::Recipient;
use crate::wire::taken::FromResponse;

/// Turns of the runtime in which egress gets from a connection that waits to be accepted to its first request.
const TURNS_TO_READ_A_CALL: usize = 8;
/// How long egress gets to connect for such a call.
const DIAL_WAIT: Duration = Duration::from_millis(100);

/// What is known of the client of a request.
#[derive(Default)]
pub struct Requester {
    pub way_back: WayBack,
    /// It is an egress that takes a second state from the response's trailers.
    pub takes_sequel: bool,
    /// The service gets a `HEAD`.
    pub asks_for_head: bool,
    /// The `x-request-id` that the handle stands in for.
    pub request_id: Option<Box<HeaderValue>>,
    pub conditions: Option<Box<Conditions>>,
}

/// If it is dropped before it is concluded, its client has hung up.
pub struct Serving(ScopeGuard<Box<Inner>, fn(Box<Inner>)>);

struct Inner {
    checkpoint: Checkpoint,
    held: Arc<Held>,
    requester: Requester,
    client: Weak<dyn Caller>,
    span: Option<Box<Span>>,
    /// The service's response, until it has come. It is kept here so that it outlives a client that hangs up.
    /// The lock is never taken: it only makes the type `Sync`.
    upstream: Mutex<Option<Pending>>,
    from_loopback: bool,
    _registration: Option<Registration>,
    _counted: Occupied,
}

impl Serving {
    pub fn start(
        checkpoint: Checkpoint,
        (held, registration): (Arc<Held>, Option<Registration>),
        requester: Requester,
        span: Option<Box<Span>>,
        (request, onward): (Request<Body>, Arc<dyn Onward>),
    ) -> Pending {
        let inner = Box::new(Inner {
            _counted: Occupied::new(&checkpoint.monitor.metrics.held_requests),
            _registration: registration,
            checkpoint,
            held,
            requester,
            span,
            client: onward.clone().caller(),
            upstream: Mutex::new(Some(onward.clone().send(request))),
            from_loopback: true,
        });
        let mut serving = Serving(guard(inner, Inner::linger));
        // There may be many of these futures, so what only slow responses need is boxed.
        Box::pin(async move {
            let slowly = {
                let upstream = serving.0.upstream.get_mut();
                let result =
                    poll_fn(|cx| upstream.as_mut().map_or(Poll::Pending, |it| it.as_mut().poll(cx))).await;
                *upstream = None;
                serving.0.from_loopback = onward.destination().is_none_or(|to| to.ip().is_loopback());
                drop(onward);
                match result {
                    Err(failure) => return serving.fail(&failure)?.deliver_failure(failure),
                    Ok(response) => match serving.respond(response) {
                        Responded::Now(response) => return Ok(response),
                        Responded::Later(slowly) => slowly,
                    },
                }
            };
            slowly.await
        })
    }

    fn respond(mut self, response: Response<Body>) -> Responded {
        let (mut head, mut body) = response.into_parts();
        let Inner { checkpoint, requester, span, .. } = &mut **self.0;
        if checkpoint.monitor.settings.carriers.contains(&Carrier::XRequestId) {
            carrier::restore_request_id(&mut head.headers, requester.request_id.as_deref());
        }
        let is_grpc = checkpoint.is_grpc_reply(&head.headers);
        if let Some(span) = span {
            span.watch_reply(&head.headers, &mut body, is_grpc);
        }
        if is_grpc {
            return grpc::reply(self, head, body);
        }
        self.take_state(&mut head.headers, true);
        messages::gate_reply(&self, &HttpMessage::ret(&head, None), &mut body);
        let Some(parsed) = self.0.checkpoint.parse_arrived((&head.headers, &mut body), self.body_readers())
        else {
            return Responded::Later(Box::pin(self.respond_before_the_end(head, body)));
        };
        if staying::may_go_on(&head, self.0.requester.asks_for_head)
            && self.may_call_after(&HttpMessage::ret(&head, Some(&parsed)))
        {
            self.0.requester.takes_sequel = false;
            return Responded::Now(staying::begin(self, head, parsed));
        }
        if self.could_be_mended(&HttpMessage::ret(&head, Some(&parsed))) {
            return Responded::Later(Box::pin(async move {
                self.let_calls_arrive().await;
                Ok(self.deliver(head, body, Some(&parsed)))
            }));
        }
        Responded::Now(self.deliver(head, body, Some(&parsed)))
    }

    /// The body is still coming, so the service may yet make calls.
    async fn respond_before_the_end(
        self,
        head: response::Parts,
        mut body: Body,
    ) -> Result<Response<Body>, Failure> {
        let read = self.read_as_needed(&head, &mut body).await;
        let parsed = match read {
            Ok(parsed) => parsed,
            Err(failure) => return self.fail(&failure)?.deliver_failure(failure),
        };
        let (message, has_ended) = (HttpMessage::ret(&head, parsed.as_ref()), body.has_ended());
        if has_ended && self.could_be_mended(&message) {
            self.let_calls_arrive().await;
        }
        let can_change = self.0.checkpoint.monitor.settings.has_egress
            || self.0.held.read(|served| served.request.has_messages());
        if has_ended || !can_change || matches!(self.outlook(&message), Outlook::Mendable | Outlook::Refused)
        {
            return Ok(self.deliver(head, body, parsed.as_ref()));
        }
        Ok(streaming::begin(self, head, body, parsed))
    }

    /// Reads as much of the body as has to come before the head may leave. Gives its fields if that is all of it.
    async fn read_as_needed(
        &self,
        head: &response::Parts,
        body: &mut Body,
    ) -> Result<Option<Parsed>, Failure> {
        let Inner { checkpoint, held, requester, .. } = &**self.0;
        let (monitor, message) = (&checkpoint.monitor, HttpMessage::ret(head, None));
        match self.outlook(&message) {
            Outlook::Mendable if monitor.settings.has_egress => {
                let mended =
                    poll_fn(|cx| match held.watch(cx, |served| served.outlook(&message, checkpoint)) {
                        Outlook::Mendable => Poll::Pending,
                        _ => Poll::Ready(()),
                    });
                monitor.capturer.read_ahead(body, timeout(monitor.settings.grace, mended)).await?;
            }
            Outlook::Fits | Outlook::MendableUnblocked
                if self.sends_state() && monitor.settings.has_egress =>
            {
                // If the body breaks off, the client should see just that.
                let _ = monitor.capturer.read_ahead(body, sleep(sequel::patience_for(&head.headers))).await;
            }
            _ => {}
        }
        if body.has_ended() || requester.conditions.is_some() || self.outlook(&message) == Outlook::NeedsBody
        {
            let at_limit = AtLimit::when(held.read(|served| served.request.may_refuse(checkpoint)));
            return checkpoint.read_response((&head.headers, body), self.body_readers(), at_limit).await;
        }
        Ok(None)
    }

    /// Whether `head` may leave, and a policy could still be about calls after it.
    fn may_call_after(&self, head: &dyn Message) -> bool {
        let is_checked =
            |served: &Served| served.request.state.executions.iter().any(Execution::allows_inner_calls);
        self.0.checkpoint.monitor.settings.has_egress
            && self.0.held.read(is_checked)
            && matches!(self.outlook(head), Outlook::Fits | Outlook::MendableUnblocked)
    }

    fn outlook(&self, message: &dyn Message) -> Outlook {
        self.0.held.catch_up(&self.0.checkpoint, |served| served.outlook(message, &self.0.checkpoint))
    }

    fn deliver(mut self, head: response::Parts, body: Body, parsed: Option<&Parsed>) -> Response<Body> {
        let conditions = self.0.requester.conditions.take();
        let judged = self.judge(&HttpMessage::ret(&head, parsed));
        let mut response = judged.deliver(Response::from_parts(head, body));
        if let Some(conditions) = conditions {
            conditions.apply(&mut response);
        }
        response
    }

    pub fn judge(self, message: &dyn Message) -> Judged {
        ScopeGuard::into_inner(self.0).answer(message, Ending::Awaited)
    }

    fn sends_state(&self) -> bool {
        self.0.requester.way_back.state_to.is_some()
            && self.0.held.read(|served| served.request.has_inherited())
    }

    /// Puts the state in the head of a response that goes on. Tells whether a sequel has to follow in its trailers.
    pub fn send_state_ahead(&self, head: &mut response::Parts, parsed: Option<&Parsed>) -> bool {
        let Inner { checkpoint, held, requester, .. } = &**self.0;
        let Some((recipient, _)) = requester.way_back.state_to.filter(|_| self.sends_state()) else {
            requester.way_back.add_marks(&mut head.headers);
            return false;
        };
        let message = HttpMessage::ret(head, parsed);
        let mut state = held.read(|served| served.state_at_head(&message, requester.takes_sequel));
        if let Some(span) = &self.0.span {
            state.recording = span.outer_place();
        }
        crate::wire::size::fit_quietly(&mut state, recipient, checkpoint.monitor.settings.max_state);
        requester.way_back.add_to(&mut head.headers, &state, checkpoint);
        if requester.takes_sequel && checkpoint.protocol == Protocol::Http1 {
            sequel::make_room_for_trailers(head);
        }
        requester.takes_sequel
    }

    /// The response has broken off after its head has left.
    #[cold]
    pub fn break_off(self, message: &dyn Message) {
        if !self.has_client_left() {
            self.0.held.update(|served| served.lose_service());
            self.judge(message);
        }
    }

    fn has_client_left(&self) -> bool {
        self.0.client.upgrade().is_none_or(|client| client.has_hung_up())
    }
}

impl Returning for Serving {
    fn checkpoint(&self) -> &Checkpoint {
        &self.0.checkpoint
    }

    fn owner(&self) -> Owner {
        (self.0.held.clone(), None)
    }

    fn with_request<T>(&self, work: impl FnOnce(&mut Checked) -> T) -> Option<T> {
        Some(self.0.held.update(|served| work(&mut served.request)))
    }

    /// Only a service that threads state has any to give back.
    fn take_state(&mut self, headers: &mut HeaderMap, _: bool) {
        let (Inner { checkpoint, held, from_loopback, .. }, mut taken) = (&**self.0, FromResponse::default());
        taken.take(headers);
        if let Some(was_blocked) = taken.rejected {
            held.update(|served| served.request.was_rejected(was_blocked, checkpoint));
        }
        match checkpoint.monitor.open_returned(&taken.sealed, held.handle, *from_loopback) {
            Ok(Some(opened)) if opened.recipient == Recipient::ThreadingService => {
                held.update(|served| served.absorb_threaded(opened.state));
            }
            Ok(_) => {}
            Err(cause) => held.update(|served| served.request.got_bad_state(&cause.to_string(), checkpoint)),
        }
    }

    fn is_refused(&self, cx: &Context<'_>) -> bool {
        self.0.held.watch(cx, |served| served.is_refused(&self.0.checkpoint))
    }

    fn could_be_mended(&self, message: &dyn Message) -> bool {
        self.0.checkpoint.monitor.settings.has_egress
            && self.0.held.read(|served| served.request.allows_inner_calls())
            && matches!(self.outlook(message), Outlook::Mendable | Outlook::MendableUnblocked)
    }

    /// A service that begins a call and answers at once uses two connections, and the answer may be read first.
    async fn let_calls_arrive(&self) {
        let (dialling, deadline) =
            (&self.0.checkpoint.monitor.metrics.egress_dialling, Instant::now() + DIAL_WAIT);
        let Ok(runtime) = Handle::try_current() else { return };
        // Another worker does not go by this one's turns.
        let mut waits = runtime.runtime_flavor() == RuntimeFlavor::MultiThread;
        loop {
            if waits {
                sleep(Duration::from_millis(1)).await;
            }
            let was_dialling = dialling.get() > 0;
            for _ in 0..TURNS_TO_READ_A_CALL {
                tokio::task::yield_now().await;
            }
            waits = (was_dialling || dialling.get() > 0) && Instant::now() < deadline;
            if !waits {
                return;
            }
        }
    }

    fn conclude(self, message: &dyn Message) -> Result<Judged, Failure> {
        Ok(self.judge(message))
    }

    #[cold]
    fn fail(self, failure: &Failure) -> Result<Judged, Failure> {
        let follows_client = matches!(failure, Failure::Cut(_)) && self.has_client_left();
        if follows_client || self.is_abandoned(failure) {
            return Err(Failure::Client);
        }
        if failure.is_refused_stream() {
            // The client will send it again, and so far nothing has happened.
            drop(ScopeGuard::into_inner(self.0));
            return Err(failure.clone());
        }
        if failure.may_have_arrived() {
            self.0.held.update(|served| served.lose_service());
        }
        let status = self.0.checkpoint.status_of(failure);
        Ok(self.judge(&FailedReturn(status)))
    }
}

impl Inner {
    fn answer(self: Box<Self>, message: &dyn Message, ending: Ending) -> Judged {
        let checkpoint = &self.checkpoint;
        let mut concluded =
            self.held.catch_up(checkpoint, |served| served.answer(message, ending, checkpoint));
        if let Some(span) = self.span {
            span.leave(&mut concluded.state, (ending == Ending::Awaited).then_some(message));
        }
        Judged::new(self.checkpoint, concluded, self.requester.way_back)
    }

    /// The client has hung up. The service may carry on, so its calls are checked for a while yet.
    #[cold]
    fn linger(mut self: Box<Self>) {
        let Ok(runtime) = Handle::try_current() else { return };
        // HTTP/2 can cancel one request, and the service should hear of it. Its answer then never comes.
        let upstream = self.upstream.get_mut().take().filter(|_| self.checkpoint.protocol == Protocol::Http1);
        // A request that is held only to be recorded is not worth a place that an execution could have.
        let is_checked = self.held.read(|served| !served.request.state.executions.is_empty());
        let settings = &self.checkpoint.monitor.settings;
        let grace = if is_checked && settings.has_egress { settings.grace } else { Duration::ZERO };
        runtime.spawn(async move {
            let has_finished = async {
                let response = if let Some(upstream) = upstream { upstream.await.ok() } else { None };
                if response.is_none_or(|mut response| response.body_mut().arrived().is_none()) {
                    pending().await
                }
            };
            let _ = timeout(grace, has_finished).await;
            self.held.update(|served| served.request.state.leave_gap_in_recording());
            let status = self.checkpoint.status_of(&Failure::Client);
            self.requester.way_back = WayBack::default();
            self.answer(&FailedReturn(status), Ending::CallerGone);
        });
    }
}
