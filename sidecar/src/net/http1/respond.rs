//! Sends a response to an HTTP/1 client, and decides whether the connection goes on after it.

use std::future::poll_fn;
use std::ops::ControlFlow;
use std::task::{Context, Poll, ready};

use http::header::{CONNECTION, TRANSFER_ENCODING};
use http::{HeaderValue, Method, Response, StatusCode, Version, response};

use super::head::Spelling;
use super::link::Phase;
use super::sending::{Sending, Stopped};
use super::service::Exchange;
use super::{End, Pair};
use crate::net::answer::failure_of;
use crate::net::hop::{self, Survey};
use crate::net::session::Visit;
use crate::net::{Body, Close, Failure};

/// What a response has to know of its request.
pub struct Asked {
    pub method: Method,
    pub version: Version,
    pub persists: bool,
}

impl Pair {
    pub(super) async fn refuse_unparsed(&self, failure: Failure) -> ControlFlow<End> {
        self.service.lock().exchange = Exchange::default();
        let asked = Asked { method: Method::GET, version: Version::HTTP_11, persists: false };
        self.respond(Err(failure), asked, self.session.begin(None)).await
    }

    /// Sends the response, or what stands for it, and tells whether another request may follow.
    pub(super) fn respond(
        &self,
        result: Result<Response<Body>, Failure>,
        asked: Asked,
        mut visit: Visit<'_>,
    ) -> impl Future<Output = ControlFlow<End>> {
        // What a service answers to a request that was cut short would hide the cause.
        let is_malformed = self.client.lock().fault.is_some();
        let result = if is_malformed {
            Err(Failure::bad_request("the request's chunks are malformed"))
        } else {
            result
        };
        visit.answered(&result, self.service.lock().exchange.destination);
        let keeps_connection = |failure| matches!(failure, &(Failure::Refused(..) | Failure::Overloaded(_)));
        let persists = asked.persists && !is_malformed && failure_of(&result).is_none_or(keeps_connection);
        let asked = Asked { persists, ..asked };
        let outgoing = match result {
            Ok(response) => Ok(self.outgoing(response, asked)),
            // Clients send a request again if a kept connection closes on it, but not after a 502.
            Err(Failure::Unanswered(close)) => Err(close),
            Err(Failure::Client) => Err(Close::Orderly),
            Err(failure) => Ok(self.outgoing(failure.answer().into_response(false), asked)),
        };
        async move {
            let (mut sending, then) = match outgoing {
                Ok(outgoing) => outgoing,
                Err(close) => return ControlFlow::Break(End::Closed(close)),
            };
            let sent = self.send_response(&mut sending).await;
            if sent.is_ok() {
                poll_fn(|cx| self.poll_rest_of_upload(cx)).await;
            }
            visit.carried(self.client.lock().body.len, sending.len);
            let close = match sent {
                Ok(()) => return self.after_response(then),
                Err(Stopped::Write) => {
                    visit.broke_off(&Failure::Client);
                    Close::Reset
                }
                Err(Stopped::Body(failure)) => {
                    visit.broke_off(&failure);
                    // Where only the close ends a body, an orderly one would make it look whole.
                    let looks_cut = sending.is_delimited;
                    if looks_cut && !matches!(failure, Failure::Cut(Close::Reset)) {
                        Close::Orderly
                    } else {
                        Close::Reset
                    }
                }
            };
            ControlFlow::Break(End::Closed(close))
        }
    }

    /// Writes a response's head, and settles what becomes of the connection after it.
    fn outgoing(&self, response: Response<Body>, asked: Asked) -> (Sending, Then) {
        let (mut head, mut body) = response.into_parts();
        let (mut service, mut client) = (self.service.lock(), self.client.lock());
        let agrees = head.status == StatusCode::SWITCHING_PROTOCOLS
            || (asked.method == Method::CONNECT && head.status.is_success());
        let switches =
            agrees && service.links.current().is_some_and(|link| matches!(link.phase, Phase::Switched));
        if switches {
            service.tunnel_guard = head.extensions.remove();
        }
        let has_body = !switches && !hop::has_no_body(&asked.method, head.status);
        let survey = Survey::of(&head.headers);
        let is_chunked = has_body
            && survey.has_coding
            && asked.version != Version::HTTP_10
            && head.version != Version::HTTP_10;
        if has_body && survey.has_coding && !is_chunked {
            head.headers.remove(TRANSFER_ENCODING);
        }
        let is_delimited = !has_body || is_chunked || survey.length.is_some();
        let persists = asked.persists
            && is_delimited
            && survey.persists(head.version)
            && survey.persists(asked.version)
            && (service.exchange.was_sent() || client.skip_arrived_body())
            && !self.session.is_stopping();
        // A client takes it from HTTP/1.0, and from a body without a length, that the connection ends.
        let goes_without_saying =
            service.exchange.response.is_some() && !(is_delimited && survey.persists(head.version));
        if !switches && !persists && !survey.says_close && !goes_without_saying {
            head.headers.remove("keep-alive");
            head.headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }

        let original = service.exchange.response.take();
        let spelling = original.filter(|it| (it.0, it.1) == (head.status, head.version)).map(|it| it.2);
        let mut text = spelling.as_ref().map(Spelling::new_head).unwrap_or_default();
        write_status_line(&head, spelling.as_ref(), &mut text);
        spelling.unwrap_or_default().write_headers(&head.headers, &mut text);
        client.trim_head(&mut text);
        drop((service, client));
        if !has_body {
            body = Body::default();
        }
        let then = match (switches, persists) {
            (true, _) => Then::Switch,
            (false, true) => Then::NextRequest,
            (false, false) => Then::Close,
        };
        (Sending::new(text, body, is_chunked, is_delimited), then)
    }

    async fn send_response(&self, sending: &mut Sending) -> Result<(), Stopped> {
        let mut gone = None;
        poll_fn(|cx| {
            let polled = sending.poll(cx, |queue, cx| {
                let mut client = self.client.lock();
                ready!(client.poll_interim(cx))?;
                queue.poll_write(&mut client.stream, cx)
            });
            if polled.is_ready() {
                return polled;
            }
            self.poll_client(cx, &mut gone, None).map(|()| Err(Stopped::Write))
        })
        .await
    }

    /// A service may answer before it has read the request, and then read on.
    fn poll_rest_of_upload(&self, cx: &mut Context<'_>) -> Poll<()> {
        let mut service = self.service.lock();
        if !service.exchange.is_uploading() {
            return Poll::Ready(());
        }
        service.poll_upload(&self.client, cx);
        let is_wanted = service.links.current().is_some_and(|link| link.is_listening(cx));
        if is_wanted && service.exchange.is_uploading() { Poll::Pending } else { Poll::Ready(()) }
    }

    fn after_response(&self, then: Then) -> ControlFlow<End> {
        let mut service = self.service.lock();
        let is_read = self.client.lock().body.is_done() && !service.exchange.is_uploading();
        match then {
            Then::Switch => return ControlFlow::Break(End::Switched(None)),
            Then::NextRequest if is_read => {}
            _ => return ControlFlow::Break(End::Closed(Close::Orderly)),
        }
        // If the monitor has refused a response half way, the next request gets a new onward connection.
        let is_clean = service.exchange.has_sent_all();
        if service.exchange.was_sent() {
            service.links.keep_current_if_idle(is_clean);
        }
        ControlFlow::Continue(())
    }
}

/// What follows a response.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Then {
    NextRequest,
    Switch,
    Close,
}

pub fn write_status_line(head: &response::Parts, original: Option<&Spelling>, out: &mut Vec<u8>) {
    match original {
        Some(original) => out.extend_from_slice(&original.start),
        None => {
            let reason = head.status.canonical_reason().unwrap_or_default();
            out.extend_from_slice(format!("HTTP/1.1 {} {reason}", head.status.as_str()).as_bytes());
        }
    }
    out.extend_from_slice(b"\r\n");
}
