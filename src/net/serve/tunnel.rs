//! Connections that stop being plain HTTP: after a 101, and after `CONNECT`.

use std::sync::Arc;
use std::time::Duration;

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, copy_bidirectional_with_sizes};
use tokio::time::timeout;

use super::{Server, Stack};
use crate::net::dial::Target;
use crate::net::downstream::Downstream;
use crate::net::forward::{Forward, Route};
use crate::net::sniff::{Protocol, sniff};
use crate::net::stream::Stream;
use crate::net::upstream::Upstream;
use crate::net::{Direction, Peer};

/// A tunnel has no time-out, so the kernel is asked after this much silence whether its peers still exist.
pub const KEEP_ALIVE: Duration = Duration::from_secs(120);
const GREETING_WAIT: Duration = Duration::from_secs(1);
const BUFFER: usize = 16 << 10;

pub enum Tunnel {
    /// The service has switched protocols.
    Upgraded(OnUpgrade),
    /// `CONNECT` has succeeded. What the client sends now decides whether it is monitored.
    Connected { service: Stream, target: Target, peer: Peer },
}

impl Tunnel {
    pub async fn run<S: Stack>(self, client: OnUpgrade, server: Arc<Server<S>>) -> Option<()> {
        let mut client = take_back(client, Downstream::into_stream).await?;
        let (service, target, peer) = match self {
            Tunnel::Upgraded(service) => {
                return splice(client, take_back(service, |io: Upstream| io.stream).await?).await;
            }
            Tunnel::Connected { service, target, peer } => (service, target, peer),
        };
        let protocol = server.protocol_between(&mut client, &service, peer.direction).await?;
        server.carry((client, protocol), (Some(service), Route::Fixed(target)), peer).await
    }
}

impl<S: Stack> Server<S> {
    /// Finds out what is spoken, whichever side speaks first.
    pub(super) async fn protocol_between(
        &self,
        client: &mut Stream,
        service: &Stream,
        direction: Direction,
    ) -> Option<Protocol> {
        let who_speaks = async {
            tokio::select! {
                biased;
                spoke = first_byte(client) => match spoke {
                    true => Some(true),
                    // It may have shut only its write side, and be waiting for a greeting.
                    false => timeout(GREETING_WAIT, greets(service)).await.ok()?.then_some(false),
                },
                greeted = greets(service) => greeted.then_some(false),
            }
        };
        match self.while_idle(direction, who_speaks).await?? {
            true => timeout(self.timeouts.head, sniff(client, false)).await.ok()?.ok(),
            false => Some(Protocol::Other),
        }
    }

    /// Monitors HTTP, and passes anything else on as bytes.
    pub(super) async fn carry(
        self: Arc<Self>,
        (client, protocol): (Stream, Protocol),
        (service, route): (Option<Stream>, Route),
        peer: Peer,
    ) -> Option<()> {
        if let Protocol::Http1 | Protocol::Http2 = protocol {
            let forward = Forward::new(self.upstreams.clone(), route, service);
            self.http(client, protocol, peer, forward).await;
            return Some(());
        }
        let needs_tls = match &route {
            Route::Fixed(target) => target.tls_name.is_some(),
            Route::Pinned(address) => self.upstreams.target_at(address.clone(), "").tls_name.is_some(),
            Route::ByHost => false,
        };
        if needs_tls && protocol == Protocol::Other {
            tracing::warn!(
                destination = peer.tunnel.as_deref(),
                "refused clear text that is not HTTP to a --tls-to host"
            );
            return None;
        }
        let service = service?;
        self.metrics.traffic.of(peer.direction).opaque.inc();
        splice(client, service).await
    }
}

/// The stream that hyper has given up, with what it had already read.
async fn take_back<Io>(upgrade: OnUpgrade, unwrap: fn(Io) -> Stream) -> Option<Stream>
where
    Io: AsyncRead + AsyncWrite + Unpin + 'static,
{
    let parts = upgrade.await.ok()?.downcast::<TokioIo<Io>>().ok()?;
    let mut stream = unwrap(parts.io.into_inner());
    stream.unread(&parts.read_buf);
    Some(stream)
}

/// `false` when the client closes without a word, as a TCP probe does.
pub(super) async fn first_byte(client: &mut Stream) -> bool {
    client.has_unread() || client.socket().peek(&mut [0]).await.is_ok_and(|len| len > 0)
}

/// Waits for the service to speak first, as MySQL and SMTP do. `false` when it closes instead.
///
/// HTTP servers also speak unasked: HTTP/2 ones send their settings, and HTTP/1 ones a 408 to a slow
/// client. Neither may turn the connection into bytes that nothing checks.
async fn greets(service: &Stream) -> bool {
    let mut space = [0; 9];
    let mut pauses = 0..20;
    loop {
        let Ok(len @ 1..) = service.socket().peek(&mut space).await else { return false };
        match space.get(..len).unwrap_or_default() {
            [0, _, _, 4, 0, 0, 0, 0, 0] => return std::future::pending().await,
            start if start.starts_with(b"HTTP/") => return false,
            start
                if len < space.len()
                    && (b"HTTP/".starts_with(start) || start.starts_with(&[0]))
                    && pauses.next().is_some() =>
            {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            _ => return true,
        }
    }
}

/// Copies both ways, passing on a half-close.
async fn splice(mut client: Stream, mut service: Stream) -> Option<()> {
    client.keep_alive(KEEP_ALIVE);
    service.keep_alive(KEEP_ALIVE);
    copy_bidirectional_with_sizes(&mut client, &mut service, BUFFER, BUFFER).await.ok().map(drop)
}
