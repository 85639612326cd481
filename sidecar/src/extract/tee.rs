//! Copies the start of a body as it flows, for a reader that must not make it wait.

use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use hyper::body::Body as HttpBody;

use super::capture::{Captured, Capturer, Charged, has_first_message};
use crate::net::body::Polled;
use crate::net::{Body, Failure};

/// Gets `None` when the budget had no room for the copy.
type Reader = Box<dyn FnOnce(Option<Captured>) + Send>;

struct Tee {
    body: Body,
    capturer: Capturer,
    is_grpc: bool,
    /// `None` once the reader has had its copy.
    copying: Option<(Charged, Reader)>,
}

impl Capturer {
    /// Gives `reader` the whole of `body`, or its first gRPC message, once that has gone by.
    pub fn tee(&self, body: &mut Body, is_grpc: bool, reader: Reader) {
        let copying = Some((Charged::new(self), reader));
        *body = Body::boxed(Tee { body: std::mem::take(body), capturer: self.clone(), is_grpc, copying });
    }
}

impl Tee {
    fn finish(&mut self, is_whole: bool) {
        let Some((copy, reader)) = self.copying.take() else { return };
        let (bytes, limit) = (Bytes::from_owner(copy), self.capturer.limit);
        reader(Some(match (is_whole, self.is_grpc) {
            (false, _) => Captured::Cut(bytes),
            (true, false) => Captured::whole(bytes, limit),
            (true, true) => Captured::first_message(bytes, limit),
        }));
    }
}

impl HttpBody for Tee {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Polled {
        let this = &mut *self;
        let frame = ready!(Pin::new(&mut this.body).poll_frame(cx));
        let (limit, budget) = (this.capturer.limit, this.capturer.budget);
        match (frame.as_ref().map(|frame| frame.as_ref().map(|frame| frame.data_ref())), &mut this.copying) {
            (Some(Ok(Some(data))), Some((copy, _))) => {
                if !copy.append(data, budget) {
                    this.copying.take().into_iter().for_each(|(_, reader)| reader(None));
                } else if this.body.is_end_stream()
                    || if this.is_grpc {
                        has_first_message(copy.as_ref(), limit)
                    } else {
                        copy.as_ref().len() > limit
                    }
                {
                    this.finish(true);
                }
            }
            (other, _) => this.finish(!matches!(other, Some(Err(_)))),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}

impl Drop for Tee {
    /// A body that was refused is not sent on, but has often been read already.
    fn drop(&mut self) {
        while self.copying.is_some()
            && Pin::new(&mut *self).poll_frame(&mut Context::from_waker(Waker::noop())).is_ready()
        {}
        self.finish(false);
    }
}
