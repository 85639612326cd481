//! A call at egress, until it is sent.

use std::future::ready;
use std::sync::Arc;

use http::{Request, Response, Version};
use policy_lang::Reason;
use scopeguard::{ScopeGuard, guard};

use super::checkpoint::Checkpoint;
use super::conditional::{Conditions, ask_for_checkable_reply};
use super::context::Origin;
use super::destination::ByName;
use super::held::{Held, Waiter};
use super::judged::{Judged, WayBack};
use super::orphans::Suspect;
use super::reading::{AtLimit, HttpMessage, Parsed, subjects};
use super::returning::{Responded, Returning};
use super::span::{RecordedReturn, Span};
use super::{discovery, recognition};
use crate::catalog::Catalog;
use crate::judge::{
    Admission, CallId, Callee, Checked, Concluded, Context, FailedReturn, Message, Served, State, enforce,
};
use crate::net::{Body, Failure, Onward, Peer, Pending, authority_of};
use crate::wire::seal::{self, Recipient};
use crate::wire::{RequestId, taken};

/// If it is dropped before it is concluded, the service has stopped waiting for it.
pub struct Calling(pub(super) ScopeGuard<Box<Call>, fn(Box<Call>)>);

pub(super) struct Call {
    pub checkpoint: Checkpoint,
    /// The request that it is made for, which owns its state. A call that belongs to none has an empty one.
    pub parent: Arc<Held>,
    pub id: CallId,
    /// What the state on its reply has to name. `None` if it was sent without state.
    pub sent_as: Option<RequestId>,
    pub way_back: WayBack,
    pub span: Option<Box<Span>>,
    pub conditions: Option<Box<Conditions>>,
    pub from_loopback: bool,
    pub suspect: Option<Suspect>,
}

pub fn call(
    mut checkpoint: Checkpoint,
    catalog: &Catalog,
    peer: &Peer,
    mut request: Request<Body>,
    onward: Arc<dyn Onward>,
) -> Pending {
    let context = checkpoint.monitor.context_at_egress(&mut request);
    let parent = if let Origin::Held(parent) = &context.origin { Some(parent) } else { None };
    checkpoint.trace_id = context.trace_id.or(parent.and_then(|parent| parent.trace_id));
    let is_proxied = peer.is_proxied || (peer.tunnel.is_some() && is_for_a_proxy(&request));
    let destinations = &checkpoint.monitor.settings.destinations;
    let by_name = destinations.by_name(&recognition::hosts(catalog, peer, &request), is_proxied);
    // A sidecar further on may recognise what this one does not, and has to know whether that is an orphan.
    let tells_callee = by_name == ByName::Settled(Callee::Meshed)
        && checkpoint.subject.rules.has_inner_apis
        && match context.origin {
            Origin::Lost => checkpoint.monitor.metrics.held_requests.get() > 0,
            _ => true,
        };
    let is_followed = match context.origin {
        Origin::Held(_) | Origin::Ambiguous(_) => true,
        Origin::Lost => checkpoint.discovers(),
        Origin::Outside | Origin::Ended => false,
    };
    if !is_followed && !checkpoint.is_of_interest() && !tells_callee {
        checkpoint.log_arrival(context.describe(), None);
        return pass(onward.send(request));
    }

    if checkpoint.monitor.recorder.is_on() {
        let while_serving = checkpoint.monitor.metrics.held_requests.get() > 0;
        if let Some(weak) = discovery::weak_context(&context, request.headers(), while_serving) {
            request.extensions_mut().insert(weak);
        }
        if let Some(handle_in) = context.handle_in.clone().filter(|_| checkpoint.discovers()) {
            request.extensions_mut().insert(handle_in);
        }
    }

    let (source, waiter) =
        (context.describe(), || Waiter::new(onward.clone().caller(), &checkpoint, request.headers()));
    let way_back =
        WayBack { handle: parent.filter(|_| context.threads).map(|it| it.handle), ..WayBack::default() };
    let begun = parent.and_then(|parent| Some((parent.clone(), parent.begin_call(&checkpoint, waiter())?)));
    let Some((parent, id)) = begun.or_else(|| {
        let alone = Held::new(Served::new(without_parent(&checkpoint, &context.origin)), &checkpoint);
        alone.begin_call(&checkpoint, waiter()).map(|id| (alone, id))
    }) else {
        return Box::pin(ready(Err(Failure::Client)));
    };
    let is_suspect = matches!(context.origin, Origin::Lost)
        && parent.read(|served| served.request.state.context != Context::Known);
    let suspect = is_suspect.then(|| Suspect::new(checkpoint.monitor.clone(), waiter()));
    let call = Call {
        suspect,
        checkpoint,
        parent,
        id,
        sent_as: None,
        way_back,
        span: None,
        conditions: None,
        from_loopback: true,
    };
    let calling = Calling(guard(Box::new(call), Call::give_up));

    let prepared = calling.0.parent.update(|served| {
        let refusal =
            served.request.refusal.clone().filter(|_| matches!(context.origin, Origin::Ambiguous(_)));
        let (checked, checkpoint) = (served.call(id)?, &calling.0.checkpoint);
        checked.refusal = refusal;
        checkpoint.log_arrival(source, Some(&checked.state));
        note_orphan(checkpoint, &mut checked.state, &context.origin);
        let mut admission = checkpoint.admission(&mut checked.state, catalog, peer, &request);
        let waits = admission.waits_for_body(&checked.state, &HttpMessage::call(&request, None));
        Some((admission, waits && checked.refusal.is_none()))
    });
    match prepared {
        None => Box::pin(ready(Err(Failure::Client))),
        Some((admission, false)) => calling.admit(request, admission, None, (by_name, onward)),
        Some((admission, true)) => {
            let reading = Box::pin(calling.read_and_admit(request, admission, (by_name, onward)));
            Box::pin(async { reading.await.await })
        }
    }
}

/// A client names the whole URL only to a forward proxy.
fn is_for_a_proxy(request: &Request<Body>) -> bool {
    request.version() != Version::HTTP_2 && request.uri().scheme().is_some()
}

/// The way of a call that no policy sees.
fn pass(upstream: Pending) -> Pending {
    Box::pin(async {
        let mut response = upstream.await?;
        taken::clear_response(response.headers_mut());
        Ok(response)
    })
}

/// What a call starts from when it is not known to be made for a held request.
fn without_parent(checkpoint: &Checkpoint, origin: &Origin) -> Checked {
    let mut checked = Checked::default();
    match origin {
        Origin::Lost
            if checkpoint.monitor.metrics.held_requests.get() > 0 && !checkpoint.is_of_interest() =>
        {
            checked.state.context = Context::Lost;
        }
        // The call could belong to any of them, so none of them can be vouched for.
        Origin::Ambiguous(candidates) => {
            for candidate in candidates {
                candidate.update(|served| {
                    let state = &mut served.request.state;
                    enforce(state.violate_all(Reason::AmbiguousContext), state, checkpoint);
                    state.leave_gap_in_recording();
                    if checked.state.executions.is_empty() {
                        checked.state =
                            State { recording: None, ..state.for_call(|it| it.progress.for_call()) };
                    }
                    if checked.refusal.is_none() && served.is_refused(checkpoint) {
                        checked.refusal.clone_from(&served.request.state.blame);
                    }
                });
            }
        }
        _ => {}
    }
    checked
}

fn note_orphan(checkpoint: &Checkpoint, state: &mut State, origin: &Origin) {
    let has_context = state.context == Context::Known
        && matches!(origin, Origin::Held(_) | Origin::Outside | Origin::Ambiguous(_));
    // Under `over all`, a library's own polling looks like an orphan. With nothing held, it cannot be one that matters.
    let is_background = checkpoint.subject.found.is_none()
        && matches!(origin, Origin::Lost)
        && checkpoint.monitor.metrics.held_requests.get() == 0;
    if has_context || is_background || checkpoint.subject.policies_without_execution(state).next().is_none() {
        return;
    }
    checkpoint.count_orphan(state);
    if state.context != Context::Known {
        state.context = Context::LostWithOrphan;
    } else if matches!(origin, Origin::Lost) {
        let policies =
            checkpoint.subject.policies_without_execution(state).map(|view| Some(view.policy.name_hash()));
        checkpoint.monitor.orphans.note(policies);
    }
}

type Way = (ByName, Arc<dyn Onward>);

impl Calling {
    async fn read_and_admit(self, mut request: Request<Body>, mut admission: Admission, way: Way) -> Pending {
        let checkpoint = &self.0.checkpoint;
        let at_limit = AtLimit::when(admission.may_refuse(checkpoint));
        match checkpoint.read_request(&mut request, subjects(admission.views()), at_limit).await {
            Ok(body) => {
                let message = HttpMessage::call(&request, body.as_ref());
                self.0.parent.update(|served| {
                    Some(admission.waits_for_body(&served.call(self.0.id)?.state, &message))
                });
                self.admit(request, admission, body.as_ref(), way)
            }
            Err(failure) => {
                Box::pin(ready(self.fail(&failure).and_then(|judged| judged.deliver_failure(failure))))
            }
        }
    }

    /// Steps the call, and sends it unless it is refused.
    fn admit(
        mut self,
        mut request: Request<Body>,
        admission: Admission,
        body: Option<&Parsed>,
        way: Way,
    ) -> Pending {
        let Call { checkpoint, parent, id, span, conditions, .. } = &mut **self.0;
        let mut uploads = Vec::new();
        let is_refused = parent.update(|served| {
            let beside =
                if served.request.state.recording.is_some() { served.beside(*id) } else { Vec::new() };
            served.check_call(*id, |checked| {
                *span = checkpoint.check_call(checked, admission, (&mut request, body), beside);
                *conditions = ask_for_checkable_reply(checked, &mut request);
                uploads = std::mem::take(&mut checked.uploads);
                checked.refusal.is_some()
            })
        });
        if is_refused != Some(false) {
            let status = checkpoint.status_of(&Failure::Blocked);
            let judged = self.conclude(&FailedReturn(status));
            return Box::pin(ready(judged.map(|judged| judged.deliver(Response::default()))));
        }
        if !uploads.is_empty() {
            checkpoint.gate_request(uploads, (parent.clone(), Some(*id)), &mut request);
        }
        match way {
            (ByName::Settled(callee), onward) => self.send(request, callee, onward),
            (ByName::Unless(callee), onward) => Box::pin(async move {
                match onward.clone().locate(authority_of(&request)).await {
                    Ok(address) => {
                        let monitor = &self.0.checkpoint.monitor;
                        let known = monitor
                            .settings
                            .destinations
                            .by_address(address, &monitor.catalog.load().local.inside);
                        self.send(request, known.unwrap_or(callee), onward).await
                    }
                    Err(failure) => self.fail(&failure)?.deliver_failure(failure),
                }
            }),
        }
    }

    fn send(mut self, mut request: Request<Body>, callee: Callee, onward: Arc<dyn Onward>) -> Pending {
        let Call { checkpoint, parent, id, sent_as, .. } = &mut **self.0;
        let is_open = parent.update(|served| {
            let state = served.send_call(*id, callee)?;
            // Even with no execution, the callee's sidecar has to know that the call has been dealt with.
            let has_news = !state.is_empty() || !state.strays.is_empty() || callee == Callee::Meshed;
            let facts = checkpoint.subject.rules.api(checkpoint.subject.found);
            if callee != Callee::Outside
                && (has_news || (facts.orphans.is_some() && checkpoint.subject.found.is_some()))
            {
                let request_id = *sent_as.insert(RequestId::random());
                (state.counted, state.has_sequel) = (Some(facts.name), true);
                seal::seal(
                    state,
                    (Recipient::Callee, request_id),
                    &checkpoint.monitor.keys.load(),
                    request.headers_mut(),
                );
            }
            Some(())
        });
        if is_open.is_none() {
            return Box::pin(ready(Err(Failure::Client)));
        }
        let upstream = onward.clone().send(request);
        Box::pin(async move {
            let slowly = {
                let result = upstream.await;
                self.0.from_loopback = onward.destination().is_none_or(|to| to.ip().is_loopback());
                drop(onward);
                match result {
                    Err(failure) => return self.fail(&failure)?.deliver_failure(failure),
                    Ok(response) => match self.receive(response) {
                        Responded::Now(response) => return Ok(response),
                        Responded::Later(slowly) => slowly,
                    },
                }
            };
            slowly.await
        })
    }
}

impl Call {
    /// `concluded` is `None` if the call had been given up, after which its reply is never delivered.
    pub fn finish(
        mut self,
        concluded: Option<Concluded>,
        message: &dyn Message,
    ) -> Result<(Judged, Option<RecordedReturn>), Failure> {
        let Some(mut concluded) = concluded else {
            let gone = FailedReturn(self.checkpoint.status_of(&Failure::Client));
            if let Some(span) = self.span {
                span.leave(&mut State::default(), Some(&gone));
            }
            return Err(Failure::Client);
        };
        if let Some(suspect) = self.suspect.take() {
            suspect.clear();
        }
        let recorded = self.span.and_then(|span| span.leave(&mut concluded.state, Some(message)));
        self.checkpoint.hear_of_orphans(&concluded.state, &self.parent);
        Ok((Judged::new(self.checkpoint, concluded, self.way_back), recorded))
    }

    #[cold]
    fn give_up(mut self: Box<Self>) {
        drop(self.suspect.take());
        let concluded = self.parent.update(|served| served.give_up_call(self.id, &self.checkpoint));
        let status = self.checkpoint.status_of(&Failure::Client);
        let _ = self.finish(concluded, &FailedReturn(status));
    }
}

impl Checkpoint {
    /// A call without context has turned out to lead to an orphan further on. If the context was lost here, and
    /// not further up, the executions that are held here may have been meant.
    pub(super) fn hear_of_orphans(&self, returned: &State, parent: &Held) {
        if returned.context == Context::LostWithOrphan && !self.monitor.registry.has(parent.handle) {
            self.monitor.orphans.note([None]);
        }
    }
}
