//! HTTP/1.1 towards a service, over pooled connections.
//!
//! A connection has no task of its own: the request that uses it drives it. That saves two wake-ups of
//! other tasks for each request.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::EXPECT;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body as HttpBody, Incoming};
use hyper::client::conn::{TrySendError, http1};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::body::{Body, BoxError, Polled};
use super::relay::Relay;
use super::resend::Spare;
use super::stream::Stream;
use super::upstream::{Tap, Upstream};
use super::{Failure, MAX_HEAD_BYTES, MAX_HEADERS};

/// Idle connections kept for one destination.
const MAX_IDLE: usize = 1024;
/// How long a service gets to answer `Expect: 100-continue`. Clients wait as long before they send anyway.
const CONTINUE_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Pool {
    idle: Mutex<Vec<Connection>>,
    /// Whether the destination has ever been on another machine.
    pub is_remote: AtomicBool,
}

struct Connection {
    sender: http1::SendRequest<Body>,
    /// `None` once it has closed.
    driver: Option<Pin<Box<dyn Future<Output = hyper::Result<()>> + Send>>>,
    relay: Relay,
    tap: Arc<Tap>,
    /// When a sweep first found it idle.
    idle_since: Option<Instant>,
}

fn unwatched() -> Context<'static> {
    Context::from_waker(Waker::noop())
}

impl Connection {
    async fn open(io: Upstream) -> Result<Connection, Failure> {
        let tap = io.tap.clone();
        let mut builder = http1::Builder::new();
        builder.preserve_header_case(true).max_headers(MAX_HEADERS).max_header_size(MAX_HEAD_BYTES);
        builder
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true);
        let (sender, driver) =
            builder.handshake(TokioIo::new(io)).await.map_err(|error| Failure::upstream(&error))?;
        Ok(Connection {
            sender,
            driver: Some(Box::pin(driver.with_upgrades())),
            relay: Relay::new(),
            tap,
            idle_since: None,
        })
    }

    /// Errors reach the response or its body, so the driver's own result adds nothing.
    fn drive(&mut self, cx: &mut Context<'_>) {
        self.driver.take_if(|driver| driver.as_mut().poll(&mut self.relay.lend(cx)).is_ready());
    }

    fn is_reusable(&self) -> bool {
        self.driver.is_some() && self.sender.is_ready()
    }

    /// Takes in a close that came while nothing drove the connection.
    fn is_still_open(&mut self) -> bool {
        self.drive(&mut unwatched());
        self.is_reusable()
    }

    fn send(mut self, request: Request<Body>) -> Sent {
        Sent { response: Box::pin(self.sender.try_send_request(request)), connection: self }
    }
}

type Answered = Result<Response<Incoming>, TrySendError<Request<Body>>>;

/// A request on its connection.
struct Sent {
    connection: Connection,
    response: Pin<Box<dyn Future<Output = Answered> + Send>>,
}

impl Future for Sent {
    type Output = Answered;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Answered> {
        self.connection.drive(cx);
        // Only `drive` can complete it, so it need not wake this task a second time.
        match self.response.as_mut().poll(&mut unwatched()) {
            Poll::Pending if !tokio::task::coop::has_budget_remaining() => self.response.as_mut().poll(cx),
            polled => polled,
        }
    }
}

/// A request on a kept connection, which the service may have closed just then.
struct Reuse {
    sent: Sent,
    method: Method,
    spare: Option<Box<Spare>>,
}

/// A request for a new connection.
struct Unsent {
    request: Request<Body>,
    /// Its bytes, if `request` only stands in for it.
    written: Option<Vec<u8>>,
}

impl Reuse {
    fn new(connection: Connection, mut request: Request<Body>) -> Reuse {
        // Most requests have no body, and for those a copy of their bytes is cheaper than one of their headers.
        let (method, is_bare, mut spare) = (request.method().clone(), request.body().is_end_stream(), None);
        connection.tap.keep_writes(method.is_idempotent() && is_bare);
        if method.is_idempotent() && !is_bare {
            let (first, copy) = Spare::of(request);
            (request, spare) = (first, Some(Box::new(copy)));
        }
        Reuse { sent: connection.send(request), method, spare }
    }

    #[cold]
    fn again(self, mut error: TrySendError<Request<Body>>) -> Result<Box<Unsent>, Failure> {
        let was_closed = !error.error().is_parse() && !error.error().is_user();
        if let Some(request) = error.take_message().or_else(|| self.spare.filter(|_| was_closed)?.again()) {
            return Ok(Box::new(Unsent { request, written: None }));
        }
        let written = self.sent.connection.tap.take_written().filter(|_| was_closed);
        let written = written.ok_or_else(|| Failure::upstream(error.error()))?;
        let mut stand_in = Request::new(Body::default());
        *stand_in.method_mut() = self.method;
        Ok(Box::new(Unsent { request: stand_in, written: Some(written) }))
    }
}

impl Pool {
    /// Hands the request over at once, so that the future need not make room for it.
    pub fn send<F>(
        self: Arc<Self>,
        mut request: Request<Body>,
        dial: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<Response<Body>, Failure>>
    where
        F: Future<Output = Result<Stream, Failure>>,
    {
        await_continue(&mut request);
        let first = match self.take(request.method().is_idempotent()) {
            Some(connection) => Ok(Reuse::new(connection, request)),
            None => Err(Box::new(Unsent { request, written: None })),
        };
        async move {
            let unsent = match first {
                Ok(mut reuse) => match (&mut reuse.sent).await {
                    Ok(response) => return Ok(self.stream(response, reuse.sent.connection)),
                    Err(error) => reuse.again(error)?,
                },
                Err(unsent) => unsent,
            };
            // Boxed, since a handshake is large.
            Box::pin(async {
                let Unsent { request, written } = *unsent;
                let mut sent =
                    Connection::open(Upstream::new(dial().await?, written).await?).await?.send(request);
                let response = (&mut sent).await.map_err(|error| Failure::upstream(error.error()))?;
                Ok(self.stream(response, sent.connection))
            })
            .await
        }
    }

    /// The most recently used connection, which is the least likely to have timed out.
    /// For a request that cannot be sent again, the kernel is asked first whether it is still open.
    fn take(&self, can_repeat: bool) -> Option<Connection> {
        std::iter::from_fn(|| self.idle.lock().pop())
            .find(|connection| can_repeat || connection.tap.is_quiet())
    }

    pub fn has_idle(&self) -> bool {
        !self.idle.lock().is_empty()
    }

    fn put(&self, connection: Connection) {
        connection.relay.give_back();
        let mut idle = self.idle.lock();
        if idle.len() < MAX_IDLE {
            idle.push(Connection { idle_since: None, ..connection });
        }
    }

    fn stream(self: &Arc<Self>, response: Response<Incoming>, connection: Connection) -> Response<Body> {
        if connection.is_reusable() || response.body().is_end_stream() {
            self.release(connection);
            return response.map(Body::from);
        }
        response.map(|incoming| {
            Body::boxed(Driven { incoming, connection: Some(connection), pool: self.clone() })
        })
    }

    /// Takes back a connection whose response is complete.
    fn release(self: &Arc<Self>, mut connection: Connection) {
        if connection.is_reusable() || connection.is_still_open() {
            return self.put(connection);
        }
        let (Some(_), Ok(runtime)) = (&connection.driver, tokio::runtime::Handle::try_current()) else {
            return;
        };
        // The request is still being sent, or the connection is being handed to a tunnel.
        let pool = self.clone();
        runtime.spawn(async move {
            poll_fn(|cx| {
                connection.drive(cx);
                if connection.driver.is_none() || connection.is_reusable() {
                    Poll::Ready(())
                } else {
                    Poll::Pending
                }
            })
            .await;
            pool.release(connection);
        });
    }

    /// Closes what the service has closed and what has been idle for `limit`. Returns whether any is left.
    pub fn sweep(&self, limit: Duration) -> bool {
        let mut idle = self.idle.lock();
        idle.retain_mut(|connection| {
            connection.idle_since.get_or_insert_with(Instant::now).elapsed() < limit
                && connection.is_still_open()
        });
        !idle.is_empty()
    }
}

/// A response body that drives its connection, and gives it back at the end.
struct Driven {
    incoming: Incoming,
    connection: Option<Connection>,
    pool: Arc<Pool>,
}

impl HttpBody for Driven {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = self.get_mut();
        this.connection.iter_mut().for_each(|connection| connection.drive(cx));
        let frame = ready!(Pin::new(&mut this.incoming).poll_frame(cx));
        let is_last =
            frame.as_ref().is_none_or(|frame| frame.as_ref().is_ok_and(|frame| frame.is_trailers()));
        if let Some(connection) = this.connection.take_if(|_| is_last || this.incoming.is_end_stream()) {
            this.pool.release(connection);
        }
        Poll::Ready(frame.map(|frame| frame.map_err(BoxError::from)))
    }

    fn is_end_stream(&self) -> bool {
        self.incoming.is_end_stream()
    }
}

/// hyper tells a client to continue as soon as its body is polled. So that the service decides, the body
/// is left alone until the service has said so.
fn await_continue(request: &mut Request<Body>) {
    let expects = request
        .headers()
        .get(EXPECT)
        .is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"));
    if !expects || request.body().is_end_stream() {
        return;
    }
    let go_on = Arc::new(Notify::new());
    let signal = go_on.clone();
    hyper::ext::on_informational(request, move |response| {
        if response.status() == StatusCode::CONTINUE {
            signal.notify_one();
        }
    });
    let gate = Box::pin(async move { _ = tokio::time::timeout(CONTINUE_WAIT, go_on.notified()).await });
    *request.body_mut() = Body::boxed(Gated { gate: Some(gate), body: std::mem::take(request.body_mut()) });
}

struct Gated {
    gate: Option<Pin<Box<dyn Future<Output = ()> + Send>>>,
    body: Body,
}

impl HttpBody for Gated {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if let Some(gate) = &mut self.gate {
            ready!(gate.as_mut().poll(cx));
            self.gate = None;
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }
}
