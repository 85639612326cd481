//! Connections that the kernel has redirected here on their way elsewhere.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::tunnel::first_byte;
use super::{Server, Stack};
use crate::net::dial::Target;
use crate::net::forward::Route;
use crate::net::hosts::Address;
use crate::net::sniff::{Protocol, sniff};
use crate::net::stream::Stream;
use crate::net::tls::SIDECAR_MARK;
use crate::net::{Direction, Peer};

/// How long the client of a destination that is down gets to show that it speaks HTTP and can be told so.
const WAIT_WHEN_DOWN: Duration = Duration::from_secs(1);

/// `None` when the client has asked for the sidecar's own port.
#[cfg(target_os = "linux")]
pub fn original_destination(tcp: &TcpStream) -> Option<SocketAddr> {
    let (socket, local) = (socket2::SockRef::from(tcp), tcp.local_addr().ok()?);
    let original =
        if local.ip().to_canonical().is_ipv4() { socket.original_dst_v4() } else { socket.original_dst_v6() };
    original
        .ok()?
        .as_socket()
        .filter(|original| (original.ip(), original.port()) != (local.ip().to_canonical(), local.port()))
}

#[cfg(not(target_os = "linux"))]
pub fn original_destination(_: &TcpStream) -> Option<SocketAddr> {
    None
}

impl<S: Stack> Server<S> {
    pub(super) async fn redirected(
        self: Arc<Self>,
        tcp: TcpStream,
        original: SocketAddr,
        mut peer: Peer,
    ) -> Option<()> {
        let (address, is_ingress) = (Address::Socket(original), peer.direction == Direction::Ingress);
        // Ingress on a second address of the Pod would come round for ever, and a neighbour's packets can
        // claim to be for loopback.
        if is_ingress && (original.port() == tcp.local_addr().ok()?.port() || original.ip().is_loopback()) {
            return None;
        }
        peer.calls_itself = !is_ingress && tcp.peer_addr().ok()?.ip().to_canonical() == original.ip();
        peer.tunnel = (!is_ingress).then(|| original.to_string().into());
        let route = match is_ingress || peer.calls_itself {
            true => Route::Fixed(Target { address: address.clone(), tls_name: None }),
            false => Route::Pinned(address.clone()),
        };
        let tls = self.upstreams.dialer.tls.load_full().filter(|_| is_ingress);
        if tls.as_ref().is_some_and(|tls| tls.strict) {
            self.while_idle(peer.direction, tcp.readable()).await?.ok()?;
            return self.only_http(Stream::tcp(tcp), peer, route, None).await;
        }

        let (mut client, dial) =
            (Stream::tcp(tcp), async || self.upstreams.dialer.connect(&address).await.ok());
        let (protocol, service) = if self.upstreams.has_idle(&address) {
            self.while_idle(peer.direction, first_byte(&mut client)).await?.then_some(())?;
            let protocol = timeout(self.timeouts.head, sniff(&mut client, false)).await.ok()?.ok()?;
            (protocol, if matches!(protocol, Protocol::Tls | Protocol::Other) { dial().await } else { None })
        } else if let Some(service) = dial().await {
            // Dialled at once, since the service may be the one to speak first.
            (self.protocol_between(&mut client, &service, peer.direction).await?, Some(service))
        } else {
            (timeout(WAIT_WHEN_DOWN, sniff(&mut client, false)).await.ok()?.ok()?, None)
        };
        if protocol == Protocol::Tls
            && tls.is_some()
            && timeout(self.timeouts.head, is_from_sidecar(&mut client)).await.ok()??
        {
            return self.only_http(client, peer, route, service).await;
        }
        self.carry((client, protocol), (service, route), peer).await
    }
}

/// Looks at the first TLS record, and puts it back.
async fn is_from_sidecar(client: &mut Stream) -> Option<bool> {
    let mut head = [0; 5];
    client.read_exact(&mut head).await.ok()?;
    let [_, _, _, high, low] = head;
    let mut hello = vec![0; u16::from_be_bytes([high, low]).into()];
    client.read_exact(&mut hello).await.ok()?;
    client.unread(&[&head[..], &hello].concat());
    Some(hello.windows(SIDECAR_MARK.len()).any(|window| window == SIDECAR_MARK))
}
