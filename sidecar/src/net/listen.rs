//! Accepts connections, up to a limit.

use std::io::Write;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};

use super::serve::Server;
use super::{Direction, Failure, Peer};
use crate::metrics::{Limit, Occupied};

const BACKLOG: i32 = 4096;
const TOO_MANY: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\ncontent-length: 49\r\n\r\n\
    the sidecar is at its limit of --max-connections\n";

/// Opens the port that `flag` names.
pub fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<std::net::TcpListener> {
    open(address, false).with_context(|| format!("{flag}: cannot listen on {address}"))
}

/// The same port for IPv6, if `listener` is on all or only the loopback addresses of IPv4 and there is IPv6.
pub fn bind_twin(
    listener: &std::net::TcpListener,
    flag: &str,
) -> anyhow::Result<Option<std::net::TcpListener>> {
    let address = match listener.local_addr()? {
        SocketAddr::V4(own) if own.ip().is_unspecified() => (Ipv6Addr::UNSPECIFIED, own.port()).into(),
        SocketAddr::V4(own) if own.ip().is_loopback() => (Ipv6Addr::LOCALHOST, own.port()).into(),
        _ => return Ok(None),
    };
    match open(address, true) {
        Err(error) if error.kind() != std::io::ErrorKind::AddrInUse => Ok(None),
        opened => opened.map(Some).with_context(|| format!("{flag}: cannot listen on {address}")),
    }
}

fn open(address: SocketAddr, only_v6: bool) -> std::io::Result<std::net::TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// The next connection. Running out of file descriptors passes, so an error only makes it wait.
pub async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            Err(error) if error.kind() == std::io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!(cause = error.to_string(), "cannot accept a connection");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

impl Server {
    /// Serves `listener`, also during a stop: clients take a while to learn of one.
    pub async fn run(self: Arc<Self>, listener: TcpListener, direction: Direction) {
        let traffic = self.metrics.traffic.of(direction);
        loop {
            let (tcp, address) = accept(&listener).await;
            self.drain.note_arrival(direction);
            if traffic.connections.get() >= self.max_connections as i64 {
                self.metrics.refused(Limit::Connections);
                self.report_refusal(direction, &Failure::Overloaded("--max-connections"));
                let _ = tcp.into_std().and_then(|mut tcp| tcp.write(TOO_MANY));
                continue;
            }
            let (server, occupied) = (self.clone(), Occupied::new(&traffic.connections));
            tokio::spawn(async move {
                server.connection(tcp, Peer::new(direction, address)).await;
                drop(occupied);
            });
        }
    }
}
