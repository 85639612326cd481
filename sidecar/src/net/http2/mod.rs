//! HTTP/2: drives a client's connection, and ends it as the service ends the onward one.
//!
//! A gRPC client goes by the state of its connection to pick a server. So the client gets no settings
//! before the service has sent its own, a `GOAWAY` for a `GOAWAY`, and a closed connection for a closed one.

mod exchange;
mod frames;
mod link;
pub(super) mod mend;
mod sending;

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use h2::Reason;
use tokio::io::AsyncWriteExt;
use tokio::time::{Instant, Sleep, sleep, timeout};

use self::frames::Frames;
use self::link::{Fate, Pair};
use super::drain::Busy;
use super::route::report_failure;
use super::session::Session;
use super::stream::Stream;
use super::{Failure, MAX_HEAD_BYTES, coarse_now};
use crate::metrics::Limit;

/// What a sender may have on its way for one stream, and for all streams of a connection.
const STREAM_WINDOW: u32 = 256 << 10;
const CONNECTION_WINDOW: u32 = 32 << 20;
const SEND_BUFFER: usize = 64 << 10;
/// How long responses that had come whole get to leave, once the service's connection has broken.
const LAST_RESPONSES_WAIT: Duration = Duration::from_secs(1);
/// How long a client without streams gets to confirm a `GOAWAY`. An idle gRPC client may not read for long.
const GOODBYE_WAIT: Duration = Duration::from_secs(1);

pub(super) async fn serve(session: Session, client: Stream) -> Option<()> {
    let (server, pair) = (session.server.clone(), Pair::new(session));
    let max_streams = max_streams(&pair).await?;
    client.keep_alive();
    let mut frames = Frames::of_client(client, pair.client.clone());
    let mut builder = h2::server::Builder::new();
    builder.initial_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
    builder.max_send_buffer_size(SEND_BUFFER).max_header_list_size(MAX_HEAD_BYTES as u32);
    builder.max_concurrent_streams(max_streams).max_pending_accept_reset_streams(server.max_resets);
    let mut connection = timeout(server.timeouts.head, builder.handshake(&mut frames)).await.ok()?.ok()?;
    *pair.client.pinger.lock().await = connection.ping_pong();

    let mut driver = Driver {
        connection,
        pair: &pair,
        goodbye: Goodbye::NotSaid,
        accepted: 0,
        refused: 0,
        activity: Err(coarse_now()),
        idle_timer: Box::pin(sleep(server.timeouts.idle)),
        last_responses: None,
    };
    let mut stop = pin!(server.drain.begun());
    let result = poll_fn(|cx| {
        if !server.drain.has_begun() {
            let _ = stop.as_mut().poll(cx);
        }
        driver.poll(cx)
    })
    .await;
    drop(driver);
    if result.is_err_and(|error| error.is_library() && error.reason() == Some(Reason::ENHANCE_YOUR_CALM)) {
        server.metrics.refused(Limit::Resets);
    }
    let goaway = pair.complaint.lock().take().map(|complaint| frames.goaway(&complaint));
    drop(pair);
    if let Some(goaway) = goaway {
        let _ = timeout(LAST_RESPONSES_WAIT, frames.write_all(&goaway)).await;
    }
    frames.stream.close().await;
    Some(())
}

/// Connects, if it is known where to, and tells how many streams the client may open. It gets the service's
/// own limit, so that it opens a second connection where it would have. `None` when the service is down.
async fn max_streams(pair: &Arc<Pair>) -> Option<u32> {
    let (route, own) = (&pair.session.route, pair.session.server.max_streams);
    if let Some(target) = route.sole_target() {
        let theirs = pair.link(target).await.ok()?.max_streams;
        return Some(theirs.clamp(1, own as usize) as u32);
    }
    if let (Some(Err(failure)), Ok(target)) = (&*route.opened.lock(), route.target("")) {
        report_failure(&target.address, failure);
        return None;
    }
    Some(own)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Goodbye {
    NotSaid,
    /// A `GOAWAY` is out, and requests that crossed it are still served.
    Announced,
    Final,
}

struct Driver<'c> {
    connection: h2::server::Connection<&'c mut Frames, Bytes>,
    pair: &'c Arc<Pair>,
    goodbye: Goodbye,
    accepted: u64,
    refused: u64,
    /// While there are streams, what keeps a stop waiting for them. Otherwise, since when there are none.
    activity: Result<Busy, Duration>,
    idle_timer: Pin<Box<Sleep>>,
    last_responses: Option<Pin<Box<Sleep>>>,
}

impl Driver<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        self.pair.driver.register(cx.waker());
        loop {
            let fate = self.pair.fate();
            // Known before the connection is polled, so that all that was queued gets written.
            let is_over = fate == Fate::Broken && self.have_last_responses_left(cx);
            while let Poll::Ready(accepted) = self.connection.poll_accept(cx) {
                let Some((request, respond)) = accepted.transpose()? else { return Poll::Ready(Ok(())) };
                self.accepted += 1;
                self.pair.active.fetch_add(1, SeqCst);
                tokio::spawn(exchange::serve(self.pair.clone(), Box::new(request), respond));
            }
            self.report_refused();
            let has_streams = self.note_activity();
            let is_idle = self.poll_idle(cx).is_ready();
            if is_over || (is_idle && self.goodbye == Goodbye::Final) {
                return Poll::Ready(Ok(()));
            }
            // A client that reconnects during a stop has to get somewhere, so it is served first.
            let is_stopping = self.pair.session.is_stopping() && self.accepted > 0;
            if self.goodbye != Goodbye::Final && !has_streams && (is_idle || fate == Fate::Closed) {
                self.goodbye = Goodbye::Final;
                self.connection.abrupt_shutdown(Reason::NO_ERROR);
            } else if self.goodbye == Goodbye::NotSaid
                && (is_stopping || matches!(fate, Fate::GoingAway | Fate::Closed))
            {
                self.goodbye = Goodbye::Announced;
                self.connection.graceful_shutdown();
                self.idle_timer.as_mut().reset(Instant::now() + GOODBYE_WAIT);
            } else {
                return Poll::Pending;
            }
        }
    }

    fn have_last_responses_left(&mut self, cx: &mut Context<'_>) -> bool {
        let wait = self.last_responses.get_or_insert_with(|| Box::pin(sleep(LAST_RESPONSES_WAIT)));
        self.pair.active.load(SeqCst) == 0 || wait.as_mut().poll(cx).is_ready()
    }

    /// h2 resets such streams by itself, and says nothing. After a `GOAWAY` it ignores new ones, as it should.
    fn report_refused(&mut self) {
        let session = &self.pair.session;
        while self.goodbye == Goodbye::NotSaid
            && self.accepted + self.refused < self.pair.client.requests.load(Relaxed)
        {
            self.refused += 1;
            let cause =
                "an HTTP/2 stream is malformed, has too large a head, or is past the limit of streams";
            session.server.report_refusal(session.peer.direction, &Failure::bad_request(cause));
        }
    }

    /// Tells whether there are streams.
    fn note_activity(&mut self) -> bool {
        let has_streams = self.connection.has_streams();
        if has_streams != self.activity.is_ok() {
            let drain = &self.pair.session.server.drain;
            self.activity = if has_streams { Ok(drain.busy()) } else { Err(coarse_now()) };
        }
        has_streams
    }

    /// Is ready each time that the connection has been without a stream for too long.
    fn poll_idle(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let limit = match self.goodbye {
            Goodbye::Announced => GOODBYE_WAIT,
            Goodbye::NotSaid | Goodbye::Final => self.pair.session.server.timeouts.idle,
        };
        while self.idle_timer.as_mut().poll(cx).is_ready() {
            let left = self
                .activity
                .as_ref()
                .map_or_else(|since| (*since + limit).saturating_sub(coarse_now()), |_| limit);
            self.idle_timer.as_mut().reset(Instant::now() + if left.is_zero() { limit } else { left });
            if left.is_zero() {
                return Poll::Ready(());
            }
        }
        Poll::Pending
    }
}
