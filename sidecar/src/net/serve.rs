//! Finds out what a new connection speaks, and hands it to the code for that.

mod redirected;
mod tunnel;

use std::sync::Arc;

use rustls::server::Acceptor;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::LazyConfigAcceptor;

pub use self::redirected::original_destination;
pub(super) use self::tunnel::Tunnel;
use super::access_log::AccessLog;
use super::alpn::Probes;
use super::answer::describe;
use super::dial::Target;
use super::drain::Drain;
use super::hosts::Address;
use super::identity::Identity;
use super::route::{Route, Upstreams, Way};
use super::session::Session;
use super::sniff::{Expected, Protocol, sniff};
use super::stream::Stream;
use super::tls::Tls;
use super::{Direction, Peer, Stack, Timeouts, http1, http2};
use crate::metrics::Metrics;

/// PROXY protocol headers on one connection. Each balancer in a row may add one.
const MAX_PREAMBLES: usize = 4;

pub struct Server {
    pub stack: Box<dyn Stack>,
    pub upstreams: Arc<Upstreams>,
    /// The service behind ingress.
    pub service: Option<Address>,
    /// Whether connections may have been redirected here on their way elsewhere.
    pub is_transparent: bool,
    pub forwarded_for: bool,
    pub access_log: Option<AccessLog>,
    pub timeouts: Timeouts,
    pub max_connections: usize,
    pub max_streams: u32,
    pub max_resets: usize,
    pub probes: Probes,
    pub metrics: Arc<Metrics>,
    pub drain: Arc<Drain>,
}

/// A client connection whose protocol is not yet known.
struct Opening {
    client: Stream,
    session: Session,
}

/// A client connection that speaks HTTP.
struct Opened {
    client: Stream,
    session: Session,
    protocol: Protocol,
}

impl Server {
    pub(super) async fn connection(self: Arc<Self>, tcp: TcpStream, peer: Peer) -> Option<()> {
        // Opening is boxed, so that a connection does not keep the room for a handshake all its life.
        let mut opened = Box::pin(self.open(tcp, peer)).await?;
        loop {
            let Opened { client, session, protocol } = *opened;
            if protocol == Protocol::Http2 {
                return Box::pin(http2::serve(session, client)).await;
            }
            let tunnel = http1::serve(session, client).await?;
            opened = Box::pin(tunnel.run()).await?;
        }
    }

    async fn open(self: Arc<Self>, tcp: TcpStream, peer: Peer) -> Option<Box<Opened>> {
        if let Some(original) = self.is_transparent.then(|| original_destination(&tcp)).flatten() {
            return self.open_redirected(tcp, original, peer).await;
        }
        let way = match peer.direction {
            Direction::Ingress => Way::Service(Target { address: self.service.clone()?, tls_name: None }),
            Direction::Egress => Way::ByHost,
        };
        Opening::new(self, Stream::tcp(tcp), peer, way).only_http().await
    }
}

impl Opening {
    fn new(server: Arc<Server>, client: Stream, peer: Peer, way: Way) -> Opening {
        let route = Route::new(&server.upstreams, way);
        Opening { client, session: Session { server, peer, route } }
    }

    fn into_http(self, protocol: Protocol) -> Box<Opened> {
        Box::new(Opened { client: self.client, session: self.session, protocol })
    }

    fn ingress_tls(&self) -> Option<Arc<Tls>> {
        let is_ingress = self.session.peer.direction == Direction::Ingress;
        self.session.server.upstreams.dialer.tls.load_full().filter(|_| is_ingress)
    }

    /// Finds out what the client speaks, behind any PROXY protocol headers. `None` if it never says.
    async fn protocol(&mut self, expected: Expected) -> Option<Protocol> {
        let timeouts = self.session.server.timeouts;
        for _ in 0..=MAX_PREAMBLES {
            // A connection that was opened ahead of need is idle, not slow.
            if !timeout(timeouts.idle, self.client_speaks_first(expected)).await.ok()?? {
                return Some(Protocol::Other);
            }
            match timeout(timeouts.head, sniff(&mut self.client, expected)).await.ok()? {
                Protocol::Preamble(len) => self.pass_preamble(len).await?,
                protocol => return Some(protocol),
            }
        }
        self.refuse("it begins with more than 4 PROXY protocol headers")
    }

    async fn pass_preamble(&mut self, len: usize) -> Option<()> {
        let (header, route) = (self.client.buffer.split_to(len), &mut self.session.route);
        route.preamble = [&route.preamble[..], &header].concat().into();
        if let Some(Ok(service)) = route.opened.get_mut() {
            service.write_all(&header).await.ok()?;
        }
        Some(())
    }

    /// Serves a port that takes nothing but HTTP, in clear text or over TLS.
    async fn only_http(mut self) -> Option<Box<Opened>> {
        match (self.protocol(Expected::OnlyHttp).await?, self.ingress_tls()) {
            (Protocol::Tls, Some(tls)) => self.end_tls(&tls).await,
            (Protocol::Tls, None) => {
                self.refuse("the peer starts TLS, which only ingress takes, and only with --tls-cert")
            }
            (_, Some(tls)) if tls.strict => {
                self.refuse("the peer speaks clear text, and --tls-ingress is strict")
            }
            (protocol, _) => Some(self.into_http(protocol)),
        }
    }

    async fn end_tls(self, tls: &Tls) -> Option<Box<Opened>> {
        let Opening { client, mut session } = self;
        let timeouts = session.server.timeouts;
        let handshake = async {
            let start = LazyConfigAcceptor::new(Acceptor::default(), client).await?;
            let offers =
                |wanted: &[u8]| start.client_hello().alpn().into_iter().flatten().any(|it| it == wanted);
            let has_choice = offers(b"h2") && offers(b"http/1.1");
            let is_http1 = has_choice && !session.server.probes.speaks_http2(&session.route).await;
            start.into_stream(if is_http1 { &tls.http1_server } else { &tls.server }.clone()).await
        };
        let secured = match timeout(timeouts.head, handshake).await.ok()? {
            Ok(secured) => secured,
            Err(error) => return refuse(&session.peer, &describe(&error)),
        };
        let certificate = secured.get_ref().1.peer_certificates().and_then(<[_]>::first);
        session.peer.identity = certificate.map(|certificate| Arc::new(Identity::of(certificate)));
        let mut opening = Opening { client: Stream::tls(secured), session };
        let protocol = opening.protocol(Expected::OnlyHttp).await?;
        Some(opening.into_http(protocol))
    }

    fn refuse<T>(&self, cause: &str) -> Option<T> {
        refuse(&self.session.peer, cause)
    }
}

#[cold]
fn refuse<T>(peer: &Peer, cause: &str) -> Option<T> {
    tracing::warn!(peer = %peer.address, cause, "refused a connection");
    None
}
