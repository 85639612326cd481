//! The one layer between accepting a request and forwarding it, for ingress and egress alike.
//!
//! `context` finds the state that a request is inside, `call` and `reply` step it, and `exchange` keeps
//! it in between. Nothing here knows of sockets.

mod call;
mod context;
mod exchange;
mod grpc;
mod held;
mod reading;
pub mod recorder;
mod reply;
mod siblings;
mod tape;
mod violation;

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Request, Response, StatusCode};
use smallvec::SmallVec;
use tower::Service;

use self::call::Plan;
use self::exchange::Exchange;
use self::held::{Registration, Registry};
use self::recorder::Recorder;
use crate::catalog::Catalog;
use crate::extract::capture::Capturer;
use crate::metrics::Metrics;
use crate::net::forward::Forward;
use crate::net::hosts::HostPattern;
use crate::net::{Body, Direction, Failure, Peer, Pending, Stack, authorities};
use crate::wire::carrier::Carrier;
use crate::wire::keys::Keys;
use crate::wire::taken;

pub struct Settings {
    pub edge: bool,
    pub has_egress: bool,
    pub carriers: Vec<Carrier>,
    /// The destinations that are known to have a sidecar.
    pub mesh: Vec<HostPattern>,
    pub grace: Duration,
    /// How long a request's body may stall while it is being read for a field.
    pub stall: Duration,
    pub max_state: usize,
    pub max_held: usize,
}

/// For tests and benchmarks, which have no flags.
#[cfg(any(test, feature = "internals"))]
impl Default for Settings {
    fn default() -> Settings {
        let (grace, stall) = (Duration::from_secs(30), Duration::from_secs(900));
        Settings {
            edge: false,
            has_egress: true,
            carriers: Vec::new(),
            mesh: Vec::new(),
            grace,
            stall,
            max_state: 8 << 10,
            max_held: 100_000,
        }
    }
}

pub struct Monitor {
    settings: Settings,
    pub catalog: ArcSwap<Catalog>,
    pub keys: ArcSwap<Keys>,
    capturer: Capturer,
    recorder: Option<Recorder>,
    registry: Arc<Registry>,
    metrics: Arc<Metrics>,
}

impl Monitor {
    pub fn new(
        settings: Settings,
        catalog: Catalog,
        keys: Keys,
        capturer: Capturer,
        recorder: Option<Recorder>,
    ) -> Monitor {
        let (catalog, keys, metrics) =
            (ArcSwap::from_pointee(catalog), ArcSwap::from_pointee(keys), capturer.metrics.clone());
        Monitor { settings, catalog, keys, capturer, recorder, registry: Arc::default(), metrics }
    }

    fn is_at_held_limit(&self) -> bool {
        self.metrics.held_requests.get() >= self.settings.max_held as i64
    }
}

impl Stack for Arc<Monitor> {
    type Service = Monitored<Next>;

    fn around(&self, peer: Peer, forward: Forward) -> Monitored<Next> {
        let inner = if peer.calls_itself {
            let peer =
                Peer { direction: Direction::Ingress, is_loopback: true, tunnel: None, calls_itself: false };
            Next::OwnIngress(Monitored::new(self.clone(), peer, forward))
        } else {
            Next::Forward(forward)
        };
        Monitored::new(self.clone(), peer, inner)
    }
}

#[derive(Clone)]
pub enum Next {
    Forward(Forward),
    /// No rule can tell such a call from the sidecar's own, so it goes through ingress in here.
    OwnIngress(Monitored<Forward>),
}

impl Service<Request<Body>> for Next {
    type Response = Response<Body>;
    type Error = Failure;
    type Future = Pending;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Pending {
        match self {
            Next::Forward(forward) => forward.call(request),
            Next::OwnIngress(ingress) => ingress.call(request),
        }
    }
}

/// The monitor around the way out of one connection.
#[derive(Clone)]
pub struct Monitored<S> {
    monitor: Arc<Monitor>,
    peer: Peer,
    inner: S,
}

impl<S> Monitored<S> {
    pub fn new(monitor: Arc<Monitor>, peer: Peer, inner: S) -> Monitored<S> {
        Monitored { monitor, peer, inner }
    }
}

/// What the monitor hands a request on to.
pub trait Onward:
    Service<Request<Body>, Response = Response<Body>, Error = Failure, Future = Pending> + Clone + Send + 'static
{
}

impl<S> Onward for S where
    S: Service<Request<Body>, Response = Response<Body>, Error = Failure, Future = Pending>
        + Clone
        + Send
        + 'static
{
}

impl<S: Onward> Service<Request<Body>> for Monitored<S> {
    type Response = Response<Body>;
    type Error = Failure;
    type Future = Pending;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<Body>) -> Pending {
        let (monitor, catalog) = (&self.monitor, self.monitor.catalog.load());
        let context = match self.peer.direction {
            Direction::Ingress => monitor.context_at_ingress(request.headers_mut(), self.peer.is_loopback),
            Direction::Egress => monitor.context_at_egress(request.headers_mut()),
        };
        let hosts: SmallVec<[&str; 3]> = match (self.peer.direction, &catalog.local.services[..]) {
            (Direction::Ingress, names @ [_, ..]) => names.iter().map(String::as_str).collect(),
            // The service goes by `Host`, and egress by the tunnel or the target.
            (Direction::Ingress, []) => authorities(request.uri(), request.headers()).rev().collect(),
            (Direction::Egress, _) => self
                .peer
                .tunnel
                .as_deref()
                .into_iter()
                .chain(authorities(request.uri(), request.headers()))
                .collect(),
        };
        let found =
            catalog.current.program.apis().recognise(request.method().as_str(), &hosts, request.uri().path());
        if found.is_some_and(|found| found.is_ambiguous()) {
            let cause =
                "the path hides `..` behind an encoded slash, so that servers disagree on which API it is";
            tracing::warn!(api = catalog.current.api_name(found), cause, "a request cannot be checked");
            if catalog.current.program.policies().iter().any(|policy| catalog.local.blocks(Some(policy))) {
                return Box::pin(std::future::ready(Err(Failure::Refused(StatusCode::BAD_REQUEST, cause))));
            }
        }
        if context.is_outside()
            && !catalog.current.is_watched(found)
            && (found.is_none() || monitor.recorder.is_none())
        {
            let is_findable = self.peer.direction == Direction::Ingress && monitor.settings.has_egress;
            let registration = is_findable.then(|| monitor.registry.add_outside(context.ids)).flatten();
            drop(hosts);
            return Box::pin(pass(self.inner.call(request), registration));
        }
        let mut exchange =
            Exchange::new(monitor.clone(), self.peer.direction, (catalog.current.clone(), found), &request);
        let ids = exchange.enter(context, &hosts);
        let plan = Plan::new(&mut exchange, &request, &hosts, ids);
        drop(hosts);
        exchange.run(request, plan, &mut self.inner)
    }
}

/// The way of a request that no policy sees.
async fn pass(upstream: Pending, _registration: Option<Registration>) -> Result<Response<Body>, Failure> {
    let mut response = upstream.await?;
    taken::clear_response(response.headers_mut());
    Ok(response)
}

#[cfg(test)]
mod tests;
