//! Shows an HTTP message to the judge.

use std::sync::Arc;

use http::{HeaderMap, Request, response};
use policy_lang::{Api, Content, Recognised, Side, Value};
use smallvec::SmallVec;

use super::checkpoint::Checkpoint;
use super::preparation::PeerName;
use crate::catalog::Rules;
use crate::extract::Head;
use crate::extract::capture::{Captured, Sender};
use crate::judge::{Message, PolicyView, Subject};
use crate::net::answer::is_grpc;
use crate::net::{Body, Failure};

/// What a message is under each set of declarations that a policy goes by.
pub type Subjects = SmallVec<[Subject; 1]>;

pub fn subjects<'v>(views: impl Iterator<Item = &'v PolicyView>) -> Subjects {
    let mut subjects = Subjects::new();
    for view in views {
        if !subjects.iter().any(|subject| Arc::ptr_eq(&subject.rules, &view.policy.rules)) {
            subjects.push(Subject { rules: view.policy.rules.clone(), found: view.found });
        }
    }
    subjects
}

/// Whether some policy needs all messages of a request at once.
fn holds_stream(Subject { rules, found }: &Subject) -> bool {
    let mut views = rules.watching(*found).filter_map(|policy| PolicyView::new(policy, *found));
    rules.api(*found).reader(Side::Call).has_streams()
        && views.any(|view| view.get().holds_stream(view.label))
}

/// The values of a body, parsed once for each set of declarations that reads it.
#[derive(Default)]
pub struct Parsed(SmallVec<[(Arc<Rules>, Vec<Content<'static>>); 1]>);

impl Parsed {
    pub fn new(
        subjects: Subjects,
        (side, headers): (Side, &HeaderMap),
        captured: &Captured,
        limit: usize,
    ) -> Parsed {
        let mut parsed = Parsed::default();
        for Subject { rules, found } in subjects {
            let reader = rules.api(found).reader(side);
            if reader.has_fields() {
                let values = reader.read(headers, captured, limit);
                parsed.0.push((rules, values));
            }
        }
        parsed
    }

    fn of(&self, rules: &Arc<Rules>) -> Option<&[Content<'static>]> {
        self.0.iter().find(|(own, _)| Arc::ptr_eq(own, rules)).map(|(_, values)| values.as_slice())
    }
}

#[derive(Clone, Copy)]
pub struct HttpMessage<'m> {
    pub head: Head<'m>,
    /// The caller's name under mutual TLS.
    pub peer: Option<&'m str>,
    /// `None` while the body has not been read.
    pub body: Option<&'m Parsed>,
}

impl<'m> HttpMessage<'m> {
    pub fn call(request: &'m Request<Body>, body: Option<&'m Parsed>) -> HttpMessage<'m> {
        let peer = request.extensions().get().map(|PeerName(name)| name.as_str());
        HttpMessage { head: Head::Call { uri: request.uri(), headers: request.headers() }, peer, body }
    }

    pub fn ret(head: &'m response::Parts, body: Option<&'m Parsed>) -> HttpMessage<'m> {
        let status = head.status.as_u16();
        HttpMessage {
            head: Head::Ret { status, ok: status < 400, headers: &head.headers, trailers: None },
            peer: None,
            body,
        }
    }
}

impl Message for HttpMessage<'_> {
    fn side(&self) -> Side {
        if matches!(self.head, Head::Call { .. }) { Side::Call } else { Side::Ret }
    }

    fn is_ok(&self) -> bool {
        self.head.ok()
    }

    fn is_read(&self) -> bool {
        self.body.is_some()
    }

    fn field(&self, rules: &Arc<Rules>, found: Option<Recognised>, place: usize) -> Content<'_> {
        let apis = rules.program.apis();
        let field =
            found.and_then(|found| Some((found, apis.get(found.api).fields(self.side()).get(place)?)));
        match field {
            Some((_, field)) if field.source.reads_body() => {
                let value = self.body.and_then(|body| body.of(rules)?.get(place));
                let unread = || if field.is_stream() { Content::list([]) } else { Content::Absent };
                value.map_or_else(unread, Content::as_borrowed)
            }
            Some((found, _)) => rules.api(Some(found)).reader(self.side()).read_head(
                place,
                self.head,
                Some((apis, found)),
                self.peer,
            ),
            None => match self.head {
                Head::Ret { status, .. } if place == Api::STATUS => Value::owned(status.to_string()).into(),
                _ => Content::Absent,
            },
        }
    }
}

/// Whether a sidecar may refuse a message for being at one of its own limits. In `log` mode it lets the message
/// pass unread instead.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AtLimit {
    Refuse,
    PassUnread,
}

impl AtLimit {
    pub fn when(blocks: bool) -> AtLimit {
        if blocks { AtLimit::Refuse } else { AtLimit::PassUnread }
    }

    pub fn apply<T>(self, read: Result<T, Failure>) -> Result<Option<T>, Failure> {
        match read {
            Err(Failure::Overloaded(_) | Failure::Refused(..)) if self == AtLimit::PassUnread => Ok(None),
            read => read.map(Some),
        }
    }
}

impl Checkpoint {
    pub fn parse(&self, subjects: Subjects, message: (Side, &HeaderMap), captured: &Captured) -> Parsed {
        Parsed::new(subjects, message, captured, self.monitor.capturer.limit)
    }

    /// Reads a request's body, or its first gRPC message. The request keeps it.
    pub async fn read_request(
        &self,
        request: &mut Request<Body>,
        subjects: Subjects,
        at_limit: AtLimit,
    ) -> Result<Option<Parsed>, Failure> {
        let (capturer, stall) = (&self.monitor.capturer, self.monitor.settings.stall);
        let (mut body, headers) = (std::mem::take(request.body_mut()), std::mem::take(request.headers_mut()));
        let is_framed = self.subject.is_grpc() || subjects.iter().any(Subject::is_grpc);
        let captured = match is_framed && is_grpc(&headers) && !subjects.iter().any(holds_stream) {
            true => capturer.first_message(&mut body, Sender::StreamingClient(stall)).await,
            false => capturer.whole(&headers, &mut body, Sender::Client(stall)).await,
        };
        let parsed = captured.map(|captured| self.parse(subjects, (Side::Call, &headers), &captured));
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        // Reading has told the client to go on.
        request.headers_mut().remove(http::header::EXPECT);
        at_limit.apply(parsed)
    }

    /// Reads a response's body, which `body` then gives again.
    pub async fn read_response(
        &self,
        (headers, body): (&HeaderMap, &mut Body),
        subjects: Subjects,
        at_limit: AtLimit,
    ) -> Result<Option<Parsed>, Failure> {
        let captured = self.monitor.capturer.whole(headers, body, Sender::Service).await;
        at_limit.apply(captured.map(|captured| self.parse(subjects, (Side::Ret, headers), &captured)))
    }

    /// The fields of a response whose body has all come. `None` if it has not. `subjects` are those that have a
    /// use for it.
    pub fn parse_arrived(
        &self,
        (headers, body): (&HeaderMap, &mut Body),
        subjects: Subjects,
    ) -> Option<Parsed> {
        let captured = Captured::whole(body.arrived()?.clone(), self.monitor.capturer.limit);
        Some(self.parse(subjects, (Side::Ret, headers), &captured))
    }
}
