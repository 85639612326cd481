//! Fetches an issuer's keys over HTTPS: at start-up, from time to time, and when a token has a key that is new.
//!
//! It has a thread of its own, since loading the system's certificates and looking up a name both block.
//! When a fetch fails, the last good keys stay in force.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, CACHE_CONTROL, HOST, USER_AGENT};
use http::{HeaderMap, Request, Uri};
use http_body_util::{BodyExt, Empty, Limited};
use parking_lot::Mutex;
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::sync::watch;

/// How long keys are used without asking again, unless the server's `max-age` is shorter.
const PERIOD: Duration = Duration::from_secs(5 * 60);
/// The least time between two fetches. Anyone can send tokens with made-up key ids.
const PAUSE: Duration = Duration::from_secs(2);
const RETRY: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(10);
/// How long a request waits for keys that are on their way.
const PATIENCE: Duration = Duration::from_secs(4);
const MAX_DOCUMENT: usize = 1 << 20;

pub struct Fetcher {
    url: Uri,
    /// The thread ends when this is dropped.
    wake: SyncSender<()>,
    /// Until the thread has started.
    woken: Mutex<Option<Receiver<()>>>,
    is_fetching: watch::Sender<bool>,
}

impl Fetcher {
    pub fn new(url: &str) -> anyhow::Result<Fetcher> {
        let url: Uri =
            url.parse().ok().filter(|url: &Uri| url.host().is_some()).context("this is not a URL")?;
        let (wake, woken) = sync_channel(1);
        Ok(Fetcher { url, wake, woken: Mutex::new(Some(woken)), is_fetching: watch::Sender::new(true) })
    }

    /// Gives each document to `take`. A second start does nothing.
    pub fn start(
        &self,
        issuer: &str,
        take: impl Fn(&[u8]) -> anyhow::Result<()> + Send + 'static,
    ) -> std::io::Result<()> {
        let Some(woken) = self.woken.lock().take() else { return Ok(()) };
        let (url, issuer, is_fetching) = (self.url.clone(), issuer.to_owned(), self.is_fetching.clone());
        let work = move || loop {
            let period = fetch(&url).and_then(|(document, period)| take(&document).map(|()| period));
            let period = period.unwrap_or_else(|error| {
                let cause = format!("{error:#}");
                tracing::error!(
                    issuer,
                    cause,
                    "cannot fetch an issuer's keys: the last good ones stay in force"
                );
                RETRY
            });
            let fetched = Instant::now();
            is_fetching.send_replace(false);
            if woken.recv_timeout(period) == Err(RecvTimeoutError::Disconnected) {
                return;
            }
            std::thread::sleep(PAUSE.saturating_sub(fetched.elapsed()));
        };
        std::thread::Builder::new().name("jwks".into()).spawn(work).map(drop)
    }

    /// Asks for a fetch ahead of time, unless one is on its way.
    pub fn hurry(&self) {
        if !self.is_fetching.send_replace(true) {
            let _ = self.wake.try_send(());
        }
    }

    pub async fn wait(&self) {
        let _ =
            tokio::time::timeout(PATIENCE, self.is_fetching.subscribe().wait_for(|is_fetching| !is_fetching))
                .await;
    }
}

/// The document, and how long it may be used.
fn fetch(url: &Uri) -> anyhow::Result<(Bytes, Duration)> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    ensure!(!roots.is_empty(), "this machine has no root certificates: name a file of them in SSL_CERT_FILE");
    let config = ClientConfig::builder_with_provider(crate::net::tls::provider());
    let config =
        config.with_safe_default_protocol_versions()?.with_root_certificates(roots).with_no_client_auth();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let fetched = runtime.block_on(async { tokio::time::timeout(TIMEOUT, get(url, config)).await });
    runtime.shutdown_background();
    fetched.map_err(|_| anyhow!("there was no answer in {} seconds", TIMEOUT.as_secs()))?
}

async fn get(url: &Uri, config: ClientConfig) -> anyhow::Result<(Bytes, Duration)> {
    let authority = url.authority().map_or("", |authority| authority.as_str());
    let host = policy_lang::host_of(authority);
    let tcp = tokio::net::TcpStream::connect((host, url.port_u16().unwrap_or(443))).await?;
    let tls = tokio_rustls::TlsConnector::from(Arc::new(config))
        .connect(ServerName::try_from(host.to_owned())?, tcp)
        .await?;
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(hyper_util::rt::TokioIo::new(tls)).await?;
    tokio::spawn(connection);
    let request = Request::get(url.path_and_query().map_or("/", |path| path.as_str()))
        .header(HOST, authority.rsplit('@').next().unwrap_or(authority))
        .header(ACCEPT, "application/jwk-set+json, application/json")
        .header(USER_AGENT, concat!("safenom/", env!("CARGO_PKG_VERSION")));
    let (head, body) = sender.send_request(request.body(Empty::<Bytes>::new())?).await?.into_parts();
    ensure!(head.status.is_success(), "the server answered {}", head.status);
    let document =
        Limited::new(body, MAX_DOCUMENT).collect().await.map_err(|error| anyhow!("its body: {error}"))?;
    Ok((document.to_bytes(), max_age(&head.headers).map_or(PERIOD, |age| age.clamp(PAUSE, PERIOD))))
}

/// An age of 0 only says that no cache may keep it, and asking all the time would help nobody.
fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let mut directives = headers.get(CACHE_CONTROL)?.to_str().ok()?.split(',');
    let seconds = directives.find_map(|directive| directive.trim().strip_prefix("max-age=")?.parse().ok());
    seconds.filter(|&seconds| seconds > 0).map(Duration::from_secs)
}
