//! Finds where a request goes, and sends it there in the protocol that it came in.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use foldhash::HashMap;
use futures_util::FutureExt;
use http::header::{CONTENT_LENGTH, HOST, UPGRADE};
use http::uri::Scheme;
use http::{HeaderValue, Request, Response, StatusCode, Uri, Version};
use parking_lot::Mutex;
use policy_lang::host_of;

pub use super::dial::Dialer;
use super::dial::Target;
use super::hosts::{Address, HostPattern, HostRoute};
use super::stream::Stream;
use super::{Body, Failure, Pending, authorities, hop, http1, http2};

/// Destinations that one client connection keeps at hand. Past it, they are looked up again.
const MAX_LINK_DESTINATIONS: usize = 256;

/// Marks a response that did not come over loopback.
#[derive(Clone, Copy)]
pub struct Remote;

/// All that the sidecar's outgoing connections share.
pub struct Upstreams {
    pub dialer: Dialer,
    routes: Vec<HostRoute>,
    tls_to: Vec<HostPattern>,
    pools: Mutex<HashMap<Target, Arc<http1::Pool>>>,
}

impl Upstreams {
    pub fn new(dialer: Dialer, routes: Vec<HostRoute>, tls_to: Vec<HostPattern>) -> Upstreams {
        Upstreams { dialer, routes, tls_to, pools: Mutex::default() }
    }

    /// Where egress sends what is meant for `authority`.
    pub(super) fn target(&self, authority: &str, default_port: u16) -> Result<Target, Failure> {
        let routed = HostRoute::find(&self.routes, authority).map(|route| route.address.clone());
        let address = routed.or_else(|| Address::from_authority(authority, Some(default_port)));
        let address =
            address.ok_or(Failure::Refused(StatusCode::BAD_REQUEST, "the request names no valid host"))?;
        Ok(self.target_at(address, authority))
    }

    /// `address`, with TLS if a flag names it or the `authority` that it goes by.
    pub(super) fn target_at(&self, address: Address, authority: &str) -> Target {
        let needs_tls =
            self.tls_to.iter().any(|pattern| pattern.matches(authority) || pattern.holds(&address));
        Target {
            address,
            tls_name: needs_tls.then(|| host_of(authority).trim_end_matches('.').to_ascii_lowercase()),
        }
    }

    /// Whether a connection to `address` is kept, which shows that it serves HTTP.
    pub(super) fn has_idle(&self, address: &Address) -> bool {
        self.pools
            .lock()
            .get(&Target { address: address.clone(), tls_name: None })
            .is_some_and(|pool| pool.has_idle())
    }

    /// Closes idle connections, for as long as the sidecar runs.
    pub async fn sweep(self: Arc<Self>, idle: Duration) {
        loop {
            tokio::time::sleep((idle / 4).clamp(Duration::from_millis(10), Duration::from_secs(1))).await;
            let mut pools = self.pools.lock();
            pools.retain(|_, pool| pool.sweep(idle) || Arc::strong_count(pool) > 1);
        }
    }
}

struct Destination {
    target: Target,
    http1: Arc<http1::Pool>,
    http2: http2::Channel,
}

/// Where the requests of one client connection go.
pub(super) enum Route {
    Fixed(Target),
    /// The address is given, and each request's host decides on TLS.
    Pinned(Address),
    ByHost,
}

/// The way out for the requests of one client connection.
#[derive(Clone)]
pub struct Forward(Arc<Link>);

struct Link {
    upstreams: Arc<Upstreams>,
    /// Where every request goes, at ingress and inside a tunnel.
    fixed: Option<Arc<Destination>>,
    pinned: Option<Address>,
    by_authority: Mutex<HashMap<Box<str>, Arc<Destination>>>,
    /// A connection that was opened before the protocol was known.
    opened: Mutex<Option<Stream>>,
}

impl Forward {
    pub(super) fn new(upstreams: Arc<Upstreams>, route: Route, opened: Option<Stream>) -> Forward {
        let mut link = Link {
            upstreams,
            fixed: None,
            pinned: None,
            by_authority: Mutex::default(),
            opened: Mutex::new(opened),
        };
        match route {
            Route::Fixed(target) => link.fixed = Some(link.destination(target)),
            Route::Pinned(address) => link.pinned = Some(address),
            Route::ByHost => {}
        }
        Forward(Arc::new(link))
    }
}

impl Link {
    fn destination(&self, target: Target) -> Arc<Destination> {
        let http1 = self.upstreams.pools.lock().entry(target.clone()).or_default().clone();
        Arc::new(Destination { target, http1, http2: http2::Channel::default() })
    }

    fn route(&self, request: &Request<Body>) -> Result<Arc<Destination>, Failure> {
        if let Some(fixed) = &self.fixed {
            return Ok(fixed.clone());
        }
        let authority = authorities(request.uri(), request.headers()).next().unwrap_or_default();
        let mut known = self.by_authority.lock();
        let destination = match known.get(authority) {
            Some(destination) => destination.clone(),
            None => {
                let destination = self.destination(match &self.pinned {
                    Some(address) => self.upstreams.target_at(address.clone(), authority),
                    None => self.upstreams.target(authority, 80)?,
                });
                if known.len() == MAX_LINK_DESTINATIONS {
                    known.clear();
                }
                known.entry(authority.into()).or_insert(destination).clone()
            }
        };
        if request.uri().scheme() == Some(&Scheme::HTTPS) {
            return Err(Failure::Refused(
                StatusCode::BAD_REQUEST,
                "egress takes http:// URLs; for https://, use CONNECT",
            ));
        }
        Ok(destination)
    }
}

/// One request's way to its destination.
#[derive(Clone)]
struct Way {
    link: Arc<Link>,
    destination: Arc<Destination>,
}

impl Way {
    async fn dial(&self, http2: bool) -> Result<Stream, Failure> {
        let (dialer, target) = (&self.link.upstreams.dialer, &self.destination.target);
        let opened = self.link.opened.lock().take();
        let stream = match opened {
            Some(stream) => stream,
            None => dialer.connect(&target.address).await?,
        };
        if !stream.socket().peer_addr().is_ok_and(|peer| peer.ip().to_canonical().is_loopback()) {
            self.destination.http1.is_remote.store(true, Relaxed);
        }
        dialer.secure(stream, target, http2).await
    }

    fn send_http1(self, mut request: Request<Body>) -> Pending {
        let (offers_upgrade, own) = (hop::has(request.headers(), &UPGRADE), self.clone());
        to_origin_form(&mut request, &self.destination.target.address);
        let sent = self.destination.http1.clone().send(request, || async move { own.dial(false).await });
        Box::pin(sent.map(move |mut result| {
            if let Ok(response) = &mut result
                && let Err(failure) = prepare_response(response, offers_upgrade)
            {
                result = Err(failure);
            }
            self.finish(&mut result);
            result
        }))
    }

    fn send_http2(self, mut request: Request<Body>) -> Pending {
        add_authority(&mut request, &self.destination.target.address);
        Box::pin(async move {
            let mut result = self.destination.http2.send(request, || self.dial(true)).await;
            self.finish(&mut result);
            result
        })
    }

    fn finish(&self, result: &mut Result<Response<Body>, Failure>) {
        // If the pool served the request, this one would only keep a thread of the service waiting.
        self.link.opened.lock().take();
        match result {
            Ok(response) if self.destination.http1.is_remote.load(Relaxed) => {
                response.extensions_mut().insert(Remote);
            }
            Err(failure @ (Failure::Unreachable(_) | Failure::ConnectTimeout | Failure::Lost(_))) => {
                let destination = self.destination.target.address.to_string();
                tracing::warn!(destination, cause = failure.to_string(), "a request failed");
            }
            _ => {}
        }
    }
}

fn prepare_response(response: &mut Response<Body>, offers_upgrade: bool) -> Result<(), Failure> {
    hop::prepare_response(response.status(), response.headers_mut(), offers_upgrade)?;
    if response.status() == StatusCode::NOT_MODIFIED && response.headers().contains_key(CONTENT_LENGTH) {
        // hyper drops the length beside a body that it knows to be empty, and sends no body with a 304.
        *response.body_mut() = Body::trailers(http::HeaderMap::new());
    }
    // A service that speaks 1.0 must not cost the client its keep-alive.
    *response.version_mut() = Version::HTTP_11;
    Ok(())
}

/// An intermediary such as nginx may send `Host` alone, but h2 sends nothing without `:authority`.
fn add_authority(request: &mut Request<Body>, address: &Address) {
    if request.uri().authority().is_none() {
        let host = authorities(request.uri(), request.headers())
            .next()
            .map_or_else(|| address.to_string(), str::to_owned);
        let target = request.uri().path_and_query().map_or("/", |target| target.as_str());
        if let Ok(uri) = Uri::builder().scheme(Scheme::HTTP).authority(host).path_and_query(target).build() {
            *request.uri_mut() = uri;
        }
    }
}

fn to_origin_form(request: &mut Request<Body>, address: &Address) {
    *request.version_mut() = Version::HTTP_11;
    if !hop::has(request.headers(), &HOST) {
        let host =
            request.uri().authority().map_or_else(|| address.to_string(), |authority| authority.to_string());
        let host = HeaderValue::try_from(host.rsplit('@').next().unwrap_or_default());
        request.headers_mut().extend(host.ok().map(|host| (HOST, host)));
    }
    if request.uri().authority().is_some() {
        let uri = request.uri();
        let target =
            uri.query().map_or_else(|| uri.path().to_owned(), |query| format!("{}?{query}", uri.path()));
        *request.uri_mut() = Uri::try_from(target).unwrap_or_default();
    }
}

impl tower::Service<Request<Body>> for Forward {
    type Response = Response<Body>;
    type Error = Failure;
    type Future = Pending;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Pending {
        match self.0.route(&request).map(|destination| Way { link: self.0.clone(), destination }) {
            Ok(way) if request.version() == Version::HTTP_2 => way.send_http2(request),
            Ok(way) => way.send_http1(request),
            Err(failure) => Box::pin(std::future::ready(Err(failure))),
        }
    }
}
