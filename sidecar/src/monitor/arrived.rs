//! A request at ingress, until it is handed to the service.

use std::future::ready;
use std::sync::Arc;

use http::{Method, Request, Response, Version};
use policy_lang::Reason;

use super::checkpoint::Checkpoint;
use super::conditional::ask_for_checkable_reply;
use super::context::Received;
use super::held::Held;
use super::judged::{Judged, WayBack};
use super::reading::{AtLimit, HttpMessage, Parsed, subjects};
use super::serving::{Requester, Serving};
use super::span::Span;
use crate::catalog::Catalog;
use crate::judge::{Admission, Cause, Checked, Context, Ending, FailedReturn, Served, Violation};
use crate::metrics::{Limit, action};
use crate::net::{Body, Failure, Onward, Peer, Pending};
use crate::wire::seal::{self, Opened, Recipient};
use crate::wire::trace_id::{self, Ids};
use crate::wire::{carrier, taken};

/// On the response to a request whose state `--edge` has not read.
const IGNORED: &str = "ignored";
/// The state in two headers, and the handle in three.
const ADDED_LINES: usize = 5;

struct Arrived {
    checkpoint: Checkpoint,
    checked: Checked,
    requester: Requester,
    ids: Ids,
}

pub fn serve(
    mut checkpoint: Checkpoint,
    catalog: &Catalog,
    peer: &Peer,
    mut request: Request<Body>,
    onward: Arc<dyn Onward>,
) -> Pending {
    let (received, ids) = checkpoint.monitor.context_at_ingress(request.headers_mut(), peer);
    checkpoint.trace_id = trace_id::first_trace(&ids);
    let state = if let Received::State(opened) = &received { Some(&opened.state) } else { None };
    checkpoint.log_arrival(received.describe(), state);
    let rejected = matches!(received, Received::Ignored).then_some(IGNORED);
    let way_back = WayBack { rejected, ..WayBack::default() };
    if matches!(received, Received::Nothing | Received::Ignored)
        && !checkpoint.is_of_interest()
        && !checkpoint.discovers()
    {
        return pass(&checkpoint, request, ids, way_back, onward);
    }

    let requester = Requester { way_back, ..Requester::default() };
    let mut arrived = Arrived { checkpoint, checked: Checked::default(), requester, ids };
    let came_without_state = matches!(received, Received::Nothing);
    arrived.take_up(received, request.version());
    let state = &mut arrived.checked.state;
    let mut admission = arrived.checkpoint.admission(state, catalog, peer, &request);
    arrived.note_orphan(&admission, came_without_state);

    let state = &arrived.checked.state;
    if arrived.checked.refusal.is_some()
        || !admission.waits_for_body(state, &HttpMessage::call(&request, None))
    {
        return arrived.admit(request, admission, None, onward);
    }
    #[expect(clippy::async_yields_async, reason = "this future is freed before that one is awaited")]
    let reading = Box::pin(async move {
        let checkpoint = &arrived.checkpoint;
        let at_limit = AtLimit::when(admission.may_refuse(checkpoint));
        match checkpoint.read_request(&mut request, subjects(admission.views()), at_limit).await {
            Ok(body) => {
                admission.waits_for_body(&arrived.checked.state, &HttpMessage::call(&request, body.as_ref()));
                arrived.admit(request, admission, body.as_ref(), onward)
            }
            Err(failure) => Box::pin(ready(arrived.turn_away(None, &failure).deliver_failure(failure))),
        }
    });
    Box::pin(async { reading.await.await })
}

impl Arrived {
    fn take_up(&mut self, received: Received, version: Version) {
        match received {
            Received::Nothing | Received::Ignored => {}
            Received::State(Opened { recipient, request, mut state, .. }) => {
                let subject = &self.checkpoint.subject;
                let is_same_api = state.counted == Some(subject.rules.api(subject.found).name);
                let is_from_egress = recipient == Recipient::Callee;
                let back = if is_from_egress && is_same_api {
                    Recipient::Egress
                } else {
                    Recipient::ThreadingService
                };
                self.requester.way_back.state_to =
                    (is_from_egress || !state.is_empty()).then_some((back, request));
                // HTTP/1.0 has no trailers.
                self.requester.takes_sequel =
                    std::mem::take(&mut state.has_sequel) && version != Version::HTTP_10;
                self.checked.state = state;
            }
            Received::Bad(cause) => {
                let violation = Violation::outside(None, Reason::BadState);
                self.checked.report(
                    vec![Violation { cause: Some(cause.to_string()), ..violation }],
                    &self.checkpoint,
                );
                self.requester.way_back.rejected = Some(action(self.checked.refusal.is_some()));
            }
        }
    }

    fn note_orphan(&mut self, admission: &Admission, came_without_state: bool) {
        let (checkpoint, state) = (&self.checkpoint, &mut self.checked.state);
        // Undeclared requests at ingress are probes and the like.
        if checkpoint.subject.found.is_none() {
            return;
        }
        if state.context != Context::Known {
            if !admission.was_counted && checkpoint.subject.policies_without_execution(state).next().is_some()
            {
                state.context = Context::LostWithOrphan;
                checkpoint.count_orphan(state);
            }
        } else if came_without_state && !checkpoint.monitor.settings.edge {
            // Clients from outside the mesh have no context to lose, and may call whatever starts an execution.
            if !checkpoint
                .subject
                .policies_without_execution(state)
                .any(|view| view.get().can_start_at(view.label))
            {
                checkpoint.count_orphan(state);
            }
        }
    }

    /// Steps the call, and hands the request to the service unless it is refused.
    fn admit(
        mut self,
        mut request: Request<Body>,
        admission: Admission,
        body: Option<&Parsed>,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        let (checkpoint, monitor) = (&self.checkpoint, &self.checkpoint.monitor);
        let will_hold = !self.checked.state.executions.is_empty() || admission.starts_execution();
        let is_full = will_hold && monitor.metrics.held_requests.get() >= monitor.settings.max_held as i64;
        if is_full && (self.checked.may_refuse(checkpoint) || admission.may_refuse(checkpoint)) {
            monitor.metrics.refused(Limit::HeldRequests);
            let failure = Failure::Overloaded("--max-held");
            return Box::pin(ready(self.turn_away(None, &failure).deliver_failure(failure)));
        }
        let span = checkpoint.check_call(&mut self.checked, admission, (&mut request, body), Vec::new());
        if self.checked.refusal.is_some() {
            let judged = self.turn_away(span, &Failure::Blocked);
            return Box::pin(ready(Ok(judged.deliver(Response::default()))));
        }
        if self.checked.state.is_empty() {
            return pass(checkpoint, request, self.ids, self.requester.way_back, onward);
        }
        if is_full {
            for execution in &mut self.checked.state.executions {
                execution.progress.give_up(Cause::Limit);
            }
        }
        self.hand_to_service(request, span, onward)
    }

    fn hand_to_service(
        self,
        mut request: Request<Body>,
        span: Option<Box<Span>>,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        let Arrived { checkpoint, mut checked, mut requester, ids } = self;
        let monitor = &checkpoint.monitor;
        requester.conditions = ask_for_checkable_reply(&checked, &mut request);
        let uploads = std::mem::take(&mut checked.uploads);
        requester.asks_for_head = request.method() == Method::HEAD;
        let held = Held::new(Served::new(checked), &checkpoint);
        if !uploads.is_empty() {
            checkpoint.gate_request(uploads, (held.clone(), None), &mut request);
        }
        let headers = request.headers_mut();
        if monitor.settings.service_headers.state {
            // h2 leaves no room in the map, which would otherwise grow for nearly every line.
            let _ = headers.try_reserve(ADDED_LINES);
            let recipient = (Recipient::Service, held.handle);
            held.read(|served| seal::seal(&served.request.state, recipient, &monitor.keys.load(), headers));
        }
        let registration = monitor.settings.has_egress.then(|| {
            requester.request_id = monitor.settings.put_handle(headers, held.handle);
            monitor.registry.add(&held, ids, requester.request_id.clone())
        });
        Serving::start(checkpoint, (held, registration), requester, span, (request, onward))
    }

    /// Ends a request that the service never sees. That counts as a failed return.
    #[cold]
    fn turn_away(self, span: Option<Box<Span>>, failure: &Failure) -> Judged {
        let message = FailedReturn(self.checkpoint.status_of(failure));
        let mut concluded = Served::new(self.checked).answer(&message, Ending::Awaited, &self.checkpoint);
        if let Some(span) = span {
            span.leave(&mut concluded.state, Some(&message));
        }
        Judged::new(self.checkpoint, concluded, self.requester.way_back)
    }
}

/// The way of a request that is inside no execution.
fn pass(
    checkpoint: &Checkpoint,
    mut request: Request<Body>,
    ids: Ids,
    way_back: WayBack,
    onward: Arc<dyn Onward>,
) -> Pending {
    let (monitor, rules) = (&checkpoint.monitor, &checkpoint.subject.rules);
    // Its calls have to be told from orphans, and from the calls of other requests with the same trace id.
    let can_be_mistaken = rules.has_inner_apis
        || monitor.recorder.is_on()
        || (!ids.is_empty() && !rules.program.policies().is_empty());
    let (mut request_id, mut registration) = (None, None);
    if monitor.settings.has_egress && can_be_mistaken {
        let handle = monitor.registry.outside_handle();
        request_id = monitor.settings.put_handle(request.headers_mut(), handle);
        registration = monitor.registry.add_outside(handle, ids, request_id.clone());
    }
    let stands_in = monitor.settings.carriers.contains(&carrier::Carrier::XRequestId);
    let upstream = onward.send(request);
    Box::pin(async move {
        let mut response = upstream.await?;
        taken::clear_response(response.headers_mut());
        way_back.add_marks(response.headers_mut());
        if stands_in {
            carrier::restore_request_id(response.headers_mut(), request_id.as_deref());
        }
        Ok(match registration {
            Some(registration) => response.map(|body| body.keeping(registration)),
            None => response,
        })
    })
}
