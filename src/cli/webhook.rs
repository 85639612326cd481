//! `safenom webhook`: the injector behind TLS, for the API server to call.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use policy_lang::Files;
use prometheus::{IntCounter, IntCounterVec, Opts, Registry};
use rustls::ServerConfig;
use rustls::sign::SingleCertAndKey;
use safenom_k8s::Settings;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;

use super::inject::SidecarFlags;
use crate::net::drain::Drain;
use crate::net::listen::{accept, bind, bind_twin};
use crate::net::tls;
use crate::proxy::logging::{self, LogFormat};
use crate::proxy::watch::{self, Reload, Watcher};
use crate::proxy::{Admin, flags, stop_signal};

/// The API server takes objects of up to 3 MiB, and a review can hold two.
const MAX_BODY: usize = 8 << 20;
const MAX_CONNECTIONS: usize = 1024;
/// For a handshake and for a body. The API server gives up after 30 seconds at the latest.
const TIMEOUT: Duration = Duration::from_secs(30);
/// Longer than the API server keeps an idle connection, so that it never sends on one that is closing.
const IDLE: Duration = Duration::from_secs(120);
const RESULTS: [&str; 4] = ["injected", "skipped", "refused", "invalid"];

#[derive(clap::Args)]
pub struct Args {
    /// The certificate chain, in PEM. It is loaded again when it changes
    #[arg(long, value_name = "PATH")]
    tls_cert: PathBuf,
    /// Its private key
    #[arg(long, value_name = "PATH")]
    tls_key: PathBuf,
    /// Where /inject is served
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:8443", value_parser = flags::listener)]
    listen: SocketAddr,
    /// /metrics, /healthz and /readyz, in clear text
    #[arg(long, value_name = "ADDR", default_value = "0.0.0.0:16090", value_parser = flags::listener)]
    admin: SocketAddr,
    /// Namespaces whose Pods are never injected
    #[arg(long, value_name = "NAMES", value_delimiter = ',', default_value = "kube-system")]
    exempt_namespaces: Vec<String>,
    /// How long to go on answering after SIGTERM, while the API server learns that this replica is gone
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = flags::duration)]
    grace: Duration,
    /// [default: text on a terminal, else json]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

struct Webhook {
    settings: Settings,
    exempt: Vec<String>,
    tls: ArcSwap<ServerConfig>,
    reviews: IntCounterVec,
}

fn load_tls(args: &Args, files: &dyn Files) -> anyhow::Result<ServerConfig> {
    let identity = SingleCertAndKey::from(tls::identity(&args.tls_cert, &args.tls_key, files)?);
    let builder =
        ServerConfig::builder_with_provider(tls::provider()).with_safe_default_protocol_versions()?;
    Ok(builder.with_no_client_auth().with_cert_resolver(Arc::new(identity)))
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let reviews = IntCounterVec::new(
        Opts::new("safenom_webhook_reviews_total", "Admission reviews, by what came of them."),
        &["result"],
    )?;
    let dropped = IntCounter::new(
        "safenom_dropped_log_lines_total",
        "Log lines dropped because their reader was too slow.",
    )?;
    let registry = Registry::new();
    registry
        .register(Box::new(reviews.clone()))
        .and_then(|()| registry.register(Box::new(dropped.clone())))?;
    RESULTS.iter().for_each(|result| drop(reviews.with_label_values(&[result])));
    let _log = logging::start(args.log_format, dropped)?;

    let mut files = Watcher::default();
    let tls = ArcSwap::from_pointee(files.load(|files| load_tls(&args, &*files))?);
    let webhook = Arc::new(Webhook {
        settings: args.sidecar.settings()?,
        exempt: args.exempt_namespaces.clone(),
        tls,
        reviews,
    });
    let (main, admin, grace) = (bind(args.listen, "--listen")?, bind(args.admin, "--admin")?, args.grace);
    let listening = [("webhook", main.local_addr()?), ("admin", admin.local_addr()?)];
    let (main, admin) =
        ([bind_twin(&main, "--listen")?, Some(main)], [bind_twin(&admin, "--admin")?, Some(admin)]);

    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (stop, drain, reloaded) = (stop_signal()?, Arc::new(Drain::default()), webhook.clone());
        watch::start(vec![Reload::new("certificates", files, move |files| {
            load_tls(&args, &*files).map(|new| reloaded.tls.store(Arc::new(new)))
        })])?;
        for listener in main.into_iter().flatten() {
            tokio::spawn(webhook.clone().serve(TcpListener::from_std(listener)?));
        }
        let stopping = drain.clone();
        let metrics = Box::new(move || {
            prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default()
        });
        Admin { metrics, is_ready: Box::new(move || !stopping.has_begun()), quit: Arc::default() }
            .start(admin.into_iter().flatten().collect())?;
        listening.iter().for_each(|(listener, address)| {
            tracing::info!(listener, address = address.to_string(), "listening")
        });
        tracing::info!("ready");
        stop.await;
        drain.begin();
        tokio::time::sleep(grace).await;
        Ok(ExitCode::SUCCESS)
    })
}

impl Webhook {
    async fn serve(self: Arc<Self>, listener: TcpListener) {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let (webhook, (tcp, _)) = (self.clone(), accept(&listener).await);
            tokio::spawn(async move { (webhook.connection(tcp).await, slot) });
        }
    }

    async fn connection(&self, tcp: TcpStream) -> Option<()> {
        let _ = tcp.set_nodelay(true);
        let stream =
            timeout(TIMEOUT, TlsAcceptor::from(self.tls.load_full()).accept(tcp)).await.ok()?.ok()?;
        let service = service_fn(|request| async {
            let (status, media, text) = match self.answer(request).await {
                Ok(review) => (StatusCode::OK, "application/json", review),
                Err((status, cause)) => (status, "text/plain; charset=utf-8", cause + "\n"),
            };
            let mut response = Response::new(text);
            *response.status_mut() = status;
            response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media));
            Ok::<_, Infallible>(response)
        });
        let mut builder = hyper::server::conn::http1::Builder::new();
        builder
            .timer(TokioTimer::new())
            .header_read_timeout(IDLE)
            .serve_connection(TokioIo::new(stream), service)
            .await
            .ok()
    }

    /// `Err` for all that is not an AdmissionReview.
    async fn answer(&self, request: Request<Incoming>) -> Result<String, (StatusCode, String)> {
        match (request.method(), request.uri().path()) {
            (&Method::POST, "/inject") => {}
            (_, "/inject") => return Err((StatusCode::METHOD_NOT_ALLOWED, "POST an AdmissionReview".into())),
            (_, "/healthz") => return Err((StatusCode::OK, "ok".into())),
            _ => return Err((StatusCode::NOT_FOUND, "try /inject".into())),
        }
        let invalid = |status, cause: String| {
            self.reviews.with_label_values(&["invalid"]).inc();
            (status, cause)
        };
        let body = match timeout(TIMEOUT, Limited::new(request.into_body(), MAX_BODY).collect()).await {
            Ok(Ok(body)) => body.to_bytes(),
            Ok(Err(error)) if error.is::<LengthLimitError>() => {
                return Err(invalid(
                    StatusCode::PAYLOAD_TOO_LARGE,
                    format!("the body is past the limit of {} MiB", MAX_BODY >> 20),
                ));
            }
            _ => return Err(invalid(StatusCode::BAD_REQUEST, "the body broke off".into())),
        };
        let review = serde_json::from_slice(&body)
            .map_err(|error| invalid(StatusCode::BAD_REQUEST, format!("the body is not JSON: {error}")))?;
        let reviewed = safenom_k8s::review(&review, &self.settings, &self.exempt)
            .map_err(|refusal| invalid(StatusCode::BAD_REQUEST, refusal.to_string()))?;
        self.reviews.with_label_values(&[reviewed.result]).inc();
        tracing::info!(
            pod = reviewed.pod,
            result = reviewed.result,
            cause = reviewed.answer["response"]["status"]["message"].as_str(),
            "reviewed"
        );
        Ok(reviewed.answer.to_string())
    }
}
