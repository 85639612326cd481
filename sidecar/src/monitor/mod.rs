//! Turns HTTP into events for the judge, and the judge's rulings back into HTTP. Nothing here knows of sockets.
//!
//! A request is one of two things, and each phase of either is a type that the next one consumes:
//!
//! ```text
//! at ingress:  Arrived ──► Serving ──► Streaming ──► Judged
//! at egress:   Calling ─────────────► (OpenReply) ─► Judged
//! ```
//!
//! The state of the executions has one owner all along: the `Arrived`, and from then on the `Held` request,
//! which also owns the state of its calls. Dropping a phase is how a hang-up arrives, so every path frees what
//! was held.

mod arrived;
mod calling;
mod checkpoint;
mod conditional;
mod context;
mod destination;
mod discovery;
mod entry;
mod grpc;
mod held;
mod judged;
mod messages;
pub mod offline;
mod orphans;
mod preparation;
mod reading;
mod recognition;
pub mod recorder;
mod registry;
mod remarks;
mod replied;
mod returning;
mod sequel;
mod serving;
mod span;
mod staying;
mod streaming;
mod throttle;

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption};
use http::{HeaderMap, HeaderValue, Request};

pub use self::destination::{Destinations, OutsidePattern};
use self::orphans::Orphans;
use self::recorder::{Recorder, RecorderSlot};
use self::registry::Registry;
use self::throttle::Throttle;
use crate::catalog::Catalog;
use crate::extract::capture::Capturer;
use crate::metrics::Metrics;
use crate::net::identity::Identity;
use crate::net::{Attempt, Body, Caller, Direction, Onward, Peer, Pending, Stack};
use crate::wire::RequestId;
use crate::wire::carrier::{self, Carrier};
use crate::wire::keys::Keys;
use crate::wire::service_headers::ServiceHeaders;

pub struct Settings {
    pub edge: bool,
    pub has_egress: bool,
    pub service_headers: ServiceHeaders,
    pub carriers: Vec<Carrier>,
    pub destinations: Destinations,
    pub grace: Duration,
    /// How long a request's body may stall while it is being read for a field.
    pub stall: Duration,
    pub max_state: usize,
    pub max_held: usize,
}

impl Settings {
    /// Returns the `x-request-id` that the handle stands in for, if any.
    fn put_handle(&self, headers: &mut HeaderMap, handle: RequestId) -> Option<Box<HeaderValue>> {
        carrier::put(headers, handle, self.service_headers, &self.carriers).map(Box::new)
    }
}

/// For tests and benchmarks, which have no flags.
#[cfg(any(test, feature = "internals"))]
impl Default for Settings {
    fn default() -> Settings {
        Settings {
            edge: false,
            has_egress: true,
            service_headers: ServiceHeaders::new(&[], &[]),
            carriers: Vec::new(),
            destinations: Destinations::default(),
            grace: Duration::from_secs(30),
            stall: Duration::from_secs(900),
            max_state: 8 << 10,
            max_held: 100_000,
        }
    }
}

pub struct Monitor {
    settings: Settings,
    pub catalog: ArcSwap<Catalog>,
    pub keys: ArcSwap<Keys>,
    /// The names in this sidecar's own certificate, which is what `peer` reads at egress.
    pub own_identity: ArcSwapOption<Identity>,
    capturer: Capturer,
    pub recorder: RecorderSlot,
    registry: Arc<Registry>,
    orphans: Orphans,
    throttle: Throttle,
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
        Monitor {
            settings,
            catalog: ArcSwap::from_pointee(catalog),
            keys: ArcSwap::from_pointee(keys),
            own_identity: ArcSwapOption::empty(),
            metrics: capturer.metrics.clone(),
            capturer,
            recorder: RecorderSlot::new(recorder),
            registry: Arc::new(Registry::new()),
            orphans: Orphans::default(),
            throttle: Throttle::default(),
        }
    }
}

impl Stack for Arc<Monitor> {
    fn handle(&self, peer: &Peer, request: Request<Body>, mut onward: Arc<dyn Onward>) -> Pending {
        if peer.calls_itself {
            onward = Arc::new(OwnIngress { monitor: self.clone(), onward });
        }
        let catalog = self.catalog.load();
        if catalog.needs_preparation {
            self.prepare(peer, request, onward)
        } else {
            self.route(&catalog, peer, request, onward)
        }
    }
}

impl Monitor {
    fn route(
        self: &Arc<Self>,
        catalog: &Catalog,
        peer: &Peer,
        request: Request<Body>,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        match (self.recognise(catalog, peer, &request), peer.direction) {
            (Ok(checkpoint), Direction::Ingress) => {
                arrived::serve(checkpoint, catalog, peer, request, onward)
            }
            (Ok(checkpoint), Direction::Egress) => calling::call(checkpoint, catalog, peer, request, onward),
            (Err(failure), _) => Box::pin(std::future::ready(Err(failure))),
        }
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
        // No outsider can be on this way, so the state is believed even at an edge.
        let peer = Peer {
            identity: Some(self.monitor.own_identity.load_full().unwrap_or_default()),
            ..Peer::local(Direction::Ingress)
        };
        self.monitor.handle(&peer, request, self.onward.clone())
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

#[cfg(test)]
mod tests;
