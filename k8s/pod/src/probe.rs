//! Lets the kubelet probe a service whose sidecar takes only mutual TLS.
//!
//! The kubelet has no certificate. So the injector points each HTTP and gRPC probe at a port of the sidecar, which
//! makes that one request of the service and passes back how it went. Anyone can reach such a port, so nothing else
//! gets through it: no other path, method or header, and no body in either direction but gRPC's health check.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use bytes::Bytes;
use http::{Method, Request, Response, StatusCode};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper::{client, server};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde::{Deserialize, Serialize};
use tokio::net::{TcpListener, TcpStream};

use crate::serve::accept_each;

const GRPC_CHECK: &str = "/grpc.health.v1.Health/Check";
/// What the kubelet sends of its own accord.
const USUAL_HEADERS: [&str; 6] = ["host", "user-agent", "accept", "content-type", "te", "grpc-timeout"];
const MAX_BODY: usize = 4096;
const MAX_CONNECTIONS: usize = 64;
const LIFETIME: Duration = Duration::from_secs(300);

/// One probe that a sidecar passes on. `--probe` takes it as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Probe {
    /// The sidecar's port.
    pub listen: u16,
    /// The service's.
    pub port: u16,
    /// With its query. `None` is gRPC's health check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub path: Option<String>,
    /// The names of further headers that may pass.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub headers: Vec<String>,
}

impl FromStr for Probe {
    type Err = serde_json::Error;

    fn from_str(text: &str) -> Result<Probe, serde_json::Error> {
        serde_json::from_str(text)
    }
}

type Reply = Response<BoxBody<Bytes, hyper::Error>>;

fn bare(status: StatusCode) -> Reply {
    let mut reply = Response::new(Empty::new().map_err(|never| match never {}).boxed());
    *reply.status_mut() = status;
    reply
}

impl Probe {
    pub async fn serve(self, listener: TcpListener) {
        let probe = Arc::new(self);
        accept_each(listener, MAX_CONNECTIONS, move |tcp| {
            tokio::time::timeout(LIFETIME, probe.clone().connection(tcp))
        })
        .await;
    }

    async fn connection(self: Arc<Self>, tcp: TcpStream) -> anyhow::Result<()> {
        // The address that the kubelet chose, since a service may listen on no other.
        let service = SocketAddr::new(tcp.local_addr()?.ip(), self.port);
        let is_grpc = self.path.is_none();
        let answer = service_fn(move |request| {
            let probe = self.clone();
            async move {
                let reply = probe.pass_on(request, service).await;
                Ok::<_, Infallible>(reply.unwrap_or_else(|_| bare(StatusCode::BAD_GATEWAY)))
            }
        });
        let io = TokioIo::new(tcp);
        if is_grpc {
            let mut builder = server::conn::http2::Builder::new(TokioExecutor::new());
            builder.max_concurrent_streams(4).serve_connection(io, answer).await?;
        } else {
            server::conn::http1::Builder::new().keep_alive(false).serve_connection(io, answer).await?;
        }
        Ok(())
    }

    async fn pass_on(&self, request: Request<Incoming>, service: SocketAddr) -> anyhow::Result<Reply> {
        let (mut head, body) = request.into_parts();
        let (method, path) =
            self.path.as_deref().map_or((Method::POST, GRPC_CHECK), |path| (Method::GET, path));
        let decoded = |text| percent_encoding::percent_decode_str(text).collect::<Vec<u8>>();
        let asked = head.uri.path_and_query().map_or("", |asked| asked.as_str());
        if head.method != method || decoded(asked) != decoded(path) {
            return Ok(bare(StatusCode::NOT_FOUND));
        }
        let may_pass =
            |name: &str| USUAL_HEADERS.contains(&name) || self.headers.iter().any(|own| own == name);
        let passing = head.headers.iter().filter(|(name, _)| may_pass(name.as_str()));
        head.headers = passing.map(|(name, value)| (name.clone(), value.clone())).collect();

        let io = TokioIo::new(TcpStream::connect(service).await?);
        if self.path.is_none() {
            let body = Limited::new(body, MAX_BODY).collect().await.map_err(|error| anyhow!(error))?;
            let (mut sender, connection) = client::conn::http2::handshake(TokioExecutor::new(), io).await?;
            tokio::spawn(connection);
            return Ok(sender.send_request(Request::from_parts(head, body)).await?.map(BodyExt::boxed));
        }
        let (mut sender, connection) = client::conn::http1::handshake(io).await?;
        tokio::spawn(connection);
        let status = sender.send_request(Request::from_parts(head, Empty::<Bytes>::new())).await?.status();
        // The kubelet takes a redirect that it does not follow for a success.
        Ok(bare(if status.is_redirection() { StatusCode::OK } else { status }))
    }
}
