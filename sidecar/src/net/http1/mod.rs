//! HTTP/1: one task serves a client connection and its onward connection, one request at a time.
//!
//! This is not built on hyper, which cannot send a 103, refuses targets that curl sends, answers what it
//! cannot parse without saying why, and hides a half-close.

mod client;
pub(super) mod framing;
pub(super) mod head;
mod link;
mod respond;
mod sending;
mod service;

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use http::{Method, Request, Response, StatusCode, Version, request};
use parking_lot::Mutex;
use tokio::io::Interest;
use tokio::time::{Instant, Sleep, sleep};

use self::client::{Client, RequestBody};
use self::framing::{Decoder, Leniency};
use self::head::{Scan, Spelling};
use self::link::Link;
use self::respond::Asked;
use self::service::{Exchange, Service};
use super::hop::Hop;
use super::route::Way;
use super::serve::Tunnel;
use super::session::Session;
use super::stream::Stream;
use super::{Body, Close, Direction, Failure, Onward, Pending, coarse_now};

/// A client connection and its onward connections. Bodies refer to it, since they read from its streams.
/// Where both locks are taken, `service` is taken first.
pub struct Pair {
    session: Session,
    service: Mutex<Service>,
    client: Mutex<Client>,
}

/// Why no further request is read.
enum End {
    Closed(Close),
    /// The connection carries something else from here on. `CONNECT` gives its authority.
    Switched(Option<Arc<str>>),
}

/// Serves requests until the connection ends or becomes a tunnel.
pub(super) async fn serve(session: Session, client: Stream) -> Option<Box<Tunnel>> {
    let timeouts = session.server.timeouts;
    let pair = Arc::new(Pair { session, service: Mutex::default(), client: Mutex::new(Client::new(client)) });
    let mut timer = pin!(sleep(timeouts.head.min(timeouts.idle)));
    let end = loop {
        let flow = match pair.next_head(timer.as_mut()).await {
            Ok(Ok((head, spelling))) => pair.exchange(head, spelling).await,
            Ok(Err(failure)) => Box::pin(pair.refuse_unparsed(failure)).await,
            Err(close) => ControlFlow::Break(End::Closed(close)),
        };
        if let ControlFlow::Break(end) = flow {
            break end;
        }
    };
    pair.service.lock().exchange.stop_upload();
    match end {
        End::Switched(authority) => Arc::into_inner(pair)?.into_tunnel(authority),
        End::Closed(close) => {
            Box::pin(pair.close(close)).await;
            None
        }
    }
}

impl Pair {
    /// Waits for a request. The outer error says how to end the connection if none comes.
    async fn next_head(
        &self,
        mut timer: Pin<&mut Sleep>,
    ) -> Result<Result<(request::Parts, Spelling), Failure>, Close> {
        let timeouts = self.session.server.timeouts;
        let (mut scan, idle_since, mut head_since) = (Scan::default(), coarse_now(), None);
        poll_fn(|cx| {
            let (mut service, mut client) = (self.service.lock(), self.client.lock());
            loop {
                if let Some(head) = scan.request(&mut client.stream.buffer).transpose() {
                    return Poll::Ready(Ok(head));
                }
                if client.poll_fill(cx)?.is_pending() {
                    break;
                }
            }
            let has_begun = !client.stream.buffer.is_empty();
            // A request that is on its way already gets a new onward connection, since none of it was sent.
            if let Poll::Ready(close) = service.links.poll_all_ended(cx)
                && !has_begun
                && client.stream.outbox().is_quiet()
            {
                return Poll::Ready(Err(close));
            }
            let deadline = match has_begun {
                true => *head_since.get_or_insert_with(coarse_now) + timeouts.head,
                false => idle_since + timeouts.idle,
            };
            // One timer that goes off now and then costs less than one that is set for each request.
            while timer.as_mut().poll(cx).is_ready() {
                let left = deadline.saturating_sub(coarse_now());
                if left.is_zero() {
                    return Poll::Ready(Err(Close::Orderly));
                }
                timer.as_mut().reset(Instant::now() + left.min(timeouts.head).min(timeouts.idle));
            }
            Poll::Pending
        })
        .await
    }

    /// Takes one request to its response. This is not `async`, so that the future need not hold the head.
    fn exchange(
        self: &Arc<Self>,
        mut head: request::Parts,
        spelling: Spelling,
    ) -> impl Future<Output = ControlFlow<End>> {
        let mut visit = self.session.begin(Some(&mut head));
        let prepared = self.session.prepare(&mut head, &mut visit);
        let persists = prepared.as_ref().is_ok_and(|hop| hop.persists);
        let asked = Asked { method: head.method.clone(), version: head.version, persists };
        let authority = (head.method == Method::CONNECT).then(|| Arc::from(head.uri.to_string()));
        let pending = match prepared {
            Ok(hop) => self.dispatch(head, &hop, spelling),
            Err(failure) => Box::pin(std::future::ready(Err(failure))),
        };
        async move {
            let Some(result) = self.await_response(pending).await else {
                visit.broke_off(&Failure::Client);
                return ControlFlow::Break(End::Closed(Close::Reset));
            };
            match self.respond(result, asked, visit).await {
                ControlFlow::Break(End::Switched(_)) => ControlFlow::Break(End::Switched(authority)),
                flow => flow,
            }
        }
    }

    fn dispatch(self: &Arc<Self>, head: request::Parts, hop: &Hop, spelling: Spelling) -> Pending {
        self.service.lock().exchange = Exchange::new(&head, hop, spelling);
        let body = {
            let client = &mut *self.client.lock();
            client.body = Decoder::new(hop.framing, Leniency::Strict);
            let whole = client.body.take_whole(&mut client.stream.buffer);
            client.awaits_continue =
                hop.expects_continue && whole.is_none() && head.version != Version::HTTP_10;
            whole.map_or_else(|| Body::boxed(RequestBody(self.clone())), Body::full)
        };
        let (request, session) = (Request::from_parts(head, body), &self.session);
        match (request.method() == Method::CONNECT, &session.route.way, session.peer.direction) {
            (true, Way::ByHost, _) => Box::pin(self.clone().connect(request.uri().to_string().into())),
            (true, Way::Service(_), _) => Box::pin(std::future::ready(Err(Failure::Refused(
                StatusCode::METHOD_NOT_ALLOWED,
                "ingress opens no tunnels: CONNECT is for egress",
            )))),
            // It is meant for another proxy, and is no call. What then goes through the tunnel is checked.
            (true, _, Direction::Egress) => self.clone().send(request),
            _ => session.server.stack.handle(&session.peer, request, self.clone()),
        }
    }

    /// `None` when the client is known to be gone.
    async fn await_response(&self, mut pending: Pending) -> Option<Result<Response<Body>, Failure>> {
        let mut gone = None;
        poll_fn(|cx| {
            if let Poll::Ready(result) = pending.as_mut().poll(cx) {
                return Poll::Ready(Some(result));
            }
            let grace = self.session.server.timeouts.grace;
            self.poll_client(cx, &mut gone, Some(grace)).map(|()| None)
        })
        .await
    }

    /// Keeps the request flowing while a response is awaited or sent. Ends if the client is gone.
    fn poll_client<'p>(
        &'p self,
        cx: &mut Context<'_>,
        gone: &mut Option<Pin<Box<dyn Future<Output = ()> + Send + 'p>>>,
        ask_after: Option<Duration>,
    ) -> Poll<()> {
        self.service.lock().poll_upload(&self.client, cx);
        let mut client = self.client.lock();
        if client.body.is_done() {
            client.watch(cx);
        }
        match (client.poll_interim(cx), client.ended) {
            (Poll::Ready(Err(_)), _) | (_, Some(Close::Reset)) => Poll::Ready(()),
            (_, None) => Poll::Pending,
            (_, Some(Close::Orderly)) => {
                drop(client);
                gone.get_or_insert_with(|| Box::pin(self.reset_after_half_close(ask_after))).as_mut().poll(cx)
            }
        }
    }

    /// A client that has shut its write side may still want its response. If the service then says nothing
    /// for `ask_after`, the client is asked, so that nothing is held for one that has gone.
    #[cold]
    async fn reset_after_half_close(&self, ask_after: Option<Duration>) {
        let outbox = self.client.lock().stream.outbox().clone();
        self.client.lock().stream.keep_alive();
        let ask = async {
            if let Some(pause) = ask_after {
                sleep(pause).await;
                self.client.lock().ask_if_there();
                let _ = poll_fn(|cx| self.client.lock().poll_interim(cx)).await;
            }
            std::future::pending().await
        };
        tokio::select! {
            _ = outbox.socket().ready(Interest::ERROR) => {}
            () = ask => {}
        }
    }

    fn into_tunnel(self, authority: Option<Arc<str>>) -> Option<Box<Tunnel>> {
        let Service { mut links, tunnel_guard: guard, .. } = self.service.into_inner();
        let Link { target, stream: service, .. } = *links.take_current()?;
        let route = &self.session.route;
        let connected = authority.map(|authority| match (&route.way, self.session.peer.direction) {
            (Way::ByHost, _) => (authority, Way::Chosen(target)),
            (_, Direction::Ingress) => (authority, Way::Borrowed(target)),
            (_, Direction::Egress) => {
                let target = route.upstreams.target_at(target.address, &authority);
                (authority, Way::Borrowed(target))
            }
        });
        let client = self.client.into_inner().stream;
        Some(Box::new(Tunnel { session: self.session, client, service, connected, guard }))
    }

    async fn close(self: Arc<Self>, close: Close) {
        self.service.lock().links.end_idle(close);
        if close == Close::Reset {
            let mut client = self.client.lock();
            client.ended = Some(Close::Reset);
            client.stream.reset();
        } else if let Some(pair) = Arc::into_inner(self) {
            drop(pair.service);
            pair.client.into_inner().stream.close().await;
        }
    }
}
