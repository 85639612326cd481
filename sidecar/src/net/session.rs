//! What the requests of one client connection share, and the books that are kept on each of them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::request::Parts;
use http::uri::Scheme;
use http::{Response, StatusCode};

use super::access_log::Entry;
use super::answer::failure_of;
use super::route::{Route, Way};
use super::{Body, Direction, Failure, Peer, Server, forwarded, hop};
use crate::metrics::Traffic;

pub(super) struct Session {
    pub server: Arc<Server>,
    pub peer: Peer,
    pub route: Route,
}

impl Session {
    fn traffic(&self) -> &Traffic {
        self.server.metrics.traffic.of(self.peer.direction)
    }

    /// Whether clients should be told to reconnect. Egress stays as it is for the service's last calls.
    pub fn is_stopping(&self) -> bool {
        self.peer.direction == Direction::Ingress && self.server.drain.has_begun()
    }

    /// `head` is `None` for a request that cannot be parsed.
    pub fn begin(&self, head: Option<&mut Parts>) -> Visit<'_> {
        self.traffic().in_flight.inc();
        self.server.drain.note_arrival(self.peer.direction);
        let mut entry = self.server.access_log.as_ref().map(|_| Entry::new(self.peer.direction));
        if let (Some(entry), Some(head)) = (&mut entry, head) {
            entry.describe(head);
        }
        Visit { session: self, started: Instant::now(), entry }
    }

    /// Makes `head` what the service will see, so that the monitor sees the same.
    pub fn prepare(&self, head: &mut Parts, visit: &mut Visit) -> Result<hop::Hop, Failure> {
        if matches!(self.route.way, Way::ByHost) && head.uri.scheme() == Some(&Scheme::HTTPS) {
            return Err(Failure::bad_request("egress takes http:// URLs; for https://, use CONNECT"));
        }
        let hop = hop::prepare_request(head, self.route.is_addressed())?;
        if self.server.forwarded_for && self.peer.direction == Direction::Ingress {
            let tls = self.server.upstreams.dialer.tls.load();
            forwarded::add(&mut head.headers, &self.peer, tls.as_ref().map(|tls| &*tls.own));
            if let Some(entry) = &mut visit.entry {
                entry.forwarded_for = head.headers.get(forwarded::FORWARDED_FOR).cloned();
            }
        }
        Ok(hop)
    }
}

/// One request, from its head to the end of its response.
pub(super) struct Visit<'s> {
    session: &'s Session,
    started: Instant,
    entry: Option<Box<Entry>>,
}

impl Visit<'_> {
    /// Notes what the client is about to get.
    pub fn answered(&mut self, result: &Result<Response<Body>, Failure>, destination: Option<SocketAddr>) {
        let status = result.as_ref().map_or_else(Failure::status, Response::status);
        let took = self.started.elapsed();
        self.session.traffic().count(status, took);
        if let Some(failure @ (Failure::Refused(..) | Failure::Overloaded(_))) = failure_of(result) {
            self.session.server.report_refusal(self.session.peer.direction, failure);
        }
        if let Some(entry) = &mut self.entry {
            let is_mirrored = matches!(result, Err(Failure::Unanswered(_) | Failure::Reset(_)));
            entry.status = (!is_mirrored).then_some(status);
            entry.failure = failure_of(result).cloned();
            entry.destination = destination;
            entry.service_time = destination.filter(|_| result.is_ok()).map(|_| took);
        }
    }

    /// Notes that the response did not reach its end.
    pub fn broke_off(&mut self, failure: &Failure) {
        if let Some(entry) = &mut self.entry {
            entry.failure = Some(failure.clone());
        }
    }

    /// Notes the bytes of the two bodies.
    pub fn carried(&mut self, received: u64, sent: u64) {
        if let Some(entry) = &mut self.entry {
            (entry.received, entry.sent) = (received, sent);
        }
    }
}

impl Drop for Visit<'_> {
    fn drop(&mut self) {
        if let (Some(log), Some(entry)) = (&self.session.server.access_log, &self.entry) {
            log.write(entry, self.started.elapsed());
        }
        self.session.traffic().in_flight.dec();
    }
}

impl Server {
    /// Logs and counts a request that the sidecar will not forward, for a reason other than a policy.
    #[cold]
    pub(super) fn report_refusal(&self, direction: Direction, failure: &Failure) {
        let status: StatusCode = failure.status();
        self.metrics.refused_request(direction, status);
        let (direction, cause) = (direction.as_str(), failure.to_string());
        tracing::warn!(direction, status = status.as_u16(), cause, "refused a request");
    }
}
