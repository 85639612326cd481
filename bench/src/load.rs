//! The load generator. wrk and h2load can neither show a client certificate nor check a body.
//!
//! It keeps its connections, and runs one turn for each line of standard input. Turns can then be short
//! enough for the machine's speed to be the same for every proxy.

use std::io::Write;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;

/// gRPC clients share connections.
const STREAMS_A_CONNECTION: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    address: SocketAddr,
    /// Requests in flight at most
    #[arg(long, default_value = "64")]
    concurrency: usize,
    #[arg(long)]
    grpc: bool,
    /// A folder with ca.pem, cert.pem and key.pem, for mutual TLS
    #[arg(long)]
    tls: Option<PathBuf>,
    #[arg(long, default_value = "/user")]
    path: String,
    /// The user that a policy forbids is `mallory`
    #[arg(long, default_value = "user")]
    user: String,
    /// End each HTTP/1 connection in the middle of a request
    #[arg(long)]
    hang_up: bool,
    /// Open a new HTTP/1 connection for each request
    #[arg(long)]
    reconnect: bool,
}

trait Io: AsyncRead + AsyncWrite + Unpin + Send {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send> Io for T {}

enum Client {
    /// With `redial`, each request has a connection of its own.
    Http {
        io: Box<dyn Io>,
        redial: Option<Dialer>,
        request: String,
        body: String,
        buffer: Vec<u8>,
    },
    Grpc {
        sender: h2::client::SendRequest<Bytes>,
        head: Box<http::Request<()>>,
        message: Bytes,
    },
}

#[derive(Clone)]
struct Dialer {
    address: SocketAddr,
    tls: Option<tokio_rustls::TlsConnector>,
}

impl Dialer {
    async fn connect(&self) -> anyhow::Result<Box<dyn Io>> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(tcp)) };
        Ok(Box::new(tls.connect("service".try_into()?, tcp).await?))
    }
}

fn connector(folder: &Path, grpc: bool) -> anyhow::Result<tokio_rustls::TlsConnector> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.join("ca.pem"))?)?;
    let (chain, key) = (
        vec![CertificateDer::from_pem_file(folder.join("cert.pem"))?],
        PrivateKeyDer::from_pem_file(folder.join("key.pem"))?,
    );
    #[allow(deprecated, reason = "the same provider as the sidecar's")]
    let mut provider = rustls::crypto::ring::default_provider();
    // Every proxy has this one, so all do the same work.
    provider.kx_groups.retain(|group| group.name() == rustls::NamedGroup::X25519);
    let mut config = rustls::ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key)?;
    // Proxies differ in whether they resume sessions, so each is asked for a whole handshake.
    config.resumption = rustls::client::Resumption::disabled();
    config.alpn_protocols = vec![if grpc { "h2" } else { "http/1.1" }.into()];
    Ok(Arc::new(config).into())
}

async fn clients(args: &Args) -> anyhow::Result<Vec<Client>> {
    let tls = args.tls.as_deref().map(|folder| connector(folder, args.grpc)).transpose()?;
    let (dialer, mut clients) = (Dialer { address: args.address, tls }, Vec::new());
    for number in 0..args.concurrency {
        let user = if args.user == "user" { format!("user{number:04}") } else { args.user.clone() };
        if !args.grpc {
            let request = format!(
                "GET {} HTTP/1.1\r\nHost: service\r\nAccept: */*\r\nx-user: {user}\r\n\r\n",
                args.path
            );
            clients.push(Client::Http {
                io: dialer.connect().await?,
                redial: args.reconnect.then(|| dialer.clone()),
                request,
                body: format!("\"user\":\"{user}\"}}"),
                buffer: Vec::new(),
            });
            continue;
        }
        let sender = match clients.last() {
            Some(Client::Grpc { sender, .. }) if number % STREAMS_A_CONNECTION > 0 => sender.clone(),
            _ => {
                let (sender, connection) = h2::client::handshake(dialer.connect().await?).await?;
                tokio::spawn(connection);
                sender
            }
        };
        let head = http::Request::post(format!(
            "{}://service/bench.Users/Get",
            if args.tls.is_some() { "https" } else { "http" }
        ));
        let head = head
            .header("content-type", "application/grpc")
            .header("te", "trailers")
            .header("x-user", &user)
            .body(())?;
        let message =
            [&[0, 0, 0, 0, 2 + user.len() as u8, 0x0A, user.len() as u8], user.as_bytes()].concat().into();
        clients.push(Client::Grpc { sender, head: Box::new(head), message });
    }
    Ok(clients)
}

/// Whether `response` has all the bytes that its head announces.
fn is_whole(response: &[u8]) -> bool {
    let Some(end) = response.windows(4).position(|bytes| bytes == b"\r\n\r\n") else { return false };
    let head = String::from_utf8_lossy(&response[..end]).to_ascii_lowercase();
    let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse::<usize>().ok());
    response.len() >= end + 4 + length.unwrap_or(0)
}

impl Client {
    /// `true` for the right response and `false` for a refusal. Anything else is an error.
    async fn ask(&mut self) -> anyhow::Result<bool> {
        match self {
            Client::Http { io, redial, request, body, buffer } => {
                if let Some(dialer) = redial {
                    io.shutdown().await?;
                    *io = dialer.connect().await?;
                }
                io.write_all(request.as_bytes()).await?;
                buffer.clear();
                while !buffer.ends_with(body.as_bytes()) && !is_whole(buffer) {
                    buffer.reserve(buffer.len().max(2048));
                    let has_more = io.read_buf(buffer).await? > 0 && !buffer.starts_with(b"HTTP/1.1 5");
                    ensure!(has_more, "no right response: {}", String::from_utf8_lossy(buffer));
                }
                let is_right = buffer.starts_with(b"HTTP/1.1 200") && buffer.ends_with(body.as_bytes());
                ensure!(
                    is_right || buffer.starts_with(b"HTTP/1.1 403"),
                    "a wrong response: {}",
                    String::from_utf8_lossy(buffer)
                );
                Ok(is_right)
            }
            Client::Grpc { sender, head, message } => {
                std::future::poll_fn(|cx| sender.poll_ready(cx)).await?;
                let (response, mut stream) = sender.send_request((**head).clone(), false)?;
                stream.send_data(message.clone(), true)?;
                let ((head, mut body), mut reply) = (response.await?.into_parts(), Vec::new());
                while let Some(data) = body.data().await.transpose()? {
                    body.flow_control().release_capacity(data.len())?;
                    reply.extend(data);
                }
                let trailers = body.trailers().await?.unwrap_or(head.headers);
                let status = trailers.get("grpc-status").context("no gRPC status")?;
                ensure!(
                    (status == "0" && reply == *message) || status == "7",
                    "a wrong response: {trailers:?}"
                );
                Ok(status == "0")
            }
        }
    }
}

#[derive(Clone, Copy, Deserialize)]
struct Turn {
    seconds: f64,
    /// Requests a second, each timed from when it was due. Without it, as many as are answered.
    rate: Option<f64>,
}

#[derive(Default, Serialize)]
struct Tally {
    refused: usize,
    /// Of every request, in microseconds.
    latencies: Vec<u32>,
}

impl Client {
    /// Sends requests number `first`, `first + step` and so on.
    async fn take_part(
        &mut self,
        turn: Turn,
        start: Instant,
        first: u32,
        step: usize,
    ) -> anyhow::Result<Tally> {
        let (mut tally, end) = (Tally::default(), start + Duration::from_secs_f64(turn.seconds));
        for number in (first..).step_by(step) {
            let mut due = turn
                .rate
                .map_or_else(Instant::now, |rate| start + Duration::from_secs_f64(f64::from(number) / rate));
            if due > end && !tally.latencies.is_empty() {
                break;
            } else if due > Instant::now() {
                tokio::time::sleep_until(due.into()).await;
                // The timer's own lateness, up to a millisecond, is not the proxy's.
                due = Instant::now();
            }
            tally.refused += usize::from(!self.ask().await?);
            tally.latencies.push(due.elapsed().as_micros().try_into()?);
        }
        Ok(tally)
    }
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let mut clients = clients(&args).await?;
    for line in std::io::stdin().lines() {
        let (turn, start): (Turn, _) = (serde_json::from_str(&line?)?, Instant::now());
        let mut running = JoinSet::new();
        for (mut client, first) in clients.drain(..).zip(0..) {
            running
                .spawn(async move { (client.take_part(turn, start, first, args.concurrency).await, client) });
        }
        let mut all = Tally::default();
        let ended =
            tokio::time::timeout(Duration::from_secs_f64(turn.seconds) + PATIENCE, running.join_all());
        for (tally, client) in ended.await.context("a request got no answer")? {
            let tally = tally?;
            all.refused += tally.refused;
            all.latencies.extend(tally.latencies);
            clients.push(client);
        }
        writeln!(std::io::stdout(), "{}", serde_json::to_string(&all)?)?;
    }
    for client in clients.iter_mut().filter(|_| args.hang_up) {
        if let Client::Http { io, request, .. } = client {
            io.write_all(request.as_bytes()).await?;
        }
    }
    Ok(())
}
