//! Finds the state that a request is inside: in its headers at ingress, and by its handle at egress.

use std::sync::Arc;
use std::time::SystemTime;

use http::{HeaderMap, Request};

use super::Monitor;
use super::discovery::HandleIn;
use super::held::Held;
use super::registry::Found;
use crate::net::{Body, Peer};
use crate::wire::RequestId;
use crate::wire::seal::{self, BadState, Opened, Recipient};
use crate::wire::signed::Signed;
use crate::wire::taken::{FromRequest, Sealed};
use crate::wire::trace_id::{self, Ids, REQUEST_ID};

/// The state that a request has come to ingress with.
pub enum Received {
    Nothing,
    State(Opened),
    Bad(BadState),
    /// It may be from an outsider, who could have kept it from an earlier request.
    Ignored,
}

impl Received {
    pub fn describe(&self) -> &'static str {
        match self {
            Received::Nothing => "no state",
            Received::State(_) => "state in its headers",
            Received::Bad(_) => "bad state",
            Received::Ignored => "state that --edge ignores",
        }
    }
}

/// The request that a call at egress is made for.
pub enum Origin {
    Held(Arc<Held>),
    /// One that is inside no execution.
    Outside,
    /// One that has been answered.
    Ended,
    /// The call has nothing that tells.
    Lost,
    /// It has only a trace id, which these share with each other or with another request.
    Ambiguous(Vec<Arc<Held>>),
}

pub struct CallContext {
    pub origin: Origin,
    pub has_handle: bool,
    /// The service copies each response's headers to its next call.
    pub threads: bool,
    pub trace_id: Option<[u8; 16]>,
    /// The headers that had the handle. Only `--discover` asks.
    pub handle_in: Option<HandleIn>,
}

fn ids_of(headers: &HeaderMap, taken: &FromRequest) -> Ids {
    if taken.has_id { trace_id::ids(headers) } else { Ids::new() }
}

impl Monitor {
    pub(super) fn open(&self, sealed: &Sealed, from_loopback: bool) -> Result<Opened, BadState> {
        seal::open(sealed, from_loopback, &self.catalog.load(), &self.keys.load())
    }

    /// The state on the response to `request`. One that was meant for another request, as from a cache, is none.
    pub(super) fn open_returned(
        &self,
        sealed: &Sealed,
        request: RequestId,
        from_loopback: bool,
    ) -> Result<Option<Opened>, BadState> {
        if !sealed.has_state() {
            return Ok(None);
        }
        match self.open(sealed, from_loopback) {
            // A callee without a sidecar may echo what it was sent.
            Ok(opened) => {
                Ok((opened.request == request && !opened.recipient.is_downward()).then_some(opened))
            }
            // A cache can outlive a key.
            Err(_) if seal::claimed_request(sealed).is_some_and(|claimed| claimed != request) => Ok(None),
            Err(cause) => Err(cause),
        }
    }

    /// Also removes all that only a sidecar may put in a request.
    pub(super) fn context_at_ingress(&self, headers: &mut HeaderMap, peer: &Peer) -> (Received, Ids) {
        let mut taken = FromRequest::default();
        taken.take(headers);
        let received = if !taken.sealed.has_state() {
            Received::Nothing
        } else if self.settings.edge && peer.identity.is_none() {
            Received::Ignored
        } else {
            (self.open(&taken.sealed, peer.address.ip().is_loopback()))
                .and_then(|opened| opened.on_request(SystemTime::now()))
                .map_or_else(Received::Bad, Received::State)
        };
        (received, ids_of(headers, &taken))
    }

    /// Also gives the request the headers that it would have had without a sidecar.
    pub(super) fn context_at_egress(&self, request: &mut Request<Body>) -> CallContext {
        let signed = Signed::of(request.uri(), request.headers());
        let (headers, mut taken) = (request.headers_mut(), FromRequest::default());
        taken.take(headers);
        let threaded = taken.sealed.has_state().then(|| self.open(&taken.sealed, true).ok()).flatten();
        taken.carried.add(threaded.as_ref().map(|opened| opened.request));
        let Found { origin, request_id } = self.registry.by_handle(&taken.carried.handles);
        if let Some(id) = request_id.filter(|_| taken.carried.in_request_id) {
            headers.append(REQUEST_ID, id);
        }
        if let (Origin::Held(parent), Some(opened)) = (&origin, threaded)
            && (opened.recipient, opened.request) == (Recipient::ThreadingService, parent.handle)
        {
            parent.update(|served| served.absorb_threaded_at_egress(opened.state));
        }
        let ids = ids_of(headers, &taken);
        signed.restore(headers);
        // With a handle whose request has ended, a trace id could only lead to another one.
        let has_handle = !taken.carried.handles.is_empty();
        let origin = if has_handle { origin } else { self.registry.by_id(&ids) };
        let threads = taken.sealed.has_state() && taken.has_ctx;
        let handle_in = self.recorder.is_on().then(|| HandleIn::of(&taken));
        CallContext { origin, has_handle, threads, trace_id: trace_id::first_trace(&ids), handle_in }
    }
}

impl CallContext {
    pub fn describe(&self) -> &'static str {
        match self.origin {
            Origin::Held(_) if self.has_handle => "a handle",
            Origin::Held(_) => "a trace id",
            Origin::Outside => "a request in no execution",
            Origin::Ended => "a request that has ended",
            Origin::Lost => "none",
            Origin::Ambiguous(_) => "a trace id that several requests share",
        }
    }
}
