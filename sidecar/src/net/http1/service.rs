//! The service's side of an HTTP/1 pair: sends a request on, and reads its response.

use std::future::poll_fn;
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version, request, response};
use hyper::body::Body as HttpBody;
use parking_lot::Mutex;
use tokio::io::AsyncWrite;

use super::Pair;
use super::client::Client;
use super::framing::{Decoded, Decoder, Leniency};
use super::head::{Scan, Spelling};
use super::link::{Link, Links, Phase};
use super::respond::write_status_line;
use super::sending::{Sending, Stopped};
use crate::net::answer::describe;
use crate::net::body::Polled;
use crate::net::dial::Target;
use crate::net::hop::{self, Framing, Hop};
use crate::net::route::{Route, report_failure};
use crate::net::{Attempt, Body, Caller, Close, Failure, Onward, Pending, TunnelGuard, authority_of};

#[derive(Default)]
pub struct Service {
    pub links: Links,
    /// Where the last request went, which is where most go next.
    last_target: Option<(Box<str>, Target)>,
    pub tunnel_guard: Option<TunnelGuard>,
    pub exchange: Exchange,
}

/// What is known of the present request, and of its response.
#[derive(Default)]
pub struct Exchange {
    method: Method,
    version: Version,
    is_chunked: bool,
    offers_upgrade: bool,
    request: Spelling,
    upload: Upload,
    scan: Scan,
    /// Where it was sent.
    pub destination: Option<SocketAddr>,
    /// The status and version that the service answered with, and how it spelled its head.
    pub response: Option<(StatusCode, Version, Spelling)>,
}

#[derive(Default)]
enum Upload {
    #[default]
    NotSent,
    Sending(Box<Sending>),
    Sent,
    /// The client has shut its write side, and so has the sidecar.
    Shut,
    /// The service has stopped reading.
    Failed,
    /// The monitor has cut the body short, so the service must not wait for the rest.
    Refused(Failure),
}

impl Exchange {
    pub fn new(head: &request::Parts, hop: &Hop, request: Spelling) -> Exchange {
        Exchange {
            method: head.method.clone(),
            version: head.version,
            is_chunked: hop.framing == Framing::Chunked,
            offers_upgrade: hop.upgrades,
            request,
            ..Exchange::default()
        }
    }

    pub fn was_sent(&self) -> bool {
        !matches!(self.upload, Upload::NotSent)
    }

    pub fn is_uploading(&self) -> bool {
        matches!(self.upload, Upload::Sending(_))
    }

    pub fn has_sent_all(&self) -> bool {
        matches!(self.upload, Upload::Sent)
    }

    /// Lets go of the request's body, which refers back to the pair.
    pub fn stop_upload(&mut self) {
        if self.is_uploading() {
            self.upload = Upload::Sent;
        }
    }
}

impl Service {
    /// Sends what has come of the request's body, and then the client's half-close.
    pub fn poll_upload(&mut self, client: &Mutex<Client>, cx: &mut Context<'_>) {
        let (Some(link), upload) = (self.links.current(), &mut self.exchange.upload) else { return };
        if let Upload::Sending(sending) = upload {
            *upload = match sending.poll(cx, |queue, cx| queue.poll_write(&mut link.stream, cx)) {
                Poll::Pending => return,
                Poll::Ready(Err(Stopped::Body(failure @ (Failure::Blocked | Failure::Overloaded(_))))) => {
                    let _ = Pin::new(&mut link.stream).poll_shutdown(cx);
                    Upload::Refused(failure)
                }
                Poll::Ready(Ok(()) | Err(Stopped::Body(_))) => Upload::Sent,
                // A service that refuses an upload answers and closes. That answer is still to be read.
                Poll::Ready(Err(Stopped::Write)) => Upload::Failed,
            };
        }
        let mut client = client.lock();
        if client.body.is_done() {
            client.watch(cx);
        }
        let has_ended = client.has_said_all() || client.fault.is_some() || client.ended == Some(Close::Reset);
        if matches!(upload, Upload::Sent)
            && has_ended
            && Pin::new(&mut link.stream).poll_shutdown(cx).is_ready()
        {
            *upload = Upload::Shut;
        }
    }

    /// Makes the connection for `authority` the current one, or tells what has to be dialled.
    fn choose_link(&mut self, route: &Route, authority: &str) -> Result<Option<Target>, Failure> {
        let target = match (route.sole_target(), &mut self.last_target) {
            (Some(target), _) => target,
            (None, Some((last, target))) if **last == *authority => target,
            (None, last) => &last.insert((authority.into(), route.target(authority)?)).1,
        };
        Ok((!self.links.choose(target, &self.exchange.method)).then(|| target.clone()))
    }

    fn begin_upload(&mut self, pair: &Pair, request: Request<Body>) {
        let ((mut head, body), exchange) = (request.into_parts(), &mut self.exchange);
        let Some(link) = self.links.current() else { return };
        // The monitor may have turned a `HEAD` into a `GET`.
        exchange.method = head.method.clone();
        let spelling = std::mem::take(&mut exchange.request);
        let mut text = spelling.new_head();
        text.extend_from_slice(head.method.as_str().as_bytes());
        text.push(b' ');
        if head.uri.scheme().is_some() && pair.session.route.is_addressed() {
            write_origin_form(&spelling.start, &mut head, &mut text);
        } else {
            text.extend_from_slice(&spelling.start);
        }
        text.extend_from_slice(if head.version == Version::HTTP_10 {
            b" HTTP/1.0\r\n"
        } else {
            b" HTTP/1.1\r\n"
        });
        spelling.write_headers(&head.headers, &mut text);
        (link.phase, exchange.destination) = (Phase::AwaitingHead, link.address);
        exchange.upload = Upload::Sending(Box::new(Sending::new(text, body, exchange.is_chunked, true)));
        pair.client.lock().awaits_continue = false;
    }

    fn poll_head(&mut self, pair: &Arc<Pair>, cx: &mut Context<'_>) -> Poll<Result<Response<Body>, Failure>> {
        let (exchange, link) = (&mut self.exchange, self.links.current().ok_or(Failure::Client)?);
        loop {
            let Some((mut head, spelling)) = exchange.scan.response(&mut link.stream.buffer)? else {
                // A service that sends one informational response after another has to wait for the client.
                let _ = ready!(pair.client.lock().poll_interim(cx));
                let close = match ready!(link.stream.poll_more(cx)) {
                    Ok(1..) => continue,
                    Ok(0) => Close::Orderly,
                    // In TLS 1.3 a peer refuses our certificate only after the handshake seems done.
                    Err(error) if error.kind() == ErrorKind::InvalidData => {
                        return Poll::Ready(Err(Failure::Unreachable(describe(&error))));
                    }
                    Err(_) => Close::Reset,
                };
                let has_begun = !link.stream.buffer.is_empty();
                return Poll::Ready(Err(if has_begun {
                    Failure::Cut(close)
                } else {
                    Failure::Unanswered(close)
                }));
            };
            if !head.status.is_informational() || head.status == StatusCode::SWITCHING_PROTOCOLS {
                let body = exchange.begin_body(&mut head, link, pair)?;
                exchange.response = Some((head.status, head.version, spelling));
                return Poll::Ready(Ok(Response::from_parts(head, body)));
            }
            if exchange.version != Version::HTTP_10 {
                hop::prepare_interim(&mut head.headers);
                let mut text = spelling.new_head();
                write_status_line(&head, Some(&spelling), &mut text);
                spelling.write_headers(&head.headers, &mut text);
                pair.client.lock().push_interim(text);
            }
        }
    }
}

impl Exchange {
    fn begin_body(
        &self,
        head: &mut response::Parts,
        link: &mut Link,
        pair: &Arc<Pair>,
    ) -> Result<Body, Failure> {
        let hop = hop::prepare_response(head, &self.method, self.offers_upgrade)?;
        // A server that treats every method alike answers `CONNECT` with a page, and goes on with HTTP.
        let has_page = !matches!(hop.framing, Framing::UntilClose | Framing::Length(0));
        if hop.upgrades || (self.method == Method::CONNECT && head.status.is_success() && !has_page) {
            link.phase = Phase::Switched;
            return Ok(Body::default());
        }
        let mut decoder = Decoder::new(hop.framing, Leniency::BareLineFeeds);
        if let Some(whole) = decoder.take_whole(&mut link.stream.buffer) {
            link.phase = if hop.persists { Phase::Idle } else { Phase::Spent };
            return Ok(Body::full(whole));
        }
        link.phase = Phase::Body { decoder, persists: hop.persists };
        Ok(Body::boxed(ResponseBody(pair.clone())))
    }
}

/// Turns the URL that a client gives its proxy into the path that a server expects.
fn write_origin_form(url: &[u8], head: &mut request::Parts, out: &mut Vec<u8>) {
    let after_scheme = url.splitn(3, |&byte| byte == b'/').last().unwrap_or_default();
    let authority_len = after_scheme.iter().take_while(|byte| !matches!(byte, b'/' | b'?')).count();
    let (authority, target) = after_scheme.split_at(authority_len);
    if !target.starts_with(b"/") {
        out.push(b'/');
    }
    out.extend_from_slice(target);
    let host = authority.rsplit(|&byte| byte == b'@').next().unwrap_or(authority);
    if let (false, Ok(host)) = (head.headers.contains_key(HOST), HeaderValue::from_bytes(host)) {
        head.headers.insert(HOST, host);
    }
}

impl Pair {
    async fn dial(&self, target: Target) -> Result<(), Failure> {
        let stream = self.session.route.connect(&target, false).await?;
        self.service.lock().links.add(Link::new(target, stream));
        Ok(())
    }

    fn poll_response(self: &Arc<Self>, cx: &mut Context<'_>) -> Poll<Result<Response<Body>, Failure>> {
        let mut service = self.service.lock();
        service.poll_upload(&self.client, cx);
        if let Upload::Refused(failure) = &service.exchange.upload {
            let failure = failure.clone();
            if let Some(link) = service.links.current() {
                link.phase = Phase::Spent;
            }
            return Poll::Ready(Err(failure));
        }
        let failure = match ready!(service.poll_head(self, cx)) {
            Ok(response) => return Poll::Ready(Ok(response)),
            Err(failure) => failure,
        };
        // The service has only followed its client.
        let is_reaction = matches!(service.exchange.upload, Upload::Shut);
        let failure =
            if is_reaction && matches!(failure, Failure::Unanswered(_)) { Failure::Client } else { failure };
        if let Some(link) = service.links.current() {
            link.phase = Phase::Spent;
            report_failure(&link.target.address, &failure);
        }
        Poll::Ready(Err(failure))
    }

    /// Answers a `CONNECT` that is meant for the sidecar itself.
    pub(super) async fn connect(self: Arc<Self>, authority: Arc<str>) -> Result<Response<Body>, Failure> {
        let route = &self.session.route;
        let target = route.upstreams.target(&authority, 443)?;
        let stream =
            route.dial(&target.address).await.inspect_err(|it| report_failure(&target.address, it))?;
        let mut link = Link::new(target, stream);
        link.phase = Phase::Switched;
        let mut service = self.service.lock();
        service.exchange.destination = link.address;
        service.links.add(link);
        Ok(Response::new(Body::default()))
    }
}

impl Onward for Pair {
    fn send(self: Arc<Self>, request: Request<Body>) -> Pending {
        let mut service = self.service.lock();
        let target = match service.choose_link(&self.session.route, authority_of(&request)) {
            Ok(None) => {
                service.begin_upload(&self, request);
                drop(service);
                return Box::pin(poll_fn(move |cx| self.poll_response(cx)));
            }
            Ok(Some(target)) => target,
            Err(failure) => return Box::pin(std::future::ready(Err(failure))),
        };
        drop(service);
        let pair = self.clone();
        // Boxed, so that the room for a handshake is given back before the wait for the response.
        let begin = Box::pin(async move {
            pair.dial(target).await?;
            pair.service.lock().begin_upload(&pair, request);
            Ok::<(), Failure>(())
        });
        Box::pin(async move {
            begin.await?;
            poll_fn(|cx| self.poll_response(cx)).await
        })
    }

    fn locate(self: Arc<Self>, authority: &str) -> Attempt<IpAddr> {
        let missing = self.service.lock().choose_link(&self.session.route, authority);
        Box::pin(async move {
            if let Some(target) = missing? {
                self.dial(target).await?;
            }
            let address = self.service.lock().links.current().and_then(|link| link.address);
            address.map(|address| address.ip()).ok_or(Failure::Unanswered(Close::Reset))
        })
    }

    fn destination(&self) -> Option<SocketAddr> {
        self.service.lock().exchange.destination
    }

    fn caller(self: Arc<Self>) -> Weak<dyn Caller> {
        let outbox = Arc::downgrade(self.client.lock().stream.outbox());
        outbox as _
    }
}

/// The body of a response that has not come whole with its head.
struct ResponseBody(Arc<Pair>);

impl HttpBody for ResponseBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let mut service = self.0.service.lock();
        let Some(Link { stream, phase, target, .. }) = service.links.current() else {
            return Poll::Ready(Some(Err(Failure::Client)));
        };
        let Phase::Body { decoder, persists } = phase else { return Poll::Ready(None) };
        let frame = loop {
            match decoder.decode(&mut stream.buffer) {
                Ok(Decoded::Frame(frame)) => break Some(Ok(frame)),
                Ok(Decoded::End) => break None,
                Ok(Decoded::NeedsMore) => match ready!(stream.poll_fill(cx)) {
                    Ok(()) => {}
                    Err(close) if decoder.ends_at(close, &stream.buffer) => {}
                    Err(close) => break Some(Err(Failure::Cut(close))),
                },
                Err(fault) => break Some(Err(Failure::Malformed(fault))),
            }
        };
        if let Some(Err(failure)) = &frame {
            report_failure(&target.address, failure);
        } else if decoder.is_done() {
            *phase = if *persists { Phase::Idle } else { Phase::Spent };
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.service.lock().links.current().is_some_and(|link| !matches!(link.phase, Phase::Body { .. }))
    }
}
