//! The admin port, on a thread of its own so that it answers under any load. It also takes the paths that
//! Envoy has for the same things.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ALLOW, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;
use tokio::sync::{Notify, Semaphore};

use crate::net::dial::AdminCalls;
use crate::net::listen::accept;
use crate::net::original_destination;

const MAX_CONNECTIONS: usize = 256;
/// For the next request's head, and for a whole connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_secs(60);

pub struct Admin {
    pub metrics: Box<dyn Fn() -> String + Send + Sync>,
    pub is_ready: Box<dyn Fn() -> bool + Send + Sync>,
    pub quit: Arc<Quit>,
}

/// `POST /quitquitquit`, with which a Job ends its sidecar.
#[derive(Default)]
pub struct Quit {
    pub asked: Notify,
    pub own_calls: Arc<AdminCalls>,
}

/// Where a connection comes from.
#[derive(Clone, Copy)]
struct Source {
    address: SocketAddr,
    is_redirected: bool,
}

impl Source {
    fn of(tcp: &TcpStream, address: SocketAddr) -> Source {
        Source { address, is_redirected: original_destination(tcp).is_some() }
    }
}

impl Admin {
    pub fn start(self, listeners: Vec<std::net::TcpListener>) -> std::io::Result<()> {
        let (admin, runtime) =
            (Arc::new(self), tokio::runtime::Builder::new_current_thread().enable_all().build()?);
        for listener in listeners {
            let _inside = runtime.enter();
            runtime.spawn(admin.clone().serve(tokio::net::TcpListener::from_std(listener)?));
        }
        std::thread::Builder::new()
            .name("admin".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))
            .map(drop)
    }

    async fn serve(self: Arc<Self>, listener: tokio::net::TcpListener) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let (admin, (tcp, address)) = (self.clone(), accept(&listener).await);
            let source = Source::of(&tcp, address);
            tokio::spawn(async move {
                let service = service_fn(|request| {
                    std::future::ready(Ok::<_, Infallible>(admin.answer(&request, source)))
                });
                let mut builder = http1::Builder::new();
                builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
                let _ = tokio::time::timeout(LIFETIME, builder.serve_connection(TokioIo::new(tcp), service))
                    .await;
                drop(slot);
            });
        }
    }

    /// A proxy in between would make a stranger's request come from loopback.
    fn quit(&self, source: Source) -> (StatusCode, String) {
        let is_forwarded = source.is_redirected || self.quit.own_calls.includes(source.address);
        if is_forwarded || !source.address.ip().to_canonical().is_loopback() {
            tracing::warn!(peer = %source.address, "refused /quitquitquit");
            return (StatusCode::FORBIDDEN, "only straight from loopback, and through no proxy\n".into());
        }
        self.quit.asked.notify_one();
        (StatusCode::OK, "OK\n".into())
    }

    fn answer<B>(&self, request: &Request<B>, source: Source) -> Response<String> {
        let is_quit = request.uri().path() == "/quitquitquit";
        let (status, text) = match request.uri().path() {
            _ if is_quit && request.method() == Method::POST => self.quit(source),
            _ if is_quit => (StatusCode::METHOD_NOT_ALLOWED, "only POST\n".into()),
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                (StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD\n".into())
            }
            "/metrics" | "/stats/prometheus" => (StatusCode::OK, (self.metrics)()),
            "/readyz" | "/ready" if !(self.is_ready)() => {
                (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into())
            }
            "/healthz" | "/readyz" => (StatusCode::OK, "ok\n".into()),
            "/ready" => (StatusCode::OK, "LIVE\n".into()),
            _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
        };
        let mut response = Response::new(text);
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
        response
            .headers_mut()
            .insert(ALLOW, HeaderValue::from_static(if is_quit { "POST" } else { "GET, HEAD" }));
        response
    }
}
