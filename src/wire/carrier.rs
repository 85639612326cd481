//! Gets a handle through a service, in the headers that it passes on anyway.

use bytes::Bytes;
use http::header::Entry;
use http::{HeaderMap, HeaderName, HeaderValue};
use smallvec::SmallVec;

use super::state::RequestId;
use super::trace_id::{self, REQUEST_ID, TRACEPARENT};
use super::{CTX, Present, w3c};

const BAGGAGE: HeaderName = HeaderName::from_static("baggage");
const TRACESTATE: HeaderName = HeaderName::from_static("tracestate");
const JAEGER: HeaderName = HeaderName::from_static("uberctx-safenom");
const JAEGER_LIST: HeaderName = HeaderName::from_static("jaeger-baggage");
const UBER_TRACE_ID: HeaderName = HeaderName::from_static("uber-trace-id");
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
}

/// What a request carried.
#[derive(Default)]
pub struct Carried {
    pub handles: SmallVec<[RequestId; 2]>,
    /// A handle stood in for `x-request-id`.
    pub in_request_id: bool,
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

    /// Takes all handles out of a request. `x-safenom-ctx` is only read: it goes with the state headers.
    pub fn take(headers: &mut HeaderMap, present: Present) -> Carried {
        let mut carried = Carried::default();
        if present.own {
            carried.add_plain(headers, CTX);
        }
        if !present.carrier {
            return carried;
        }
        carried.add_plain(headers, JAEGER);
        headers.remove(JAEGER);
        for name in [BAGGAGE, TRACESTATE, JAEGER_LIST] {
            carried.take_members(headers, name, w3c::own_value);
        }
        carried.in_request_id = carried.take_members(headers, REQUEST_ID, |id| {
            id.strip_prefix(REQUEST_ID_PREFIX).filter(|hex| parse(hex).is_some())
        });
        carried
    }

    fn add_plain(&mut self, headers: &HeaderMap, name: HeaderName) {
        headers
            .get_all(name)
            .iter()
            .flat_map(|line| w3c::members(line.as_bytes()))
            .for_each(|digits| self.add(parse(digits)));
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

/// `safenom=<hex>`, whose end is the bare handle.
fn member(handle: RequestId) -> Bytes {
    let mut text = [0; MEMBER_PREFIX.len() + 24];
    let (prefix, digits) = text.split_at_mut(MEMBER_PREFIX.len());
    prefix.copy_from_slice(MEMBER_PREFIX);
    let _ = hex::encode_to_slice(handle.0, digits);
    Bytes::copy_from_slice(&text)
}

fn set(headers: &mut HeaderMap, name: HeaderName, value: impl Into<Bytes>) {
    if let Ok(value) = HeaderValue::from_maybe_shared(value.into()) {
        headers.insert(name, value);
    }
}

pub fn set_ctx(headers: &mut HeaderMap, handle: RequestId) {
    set(headers, CTX, member(handle).slice(MEMBER_PREFIX.len()..));
}

/// Puts `handle` in a request. Returns the `x-request-id` that it stands in for, if any.
pub fn put(headers: &mut HeaderMap, handle: RequestId, carriers: &[Carrier]) -> Option<HeaderValue> {
    let member = member(handle);
    let digits = member.slice(MEMBER_PREFIX.len()..);
    set(headers, CTX, digits.clone());
    let own = HeaderValue::from_maybe_shared(member.clone()).ok()?;
    for (name, list) in [(BAGGAGE, w3c::BAGGAGE), (TRACESTATE, w3c::TRACESTATE)] {
        match headers.entry(name) {
            Entry::Vacant(entry) => drop(entry.insert(own.clone())),
            Entry::Occupied(mut entry) => {
                let joined =
                    HeaderValue::try_from(list.with_first(&member, entry.iter().map(HeaderValue::as_bytes)));
                entry.insert(joined.unwrap_or_else(|_| own.clone()));
            }
        }
    }
    if carriers.contains(&Carrier::Traceparent) && !trace_id::has_valid_traceparent(headers) {
        set(headers, TRACEPARENT, trace_id::new_traceparent(headers));
    }
    if carriers.contains(&Carrier::Jaeger) {
        set(headers, JAEGER, digits.clone());
        // Jaeger's clients read `uberctx-` beside a trace id, and this list without one.
        if !headers.contains_key(UBER_TRACE_ID) {
            set(
                headers,
                JAEGER_LIST,
                w3c::BAGGAGE
                    .with_first(&member, headers.get_all(JAEGER_LIST).iter().map(HeaderValue::as_bytes)),
            );
        }
    }
    if !carriers.contains(&Carrier::XRequestId) {
        return None;
    }
    // A copy, since a parsed value keeps its connection's whole read buffer alive.
    let original = headers.get(REQUEST_ID).and_then(|id| HeaderValue::from_bytes(id.as_bytes()).ok());
    set(headers, REQUEST_ID, [REQUEST_ID_PREFIX, &digits].concat());
    original
}

/// Puts the client's own id back in a response that echoes the one that stood in for it.
pub fn restore_request_id(headers: &mut HeaderMap, original: Option<&HeaderValue>) {
    if headers.get(REQUEST_ID).is_some_and(|id| id.as_bytes().starts_with(REQUEST_ID_PREFIX)) {
        headers.remove(REQUEST_ID);
        headers.extend(original.map(|id| (REQUEST_ID, id.clone())));
    }
}
