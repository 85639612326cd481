//! What travels in headers: sealed state between sidecars, and a handle through a service.

pub mod carrier;
mod codec;
mod jaeger;
pub mod keys;
pub mod seal;
pub mod service_headers;
pub mod signed;
pub mod size;
pub mod taken;
pub mod trace_id;
mod w3c;

use http::{HeaderMap, HeaderName, HeaderValue};

/// Names one request on one hop. Inside a service it is the handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RequestId(pub [u8; 12]);

impl RequestId {
    /// Drawn as one number, since an array would take a number for each byte.
    pub fn random() -> RequestId {
        let [id @ .., _, _, _, _] = rand::random::<u128>().to_le_bytes();
        RequestId(id)
    }
}

mod name {
    pub const STATE: &str = "x-safenom-state";
    pub const STORE: &str = "x-safenom-store";
    pub const CTX: &str = "x-safenom-ctx";
    pub const REJECTED: &str = "x-safenom-rejected";
}

const STATE: HeaderName = HeaderName::from_static(name::STATE);
const STORE: HeaderName = HeaderName::from_static(name::STORE);
const CTX: HeaderName = HeaderName::from_static(name::CTX);
/// On the response to a request whose state could not be opened: `blocked`, `logged` or `ignored`.
pub const REJECTED: HeaderName = HeaderName::from_static(name::REJECTED);
pub const VIOLATION: HeaderName = HeaderName::from_static("x-safenom-violation");

/// Adds a header that the message lacks, with a value that no other request has. In HTTP/2's header table
/// that would only push out those that repeat, and slow down every search.
fn add_unique(headers: &mut HeaderMap, name: HeaderName, text: &[u8]) {
    if let Ok(mut value) = HeaderValue::from_bytes(text) {
        value.set_sensitive(true);
        // Not `insert`, since parsing has just brought the code of this one into the cache.
        headers.append(name, value);
    }
}
