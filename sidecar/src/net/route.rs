//! Where the requests of one client connection go.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use policy_lang::host_of;
use tokio::io::AsyncWriteExt;

use super::dial::{Dialer, Target};
use super::hosts::{Address, HostPattern, HostRoute};
use super::stream::Stream;
use super::{Close, Failure};

/// Onward connections that one client connection keeps. Past it, HTTP/1 closes the one used longest ago,
/// and HTTP/2 the oldest.
pub(super) const MAX_DESTINATIONS: usize = 256;

/// What the flags say about destinations.
pub struct Upstreams {
    pub dialer: Dialer,
    pub routes: Vec<HostRoute>,
    pub tls_to: Vec<HostPattern>,
}

impl Upstreams {
    /// Where egress sends what is meant for `authority`.
    pub(super) fn target(&self, authority: &str, default_port: u16) -> Result<Target, Failure> {
        let routed = HostRoute::find(&self.routes, authority).map(|route| route.address.clone());
        let address = routed.or_else(|| Address::from_authority(authority, Some(default_port)));
        let address = address.ok_or(Failure::bad_request("the request names no valid host"))?;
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
}

pub(super) enum Way {
    /// To the service of `--upstream`.
    Service(Target),
    /// To where the client itself was connecting: by a redirect, or by `CONNECT`.
    Chosen(Target),
    /// The same, but each request's host decides on TLS.
    ChosenAddress(Address),
    /// Through a tunnel that another proxy has opened. It cannot be dialled again.
    Borrowed(Target),
    /// To the host that each request names.
    ByHost,
}

pub(super) struct Route {
    pub upstreams: Arc<Upstreams>,
    pub way: Way,
    /// The PROXY protocol header that the client began with. Every onward connection begins with it too.
    pub preamble: Bytes,
    /// The outcome of dialling before the protocol was known.
    pub opened: Mutex<Option<Result<Stream, Failure>>>,
}

impl Route {
    pub fn new(upstreams: &Arc<Upstreams>, way: Way) -> Route {
        Route { upstreams: upstreams.clone(), way, preamble: Bytes::new(), opened: Mutex::default() }
    }

    /// Whether the client knows that it is talking to the sidecar. If not, what it says to a proxy is
    /// meant for the destination, which may be one.
    pub fn is_addressed(&self) -> bool {
        matches!(self.way, Way::Service(_) | Way::ByHost)
    }

    /// Where every request goes, if that is known before the first.
    pub fn sole_target(&self) -> Option<&Target> {
        match &self.way {
            Way::Service(target) | Way::Chosen(target) | Way::Borrowed(target) => Some(target),
            Way::ChosenAddress(_) | Way::ByHost => None,
        }
    }

    pub fn target(&self, authority: &str) -> Result<Target, Failure> {
        match &self.way {
            Way::Service(target) | Way::Chosen(target) | Way::Borrowed(target) => Ok(target.clone()),
            Way::ChosenAddress(address) => Ok(self.upstreams.target_at(address.clone(), authority)),
            Way::ByHost => self.upstreams.target(authority, 80),
        }
    }

    pub async fn dial(&self, address: &Address) -> Result<Stream, Failure> {
        if matches!(self.way, Way::Borrowed(_)) {
            return Err(Failure::Unanswered(Close::Orderly));
        }
        let mut stream = self.upstreams.dialer.connect(address).await?;
        stream.write_all(&self.preamble).await.map_err(|_| Failure::Unanswered(Close::Reset))?;
        Ok(stream)
    }

    /// A connection that is ready for HTTP.
    pub async fn connect(&self, target: &Target, http2: bool) -> Result<Stream, Failure> {
        let opened = self.opened.lock().take();
        let connect = async {
            let stream = match opened {
                Some(opened) => opened?,
                None => self.dial(&target.address).await?,
            };
            self.upstreams.dialer.secure(stream, target, http2).await
        };
        connect.await.inspect_err(|failure| report_failure(&target.address, failure))
    }
}

#[cold]
pub(super) fn report_failure(destination: &Address, failure: &Failure) {
    if !matches!(failure, Failure::Refused(..) | Failure::Client | Failure::Reset(_)) {
        tracing::warn!(
            destination = destination.to_string(),
            cause = failure.to_string(),
            "a request failed"
        );
    }
}
