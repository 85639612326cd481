//! `/metrics`, `/healthz` and `/readyz`, on a thread of their own so that they answer under any load.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::{ALLOW, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::Semaphore;

use crate::net::listen::accept;

const MAX_CONNECTIONS: usize = 256;
/// For the next request's head, and for a whole connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
const LIFETIME: Duration = Duration::from_secs(60);

pub struct Admin {
    pub metrics: Box<dyn Fn() -> String + Send + Sync>,
    pub is_ready: Box<dyn Fn() -> bool + Send + Sync>,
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
            let (admin, (tcp, _)) = (self.clone(), accept(&listener).await);
            tokio::spawn(async move {
                let service =
                    service_fn(|request| std::future::ready(Ok::<_, Infallible>(admin.answer(&request))));
                let mut builder = http1::Builder::new();
                builder.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).half_close(true);
                let _ = tokio::time::timeout(LIFETIME, builder.serve_connection(TokioIo::new(tcp), service))
                    .await;
                drop(slot);
            });
        }
    }

    fn answer<B>(&self, request: &Request<B>) -> Response<String> {
        let (status, text) = match request.uri().path() {
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                (StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD\n".into())
            }
            "/metrics" => (StatusCode::OK, (self.metrics)()),
            "/readyz" if !(self.is_ready)() => (StatusCode::SERVICE_UNAVAILABLE, "stopping\n".into()),
            "/healthz" | "/readyz" => (StatusCode::OK, "ok\n".into()),
            _ => (StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz\n".into()),
        };
        let mut response = Response::new(text);
        *response.status_mut() = status;
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8"));
        response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        response
    }
}
