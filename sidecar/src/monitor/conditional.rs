//! Gets the whole body of a reply that a policy reads, when the client has asked for less.
//!
//! A 304 lets a cache hand out a body that nobody has checked, and a reply to `HEAD` or to a range has no fields
//! to check. So the service is asked for the whole reply. Once that has passed, the client gets what it asked for.

use http::header::{
    ACCEPT_ENCODING, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    IF_RANGE, LAST_MODIFIED, RANGE, TRANSFER_ENCODING,
};
use http::{HeaderName, HeaderValue, Method, Request, Response, StatusCode};

use crate::judge::Checked;
use crate::net::Body;
use crate::net::answer::is_grpc;

/// The headers with which a client asks for less than a whole reply.
static PARTIAL: [HeaderName; 4] = [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE, RANGE];

/// Changes `request` so that its reply will have all that the policies in `checked` read.
pub fn ask_for_checkable_reply(checked: &Checked, request: &mut Request<Body>) -> Option<Box<Conditions>> {
    let conditions = if checked.may_need_body() { Conditions::take(request) } else { None };
    // A stream can be cut into messages only if it is whole, and not compressed.
    if checked.checks_reply_messages() {
        let headers = request.headers_mut();
        headers.retain(|name, _| !PARTIAL.contains(name));
        // gRPC compresses each message by itself.
        if !is_grpc(headers) {
            headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        }
    }
    conditions
}

/// What was taken out of a request.
pub struct Conditions {
    known_tags: Vec<HeaderValue>,
    known_date: Option<HeaderValue>,
}

impl Conditions {
    /// `None` when the request asks for a whole reply anyway. The connection drops the body for a `HEAD`.
    fn take(request: &mut Request<Body>) -> Option<Box<Conditions>> {
        let is_partial = match *request.method() {
            Method::HEAD => true,
            Method::GET => request.headers().keys().any(|name| PARTIAL.contains(name)),
            _ => false,
        };
        if !is_partial {
            return None;
        }
        *request.method_mut() = Method::GET;
        let headers = request.headers_mut();
        let known_tags = headers.get_all(IF_NONE_MATCH).iter().cloned().collect();
        let known_date = headers.get(IF_MODIFIED_SINCE).cloned();
        headers.retain(|name, _| !PARTIAL.contains(name));
        Some(Box::new(Conditions { known_tags, known_date }))
    }

    /// Turns a checked reply into a 304 if the client has that very one.
    #[cold]
    pub fn apply(&self, response: &mut Response<Body>) {
        let headers = response.headers();
        let is_known = if self.known_tags.is_empty() {
            self.known_date.is_some() && self.known_date.as_ref() == headers.get(LAST_MODIFIED)
        } else {
            let mut tags = self.known_tags.iter().flat_map(|line| tags_in(line.as_bytes()));
            headers.get(ETAG).is_some_and(|own| tags.any(|tag| opaque(tag) == opaque(own.as_bytes())))
        };
        if is_known && response.status() == StatusCode::OK {
            *response.status_mut() = StatusCode::NOT_MODIFIED;
            *response.body_mut() = Body::default();
            let about_body = [CONTENT_LENGTH, CONTENT_TYPE, CONTENT_ENCODING, TRANSFER_ENCODING];
            response.headers_mut().retain(|name, _| !about_body.contains(name));
        }
    }
}

fn tags_in(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut is_quoted = false;
    line.split(move |&byte| {
        is_quoted ^= byte == b'"';
        byte == b',' && !is_quoted
    })
}

/// `If-None-Match` compares tags whether or not they are weak.
fn opaque(tag: &[u8]) -> &[u8] {
    let tag = tag.trim_ascii();
    tag.strip_prefix(b"W/").unwrap_or(tag)
}
