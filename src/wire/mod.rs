//! What travels in headers: sealed state between sidecars, and a handle through a service.

pub mod carrier;
mod codec;
pub mod keys;
pub mod seal;
pub mod state;
pub mod trace_id;
mod w3c;

use http::{HeaderMap, HeaderName};

pub const STATE: HeaderName = HeaderName::from_static("x-safenom-state");
pub const STORE: HeaderName = HeaderName::from_static("x-safenom-store");
pub const CTX: HeaderName = HeaderName::from_static("x-safenom-ctx");
/// On the response to a request whose state could not be opened: `blocked` or `logged`.
pub const REJECTED: HeaderName = HeaderName::from_static("x-safenom-rejected");
pub const VIOLATION: HeaderName = HeaderName::from_static("x-safenom-violation");

/// Which kinds of header a message has. One pass over its names is cheaper than a look-up for each.
#[derive(Clone, Copy, Default)]
pub struct Present {
    pub own: bool,
    pub carrier: bool,
    pub trace_id: bool,
}

impl Present {
    pub fn in_headers(headers: &HeaderMap) -> Present {
        let mut present = Present::default();
        for name in headers.keys() {
            match name.as_str() {
                "baggage" | "tracestate" | "uberctx-safenom" | "jaeger-baggage" => present.carrier = true,
                "traceparent" | "b3" | "x-b3-traceid" | "uber-trace-id" => present.trace_id = true,
                "x-request-id" => (present.carrier, present.trace_id) = (true, true),
                other => present.own |= is_own(other),
            }
        }
        present
    }
}

/// Also in the spelling with underscores, which some servers hand to a service as the same header.
fn is_own(name: &str) -> bool {
    matches!(
        name.as_bytes().first_chunk(),
        Some([b'x', b'-' | b'_', b's', b'a', b'f', b'e', b'n', b'o', b'm', b'-' | b'_'])
    )
}

/// Removes every `x-safenom-*` header of a request.
pub fn clear_request(headers: &mut HeaderMap) {
    while let Some(name) = headers.keys().find(|name| is_own(name.as_str())).cloned() {
        headers.remove(name);
    }
}

/// Removes state and handle from a response. A refusal that a service passes on keeps its header.
pub fn clear_response(headers: &mut HeaderMap) {
    if headers.keys().any(|name| is_own(name.as_str())) {
        [STATE, STORE, CTX].into_iter().for_each(|name| drop(headers.remove(name)));
    }
}
