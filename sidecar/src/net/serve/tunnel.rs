//! Connections that may carry anything: redirected ones, and those after `CONNECT` or a 101.

use std::sync::Arc;
use std::time::Duration;

use tokio::io::copy_bidirectional_with_sizes;
use tokio::time::timeout;

use super::{Opened, Opening};
use crate::net::route::Way;
use crate::net::session::Session;
use crate::net::sniff::{Expected, Protocol, starts_with_settings};
use crate::net::stream::Stream;
use crate::net::{Direction, TunnelGuard};

/// How long a service gets to greet a client that has shut its write side without a word.
const GREETING_WAIT: Duration = Duration::from_secs(1);
/// How long it gets to go on after bytes that could still become HTTP's.
const GREETING_PAUSE: Duration = Duration::from_millis(200);
/// How long the client of a destination that is down gets to show that it speaks HTTP and can be told so.
const WAIT_WHEN_DOWN: Duration = Duration::from_secs(1);
const BUFFER: usize = 16 << 10;

/// An HTTP/1 connection whose last response has agreed to carry something else.
pub struct Tunnel {
    pub session: Session,
    pub client: Stream,
    pub service: Stream,
    /// After `CONNECT`, its authority and the way there. `None` after a 101.
    pub connected: Option<(Arc<str>, Way)>,
    pub guard: Option<TunnelGuard>,
}

impl Tunnel {
    /// Gives the connection back if it turns out to carry HTTP.
    pub(super) async fn run(self: Box<Self>) -> Option<Box<Opened>> {
        let Tunnel { session: Session { server, mut peer, .. }, client, service, connected, guard: _kept } =
            *self;
        let Some((authority, way)) = connected else {
            let _busy = (peer.direction == Direction::Ingress).then(|| server.drain.busy());
            splice(client, service).await;
            return None;
        };
        (peer.tunnel, peer.is_proxied) = (Some(authority), matches!(way, Way::Borrowed(_)));
        let mut opening = Opening::new(server, client, peer, way);
        *opening.session.route.opened.get_mut() = Some(Ok(service));
        let protocol = opening.protocol(opening.anything()).await?;
        opening.carry(protocol).await
    }
}

impl Opening {
    pub(super) fn anything(&self) -> Expected {
        match self.session.peer.direction {
            Direction::Ingress => Expected::AnythingAtIngress,
            Direction::Egress => Expected::AnythingAtEgress,
        }
    }

    /// `None` when either side closes before anything is said, as a TCP probe does.
    pub(super) async fn client_speaks_first(&mut self, expected: Expected) -> Option<bool> {
        let client = &mut self.client;
        let speaks = async { !client.buffer.is_empty() || client.fill().await.is_ok() };
        match self.session.route.opened.get_mut().as_mut().filter(|_| expected != Expected::OnlyHttp) {
            None => speaks.await.then_some(true),
            Some(Err(_)) => timeout(WAIT_WHEN_DOWN, speaks).await.ok()?.then_some(true),
            Some(Ok(service)) => tokio::select! {
                biased;
                spoke = speaks => match spoke {
                    true => Some(true),
                    false => timeout(GREETING_WAIT, greets(service)).await.ok()?.then_some(false),
                },
                greeted = greets(service) => greeted.then_some(false),
            },
        }
    }

    /// Gives HTTP back to be monitored, and passes anything else on as bytes.
    pub(super) async fn carry(mut self, protocol: Protocol) -> Option<Box<Opened>> {
        if let Protocol::Http1 | Protocol::Http2 = protocol {
            return Some(self.into_http(protocol));
        }
        let Session { server, peer, route } = &mut self.session;
        if protocol == Protocol::Other && route.target("").is_ok_and(|target| target.tls_name.is_some()) {
            let destination = peer.tunnel.as_deref();
            tracing::warn!(destination, "refused clear text that is not HTTP to a --tls-to host");
            return None;
        }
        let Some(Ok(service)) = route.opened.get_mut().take() else {
            self.client.reset();
            return None;
        };
        server.metrics.traffic.of(peer.direction).opaque.inc();
        let _busy = (peer.direction == Direction::Ingress).then(|| server.drain.busy());
        splice(self.client, service).await;
        None
    }
}

/// Waits for the service to speak first, as MySQL and SMTP do. `false` when it closes instead.
///
/// HTTP servers also speak unasked: HTTP/2 ones send their settings, and HTTP/1 ones a 408 to a slow
/// client. Neither may turn the connection into bytes that nothing checks.
async fn greets(service: &mut Stream) -> bool {
    loop {
        let start = &service.buffer[..];
        if starts_with_settings(start) {
            // Its later frames stay with the kernel, which also keeps a close for when the client speaks.
            return std::future::pending().await;
        } else if start.starts_with(b"HTTP/") {
            return false;
        } else if start.is_empty() {
            if service.fill().await.is_err() {
                return false;
            }
        } else {
            let may_become_http = start.len() < 9 && (b"HTTP/".starts_with(start) || start.starts_with(&[0]));
            if !may_become_http || timeout(GREETING_PAUSE, service.fill()).await != Ok(Ok(())) {
                return true;
            }
        }
    }
}

/// Copies both ways, passing on a half-close and a reset.
async fn splice(mut client: Stream, mut service: Stream) {
    client.keep_alive();
    service.keep_alive();
    if copy_bidirectional_with_sizes(&mut client, &mut service, BUFFER, BUFFER).await.is_err() {
        client.reset();
        service.reset();
    }
}
