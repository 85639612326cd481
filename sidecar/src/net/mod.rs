//! Sockets and HTTP: accepting, forwarding and tunnelling. Nothing here knows of policies.
//!
//! Clients and servers tell each other a lot by opening and closing connections: whom to balance over,
//! when to look a name up again, who has logged in. So each client connection has its own onward
//! connection, and the two end together and in the same way. The rule for every case is that a client and
//! a server see what they would have seen without the sidecar.

pub mod access_log;
mod alpn;
pub mod answer;
pub mod body;
pub mod dial;
pub mod drain;
mod forwarded;
mod hop;
pub mod hosts;
mod http1;
mod http2;
pub mod identity;
pub mod listen;
mod outbox;
pub mod route;
mod serve;
mod session;
mod sniff;
mod stream;
pub mod tls;

#[cfg(feature = "internals")]
pub mod fuzzing;
#[cfg(any(test, feature = "internals"))]
pub mod scripted;

use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::time::Duration;

use http::{Request, Response};
use rustix::time::{ClockId, clock_gettime};

pub use self::answer::Failure;
pub use self::body::Body;
use self::identity::Identity;
pub use self::serve::Server;
pub use self::serve::original_destination;
pub use self::stream::Close;

/// The most bytes in the head of a message, or in its trailers. It leaves room for state beside 100 KiB.
const MAX_HEAD_BYTES: usize = 128 << 10;

/// Work that ends in a `T`, unless the request fails.
pub type Attempt<T> = Pin<Box<dyn Future<Output = Result<T, Failure>> + Send>>;

/// A response on its way.
pub type Pending = Attempt<Response<Body>>;

/// What stands between accepting a request and forwarding it.
pub trait Stack: Send + Sync + 'static {
    /// The future is dropped if the client is known to be gone.
    fn handle(&self, peer: &Peer, request: Request<Body>, onward: Arc<dyn Onward>) -> Pending;
}

/// The way on for one request.
pub trait Onward: Send + Sync + 'static {
    /// Sends the request, once. Nothing is ever sent again, since the service may have acted on it.
    fn send(self: Arc<Self>, request: Request<Body>) -> Pending;

    /// Connects to where a request for `authority` would go, and tells the address.
    fn locate(self: Arc<Self>, authority: &str) -> Attempt<IpAddr>;

    /// Where the request went, once it has been sent.
    fn destination(&self) -> Option<SocketAddr>;

    fn caller(self: Arc<Self>) -> Weak<dyn Caller>;
}

/// Whoever waits for a response.
pub trait Caller: Send + Sync {
    /// Whether it has closed or half-closed its connection, or reset its stream. This asks now, so it
    /// knows of a close that the connection's own task has yet to hear of.
    fn has_hung_up(&self) -> bool;
}

/// Among the extensions of a `101`, it is kept until the tunnel ends.
#[derive(Clone)]
pub struct TunnelGuard {
    _kept: Arc<dyn Send + Sync>,
}

impl TunnelGuard {
    pub fn new(kept: impl Send + Sync + 'static) -> TunnelGuard {
        TunnelGuard { _kept: Arc::new(kept) }
    }
}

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
    pub address: SocketAddr,
    /// The certificate that the client has shown, if it is from `--tls-ca`.
    pub identity: Option<Arc<Identity>>,
    /// The host and port that the whole connection goes to: of its `CONNECT`, or from before it was redirected.
    pub tunnel: Option<Arc<str>>,
    /// That `CONNECT` was for a forward proxy, which alone knows where it leads.
    pub is_proxied: bool,
    /// It was redirected to egress on its way to this Pod's own address.
    pub calls_itself: bool,
}

impl Peer {
    pub fn new(direction: Direction, address: SocketAddr) -> Peer {
        let address = SocketAddr::new(address.ip().to_canonical(), address.port());
        Peer { direction, address, identity: None, tunnel: None, is_proxied: false, calls_itself: false }
    }

    pub fn local(direction: Direction) -> Peer {
        Peer::new(direction, (std::net::Ipv4Addr::LOCALHOST, 0).into())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timeouts {
    pub head: Duration,
    pub idle: Duration,
    /// For a service to answer a client that may have gone.
    pub grace: Duration,
}

/// The kernel's last tick, which is exact enough for a time-out and far cheaper to read than the time.
pub fn coarse_now() -> Duration {
    let now = clock_gettime(cfg_select! {
        target_os = "linux" => ClockId::MonotonicCoarse,
        _ => ClockId::Monotonic,
    });
    Duration::try_from(now).unwrap_or_default()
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

/// The name that decides where a request goes.
pub fn authority_of<B>(request: &Request<B>) -> &str {
    authorities(request.uri(), request.headers()).next().unwrap_or_default()
}
