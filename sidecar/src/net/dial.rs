//! Opens connections.

use std::io;
use std::net::{Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwapOption;
use foldhash::HashMap;
use http::StatusCode;
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::Failure;
use super::answer::describe;
use super::hosts::Address;
use super::stream::Stream;
use super::tls::Tls;

/// Where a connection goes, and how.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Target {
    pub address: Address,
    /// The name that the peer has to prove with TLS. `None` for clear text.
    pub tls_name: Option<String>,
}

pub struct Dialer {
    pub timeout: Duration,
    pub tls: Arc<ArcSwapOption<Tls>>,
    /// This sidecar's own egress port. A request sent there would come round for ever.
    pub egress: Option<SocketAddr>,
    /// Whether that port is open for IPv6 too.
    pub has_twins: bool,
    pub admin_calls: Arc<AdminCalls>,
}

/// The connections that the sidecar has made to its own admin port. They come from loopback, but whoever
/// asked for them may be anywhere.
#[derive(Default)]
pub struct AdminCalls {
    admin_port: u16,
    /// By the port that each came from.
    opened: Mutex<HashMap<u16, Instant>>,
}

impl AdminCalls {
    /// Longer than the admin port keeps a connection.
    const MEMORY: Duration = Duration::from_secs(120);

    pub fn new(admin_port: u16) -> AdminCalls {
        AdminCalls { admin_port, ..AdminCalls::default() }
    }

    fn note(&self, tcp: &TcpStream, destination: SocketAddr) {
        if destination.port() == self.admin_port
            && let Ok(source) = tcp.local_addr()
        {
            self.opened.lock().insert(source.port(), Instant::now());
        }
    }

    pub fn includes(&self, source: SocketAddr) -> bool {
        self.opened.lock().get(&source.port()).is_some_and(|opened| opened.elapsed() < AdminCalls::MEMORY)
    }
}

impl Dialer {
    pub(super) async fn connect(&self, address: &Address) -> Result<Stream, Failure> {
        let candidates = match address {
            Address::Socket(address) => vec![*address],
            // The resolver blocks, so tokio runs it on a thread of its own.
            Address::Name(name, port) => self.in_time(lookup_host((name.as_str(), *port))).await?.collect(),
        };
        if candidates.iter().any(|&candidate| self.is_own_egress(candidate)) {
            return Err(Failure::Refused(
                StatusCode::LOOP_DETECTED,
                "the destination is this sidecar's own egress port",
            ));
        }
        let mut result = Err(Failure::Unreachable("the name has no address".into()));
        for candidate in candidates {
            result = self.in_time(TcpStream::connect(candidate)).await;
            if let Ok(tcp) = &result {
                self.admin_calls.note(tcp, candidate);
                break;
            }
        }
        result.map(Stream::tcp)
    }

    /// Starts TLS on `stream` if `target` asks for it. There is no way back to clear text.
    pub(super) async fn secure(
        &self,
        stream: Stream,
        target: &Target,
        http2: bool,
    ) -> Result<Stream, Failure> {
        let Some(name) = &target.tls_name else { return Ok(stream) };
        let unusable = |why: &str| Failure::Unreachable(why.into());
        let tls = self.tls.load_full().ok_or_else(|| unusable("TLS is not set up"))?;
        let name = ServerName::try_from(name.clone())
            .map_err(|_| unusable("no certificate can be for this host name"))?;
        let connector = TlsConnector::from(if http2 { &tls.http2_client } else { &tls.http1_client }.clone());
        self.in_time(connector.connect(name, stream)).await.map(Stream::tls)
    }

    async fn in_time<T>(&self, attempt: impl Future<Output = io::Result<T>>) -> Result<T, Failure> {
        timeout(self.timeout, attempt)
            .await
            .map_err(|_| Failure::ConnectTimeout)?
            .map_err(|error| Failure::Unreachable(describe(&error)))
    }

    fn is_own_egress(&self, address: SocketAddr) -> bool {
        let ip = address.ip().to_canonical();
        self.egress.is_some_and(|egress| {
            egress.port() == address.port()
                && (ip == egress.ip() || ip.is_unspecified() || (self.has_twins && ip == Ipv6Addr::LOCALHOST))
        })
    }
}
