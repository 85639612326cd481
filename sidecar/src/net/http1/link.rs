//! The onward connections of an HTTP/1 pair. There is one, except at an explicit egress, where there is one
//! for each destination.

use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use http::Method;
use tokio::io::AsyncWrite;

use super::framing::Decoder;
use super::head::skip_empty_lines;
use crate::net::Close;
use crate::net::dial::Target;
use crate::net::route::MAX_DESTINATIONS;
use crate::net::stream::Stream;

pub struct Link {
    pub target: Target,
    pub stream: Stream,
    pub address: Option<SocketAddr>,
    pub phase: Phase,
}

pub enum Phase {
    Idle,
    AwaitingHead,
    /// `persists` says whether the connection takes another request after this body.
    Body {
        decoder: Decoder,
        persists: bool,
    },
    /// It has agreed to carry something other than HTTP.
    Switched,
    /// It takes no further request.
    Spent,
}

impl Link {
    pub fn new(target: Target, stream: Stream) -> Box<Link> {
        Box::new(Link { target, address: stream.peer(), stream, phase: Phase::Idle })
    }

    /// Ends when an idle connection does. Bytes that nobody asked for end it too, since no policy has seen them.
    fn poll_end(&mut self, cx: &mut Context<'_>) -> Poll<Close> {
        loop {
            skip_empty_lines(&mut self.stream.buffer);
            if !self.stream.buffer.is_empty() {
                return Poll::Ready(Close::Orderly);
            }
            if let Err(close) = std::task::ready!(self.stream.poll_fill(cx)) {
                return Poll::Ready(close);
            }
        }
    }

    /// Whether the service has answered, and may still be reading the request.
    pub fn is_listening(&mut self, cx: &mut Context<'_>) -> bool {
        matches!(self.phase, Phase::Idle | Phase::Spent) && self.poll_end(cx).is_pending()
    }

    /// A client may not repeat every request, so for those the kernel is asked too.
    fn can_take(&mut self, method: &Method) -> bool {
        matches!(self.phase, Phase::Idle)
            && self.poll_end(&mut Context::from_waker(Waker::noop())).is_pending()
            && (method.is_idempotent() || self.stream.outbox().is_quiet())
    }
}

/// The one used last comes last.
#[derive(Default)]
#[expect(clippy::vec_box, reason = "a vector makes room for four, and there is mostly one")]
pub struct Links(Vec<Box<Link>>);

impl Links {
    pub fn current(&mut self) -> Option<&mut Link> {
        self.0.last_mut().map(|link| &mut **link)
    }

    pub fn take_current(&mut self) -> Option<Box<Link>> {
        self.0.pop()
    }

    /// Makes the connection to `target` the current one, if there is one that is still open.
    pub fn choose(&mut self, target: &Target, method: &Method) -> bool {
        let Some(place) = self.0.iter().rposition(|link| link.target == *target) else { return false };
        let mut link = self.0.remove(place);
        let is_open = link.can_take(method);
        if is_open {
            self.0.push(link);
        }
        is_open
    }

    /// Closes the current connection unless its request `was_whole` and its response has been read.
    pub fn keep_current_if_idle(&mut self, was_whole: bool) {
        self.0.pop_if(|link| !was_whole || !matches!(link.phase, Phase::Idle));
    }

    pub fn add(&mut self, link: Box<Link>) {
        if self.0.len() == MAX_DESTINATIONS {
            self.0.remove(0);
        }
        self.0.push(link);
    }

    /// Ends when the service has ended the last of the idle connections. While there are others, the client
    /// may be about to use one of those.
    pub fn poll_all_ended(&mut self, cx: &mut Context<'_>) -> Poll<Close> {
        let mut last = Poll::Pending;
        self.0.retain_mut(|link| {
            let ended = link.poll_end(cx);
            if ended.is_ready() {
                last = ended;
            }
            ended.is_pending()
        });
        if self.0.is_empty() { last } else { Poll::Pending }
    }

    /// Ends the idle connections as the client has ended its own.
    pub fn end_idle(&mut self, close: Close) {
        for mut link in self.0.extract_if(.., |link| matches!(link.phase, Phase::Idle)) {
            if close == Close::Reset {
                link.stream.reset();
            } else {
                // With TLS this says that nothing was cut off. There is no need to wait for it.
                let _ = Pin::new(&mut link.stream).poll_shutdown(&mut Context::from_waker(Waker::noop()));
            }
        }
    }
}

impl Drop for Links {
    /// Nobody will read the answer to a request that is still open, which a service learns from a reset.
    fn drop(&mut self) {
        if let Some(link) =
            self.current().filter(|link| matches!(link.phase, Phase::AwaitingHead | Phase::Body { .. }))
        {
            link.stream.reset();
        }
    }
}
