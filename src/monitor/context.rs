//! Finds the state that a request is inside: in its headers at ingress, and by its handle at egress.

use std::sync::Arc;
use std::time::SystemTime;

use http::HeaderMap;
use policy_lang::Reason;

use super::Monitor;
use super::exchange::Exchange;
use super::held::{Held, Match};
use super::violation::Violation;
use crate::net::Direction;
use crate::wire::carrier;
use crate::wire::seal::{self, BadState, Heading, Opened};
use crate::wire::state::{RequestId, State};
use crate::wire::taken::{FromRequest, Sealed};
use crate::wire::trace_id::{self, Ids, REQUEST_ID};

pub struct Context {
    origin: Origin,
    pub ids: Ids,
}

enum Origin {
    Outside,
    Sent(Opened),
    Bad(BadState),
    /// `threads` says that the service copies each response's headers to its next call.
    Held {
        parent: Arc<Held>,
        threads: bool,
    },
    Ambiguous(Vec<Arc<Held>>),
}

impl Context {
    pub fn is_outside(&self) -> bool {
        matches!(self.origin, Origin::Outside)
    }
}

fn ids_of(headers: &HeaderMap, taken: &FromRequest) -> Ids {
    if taken.has_id { trace_id::ids(headers) } else { Ids::new() }
}

impl Monitor {
    pub(super) fn open(&self, sealed: &Sealed, from_loopback: bool) -> Result<Opened, BadState> {
        seal::open(sealed, from_loopback, &self.catalog.load(), &self.keys.load())
    }

    /// Also removes all that only a sidecar may put in a request.
    pub(super) fn context_at_ingress(&self, headers: &mut HeaderMap, from_loopback: bool) -> Context {
        let mut taken = FromRequest::default();
        taken.take(headers);
        let origin = if taken.sealed.has_state() && !self.settings.edge {
            (self.open(&taken.sealed, from_loopback))
                .and_then(|opened| opened.on_request(SystemTime::now()))
                .map_or_else(Origin::Bad, Origin::Sent)
        } else {
            Origin::Outside
        };
        Context { origin, ids: ids_of(headers, &taken) }
    }

    /// Also gives the request the headers that it would have had without a sidecar.
    pub(super) fn context_at_egress(&self, headers: &mut HeaderMap) -> Context {
        let mut taken = FromRequest::default();
        taken.take(headers);
        let threads = taken.sealed.has_state() && taken.has_ctx;
        let threaded = taken.sealed.has_state().then(|| self.open(&taken.sealed, true).ok()).flatten();
        taken.carried.add(threaded.as_ref().map(|opened| opened.request));
        let carried = &taken.carried;
        let parent = self.registry.by_handle(&carried.handles);
        if let Some(parent) = &parent {
            if carried.in_request_id {
                headers.extend(parent.request_id.clone().map(|id| (REQUEST_ID, *id)));
            }
            if let Some(opened) = threaded
                .filter(|opened| (opened.heading, opened.request) == (Heading::BackToService, parent.handle))
            {
                let mut frame = parent.frame.lock();
                frame.used_egress = true;
                frame.absorb_threaded(opened.state);
            }
        }
        let ids = ids_of(headers, &taken);
        let origin = match parent {
            Some(parent) => Origin::Held { parent, threads },
            // Its request has ended. A trace id could only lead to another one.
            None if !carried.handles.is_empty() => Origin::Outside,
            None => match self.registry.by_id(&ids) {
                Match::Outside => Origin::Outside,
                Match::One(parent) => Origin::Held { parent, threads },
                Match::Several(candidates) => Origin::Ambiguous(candidates),
            },
        };
        Context { origin, ids }
    }
}

impl Exchange {
    /// Takes up the state of `context`, and leaves its ids.
    pub fn enter(&mut self, context: Context, hosts: &[&str]) -> Ids {
        self.site.trace_id = trace_id::first_trace(&context.ids);
        let is_in_mesh =
            |host: &&str| self.site.monitor.settings.mesh.iter().any(|pattern| pattern.matches(host));
        self.expects_state = self.site.direction == Direction::Egress && hosts.iter().any(is_in_mesh);
        match context.origin {
            Origin::Outside => {}
            Origin::Sent(opened) => self.enter_sent(opened),
            Origin::Bad(cause) => {
                self.has_rejected_state = true;
                self.refusal = self.site.rule(&mut self.state, vec![Violation::without_policy(cause)]);
            }
            Origin::Held { parent, threads } => {
                self.site.trace_id = self.site.trace_id.or(parent.trace_id);
                self.hand_back = threads.then_some(parent.handle);
                (self.state, self.parent) = parent.begin_child();
            }
            Origin::Ambiguous(candidates) => self.enter_ambiguous(&candidates),
        }
        self.inherited = self.state.tracks.len();
        context.ids
    }

    fn enter_sent(&mut self, Opened { heading, request, state, .. }: Opened) {
        self.state = state;
        let is_same_api = self.state.counted == Some(self.site.rules.api(self.site.found).name);
        let back = if heading == Heading::ToCallee && is_same_api {
            Heading::BackToEgress
        } else {
            Heading::BackToService
        };
        self.reply_to = (!self.state.is_empty() || heading == Heading::ToCallee).then_some((back, request));
    }

    /// The call could belong to any of them, so none of them can be vouched for.
    #[cold]
    fn enter_ambiguous(&mut self, candidates: &[Arc<Held>]) {
        for candidate in candidates {
            let state = &mut candidate.frame.lock().state;
            let violations = Violation::of_all(state, Reason::AmbiguousContext, None);
            self.site.rule(state, violations);
            state.tape.iter_mut().for_each(|tape| tape.lost = true);
            self.refusal = self.refusal.take().or_else(|| state.blame.clone());
            if self.state.tracks.is_empty() {
                self.state = State { tape: None, ..state.for_child() };
            }
        }
    }

    /// Gives a threading service the handle for its next call, which it takes from this response.
    pub fn hand_back(handle: Option<RequestId>, headers: &mut HeaderMap) {
        handle.into_iter().for_each(|handle| carrier::add_ctx(headers, handle));
    }
}
