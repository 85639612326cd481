//! Serves one client connection, from its first bytes to its close.

mod redirected;
mod tunnel;

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::time::Instant;

use http::header::{CONNECTION, CONTENT_LENGTH};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower::Service;

use self::tunnel::Tunnel;
use super::answer::{describe, is_grpc};
use super::body::BoxError;
use super::dial::Target;
use super::downstream::{Activity, Deadline, Downstream};
use super::drain::Drain;
use super::forward::{Forward, Route, Upstreams};
use super::hosts::Address;
use super::http2::{CONNECTION_WINDOW, SEND_BUFFER, STREAM_WINDOW};
use super::sniff::{Protocol, sniff};
use super::stream::Stream;
use super::{Body, Direction, Failure, MAX_HEAD_BYTES, MAX_HEADERS, Peer, Pending, Timeouts, hop};
use crate::metrics::{Limit, Metrics};

/// What stands between accepting a request and forwarding it.
pub trait Stack: Send + Sync + 'static {
    type Service: Service<Request<Body>, Response = Response<Body>, Error = Failure, Future = Pending>
        + Clone
        + Send
        + Sync;

    fn around(&self, peer: Peer, forward: Forward) -> Self::Service;
}

pub struct Server<S> {
    pub stack: S,
    pub upstreams: Arc<Upstreams>,
    /// The service behind ingress.
    pub service: Option<Address>,
    /// Whether connections may have been redirected here on their way elsewhere.
    pub is_transparent: bool,
    pub timeouts: Timeouts,
    pub max_connections: usize,
    pub max_streams: u32,
    pub max_resets: usize,
    pub metrics: Arc<Metrics>,
    pub drain: Arc<Drain>,
}

/// What the requests of one connection share.
struct Session<S: Stack> {
    server: Arc<Server<S>>,
    peer: Peer,
    service: S::Service,
    activity: Arc<Activity>,
    /// What the connection turns into once hyper has sent the response that agreed to it.
    tunnel: Mutex<Option<(hyper::upgrade::OnUpgrade, Tunnel)>>,
}

impl<S: Stack> Server<S> {
    pub(super) async fn connection(self: Arc<Self>, tcp: TcpStream, peer: Peer) -> Option<()> {
        if let Some(original) = self.is_transparent.then(|| redirected::original_destination(&tcp)).flatten()
        {
            return Box::pin(self.redirected(tcp, original, peer)).await;
        }
        let route = match peer.direction {
            Direction::Ingress => Route::Fixed(Target { address: self.service.clone()?, tls_name: None }),
            Direction::Egress => Route::ByHost,
        };
        self.while_idle(peer.direction, tcp.readable()).await?.ok()?;
        self.only_http(Stream::tcp(tcp), peer, route, None).await
    }

    /// Waits for a connection's first bytes. One that was opened ahead of need is idle, not slow.
    async fn while_idle<T>(&self, direction: Direction, wait: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            result = timeout(self.timeouts.idle, wait) => result.ok(),
            () = self.drain.begun(), if direction == Direction::Ingress => None,
        }
    }

    async fn only_http(
        self: Arc<Self>,
        stream: Stream,
        peer: Peer,
        route: Route,
        opened: Option<Stream>,
    ) -> Option<()> {
        let (stream, protocol) =
            Box::pin(timeout(self.timeouts.head, self.open(stream, peer.direction))).await.ok()??;
        let forward = Forward::new(self.upstreams.clone(), route, opened);
        self.http(stream, protocol, peer, forward).await;
        Some(())
    }

    /// Ends TLS, if the client starts it, and finds out which HTTP is spoken.
    async fn open(&self, mut stream: Stream, direction: Direction) -> Option<(Stream, Protocol)> {
        let protocol = sniff(&mut stream, true).await.ok()?;
        let peer = stream.socket().peer_addr().ok()?;
        let cause = match (
            protocol,
            self.upstreams.dialer.tls.load_full().filter(|_| direction == Direction::Ingress),
        ) {
            (Protocol::Tls, Some(tls)) => match TlsAcceptor::from(tls.server.clone()).accept(stream).await {
                Ok(secured) => {
                    let mut stream = Stream::tls(secured);
                    return sniff(&mut stream, true).await.ok().map(|protocol| (stream, protocol));
                }
                Err(error) => describe(&error),
            },
            (Protocol::Tls, None) => {
                "the peer starts TLS, which only ingress takes, and only with --tls-cert".into()
            }
            (_, Some(tls)) if tls.strict && stream.has_unread() => {
                "the peer speaks clear text, and --tls-ingress is strict".into()
            }
            (_, Some(tls)) if tls.strict => return None,
            _ => return Some((stream, protocol)),
        };
        tracing::warn!(%peer, cause, "refused a connection");
        None
    }

    /// Boxed, since a tunnel can lead back here.
    fn http(
        self: Arc<Self>,
        stream: Stream,
        protocol: Protocol,
        peer: Peer,
        forward: Forward,
    ) -> Pin<Box<dyn Future<Output = ()> + Send>> {
        let service = self.stack.around(peer.clone(), forward);
        let activity = Activity::new(&self.metrics.traffic.of(peer.direction).in_flight);
        let session = Arc::new(Session { server: self, peer, service, activity, tunnel: Mutex::new(None) });
        match protocol {
            Protocol::Http2 => Box::pin(session.http2(stream)),
            _ => Box::pin(session.http1(stream)),
        }
    }
}

impl<S: Stack> Session<S> {
    async fn http1(self: Arc<Self>, stream: Stream) {
        let mut builder = http1::Builder::new();
        builder.half_close(true).preserve_header_case(true).auto_date_header(false).header_read_timeout(None);
        builder.max_headers(MAX_HEADERS).max_header_size(MAX_HEAD_BYTES);
        let io = TokioIo::new(Downstream::new(stream, self.activity.clone()));
        let connection =
            builder.serve_connection(io, service_fn(|request| self.clone().request(request))).with_upgrades();
        self.drive(connection, |connection| connection.graceful_shutdown()).await;
        let tunnel = self.tunnel.lock().take();
        if let Some((client, tunnel)) = tunnel {
            Box::pin(tunnel.run(client, self.server.clone())).await;
        }
    }

    async fn http2(self: Arc<Self>, stream: Stream) {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
        builder
            .max_send_buf_size(SEND_BUFFER)
            .max_header_list_size(MAX_HEAD_BYTES as u32)
            .auto_date_header(false);
        builder
            .max_concurrent_streams(self.server.max_streams)
            .max_pending_accept_reset_streams(self.server.max_resets);
        stream.keep_alive(tunnel::KEEP_ALIVE);
        let connection = builder
            .serve_connection(TokioIo::new(stream), service_fn(|request| self.clone().request(request)));
        if let Some(Err(error)) = self.drive(connection, |connection| connection.graceful_shutdown()).await {
            let h2 = super::answer::causes(&error).find_map(|cause| cause.downcast_ref::<h2::Error>());
            if h2.is_some_and(|h2| h2.is_library() && h2.reason() == Some(h2::Reason::ENHANCE_YOUR_CALM)) {
                self.server.metrics.refused(Limit::Resets);
            }
        }
    }

    /// Runs a connection until it ends or times out.
    async fn drive<C: Future>(&self, connection: C, close: fn(Pin<&mut C>)) -> Option<C::Output> {
        let timeouts = &self.server.timeouts;
        let period = timeouts.head.min(timeouts.idle);
        let (mut connection, mut timer, mut stop) =
            (pin!(connection), pin!(sleep(period)), pin!(self.server.drain.begun()));
        let mut heeds_stop = self.peer.direction == Direction::Ingress;
        let mut closing_since = None;
        loop {
            tokio::select! {
                biased;
                result = &mut connection => return Some(result),
                () = &mut stop, if heeds_stop => {
                    heeds_stop = false;
                    close(connection.as_mut());
                }
                () = &mut timer => {
                    let now = tokio::time::Instant::now();
                    let next = match self.activity.deadline(now, timeouts) {
                        Deadline::Head(at) | Deadline::Idle(at) if at > now => at.min(now + period),
                        Deadline::Head(_) => return None,
                        // The end of a response may still be on its way to a slow reader.
                        Deadline::Idle(_) if now > *closing_since.get_or_insert(now) + timeouts.idle => return None,
                        Deadline::Idle(_) => {
                            close(connection.as_mut());
                            now + period
                        }
                        Deadline::Busy => now + period,
                    };
                    timer.as_mut().reset(next);
                }
            }
        }
    }

    fn request(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Body>, BoxError>> + Send {
        let (started, in_flight) = (Instant::now(), self.activity.begin());
        let mut request = request.map(Body::from);
        let grpc = request.version() == Version::HTTP_2 && is_grpc(request.headers());
        let (mut client_upgrade, is_http_10) = (None, request.version() == Version::HTTP_10);
        let pending: Pending = match hop::prepare_request(&mut request) {
            _ if request.method() == Method::CONNECT => Box::pin(self.clone().connect(request)),
            Ok(offers_upgrade) => {
                client_upgrade = offers_upgrade.then(|| hyper::upgrade::on(&mut request));
                self.service.clone().call(request)
            }
            Err(failure) => Box::pin(std::future::ready(Err(failure))),
        };
        async move {
            let result = pending.await;
            in_flight.answered();
            let traffic = self.server.metrics.traffic.of(self.peer.direction);
            let mut response = match result {
                Ok(response) => response,
                Err(Failure::Reset(reason)) => {
                    traffic.count(StatusCode::BAD_GATEWAY, started.elapsed());
                    return Err(h2::Error::from(reason).into());
                }
                Err(failure) => failure.answer().into_response(grpc),
            };
            if let Some(client) =
                client_upgrade.filter(|_| response.status() == StatusCode::SWITCHING_PROTOCOLS)
            {
                *self.tunnel.lock() = Some((client, Tunnel::Upgraded(hyper::upgrade::on(&mut response))));
            }
            if is_http_10 && !response.headers().contains_key(CONTENT_LENGTH) {
                // Only the close can end its body, and hyper would promise to keep the connection.
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            traffic.count(response.status(), started.elapsed());
            response.body_mut().hold(in_flight);
            Ok(response)
        }
    }

    async fn connect(self: Arc<Self>, mut request: Request<Body>) -> Result<Response<Body>, Failure> {
        if self.peer.direction == Direction::Ingress
            || self.peer.tunnel.is_some()
            || request.version() == Version::HTTP_2
        {
            return Err(Failure::Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                "CONNECT works only at egress, over HTTP/1, and not inside another",
            ));
        }
        let authority: Arc<str> = request.uri().authority().map_or("", |authority| authority.as_str()).into();
        let target = self.server.upstreams.target(&authority, 443)?;
        let service = self.server.upstreams.dialer.connect(&target.address).await?;
        let peer = Peer { tunnel: Some(authority), ..self.peer.clone() };
        *self.tunnel.lock() =
            Some((hyper::upgrade::on(&mut request), Tunnel::Connected { service, target, peer }));
        Ok(Response::new(Body::default()))
    }
}
