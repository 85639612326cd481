//! One HTTP/2 request, from its head to the end of both its bodies, in a task of its own.

use std::future::poll_fn;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::client::ResponseFuture;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::uri::Scheme;
use http::{Method, Request, Response, StatusCode, Uri};
use hyper::body::Body as HttpBody;
use parking_lot::Mutex;

use super::link::{Fate, Link, Pair};
use super::mend;
use super::sending::{Sending, Stopped};
use crate::net::answer::is_grpc;
use crate::net::body::Polled;
use crate::net::hosts::Address;
use crate::net::route::report_failure;
use crate::net::session::Visit;
use crate::net::{Attempt, Body, Caller, Close, Failure, Onward, Pending, authority_of, hop};

struct Exchange {
    pair: Arc<Pair>,
    respond: Mutex<SendResponse<Bytes>>,
    /// Of this request's task. h2 keeps the last waker that it is given, so nobody may ask with another.
    task: Waker,
    /// `None` until the request is sent on.
    upload: Mutex<Option<Upload>>,
    /// Whether all of the service's own response has been read.
    is_answered: AtomicBool,
}

struct Upload {
    sending: Sending,
    link: Arc<Link>,
}

/// A stream whose connection is about to be closed. It must not be reset before that, since gRPC takes a
/// reset for an internal error, and a closed connection for a server that is unavailable.
enum Parked {
    BeforeHead,
    AfterHead(SendStream<Bytes>),
}

pub async fn serve(pair: Arc<Pair>, request: Box<Request<RecvStream>>, respond: SendResponse<Bytes>) {
    let task = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
    let (respond, upload, is_answered) = (Mutex::new(respond), Mutex::default(), AtomicBool::new(false));
    let exchange = Arc::new(Exchange { pair, respond, task, upload, is_answered });
    let parked = exchange.run(*request).await;
    exchange.upload.lock().take();
    exchange.pair.active.fetch_sub(1, SeqCst);
    if exchange.pair.fate() == Fate::Broken {
        exchange.pair.driver.wake();
    }
    let _ = match parked {
        Some(Parked::BeforeHead) => poll_fn(|cx| exchange.respond.lock().poll_reset(cx)).await,
        Some(Parked::AfterHead(mut stream)) => poll_fn(|cx| stream.poll_reset(cx)).await,
        None => return,
    };
}

impl Exchange {
    /// This is not `async`, so that the future need not hold the head.
    fn run(self: &Arc<Self>, request: Request<RecvStream>) -> impl Future<Output = Option<Parked>> {
        let (session, (mut head, stream)) = (&self.pair.session, request.into_parts());
        mend::unpad(&mut head.uri);
        let mut visit = session.begin(Some(&mut head));
        let (is_grpc, is_head) = (is_grpc(&head.headers), head.method == Method::HEAD);
        let prepared = match head.method {
            Method::CONNECT => {
                Err(Failure::Refused(StatusCode::METHOD_NOT_ALLOWED, "CONNECT works only over HTTP/1"))
            }
            _ => session.prepare(&mut head, &mut visit),
        };
        let mut pending: Pending = match prepared {
            Ok(hop) => {
                let mut body = Body::from(stream);
                if hop.expects_continue && !body.is_end_stream() {
                    body = Body::boxed(Continued { body, exchange: Arc::downgrade(self) });
                }
                session.server.stack.handle(&session.peer, Request::from_parts(head, body), self.clone())
            }
            Err(failure) => Box::pin(std::future::ready(Err(failure))),
        };
        async move {
            let download = {
                let result = poll_fn(|cx| self.poll_response(&mut pending, cx)).await;
                drop(pending);
                self.begin_response(result, &mut visit, is_grpc, is_head)
            };
            match download {
                Ok(download) => self.download(download, visit, is_grpc).await,
                Err(parked) => parked,
            }
        }
    }

    /// `None` when the client is gone.
    fn poll_response(
        &self,
        pending: &mut Pending,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Response<Body>, Failure>>> {
        let reset = self.respond.lock().poll_reset(cx);
        if let Poll::Ready(reason) = reset {
            self.reset_onward(reason.unwrap_or(Reason::CANCEL));
            return Poll::Ready(None);
        }
        let polled = pending.as_mut().poll(cx);
        let _ = self.poll_upload(cx);
        polled.map(Some)
    }

    fn poll_upload(&self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(Upload { sending, link }) = self.upload.lock().as_mut().filter(|it| !it.sending.is_done())
            && let Err(Stopped::Body(failure)) = ready!(sending.poll(&link.service, cx))
        {
            sending.stream.send_reset(if let Failure::Reset(reason) = failure {
                reason
            } else {
                Reason::CANCEL
            });
        }
        Poll::Ready(())
    }

    fn reset_onward(&self, reason: Reason) {
        if let Some(upload) = &mut *self.upload.lock() {
            upload.sending.stream.send_reset(reason);
        }
    }

    /// Sends the head, if there is to be one.
    fn begin_response(
        &self,
        result: Option<Result<Response<Body>, Failure>>,
        visit: &mut Visit,
        is_grpc: bool,
        is_head: bool,
    ) -> Result<Sending, Option<Parked>> {
        let Some(result) = result else {
            visit.broke_off(&Failure::Client);
            return Err(None);
        };
        visit.answered(&result, self.destination());
        let (head, body) = match result {
            Ok(response) => {
                if response.extensions().get().is_some_and(Failure::is_about_connecting) {
                    self.pair.share(Fate::Closed);
                }
                response.into_parts()
            }
            Err(failure) => self.stand_in_for(&failure, is_grpc)?.into_parts(),
        };
        let body = Some(body).filter(|body| !is_head && !body.is_end_stream());
        self.pair.client.note_message();
        let sent = self.respond.lock().send_response(Response::from_parts(head, ()), body.is_none());
        sent.map(|stream| Sending::new(stream, body)).map_err(|_| None)
    }

    /// The response for a request that has failed, unless the client should see the failure itself.
    #[cold]
    fn stand_in_for(&self, failure: &Failure, is_grpc: bool) -> Result<Response<Body>, Option<Parked>> {
        let reason = match failure {
            Failure::Reset(reason) => *reason,
            Failure::Client => Reason::CANCEL,
            Failure::Unanswered(_) | Failure::Cut(_) if self.pair.share(Fate::Broken) => {
                return Err(Some(Parked::BeforeHead));
            }
            // It crossed a `GOAWAY`, and the client may send it elsewhere.
            _ if failure.is_about_connecting() && self.pair.fate() != Fate::Open => Reason::REFUSED_STREAM,
            _ => {
                if failure.is_about_connecting() {
                    self.pair.share(Fate::Closed);
                }
                return Ok(failure.answer().into_response(is_grpc));
            }
        };
        self.respond.lock().send_reset(reason);
        Err(None)
    }

    async fn download(&self, mut download: Sending, mut visit: Visit<'_>, is_grpc: bool) -> Option<Parked> {
        let sent = poll_fn(|cx| {
            let _ = self.poll_upload(cx);
            download.poll(&self.pair.client, cx)
        })
        .await;
        // A service may answer before it has read the request, and then read on.
        if sent.is_ok() && self.is_answered.load(SeqCst) {
            poll_fn(|cx| self.poll_upload(cx)).await;
        }
        visit.carried(self.upload.lock().as_ref().map_or(0, |upload| upload.sending.len), download.len);
        let failure = match sent {
            Ok(()) => return None,
            Err(Stopped::Reader(reason)) => {
                visit.broke_off(&Failure::Client);
                self.reset_onward(reason);
                return None;
            }
            Err(Stopped::Body(failure)) => failure,
        };
        visit.broke_off(&failure);
        let reason = match failure {
            Failure::Cut(_) if self.pair.share(Fate::Broken) => {
                return Some(Parked::AfterHead(download.stream));
            }
            Failure::Cut(_) if is_grpc => {
                let _ = download.stream.send_trailers(failure.answer().into_trailers());
                return None;
            }
            Failure::Reset(reason) => reason,
            Failure::Client => Reason::CANCEL,
            _ => Reason::INTERNAL_ERROR,
        };
        // A reset drops what h2 has queued, so that gets a turn to leave first.
        tokio::task::yield_now().await;
        download.stream.send_reset(reason);
        None
    }

    fn send_on(&self, link: Arc<Link>, request: Request<Body>) -> Result<ResponseFuture, Failure> {
        let (mut head, body) = request.into_parts();
        if head.uri.authority().is_none() {
            add_authority(&mut head, &link.target.address);
        }
        let body = Some(body).filter(|body| !body.is_end_stream());
        let sent = link.sender.clone().send_request(Request::from_parts(head, ()), body.is_none());
        // The connection has just ended. Nothing was sent, so the client may try again.
        let (response, stream) = sent.map_err(|_| Failure::Reset(Reason::REFUSED_STREAM))?;
        link.service.note_message();
        *self.upload.lock() = Some(Upload { sending: Sending::new(stream, body), link });
        Ok(response)
    }

    fn forward(self: Arc<Self>, link: Arc<Link>, request: Request<Body>) -> Pending {
        match self.send_on(link, request) {
            Ok(response) => Box::pin(self.receive(response)),
            Err(failure) => Box::pin(std::future::ready(Err(failure))),
        }
    }

    async fn receive(self: Arc<Self>, mut response: ResponseFuture) -> Result<Response<Body>, Failure> {
        let received = poll_fn(|cx| {
            while let Some(mut interim) = ready!(response.poll_informational(cx)).transpose()? {
                hop::prepare_interim(interim.headers_mut());
                let _ = self.respond.lock().send_informational(interim);
            }
            Pin::new(&mut response).poll(cx)
        })
        .await;
        let upload = self.upload.lock();
        let response = received.map_err(|error| {
            let failure = match error.into() {
                Failure::Cut(close) => Failure::Unanswered(close),
                failure => failure,
            };
            if let Some(upload) = &*upload {
                report_failure(&upload.link.target.address, &failure);
            }
            failure
        })?;
        self.is_answered.store(response.body().is_end_stream(), SeqCst);
        if upload.as_ref().is_some_and(|upload| !upload.sending.is_done()) && !response.body().is_end_stream()
        {
            let exchange = Arc::downgrade(&self);
            return Ok(response.map(|stream| Body::boxed(Early { body: stream.into(), exchange })));
        }
        Ok(response.map(Body::from))
    }
}

/// An intermediary such as nginx may send `Host` alone, but h2 sends nothing without `:authority`.
#[cold]
fn add_authority(head: &mut http::request::Parts, address: &Address) {
    let host = crate::net::authorities(&head.uri, &head.headers).next();
    let host = host.map_or_else(|| address.to_string(), str::to_owned);
    let target = head.uri.path_and_query().map_or("/", |target| target.as_str());
    if let Ok(uri) = Uri::builder().scheme(Scheme::HTTP).authority(host).path_and_query(target).build() {
        head.uri = uri;
    }
}

impl Onward for Exchange {
    fn send(self: Arc<Self>, request: Request<Body>) -> Pending {
        let route = &self.pair.session.route;
        if let Some(link) = route.sole_target().and_then(|target| self.pair.open_link(target)) {
            return self.forward(link, request);
        }
        let target = match route.target(authority_of(&request)) {
            Ok(target) => target,
            Err(failure) => return Box::pin(std::future::ready(Err(failure))),
        };
        if let Some(link) = self.pair.open_link(&target) {
            return self.forward(link, request);
        }
        Box::pin(async move {
            let link = Box::pin(self.pair.link(&target)).await?;
            self.forward(link, request).await
        })
    }

    fn locate(self: Arc<Self>, authority: &str) -> Attempt<IpAddr> {
        let target = self.pair.session.route.target(authority);
        Box::pin(async move {
            let target = target?;
            let link = match self.pair.open_link(&target) {
                Some(link) => link,
                None => Box::pin(self.pair.link(&target)).await?,
            };
            link.address.map(|address| address.ip()).ok_or(Failure::Unanswered(Close::Reset))
        })
    }

    fn destination(&self) -> Option<SocketAddr> {
        self.upload.lock().as_ref()?.link.address
    }

    fn caller(self: Arc<Self>) -> Weak<dyn Caller> {
        Arc::downgrade(&self) as _
    }
}

impl Caller for Exchange {
    fn has_hung_up(&self) -> bool {
        let reset = self.respond.lock().poll_reset(&mut Context::from_waker(&self.task));
        // Once the head is sent h2 refuses to say, with an error that is neither of these.
        matches!(reset, Poll::Ready(result) if result.as_ref().err().is_none_or(|it| it.is_io() || it.is_go_away()))
    }
}

/// The body of a request whose client waits for `100 Continue`.
struct Continued {
    body: Body,
    /// Gone after the first poll.
    exchange: Weak<Exchange>,
}

impl HttpBody for Continued {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        // The upload holds its lock while it polls. If anyone else polls first, a policy needs the body
        // before the service may hear of the request.
        if let Some(exchange) =
            std::mem::take(&mut self.exchange).upgrade().filter(|it| !it.upload.is_locked())
        {
            let mut go_ahead = Response::new(());
            *go_ahead.status_mut() = StatusCode::CONTINUE;
            let _ = exchange.respond.lock().send_informational(go_ahead);
        }
        Pin::new(&mut self.body).poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

/// The body of a response that began while its request was still being sent.
struct Early {
    body: Body,
    exchange: Weak<Exchange>,
}

impl HttpBody for Early {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(cx));
        if self.body.is_end_stream()
            && let Some(exchange) = self.exchange.upgrade()
        {
            exchange.is_answered.store(true, SeqCst);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
