//! The one body type of the data path.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Body as HttpBody, Frame};

use super::Failure;

pub type Polled = Poll<Option<Result<Frame<Bytes>, Failure>>>;

/// What comes next of a body, for a reader that has to act before the last bytes go on.
pub enum Piece {
    More(Bytes),
    /// The last bytes and the trailers. Either may be empty.
    Last(Bytes, HeaderMap),
}

/// Bytes that were read ahead, then the rest. The common cases need no allocation.
#[derive(Default)]
pub struct Body {
    front: Bytes,
    rest: Rest,
}

#[derive(Default)]
enum Rest {
    #[default]
    End,
    Trailers(Box<HeaderMap>),
    Failed(Failure),
    Http2(h2::RecvStream),
    Boxed(Pin<Box<dyn HttpBody<Data = Bytes, Error = Failure> + Send>>),
}

impl Rest {
    fn poll_frame(&mut self, cx: &mut Context<'_>) -> Polled {
        match self {
            Rest::Http2(stream) => poll_http2(stream, cx),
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
            Rest::Http2(stream) => stream.is_end_stream(),
            Rest::Boxed(boxed) => boxed.is_end_stream(),
        }
    }
}

fn poll_http2(stream: &mut h2::RecvStream, cx: &mut Context<'_>) -> Polled {
    // A server that has answered may reset the stream to stop an upload. Its answer is whole all the same.
    if stream.is_end_stream() {
        return Poll::Ready(None);
    }
    let frame = match ready!(stream.poll_data(cx)).transpose()? {
        Some(data) => {
            let _ = stream.flow_control().release_capacity(data.len());
            Some(Frame::data(data))
        }
        None => ready!(stream.poll_trailers(cx))?.map(Frame::trailers),
    };
    Poll::Ready(frame.map(Ok))
}

impl Body {
    pub fn full(bytes: impl Into<Bytes>) -> Body {
        Body { front: bytes.into(), ..Body::default() }
    }

    pub fn boxed(body: impl HttpBody<Data = Bytes, Error = Failure> + Send + 'static) -> Body {
        Body { rest: Rest::Boxed(Box::pin(body)), ..Body::default() }
    }

    /// What is left of a body once only its trailers remain.
    pub fn trailers(trailers: HeaderMap) -> Body {
        Body { rest: Rest::Trailers(Box::new(trailers)), ..Body::default() }
    }

    /// The last bytes of a body, and its trailers, which may be empty.
    pub fn ending(last: Bytes, trailers: HeaderMap) -> Body {
        let mut body = Body::full(last);
        body.end_with(trailers);
        body
    }

    pub fn failed(failure: Failure) -> Body {
        Body { rest: Rest::Failed(failure), ..Body::default() }
    }

    /// Whether all of it has been read ahead.
    pub fn has_ended(&self) -> bool {
        matches!(self.rest, Rest::Trailers(_)) || self.rest.is_end_stream()
    }

    /// For a body that [has ended](Body::has_ended).
    pub fn take_trailers(&mut self) -> HeaderMap {
        if let Rest::Trailers(trailers) = std::mem::take(&mut self.rest) {
            *trailers
        } else {
            HeaderMap::new()
        }
    }

    /// Puts `trailers` in place of all that has not been read ahead.
    pub fn end_with(&mut self, trailers: HeaderMap) {
        self.rest = if trailers.is_empty() { Rest::End } else { Rest::Trailers(Box::new(trailers)) };
    }

    /// The same body, which keeps `guard` alive while more of it may come.
    pub fn keeping(self, guard: impl Send + 'static) -> Body {
        if self.has_ended() {
            return self;
        }
        Body::boxed(http_body_util::BodyExt::map_err(self, move |failure| {
            let _kept = &guard;
            failure
        }))
    }

    pub fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Result<Piece, Failure>> {
        let frame = ready!(Pin::new(&mut *self).poll_frame(cx)).transpose()?;
        Poll::Ready(Ok(match frame.map(Frame::into_data) {
            Some(Ok(data)) if !self.is_end_stream() => Piece::More(data),
            Some(Ok(last)) => Piece::Last(last, HeaderMap::new()),
            Some(Err(trailers)) => Piece::Last(Bytes::new(), trailers.into_trailers().unwrap_or_default()),
            None => Piece::Last(Bytes::new(), HeaderMap::new()),
        }))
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
}

impl From<h2::RecvStream> for Body {
    fn from(stream: h2::RecvStream) -> Body {
        Body { rest: if stream.is_end_stream() { Rest::End } else { Rest::Http2(stream) }, ..Body::default() }
    }
}

impl HttpBody for Body {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        if !self.front.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.front)))));
        }
        self.rest.poll_frame(cx)
    }

    fn is_end_stream(&self) -> bool {
        self.front.is_empty() && self.rest.is_end_stream()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A letter for each poll: `.` is pending, `-` empty, `T` trailers, `!` an error, and any other is data.
    struct Script(std::str::Chars<'static>);

    impl HttpBody for Script {
        type Data = Bytes;
        type Error = Failure;

        fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Polled {
            Poll::Ready(match self.0.next() {
                Some('.') => return Poll::Pending,
                Some('-') => Some(Ok(Frame::data(Bytes::new()))),
                Some('T') => Some(Ok(Frame::trailers(HeaderMap::new()))),
                Some('!') => Some(Err(Failure::bad_request("!"))),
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
