//! The onward connections of an HTTP/2 client, and how their end becomes the end of the client's.

use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use h2::client::{Connection, SendRequest};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::frames::{Endpoint, Frames};
use super::{CONNECTION_WINDOW, SEND_BUFFER, STREAM_WINDOW};
use crate::net::answer::describe;
use crate::net::dial::Target;
use crate::net::route::{MAX_DESTINATIONS, report_failure};
use crate::net::session::Session;
use crate::net::{Failure, MAX_HEAD_BYTES};

/// How long a connection that is no longer needed gets to say goodbye.
const CLOSE_WAIT: Duration = Duration::from_secs(5);

pub struct Link {
    pub target: Target,
    pub address: Option<SocketAddr>,
    pub sender: SendRequest<Bytes>,
    pub service: Arc<Endpoint>,
    /// How many streams the service takes at once.
    pub max_streams: usize,
    /// Dropping it tells the task that drives the connection.
    _in_use: oneshot::Sender<()>,
}

impl Link {
    fn takes_requests(&self) -> bool {
        !self.service.is_going_away.load(SeqCst)
    }
}

/// What has become of the onward side. It only ever moves down this list.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fate {
    #[default]
    Open,
    /// The service wants no new requests, and finishes those that it has.
    GoingAway,
    /// Its connection has ended without a `GOAWAY`, with every request answered.
    Closed,
    /// Its connection has ended in the middle of a request, or with an error.
    Broken,
}

/// A client connection and its onward connections. There is one, except at an explicit egress, where there is
/// one for each destination.
pub struct Pair {
    pub session: Session,
    pub client: Arc<Endpoint>,
    links: Mutex<Vec<Arc<Link>>>,
    /// Held while dialling, so that requests that come together share one connection.
    /// It holds the last dial that failed.
    dialling: tokio::sync::Mutex<Option<(Instant, Target, Failure)>>,
    fate: Mutex<Fate>,
    /// The error that the service's `GOAWAY` named.
    pub complaint: Mutex<Option<Bytes>>,
    /// Requests whose tasks still have something to send.
    pub active: AtomicUsize,
    /// The task that drives the client's connection.
    pub driver: AtomicWaker,
}

impl Pair {
    pub fn new(session: Session) -> Arc<Pair> {
        Arc::new(Pair {
            session,
            client: Arc::default(),
            links: Mutex::default(),
            dialling: tokio::sync::Mutex::default(),
            fate: Mutex::default(),
            complaint: Mutex::default(),
            active: AtomicUsize::new(0),
            driver: AtomicWaker::new(),
        })
    }

    pub fn fate(&self) -> Fate {
        *self.fate.lock()
    }

    /// Lets the client share the `fate` of an onward connection, unless it has others that are in order.
    /// Tells whether it does.
    pub fn share(&self, fate: Fate) -> bool {
        let mut links = self.links.lock();
        links.retain(|link| link.takes_requests());
        if links.is_empty() {
            let mut own = self.fate.lock();
            *own = fate.max(*own);
            self.driver.wake();
        }
        links.is_empty()
    }

    pub fn open_link(&self, target: &Target) -> Option<Arc<Link>> {
        self.links.lock().iter().find(|link| link.target == *target && link.takes_requests()).cloned()
    }

    /// A request that crossed the service's `GOAWAY` gets a new connection too, since none of it was sent.
    pub async fn link(self: &Arc<Self>, target: &Target) -> Result<Arc<Link>, Failure> {
        let asked = Instant::now();
        let mut last_failure = self.dialling.lock().await;
        if let Some(link) = self.open_link(target) {
            return Ok(link);
        }
        // The requests that waited for a dial that failed must not each wait for one of their own.
        if let Some((.., failure)) =
            last_failure.as_ref().filter(|(at, failed, _)| *at > asked && failed == target)
        {
            return Err(failure.clone());
        }
        let link = self.dial(target).await.inspect_err(|failure| {
            *last_failure = Some((Instant::now(), target.clone(), failure.clone()));
        })?;
        let mut links = self.links.lock();
        if links.len() == MAX_DESTINATIONS {
            links.remove(0);
        }
        // One destination that is frozen must not make a client give up on the others.
        *self.client.opposite.lock() =
            if links.is_empty() { Arc::downgrade(&link.service) } else { Weak::new() };
        links.push(link.clone());
        Ok(link)
    }

    /// Waits for the service's settings. A sidecar in between accepts a connection before it knows whether
    /// its own service is up.
    async fn dial(self: &Arc<Self>, target: &Target) -> Result<Arc<Link>, Failure> {
        let stream = self.session.route.connect(target, true).await?;
        let (address, service) = (stream.peer(), Arc::new(Endpoint::default()));
        let handshake = async {
            let mut builder = h2::client::Builder::new();
            builder.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
            builder.max_send_buffer_size(SEND_BUFFER).max_header_list_size(MAX_HEAD_BYTES as u32);
            let frames = Frames::of_service(stream, service.clone());
            let (sender, mut connection) = builder.enable_push(false).handshake(frames).await?;
            poll_fn(|cx| match Pin::new(&mut connection).poll(cx) {
                Poll::Ready(ended) => Poll::Ready(Err(ended.err().unwrap_or(h2::Reason::NO_ERROR.into()))),
                Poll::Pending if service.has_settings.load(SeqCst) => Poll::Ready(Ok(())),
                Poll::Pending => Poll::Pending,
            })
            .await?;
            Ok((sender, connection))
        };
        let (sender, mut connection) = timeout(self.session.server.upstreams.dialer.timeout, handshake)
            .await
            .map_err(|_| Failure::ConnectTimeout)
            .and_then(|opened| opened.map_err(|error: h2::Error| unreachable(&error)))
            .inspect_err(|failure| report_failure(&target.address, failure))?;
        *service.pinger.lock().await = connection.ping_pong();
        *service.opposite.lock() = Arc::downgrade(&self.client);
        let (max_streams, (in_use, unused)) = (connection.max_concurrent_send_streams(), oneshot::channel());
        tokio::spawn(drive(connection, service.clone(), Arc::downgrade(self), unused));
        Ok(Arc::new(Link { target: target.clone(), address, sender, service, max_streams, _in_use: in_use }))
    }
}

fn unreachable(error: &h2::Error) -> Failure {
    Failure::Unreachable(match error.reason() {
        // What the first bytes of an HTTP/1 response look like as a frame.
        Some(h2::Reason::FRAME_SIZE_ERROR) => "the client speaks HTTP/2, which the service does not".into(),
        Some(_) => "the connection was closed before HTTP/2's settings".into(),
        None => describe(error),
    })
}

async fn drive(
    mut connection: Connection<Frames>,
    service: Arc<Endpoint>,
    pair: Weak<Pair>,
    unused: oneshot::Receiver<()>,
) {
    let mut has_told = false;
    let run = poll_fn(|cx| {
        let polled = Pin::new(&mut connection).poll(cx);
        if !has_told && service.is_going_away.load(SeqCst) && service.complaint.lock().is_none() {
            has_told = true;
            if let Some(pair) = pair.upgrade() {
                pair.share(Fate::GoingAway);
            }
        }
        polled
    });
    let give_up = async {
        let _ = unused.await;
        sleep(CLOSE_WAIT).await;
    };
    tokio::select! {
        biased;
        _ = run => {}
        () = give_up => {}
    }
    let has_said_goodbye = service.is_going_away.swap(true, SeqCst);
    let (Some(pair), complaint) = (pair.upgrade(), service.complaint.lock().take()) else { return };
    let fate = match (&complaint, has_said_goodbye) {
        (Some(_), _) => Fate::Broken,
        (None, true) => Fate::GoingAway,
        (None, false) => Fate::Closed,
    };
    // Locked first, so that the client's connection cannot end before the complaint is there.
    let mut passed_on = pair.complaint.lock();
    if pair.share(fate) {
        *passed_on = complaint;
    }
}
