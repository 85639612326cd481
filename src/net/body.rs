//! The one body type of the data path.

use std::pin::Pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};

use super::downstream::InFlight;

pub type BoxError = Box<dyn std::error::Error + Send + Sync>;
pub type Polled = Poll<Option<Result<Frame<Bytes>, BoxError>>>;

/// Bytes that were read ahead, then the rest. The common cases need no allocation.
#[derive(Default)]
pub struct Body {
    front: Bytes,
    rest: Rest,
    in_flight: Option<InFlight>,
}

#[derive(Default)]
enum Rest {
    #[default]
    End,
    Trailers(Box<HeaderMap>),
    Failed(BoxError),
    Incoming(Incoming),
    Boxed(Pin<Box<dyn HttpBody<Data = Bytes, Error = BoxError> + Send>>),
}

impl Rest {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self {
            Rest::Incoming(incoming) => Pin::new(incoming).poll_frame(cx).map_err(BoxError::from),
            Rest::Boxed(boxed) => boxed.as_mut().poll_frame(cx),
            _ => Poll::Ready(match std::mem::take(self) {
                Rest::Trailers(trailers) => Some(Ok(Frame::trailers(*trailers))),
                Rest::Failed(error) => Some(Err(error)),
                _ => None,
            }),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Rest::End => true,
            Rest::Trailers(_) | Rest::Failed(_) => false,
            Rest::Incoming(incoming) => incoming.is_end_stream(),
            Rest::Boxed(boxed) => boxed.is_end_stream(),
        }
    }
}

impl Body {
    pub fn full(bytes: impl Into<Bytes>) -> Body {
        Body { front: bytes.into(), ..Body::default() }
    }

    pub fn boxed(body: impl HttpBody<Data = Bytes, Error = BoxError> + Send + 'static) -> Body {
        Body { rest: Rest::Boxed(Box::pin(body)), ..Body::default() }
    }

    /// What is left of a body once only its trailers remain.
    pub fn trailers(trailers: HeaderMap) -> Body {
        Body { rest: Rest::Trailers(Box::new(trailers)), ..Body::default() }
    }

    /// The trailers, if they have been read ahead.
    pub fn trailers_mut(&mut self) -> Option<&mut HeaderMap> {
        if let Rest::Trailers(trailers) = &mut self.rest { Some(trailers) } else { None }
    }

    /// Puts back the bytes that were read from this body.
    pub fn unread(&mut self, bytes: Bytes) {
        self.front = if self.front.is_empty() {
            bytes
        } else {
            [bytes, std::mem::take(&mut self.front)].concat().into()
        };
    }

    /// All of its bytes, if they have come already and in one piece. Nothing is lost if not.
    pub fn arrived(&mut self) -> Option<&Bytes> {
        while !matches!(self.rest, Rest::End | Rest::Trailers(_)) {
            let Poll::Ready(frame) = self.rest.poll_frame(&mut Context::from_waker(Waker::noop())) else {
                return None;
            };
            match frame.map(|frame| frame.map(Frame::into_data)) {
                Some(Ok(Ok(data))) if self.front.is_empty() => self.front = data,
                Some(Ok(Ok(data))) if data.is_empty() => {}
                Some(Ok(Ok(data))) => {
                    self.front = [&self.front[..], &data].concat().into();
                    return None;
                }
                Some(Ok(Err(other))) => {
                    self.rest = other.into_trailers().map_or(Rest::End, |map| Rest::Trailers(Box::new(map)));
                }
                Some(Err(error)) => {
                    self.rest = Rest::Failed(error);
                    return None;
                }
                None => self.rest = Rest::End,
            }
            if self.rest.is_end_stream() {
                self.rest = Rest::End;
            }
        }
        Some(&self.front)
    }

    /// Keeps the request counted as in flight for as long as this body lives.
    pub(super) fn hold(&mut self, in_flight: InFlight) {
        self.in_flight = Some(in_flight);
    }
}

impl From<Incoming> for Body {
    fn from(incoming: Incoming) -> Body {
        Body {
            rest: if incoming.is_end_stream() { Rest::End } else { Rest::Incoming(incoming) },
            ..Body::default()
        }
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if !self.front.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.front)))));
        }
        self.rest.poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.front.is_empty() && self.rest.is_end_stream()
    }

    /// Unknown on purpose: the sender's own `Content-Length` goes along, and hyper must not invent one.
    fn size_hint(&self) -> SizeHint {
        SizeHint::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each poll: `.` is pending, `-` empty, `T` trailers, `!` an error, and any other is data.
    struct Script(std::str::Chars<'static>);

    impl HttpBody for Script {
        type Data = Bytes;
        type Error = BoxError;

        fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled {
            Poll::Ready(match self.0.next() {
                Some('.') => return Poll::Pending,
                Some('-') => Some(Ok(Frame::data(Bytes::new()))),
                Some('T') => Some(Ok(Frame::trailers(HeaderMap::new()))),
                Some('!') => Some(Err("!".into())),
                letter => letter.map(|letter| Ok(Frame::data(letter.to_string().into()))),
            })
        }
    }

    fn drain(mut body: Body) -> String {
        let mut text = String::new();
        loop {
            match Pin::new(&mut body).poll_frame(&mut Context::from_waker(Waker::noop())) {
                Poll::Pending => {}
                Poll::Ready(None) => return text,
                Poll::Ready(Some(Err(error))) => text += &error.to_string(),
                Poll::Ready(Some(Ok(frame))) => {
                    text += frame.data_ref().map_or("T", |data| std::str::from_utf8(data).unwrap());
                }
            }
        }
    }

    #[test]
    fn only_a_whole_body_has_arrived_and_asking_loses_nothing() {
        let whole = [("", ""), ("a", "a"), ("-a-", "a"), ("aT", "a"), ("T", "")];
        let whole = whole.map(|(script, bytes)| (script, Some(bytes.as_bytes())));
        let partial = [".a", "a.", "a.T", "ab", "abcT", "!", "a!", "ab!"].map(|script| (script, None));
        for (script, expected) in whole.into_iter().chain(partial) {
            let mut body = Body::boxed(Script(script.chars()));
            assert_eq!(body.arrived().map(|bytes| &bytes[..]), expected, "{script}");
            assert_eq!(drain(body), script.replace(['.', '-'], ""), "{script}");
        }
    }
}
