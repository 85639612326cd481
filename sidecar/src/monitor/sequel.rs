//! Gets a second state, the **sequel**, from a callee's ingress to its caller's egress in a response's trailers.
//!
//! HTTP/1 has trailers only after chunks. So ingress sends a body that has a length in chunks, and egress gives
//! it its length back. The length travels in `Keep-Alive`, which any proxy in between drops, since such a proxy
//! may change the body. It is likely to drop the trailers too, and the execution then ends `unverifiable`.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Version, response};
use hyper::body::{Body as HttpBody, Frame};

use crate::net::body::Polled;
use crate::net::{Body, Failure};

const KEEP_ALIVE: HeaderName = HeaderName::from_static("keep-alive");
const LENGTH_PREFIX: &str = "safenom-length=";
/// For a body that ends when its connection does.
const NO_LENGTH: &str = "safenom-length=none";

/// How long a head waits for the end of its body, in the hope that one state will do. Most servers write the two
/// apart but at once. A body with no length is more often a real stream, which should not be kept waiting.
pub fn patience_for(headers: &HeaderMap) -> Duration {
    Duration::from_millis(if headers.contains_key(CONTENT_LENGTH) { 100 } else { 5 })
}

#[cold]
pub fn make_room_for_trailers(head: &mut response::Parts) {
    let headers = &mut head.headers;
    let length = headers.remove(CONTENT_LENGTH);
    let ends_by_closing = length.is_none() && !headers.contains_key(TRANSFER_ENCODING);
    if ends_by_closing || head.version == Version::HTTP_10 {
        head.version = Version::HTTP_11;
        headers.insert(CONNECTION, HeaderValue::from_static("close"));
    }
    if ends_by_closing {
        headers.append(KEEP_ALIVE, HeaderValue::from_static(NO_LENGTH));
    }
    if !headers.contains_key(TRANSFER_ENCODING) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    if let Some(Ok(note)) =
        length.map(|it| HeaderValue::from_bytes(&[LENGTH_PREFIX.as_bytes(), it.as_bytes()].concat()))
    {
        headers.append(KEEP_ALIVE, note);
    }
}

/// The inverse of [`make_room_for_trailers`]. The body keeps its trailers.
#[cold]
pub fn restore_length(headers: &mut HeaderMap, body: &mut Body) {
    if headers.get_all(KEEP_ALIVE).iter().any(|line| line == NO_LENGTH) {
        return headers.retain(|name, _| ![TRANSFER_ENCODING, CONNECTION, KEEP_ALIVE].contains(name));
    }
    let length_in = |line: &HeaderValue| line.to_str().ok()?.strip_prefix(LENGTH_PREFIX)?.parse::<u64>().ok();
    let Some(length) = headers.get_all(KEEP_ALIVE).iter().find_map(length_in) else { return };
    headers
        .retain(|name, line| name != TRANSFER_ENCODING && !(name == KEEP_ALIVE && length_in(line).is_some()));
    headers.insert(CONTENT_LENGTH, length.into());
    *body = Body::boxed(Measured { body: std::mem::take(body), left: Some(length), last: Bytes::new() });
}

/// Holds a body to its length. A client takes the last byte for the end, so that waits for the trailers.
struct Measured {
    body: Body,
    /// `None` once the end has come.
    left: Option<u64>,
    last: Bytes,
}

impl HttpBody for Measured {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        const WRONG_LENGTH: Failure =
            Failure::Malformed("its body does not have the length that its head gives");
        while let Some(left) = self.left {
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
            let trailers = match frame.map(Frame::into_data) {
                Some(Ok(data)) => {
                    self.left = Some(left.checked_sub(data.len() as u64).ok_or(WRONG_LENGTH)?);
                    if self.left != Some(0) {
                        return Poll::Ready(Some(Ok(Frame::data(data))));
                    }
                    if !data.is_empty() {
                        self.last = data;
                    }
                    continue;
                }
                _ if left > 0 => return Poll::Ready(Some(Err(WRONG_LENGTH))),
                Some(Err(trailers)) => trailers.into_trailers().unwrap_or_default(),
                None => HeaderMap::new(),
            };
            (self.body, self.left) = (Body::ending(std::mem::take(&mut self.last), trailers), None);
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.left.is_none() && self.body.is_end_stream()
    }
}
