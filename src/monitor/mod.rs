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
mod remarks;
mod reply;
mod siblings;
mod tape;
mod violation;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::ArcSwap;
use http::{Request, Response, StatusCode};
use smallvec::SmallVec;

use self::call::Plan;
use self::exchange::Exchange;
use self::held::{Registration, Registry};
use self::recorder::Recorder;
use crate::catalog::Catalog;
use crate::extract::capture::Capturer;
use crate::metrics::Metrics;
use crate::net::hosts::HostPattern;
use crate::net::{Attempt, Body, Caller, Direction, Failure, Onward, Peer, Pending, Stack, authorities};
use crate::wire::carrier::Carrier;
use crate::wire::keys::Keys;
use crate::wire::signed::Signed;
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

/// The service is calling its own Pod. iptables does not redirect the sidecar's connections, so dialling it
/// would skip ingress. The ingress checks run here instead.
struct OwnIngress {
    monitor: Arc<Monitor>,
    onward: Arc<dyn Onward>,
}

impl Onward for OwnIngress {
    fn send(self: Arc<Self>, request: Request<Body>) -> Pending {
        self.monitor.handle(&Peer::local(Direction::Ingress), request, self.onward.clone())
    }

    fn locate(self: Arc<Self>, _: &str) -> Attempt<IpAddr> {
        Box::pin(std::future::ready(Ok(Ipv4Addr::LOCALHOST.into())))
    }

    fn destination(&self) -> Option<SocketAddr> {
        Some((Ipv4Addr::LOCALHOST, 0).into())
    }

    fn caller(self: Arc<Self>) -> Weak<dyn Caller> {
        self.onward.clone().caller()
    }
}

impl Stack for Arc<Monitor> {
    fn handle(&self, peer: &Peer, mut request: Request<Body>, mut onward: Arc<dyn Onward>) -> Pending {
        let (monitor, catalog) = (self, self.catalog.load());
        if peer.calls_itself {
            onward = Arc::new(OwnIngress { monitor: self.clone(), onward });
        }
        let context = match peer.direction {
            Direction::Ingress => {
                monitor.context_at_ingress(request.headers_mut(), peer.address.ip().is_loopback())
            }
            Direction::Egress => {
                let signed = Signed::of(request.uri(), request.headers());
                let context = monitor.context_at_egress(request.headers_mut());
                signed.restore(request.headers_mut());
                context
            }
        };
        let hosts: SmallVec<[&str; 3]> = match (peer.direction, &catalog.local.services[..]) {
            (Direction::Ingress, names @ [_, ..]) => names.iter().map(String::as_str).collect(),
            // The service goes by `Host`, and egress by the tunnel or the target.
            (Direction::Ingress, []) => authorities(request.uri(), request.headers()).rev().collect(),
            (Direction::Egress, _) => peer
                .tunnel
                .as_deref()
                .into_iter()
                .chain(authorities(request.uri(), request.headers()))
                .collect(),
        };
        let found =
            catalog.current.program.apis().recognise(request.method().as_str(), &hosts, request.uri().path());
        let remarks = remarks::begin(&request, &catalog.current, found);
        if request.method() == http::Method::CONNECT && found.is_some() && catalog.current.is_watched(found) {
            let cause = "a policy checks this path, and could not check a tunnel to it";
            return Box::pin(std::future::ready(Err(Failure::Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                cause,
            ))));
        }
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
            let is_findable = peer.direction == Direction::Ingress && monitor.settings.has_egress;
            let registration = is_findable.then(|| monitor.registry.add_outside(context.ids)).flatten();
            drop(hosts);
            return Box::pin(pass(onward.send(request), registration));
        }
        let mut exchange =
            Exchange::new(monitor.clone(), peer.direction, (catalog.current.clone(), found), &request);
        exchange.remarks = remarks;
        let ids = exchange.enter(context, &hosts);
        let plan = Plan::new(&mut exchange, &request, &hosts, ids);
        drop(hosts);
        exchange.run(request, plan, onward)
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
