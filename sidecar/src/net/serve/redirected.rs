//! Connections that the kernel has redirected here on their way elsewhere.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::{Opened, Opening, Server};
use crate::metrics::Occupied;
use crate::net::dial::Target;
use crate::net::hosts::Address;
use crate::net::route::Way;
use crate::net::sniff::Protocol;
use crate::net::stream::Stream;
use crate::net::tls::SIDECAR_MARK;
use crate::net::{Direction, Peer};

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

impl Server {
    pub(super) async fn open_redirected(
        self: Arc<Self>,
        tcp: TcpStream,
        original: SocketAddr,
        mut peer: Peer,
    ) -> Option<Box<Opened>> {
        let (address, is_ingress) = (Address::Socket(original), peer.direction == Direction::Ingress);
        // Ingress on a second address of the Pod would come round for ever, and a neighbour's packets can
        // claim to be for loopback.
        if is_ingress && (original.port() == tcp.local_addr().ok()?.port() || original.ip().is_loopback()) {
            return None;
        }
        peer.calls_itself = !is_ingress && peer.address.ip() == original.ip();
        peer.tunnel = (!is_ingress).then(|| original.to_string().into());
        let way = if is_ingress || peer.calls_itself || self.upstreams.tls_to.is_empty() {
            Way::Chosen(Target { address: address.clone(), tls_name: None })
        } else {
            Way::ChosenAddress(address.clone())
        };
        let head_timeout = self.timeouts.head;
        let mut opening = Opening::new(self, Stream::tcp(tcp), peer, way);
        let tls = opening.ingress_tls();
        if tls.as_ref().is_some_and(|tls| tls.strict) {
            return opening.only_http().await;
        }

        // Dialled at once, since the service may be the one to speak first.
        let dialling = (!is_ingress).then(|| Occupied::new(&opening.session.server.metrics.egress_dialling));
        let service = opening.session.route.dial(&address).await;
        drop(dialling);
        *opening.session.route.opened.get_mut() = Some(service);
        let protocol = opening.protocol(opening.anything()).await?;
        if let Some(tls) = tls.filter(|_| protocol == Protocol::Tls)
            && timeout(head_timeout, is_from_sidecar(&mut opening.client)).await.ok()??
        {
            return opening.end_tls(&tls).await;
        }
        opening.carry(protocol).await
    }
}

/// Looks at the first TLS record, which stays in the buffer.
async fn is_from_sidecar(client: &mut Stream) -> Option<bool> {
    loop {
        if let [_, _, _, high, low, ref rest @ ..] = client.buffer[..]
            && let Some(hello) = rest.get(..u16::from_be_bytes([high, low]).into())
        {
            return Some(hello.windows(SIDECAR_MARK.len()).any(|window| window == SIDECAR_MARK));
        }
        client.fill().await.ok()?;
    }
}
