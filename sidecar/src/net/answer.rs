//! Why a request got no response, and the responses that the sidecar makes itself.

use std::error::Error;

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{Body, Close};

pub const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
const GRPC_MESSAGE: HeaderName = HeaderName::from_static("grpc-message");
const GRPC_MESSAGE_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

/// gRPC status codes.
pub mod code {
    pub const CANCELLED: u16 = 1;
    pub const UNKNOWN: u16 = 2;
    pub const PERMISSION_DENIED: u16 = 7;
    pub const RESOURCE_EXHAUSTED: u16 = 8;
    pub const UNIMPLEMENTED: u16 = 12;
    pub const INTERNAL: u16 = 13;
    pub const UNAVAILABLE: u16 = 14;
    pub const UNAUTHENTICATED: u16 = 16;
}

/// Each kind says whose fault it was, and whether the request may have arrived.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Failure {
    /// The request cannot be forwarded as it is.
    #[error("{1}")]
    Refused(StatusCode, &'static str),
    /// The sidecar is at the limit that this flag sets.
    #[error("the sidecar is at its limit of {0}")]
    Overloaded(&'static str),
    /// Nothing was sent.
    #[error("cannot connect: {0}")]
    Unreachable(String),
    #[error("cannot connect within --connect-timeout")]
    ConnectTimeout,
    #[error("the service closed the connection without an answer")]
    Unanswered(Close),
    #[error("no whole response came: the connection ended in the middle of it")]
    Cut(Close),
    #[error("no whole response came: {0}")]
    Malformed(&'static str),
    /// The service reset this HTTP/2 stream.
    #[error("the stream was reset: {0}")]
    Reset(h2::Reason),
    /// A violation was blocked.
    #[error("a policy was violated")]
    Blocked,
    /// The client hung up, or broke off its own request.
    #[error("the request broke off")]
    Client,
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Failure {
        match error.reason() {
            Some(reason) if error.is_reset() && error.is_remote() => Failure::Reset(reason),
            Some(_) if error.is_reset() && error.is_library() => {
                Failure::Malformed("it breaks the rules of HTTP/2")
            }
            // The sidecar resets a stream only to pass on what its client did.
            Some(_) if error.is_reset() => Failure::Client,
            // h2 fails only the streams that the GOAWAY says were never taken up.
            Some(h2::Reason::NO_ERROR) if error.is_go_away() && error.is_remote() => {
                Failure::Reset(h2::Reason::REFUSED_STREAM)
            }
            _ => Failure::Cut(Close::Reset),
        }
    }
}

impl Failure {
    pub const fn bad_request(cause: &'static str) -> Failure {
        Failure::Refused(StatusCode::BAD_REQUEST, cause)
    }

    /// Whether the service may have acted on a request that was handed on and failed in this way.
    pub fn may_have_arrived(&self) -> bool {
        !matches!(
            self,
            Failure::Refused(..)
                | Failure::Unreachable(_)
                | Failure::ConnectTimeout
                | Failure::Reset(h2::Reason::REFUSED_STREAM)
        )
    }

    /// Whether the service says that it never took the request up. Clients then send it again unasked.
    pub fn is_refused_stream(&self) -> bool {
        matches!(self, Failure::Reset(h2::Reason::REFUSED_STREAM))
    }

    pub fn is_about_connecting(&self) -> bool {
        matches!(self, Failure::Unreachable(_) | Failure::ConnectTimeout)
    }

    pub fn status(&self) -> StatusCode {
        match self {
            Failure::Refused(status, _) => *status,
            Failure::Blocked => StatusCode::FORBIDDEN,
            Failure::Overloaded(_) => StatusCode::SERVICE_UNAVAILABLE,
            Failure::ConnectTimeout => StatusCode::GATEWAY_TIMEOUT,
            Failure::Client => StatusCode::BAD_REQUEST,
            _ => StatusCode::BAD_GATEWAY,
        }
    }

    pub fn answer(&self) -> Answer {
        let status = self.status();
        // The codes that a gRPC client would have made of the reset itself.
        let grpc_code = match self {
            Failure::Reset(h2::Reason::CANCEL) | Failure::Client => code::CANCELLED,
            Failure::Reset(h2::Reason::REFUSED_STREAM) => code::UNAVAILABLE,
            Failure::Reset(h2::Reason::ENHANCE_YOUR_CALM) => code::RESOURCE_EXHAUSTED,
            Failure::Reset(_) => code::INTERNAL,
            _ => grpc_code_of(status),
        };
        Answer { status, grpc_code, detail: self.to_string(), members: Vec::new(), headers: HeaderMap::new() }
    }
}

/// Why a request failed, also when the monitor has put a response in the failure's place.
pub(super) fn failure_of(result: &Result<Response<Body>, Failure>) -> Option<&Failure> {
    result.as_ref().map_or_else(Some, |response| response.extensions().get())
}

/// `error` and what led to it, looking inside I/O errors too.
fn causes<'e>(error: &'e (dyn Error + 'static)) -> impl Iterator<Item = &'e (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| {
        let io =
            error.downcast_ref::<std::io::Error>().or_else(|| error.downcast_ref::<h2::Error>()?.get_io());
        io.and_then(|io| io.get_ref()).map(|inner| inner as _).or_else(|| error.source())
    })
}

/// The root cause of `error`, in words.
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let root = causes(error).last().unwrap_or(error);
    root.downcast_ref::<rustls::Error>().map_or_else(|| root.to_string(), super::tls::explain)
}

/// The code that gRPC clients give to a plain HTTP response.
pub fn grpc_code_of(status: StatusCode) -> u16 {
    match status.as_u16() {
        400 => code::INTERNAL,
        401 => code::UNAUTHENTICATED,
        403 => code::PERMISSION_DENIED,
        404 => code::UNIMPLEMENTED,
        429 | 502..=504 => code::UNAVAILABLE,
        _ => code::UNKNOWN,
    }
}

/// Whether these are the headers of a gRPC message. gRPC-Web is plain HTTP.
pub fn is_grpc(headers: &HeaderMap) -> bool {
    let parts = headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.as_bytes().split_at_checked("application/grpc".len()));
    parts.is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(b"application/grpc") && matches!(rest.first(), None | Some(b'+' | b';'))
    })
}

/// A response of the sidecar's own, before it is put in the client's protocol.
pub struct Answer {
    pub status: StatusCode,
    pub grpc_code: u16,
    pub detail: String,
    /// Further members of the problem document.
    pub members: Vec<(&'static str, String)>,
    pub headers: HeaderMap,
}

impl Answer {
    pub fn into_response(self, grpc: bool) -> Response<Body> {
        if grpc {
            let mut response = Response::new(Body::default());
            *response.headers_mut() = self.into_trailers();
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
            return response;
        }
        let mut problem = serde_json::Map::new();
        problem.insert("title".into(), self.status.canonical_reason().into());
        problem.insert("status".into(), self.status.as_u16().into());
        problem.insert("detail".into(), self.detail.into());
        problem.extend(self.members.into_iter().map(|(name, value)| (name.to_owned(), value.into())));
        let text = format!("{}\n", serde_json::Value::Object(problem));

        let mut headers = self.headers;
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        headers.insert(CONTENT_LENGTH, text.len().into());
        let mut response = Response::new(Body::full(text));
        (*response.status_mut(), *response.headers_mut()) = (self.status, headers);
        response
    }

    pub fn into_trailers(self) -> HeaderMap {
        let members: Vec<String> =
            self.members.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let message =
            if members.is_empty() { self.detail } else { format!("{} ({})", self.detail, members.join(" ")) };
        let mut trailers = self.headers;
        trailers.insert(GRPC_STATUS, self.grpc_code.into());
        if let Ok(message) =
            HeaderValue::try_from(utf8_percent_encode(&message, GRPC_MESSAGE_ESCAPES).to_string())
        {
            trailers.insert(GRPC_MESSAGE, message);
        }
        trailers
    }
}
