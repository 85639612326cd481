//! Sockets and HTTP: accepting, forwarding and tunnelling. Nothing here knows of policies.

pub mod answer;
pub mod body;
mod dial;
mod downstream;
pub mod drain;
pub mod forward;
mod hop;
pub mod hosts;
mod http1;
mod http2;
pub mod listen;
mod outbox;
mod relay;
mod resend;
mod serve;
mod sniff;
mod stream;
pub mod tls;
mod upstream;

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::Response;

pub use self::answer::Failure;
pub use self::body::Body;
pub use self::serve::{Server, Stack};

/// The most bytes in the head of a message, or in its trailers. It leaves room for state beside 100 KiB.
const MAX_HEAD_BYTES: usize = 128 << 10;
/// The most lines in an HTTP/1 head.
const MAX_HEADERS: usize = 512;

/// A response on its way.
pub type Pending = Pin<Box<dyn Future<Output = Result<Response<Body>, Failure>> + Send>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Ingress,
    Egress,
}

impl Direction {
    pub fn as_str(self) -> &'static str {
        if self == Direction::Ingress { "ingress" } else { "egress" }
    }
}

/// One thing for each direction.
#[derive(Default)]
pub struct Both<T> {
    pub ingress: T,
    pub egress: T,
}

impl<T> Both<T> {
    pub fn from_fn(make: impl Fn(Direction) -> T) -> Both<T> {
        Both { ingress: make(Direction::Ingress), egress: make(Direction::Egress) }
    }

    pub fn of(&self, direction: Direction) -> &T {
        if direction == Direction::Ingress { &self.ingress } else { &self.egress }
    }
}

/// What is known of a connection before its first request.
#[derive(Clone, Debug)]
pub struct Peer {
    pub direction: Direction,
    pub is_loopback: bool,
    /// The host and port that the whole connection goes to: of its `CONNECT`, or from before it was redirected.
    pub tunnel: Option<Arc<str>>,
    /// It was redirected to egress on its way to this Pod's own address.
    pub calls_itself: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    pub head: Duration,
    pub idle: Duration,
}

/// The names that a request gives its destination: in its target, and in `Host`.
pub fn authorities<'a>(
    uri: &'a http::Uri,
    headers: &'a http::HeaderMap,
) -> impl DoubleEndedIterator<Item = &'a str> {
    let host = std::iter::once_with(|| {
        Some(headers.get(http::header::HOST)?.as_bytes().utf8_chunks().next()?.valid())
    })
    .flatten();
    uri.authority().map(http::uri::Authority::as_str).into_iter().chain(host)
}
