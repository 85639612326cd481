//! The HTTPS server that the API server calls, and its admin port.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use http::header::{CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use k8s_pod::accept_each;
use parking_lot::RwLock;
use prometheus::{IntCounterVec, Opts, Registry};
use rustls::ServerConfig;
use rustls::crypto::CryptoProvider;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use serde_json::Value;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use crate::controller::Controller;
use crate::{Refusal, Reviewed, Settings};

/// The API server takes objects of up to 3 MiB, and a review can hold two.
const MAX_BODY: usize = 8 << 20;
const MAX_CONNECTIONS: usize = 1024;
/// For a handshake and for a body. The API server gives up after 30 seconds at the latest.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than the API server keeps an idle connection, so that it never sends on one that is closing.
const IDLE: Duration = Duration::from_secs(120);
const RESULTS: [&str; 5] = ["injected", "skipped", "accepted", "refused", "invalid"];
const TEXT: &str = "text/plain; charset=utf-8";

#[allow(deprecated, reason = "the sidecar uses ring too")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificate that is being served. New connections get a new one as soon as it is set.
#[derive(Debug, Default)]
pub struct Identity(RwLock<Option<Arc<CertifiedKey>>>);

impl Identity {
    pub fn set(&self, certificate: CertifiedKey) {
        *self.0.write() = Some(Arc::new(certificate));
    }

    fn is_set(&self) -> bool {
        self.0.read().is_some()
    }
}

impl ResolvesServerCert for Identity {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        self.0.read().clone()
    }
}

pub enum Reviewer {
    /// Only injects, and knows nothing but the Pod.
    Standalone {
        settings: Box<Settings>,
        exempt: Vec<String>,
    },
    Controller(Arc<Controller>),
}

/// The ports, each with a listener for IPv4 and perhaps one for IPv6.
pub struct Listeners {
    pub webhook: Vec<std::net::TcpListener>,
    pub admin: Vec<std::net::TcpListener>,
}

pub struct Webhook {
    reviewer: Reviewer,
    identity: Arc<Identity>,
    tls: TlsAcceptor,
    registry: Registry,
    reviews: IntCounterVec,
    is_stopping: AtomicBool,
}

fn response(status: StatusCode, media: &'static str, text: String) -> Response<String> {
    let mut response = Response::new(text);
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media));
    response
}

fn plain(status: StatusCode, text: impl std::fmt::Display) -> Response<String> {
    response(status, TEXT, format!("{text}\n"))
}

impl Webhook {
    /// Serves `listeners` for as long as the runtime lasts. `/metrics` shows `registry`, with the reviews added.
    pub fn start(
        reviewer: Reviewer,
        identity: Arc<Identity>,
        registry: Registry,
        listeners: Listeners,
    ) -> anyhow::Result<Arc<Webhook>> {
        let about = Opts::new("safenom_webhook_reviews_total", "Admission reviews, by what came of them.");
        let reviews = IntCounterVec::new(about, &["result"])?;
        for result in RESULTS {
            reviews.with_label_values(&[result]);
        }
        registry.register(Box::new(reviews.clone()))?;
        let tls = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let tls = Arc::new(tls.with_no_client_auth().with_cert_resolver(identity.clone())).into();
        let webhook =
            Arc::new(Webhook { reviewer, identity, tls, registry, reviews, is_stopping: false.into() });
        for listener in listeners.webhook {
            let (listener, webhook) = (TcpListener::from_std(listener)?, webhook.clone());
            tokio::spawn(accept_each(listener, MAX_CONNECTIONS, move |tcp| webhook.clone().connection(tcp)));
        }
        for listener in listeners.admin {
            let (listener, webhook) = (TcpListener::from_std(listener)?, webhook.clone());
            let serve = move |tcp| timeout(TIMEOUT, webhook.clone().admin_connection(tcp));
            tokio::spawn(accept_each(listener, MAX_CONNECTIONS, serve));
        }
        Ok(webhook)
    }

    /// From here on it is not ready, and asks clients to go to another replica, but still answers.
    pub fn begin_to_stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
    }

    async fn admin_connection(self: Arc<Self>, tcp: TcpStream) -> hyper::Result<()> {
        let service = service_fn(|request| std::future::ready(Ok::<_, Infallible>(self.admin(&request))));
        http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(tcp), service).await
    }

    fn admin(&self, request: &Request<Incoming>) -> Response<String> {
        match (request.uri().path(), self.why_not_ready()) {
            _ if ![Method::GET, Method::HEAD].contains(request.method()) => {
                plain(StatusCode::METHOD_NOT_ALLOWED, "only GET and HEAD")
            }
            ("/metrics", _) => {
                let page = prometheus::TextEncoder::new().encode_to_string(&self.registry.gather());
                response(StatusCode::OK, "text/plain; version=0.0.4; charset=utf-8", page.unwrap_or_default())
            }
            ("/readyz", Some(cause)) => plain(StatusCode::SERVICE_UNAVAILABLE, cause),
            ("/readyz" | "/healthz", _) => plain(StatusCode::OK, "ok"),
            _ => plain(StatusCode::NOT_FOUND, "try /metrics, /healthz or /readyz"),
        }
    }

    fn why_not_ready(&self) -> Option<&'static str> {
        match &self.reviewer {
            _ if self.is_stopping.load(Ordering::Relaxed) => Some("stopping"),
            _ if !self.identity.is_set() => Some("there is no certificate that the API server trusts"),
            Reviewer::Controller(controller) => controller.why_not_ready(),
            Reviewer::Standalone { .. } => None,
        }
    }

    async fn connection(self: Arc<Self>, tcp: TcpStream) -> anyhow::Result<()> {
        let stream = timeout(TIMEOUT, self.tls.accept(tcp)).await??;
        let service = service_fn(|request| async {
            let mut response = self.answer(request).await;
            if self.is_stopping.load(Ordering::Relaxed) {
                response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<_, Infallible>(response)
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(IDLE);
        Ok(builder.serve_connection(TokioIo::new(stream), service).await?)
    }

    async fn answer(&self, request: Request<Incoming>) -> Response<String> {
        let (head, body) = request.into_parts();
        let path = head.uri.path();
        match (path, &self.reviewer) {
            ("/inject", _) | ("/validate", Reviewer::Controller(_)) => {}
            ("/healthz", _) => return plain(StatusCode::OK, "ok"),
            _ => return plain(StatusCode::NOT_FOUND, "try /inject"),
        }
        if head.method != Method::POST {
            return plain(StatusCode::METHOD_NOT_ALLOWED, "POST an AdmissionReview");
        }
        let reviewed = match read_json(body).await {
            Ok(review) => {
                self.review(path, &review).await.map_err(|cause| (StatusCode::BAD_REQUEST, cause.0))
            }
            Err(failure) => Err(failure),
        };
        match reviewed {
            Ok(Reviewed { answer, result, pod }) => {
                self.reviews.with_label_values(&[result]).inc();
                let cause = answer["response"]["status"]["message"].as_str();
                if path == "/inject" {
                    tracing::info!(pod, result, cause, "reviewed");
                } else {
                    // The compiler's message quotes the policy, and whoever sent that has been told.
                    tracing::info!(object = pod.trim_start_matches('/'), result, "reviewed");
                }
                response(StatusCode::OK, "application/json", answer.to_string())
            }
            Err((status, cause)) => {
                self.reviews.with_label_values(&["invalid"]).inc();
                plain(status, cause)
            }
        }
    }

    async fn review(&self, path: &str, review: &Value) -> Result<Reviewed, Refusal> {
        match &self.reviewer {
            Reviewer::Standalone { settings, exempt } => crate::review(review, settings, exempt),
            Reviewer::Controller(controller) if path == "/inject" => controller.admit_pod(review).await,
            Reviewer::Controller(controller) => controller.validate(review).await,
        }
    }
}

async fn read_json(body: Incoming) -> Result<Value, (StatusCode, String)> {
    match timeout(TIMEOUT, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => serde_json::from_slice(&body.to_bytes())
            .map_err(|error| (StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}"))),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err((
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is past the limit of {} MiB", MAX_BODY >> 20),
        )),
        _ => Err((StatusCode::BAD_REQUEST, "the body broke off".into())),
    }
}
