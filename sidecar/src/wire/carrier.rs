//! Gets a handle through a service, in the headers that it passes on anyway.

use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use super::service_headers::ServiceHeaders;
use super::trace_id::{self, REQUEST_ID, TRACEPARENT};
use super::{CTX, RequestId, add_unique, jaeger, w3c};

const BAGGAGE: HeaderName = HeaderName::from_static("baggage");
const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
const JAEGER: HeaderName = HeaderName::from_static("uberctx-safenom");
const JAEGER_LIST: HeaderName = HeaderName::from_static("jaeger-baggage");
const SENTRY_TRACE: HeaderName = HeaderName::from_static("sentry-trace");
const MEMBER_PREFIX: &[u8] = b"safenom=";
const REQUEST_ID_PREFIX: &[u8] = b"safenom-";
/// Handles of one request that are looked at.
const MAX_HANDLES: usize = 16;

/// A further place for the handle.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Carrier {
    /// Create a `traceparent` where there is none, so that `tracestate` is passed on
    Traceparent,
    /// Jaeger's baggage headers
    Jaeger,
    /// The handle stands in for `x-request-id` inside the service
    XRequestId,
    /// A member of `baggage` that Sentry passes on, and a `sentry-trace` where there is none
    Sentry,
    /// The same as `jaeger`, and an `uber-trace-id` where there is none
    UberTraceId,
}

/// What a request carried.
#[derive(Default)]
pub struct Carried {
    pub handles: SmallVec<[RequestId; 2]>,
    /// A handle stood in for `x-request-id`.
    pub in_request_id: bool,
    /// The headers that had a handle.
    pub places: SmallVec<[&'static str; 4]>,
}

fn parse(digits: &[u8]) -> Option<RequestId> {
    let mut id = RequestId::default();
    hex::decode_to_slice(digits, &mut id.0).ok().map(|()| id)
}

impl Carried {
    pub fn add(&mut self, handle: Option<RequestId>) {
        self.handles.extend(
            handle.filter(|handle| self.handles.len() < MAX_HANDLES && !self.handles.contains(handle)),
        );
    }

    /// Takes the handles out of the headers that are not a sidecar's own.
    pub(super) fn take(&mut self, headers: &mut HeaderMap) {
        let jaeger_lines = take_lines(headers, &JAEGER);
        jaeger_lines.iter().for_each(|line| self.add_list(line));
        if !jaeger_lines.is_empty() {
            self.places.push("uberctx-safenom");
        }
        for (name, place) in
            [(BAGGAGE, "baggage"), (TRACESTATE, "tracestate"), (JAEGER_LIST, "jaeger-baggage")]
        {
            if self.take_members(headers, name, w3c::own_value) {
                self.places.push(place);
            }
        }
        self.in_request_id = self.take_members(headers, REQUEST_ID, |id| {
            id.strip_prefix(REQUEST_ID_PREFIX).filter(|hex| parse(hex).is_some())
        });
        if self.in_request_id {
            self.places.push("x-request-id");
        }
    }

    pub(super) fn add_list(&mut self, line: &HeaderValue) {
        w3c::members(line.as_bytes()).for_each(|digits| self.add(parse(digits)));
    }

    /// Returns whether there was one. Lines without one stay exactly as they are.
    fn take_members(
        &mut self,
        headers: &mut HeaderMap,
        name: HeaderName,
        own_value: fn(&[u8]) -> Option<&[u8]>,
    ) -> bool {
        let has_own =
            |line: &HeaderValue| w3c::members(line.as_bytes()).any(|member| own_value(member).is_some());
        if !headers.get_all(&name).iter().any(has_own) {
            return false;
        }
        for line in take_lines(headers, &name) {
            if !has_own(&line) {
                headers.append(&name, line);
                continue;
            }
            w3c::members(line.as_bytes()).filter_map(own_value).for_each(|digits| self.add(parse(digits)));
            let others: Vec<&[u8]> =
                w3c::members(line.as_bytes()).filter(|member| own_value(member).is_none()).collect();
            if let (false, Ok(rest)) = (others.is_empty(), HeaderValue::from_bytes(&others.join(&b','))) {
                headers.append(&name, rest);
            }
        }
        true
    }
}

fn take_lines(headers: &mut HeaderMap, name: &HeaderName) -> SmallVec<[HeaderValue; 1]> {
    // Copied out first, since `http` has had faults in removing and draining at once.
    let lines = headers.get_all(name).iter().cloned().collect();
    headers.remove(name);
    lines
}

const DIGITS: usize = 2 * size_of::<RequestId>();

fn digits(handle: RequestId) -> [u8; DIGITS] {
    let mut digits = [0; DIGITS];
    let _ = hex::encode_to_slice(handle.0, &mut digits);
    digits
}

pub fn add_ctx(headers: &mut HeaderMap, handle: RequestId) {
    add_unique(headers, CTX, &digits(handle));
}

/// Puts `handle` in a request that has lost those it came with. Returns the `x-request-id` that it stands
/// in for, if any.
pub fn put(
    headers: &mut HeaderMap,
    handle: RequestId,
    usual: ServiceHeaders,
    carriers: &[Carrier],
) -> Option<HeaderValue> {
    let (digits, mut member) = (digits(handle), [0; MEMBER_PREFIX.len() + DIGITS]);
    let (key, value) = member.split_at_mut(MEMBER_PREFIX.len());
    key.copy_from_slice(MEMBER_PREFIX);
    value.copy_from_slice(&digits);
    remove_twins(headers, carriers);
    if usual.ctx {
        add_unique(headers, CTX, &digits);
    }
    if usual.baggage {
        put_first(headers, BAGGAGE, &w3c::BAGGAGE, &member);
    }
    if usual.tracestate {
        put_first(headers, TRACESTATE, &w3c::TRACESTATE, &member);
    }
    if carriers.is_empty() {
        return None;
    }
    if carriers.contains(&Carrier::Traceparent) && !trace_id::has_valid_traceparent(headers) {
        let traceparent = trace_id::new_traceparent(headers);
        headers.remove(TRACEPARENT);
        add_unique(headers, TRACEPARENT, traceparent.as_bytes());
    }
    let needs_id = carriers.contains(&Carrier::UberTraceId);
    if needs_id || carriers.contains(&Carrier::Jaeger) {
        jaeger::make_safe(headers, needs_id);
        add_unique(headers, JAEGER, &digits);
        // Jaeger's clients read `uberctx-` beside a trace id, and this list without one.
        if !headers.contains_key(jaeger::TRACE_ID) {
            put_first(headers, JAEGER_LIST, &w3c::BAGGAGE, &member);
        }
    }
    if carriers.contains(&Carrier::Sentry) {
        put_first(headers, BAGGAGE, &w3c::BAGGAGE, &[w3c::SENTRY_PREFIX, &member].concat());
        if !trace_id::has_valid_sentry_trace(headers) {
            let sentry_trace = trace_id::new_sentry_trace(headers);
            headers.remove(SENTRY_TRACE);
            add_unique(headers, SENTRY_TRACE, sentry_trace.as_bytes());
        }
    }
    if !carriers.contains(&Carrier::XRequestId) {
        return None;
    }
    // A copy, since a parsed value keeps its connection's whole read buffer alive.
    let original = headers.remove(REQUEST_ID).and_then(|id| HeaderValue::from_bytes(id.as_bytes()).ok());
    add_unique(headers, REQUEST_ID, &[REQUEST_ID_PREFIX, &digits].concat());
    original
}

/// Some servers hand a name with underscores to a service as if it had hyphens, and join the two headers.
fn remove_twins(headers: &mut HeaderMap, carriers: &[Carrier]) {
    if carriers.is_empty() {
        return;
    }
    headers.retain(|name, _| {
        if !name.as_str().contains('_') {
            return true;
        }
        let plain = name.as_str().replace('_', "-");
        let is_carrier =
            ["uber-trace-id", "jaeger-baggage", "jaeger-debug-id", "x-request-id", "sentry-trace"]
                .contains(&&*plain);
        !is_carrier && !name.as_str().starts_with("uberctx_")
    });
}

fn put_first(headers: &mut HeaderMap, name: HeaderName, list: &w3c::List, member: &[u8]) {
    if !headers.keys().any(|other| *other == name) {
        return add_unique(headers, name, member);
    }
    let joined = list.with_first(member, take_lines(headers, &name).iter().map(HeaderValue::as_bytes));
    add_unique(headers, name, &joined);
}

/// Puts the client's own id back in a response that echoes the one that stood in for it.
pub fn restore_request_id(headers: &mut HeaderMap, original: Option<&HeaderValue>) {
    if headers.get(REQUEST_ID).is_some_and(|id| id.as_bytes().starts_with(REQUEST_ID_PREFIX)) {
        headers.remove(REQUEST_ID);
        headers.extend(original.map(|id| (REQUEST_ID, id.clone())));
    }
}
