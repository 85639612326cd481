//! Serves one page to the browsers of this machine.
//!
//! Listening on loopback is not enough to keep it private. A web site can point its own name at 127.0.0.1, and
//! the browser then lets it read the answers. Such a request still has that name in `Host`, so it is refused.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use http::header::{ALLOW, CONTENT_TYPE, HOST, HeaderName, HeaderValue};
use http::uri::Authority;
use http::{Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

const MAX_CONNECTIONS: usize = 64;
const HEAD_TIMEOUT: Duration = Duration::from_secs(10);
const LOOPBACK_NAMES: [&str; 3] = ["127.0.0.1", "localhost", "[::1]"];
/// The page brings the rest of its content security policy. `frame-ancestors` only counts in a header.
const HEADERS: [(&str, &str); 4] = [
    ("content-security-policy", "frame-ancestors 'none'"),
    ("cross-origin-resource-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("cache-control", "no-store"),
];

pub struct Server {
    listener: std::net::TcpListener,
    address: SocketAddr,
}

impl Server {
    /// Port 0 is any free one.
    pub fn bind(port: u16) -> anyhow::Result<Server> {
        let listener = std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on 127.0.0.1:{port}"))?;
        listener.set_nonblocking(true)?;
        Ok(Server { address: listener.local_addr()?, listener })
    }

    pub fn url(&self) -> String {
        format!("http://{}/", self.address)
    }

    /// Calls `page` for each request for it. Returns only if it cannot go on.
    pub async fn serve<P>(self, page: P) -> anyhow::Result<()>
    where
        P: Fn() -> anyhow::Result<Bytes> + Send + Sync + 'static,
    {
        let listener = tokio::net::TcpListener::from_std(self.listener)?;
        let (page, room) = (Arc::new(page), Arc::new(Semaphore::new(MAX_CONNECTIONS)));
        loop {
            let permit = room.clone().acquire_owned().await?;
            let (tcp, _) = listener.accept().await.context("cannot accept a connection")?;
            let page = page.clone();
            let service = service_fn(move |request| answer(request, page.clone()));
            tokio::spawn(async move {
                let mut http = http1::Builder::new();
                http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT);
                // A browser that hangs up is nothing to report.
                let _ = http.serve_connection(TokioIo::new(tcp), service).await;
                drop(permit);
            });
        }
    }
}

/// The port is not compared, so that the page can be reached through `ssh -L`.
fn names_loopback(request: &Request<Incoming>) -> bool {
    let host = request.headers().get(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    host.is_some_and(|host| LOOPBACK_NAMES.iter().any(|name| host.host().eq_ignore_ascii_case(name)))
}

async fn answer<P>(request: Request<Incoming>, page: Arc<P>) -> Result<Response<Full<Bytes>>, Infallible>
where
    P: Fn() -> anyhow::Result<Bytes> + Send + Sync + 'static,
{
    if !names_loopback(&request) {
        return Ok(plain(StatusCode::FORBIDDEN, "This page is served only as 127.0.0.1 or localhost."));
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        let mut refusal = plain(StatusCode::METHOD_NOT_ALLOWED, "This page can only be read.");
        refusal.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return Ok(refusal);
    }
    if request.uri().path() != "/" {
        return Ok(plain(StatusCode::NOT_FOUND, "The page is at /."));
    }
    let made = tokio::task::spawn_blocking(move || page()).await;
    Ok(match made.unwrap_or_else(|error| Err(error.into())) {
        Ok(html) => response(StatusCode::OK, "text/html; charset=utf-8", html),
        Err(error) => plain(StatusCode::INTERNAL_SERVER_ERROR, &format!("{error:#}")),
    })
}

fn plain(status: StatusCode, text: &str) -> Response<Full<Bytes>> {
    response(status, "text/plain; charset=utf-8", format!("{text}\n").into())
}

fn response(status: StatusCode, content_type: &'static str, body: Bytes) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    for (name, value) in HEADERS {
        response.headers_mut().insert(HeaderName::from_static(name), HeaderValue::from_static(value));
    }
    response
}
