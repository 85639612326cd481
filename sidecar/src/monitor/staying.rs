//! A response that is whole with its head, although its service may still be working on the request.
//!
//! That goes for a `101`, whose socket stays open, and for the answer to a `HEAD` that would have been a stream.
//! A client must not be able to switch a policy off by asking in one of these ways.

use http::header::CONTENT_LENGTH;
use http::{Response, StatusCode, response};

use super::reading::{HttpMessage, Parsed};
use super::returning::Returning;
use super::serving::Serving;
use crate::net::{Body, TunnelGuard};

/// A head with a length comes from a service that had its whole body ready.
pub fn may_go_on(head: &response::Parts, was_head_request: bool) -> bool {
    head.status == StatusCode::SWITCHING_PROTOCOLS
        || (was_head_request && head.status == StatusCode::OK && !head.headers.contains_key(CONTENT_LENGTH))
}

/// Keeps the request's calls checked until its socket closes, or for `--grace`. The return is taken then.
#[cold]
pub fn begin(serving: Serving, mut head: response::Parts, parsed: Parsed) -> Response<Body> {
    let (judged_head, grace) = (head.clone(), serving.checkpoint().monitor.settings.grace);
    serving.send_state_ahead(&mut head, Some(&parsed));
    let held = scopeguard::guard(serving, move |serving| {
        serving.judge(&HttpMessage::ret(&judged_head, Some(&parsed)));
    });
    if head.status == StatusCode::SWITCHING_PROTOCOLS {
        head.extensions.insert(TunnelGuard::new(held));
    } else {
        tokio::spawn(async move {
            tokio::time::sleep(grace).await;
            drop(held);
        });
    }
    Response::from_parts(head, Body::default())
}
