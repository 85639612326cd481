//! Keeps a copy of a small request, to send it again when a connection turns out to be closing.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::Request;
use http::request::Parts;
use hyper::body::{Body as HttpBody, Frame};
use parking_lot::Mutex;

use super::body::{Body, BoxError, Polled};

/// How much of a body is kept. A request that has sent more is not sent again.
const MAX_KEPT: usize = 64 << 10;

pub struct Spare {
    head: Parts,
    body: Option<Arc<Mutex<Shared>>>,
}

struct Shared {
    source: Body,
    ended: bool,
    /// All that was read from `source`, or `None` once that is too much or no longer needed.
    kept: Option<Vec<u8>>,
    /// Only the latest attempt may read.
    attempt: u32,
}

impl Spare {
    pub fn of(request: Request<Body>) -> (Request<Body>, Spare) {
        let (head, source) = request.into_parts();
        let has_body = !source.is_end_stream();
        let shared = has_body.then(|| {
            Arc::new(Mutex::new(Shared { source, ended: false, kept: Some(Vec::new()), attempt: 0 }))
        });
        let body =
            shared.clone().map_or_else(Body::default, |shared| Body::boxed(Reader { shared, attempt: 0 }));
        (Request::from_parts(head.clone(), body), Spare { head, body: shared })
    }

    pub fn again(&self) -> Option<Request<Body>> {
        let Some(shared) = &self.body else {
            return Some(Request::from_parts(self.head.clone(), Body::default()));
        };
        let mut state = shared.lock();
        state.attempt += 1;
        let mut body = Body::boxed(Reader { shared: shared.clone(), attempt: state.attempt });
        body.unread(state.kept.clone()?.into());
        Some(Request::from_parts(self.head.clone(), body))
    }
}

impl Drop for Spare {
    fn drop(&mut self) {
        self.body.iter().for_each(|shared| shared.lock().kept = None);
    }
}

struct Reader {
    shared: Arc<Mutex<Shared>>,
    attempt: u32,
}

impl HttpBody for Reader {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let state = &mut *self.shared.lock();
        if state.attempt != self.attempt {
            return Poll::Ready(Some(Err("the request was sent again".into())));
        }
        let frame = if state.ended { None } else { ready!(Pin::new(&mut state.source).poll_frame(cx)) };
        match (frame.as_ref().map(|frame| frame.as_ref().ok().and_then(Frame::data_ref)), &mut state.kept) {
            (None, _) => state.ended = true,
            (Some(Some(data)), Some(kept)) if kept.len() + data.len() <= MAX_KEPT => {
                kept.extend_from_slice(data)
            }
            _ => state.kept = None,
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        let state = self.shared.lock();
        state.attempt == self.attempt && (state.ended || state.source.is_end_stream())
    }
}
