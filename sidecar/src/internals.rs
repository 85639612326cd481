//! Ways in for this repository's micro-benchmarks and fuzzers. They are no interface, and change freely.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response};
use policy_lang::{Program, Side, Value};

use crate::catalog::Catalog;
use crate::extract::capture::{Captured, Capturer};
use crate::judge::State;
use crate::metrics::Metrics;
use crate::monitor::{Monitor, Settings};
pub use crate::net::fuzzing as net;
use crate::net::scripted::Scripted;
use crate::net::{Body, Direction, Peer, Stack};
use crate::wire::RequestId;
use crate::wire::keys::Keys;
use crate::wire::seal::{self, Recipient};
use crate::wire::taken::{self, FromResponse};

const MAX_BODY: usize = 1 << 20;

/// A monitor with no sockets around it.
pub struct Sidecar(Arc<Monitor>);

/// A message's headers and body.
pub type Message = (HeaderMap, bytes::Bytes);

impl Sidecar {
    pub fn new(program: Program) -> anyhow::Result<Sidecar> {
        let metrics = Arc::new(Metrics::new()?);
        let catalog = Catalog::new(program, None, &metrics)?;
        let capturer = Capturer { limit: MAX_BODY, budget: 64 * MAX_BODY, metrics };
        Ok(Sidecar(Arc::new(Monitor::new(Settings::default(), catalog, Keys::public(), capturer, None))))
    }

    /// Takes a request to `service` and its reply back, with its body read. A request with a body needs a runtime.
    pub fn pass(
        &self,
        egress: bool,
        request: Request<bytes::Bytes>,
        mut service: impl FnMut(HeaderMap) -> Message + Send + 'static,
    ) -> Option<http::response::Parts> {
        let direction = if egress { Direction::Egress } else { Direction::Ingress };
        let answering = Scripted::new(move |request: Request<Body>| {
            let (headers, body) = service(request.into_parts().0.headers);
            let mut response = Response::new(Body::full(body));
            *response.headers_mut() = headers;
            Box::pin(std::future::ready(Ok(response)))
        });
        let mut pending = self.0.handle(&Peer::local(direction), request.map(Body::full), answering);
        let mut cx = Context::from_waker(Waker::noop());
        let Poll::Ready(Ok(response)) = pending.as_mut().poll(&mut cx) else { return None };
        let (head, mut body) = response.into_parts();
        while let Poll::Ready(Some(Ok(_))) =
            hyper::body::Body::poll_frame(std::pin::Pin::new(&mut body), &mut cx)
        {}
        Some(head)
    }

    pub fn open(&self, Sealed(sealed): &Sealed) -> Option<Opened> {
        Some(Opened(seal::open(sealed, true, &self.0.catalog.load(), &self.0.keys.load()).ok()?.state))
    }

    /// The state takes the place of all that is in `headers`.
    pub fn seal(&self, state: &Opened, headers: &mut HeaderMap) {
        headers.clear();
        seal::seal(&state.0, (Recipient::Service, RequestId::default()), &self.0.keys.load(), headers);
    }

    pub fn key_id(&self) -> [u8; 4] {
        self.0.keys.load().sealing.id
    }

    /// Gives any bytes a valid MAC, as anyone on the machine can when there is no key.
    pub fn forge(&self, signed: &[u8], store: &[u8], headers: &mut HeaderMap) {
        seal::seal_raw(signed, store, &self.0.keys.load(), headers);
    }

    /// The body fields of a call of the API at `POST path`.
    pub fn read(&self, path: &str, headers: &HeaderMap, body: bytes::Bytes) -> Vec<Value<'static>> {
        let rules = &self.0.catalog.load().current;
        let found = rules.program.apis().recognise("POST", &[], path);
        let fields = rules.api(found).reader(Side::Call).read(headers, &Captured::Whole(body), MAX_BODY);
        fields.iter().map(|content| content.value().into_owned()).collect()
    }
}

pub struct Opened(State);

/// The state headers of a message.
pub struct Sealed(taken::Sealed);

impl From<HeaderMap> for Sealed {
    fn from(mut headers: HeaderMap) -> Sealed {
        let mut taken = FromResponse::default();
        taken.take(&mut headers);
        Sealed(taken.sealed)
    }
}

/// The `name: value` lines of `text` that are valid as headers.
pub fn headers(text: &[u8]) -> HeaderMap {
    let lines = text
        .split(|&byte| byte == b'\n')
        .take(500)
        .filter_map(|line| line.split_at_checked(line.iter().position(|&byte| byte == b':')?));
    lines
        .filter_map(|(name, value)| {
            Some((
                HeaderName::from_bytes(name).ok()?,
                HeaderValue::from_bytes(value.get(1..)?.trim_ascii()).ok()?,
            ))
        })
        .collect()
}
