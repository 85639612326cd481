//! HTTP/2 towards a service. Each client connection gets its own, so that one client's streams and
//! windows cannot starve another's, just as if no sidecar were there.

use http::{Request, Response};
use hyper::client::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::Mutex;

use super::answer::causes;
use super::resend::Spare;
use super::stream::Stream;
use super::{Body, Failure, MAX_HEAD_BYTES};

/// What a sender may have on its way for one stream, and for all streams of a connection.
pub const STREAM_WINDOW: u32 = 256 << 10;
pub const CONNECTION_WINDOW: u32 = 32 << 20;
pub const SEND_BUFFER: usize = 64 << 10;
/// How often a request is sent when the service refuses to take it.
const ATTEMPTS: usize = 8;
/// How often when connections close ahead of it in good order. A service may take one stream on each.
const ATTEMPTS_PAST_GOAWAY: usize = 256;

/// The connection in use, and how many came before it.
#[derive(Default)]
pub struct Channel(Mutex<(Option<http2::SendRequest<Body>>, u64)>);

impl Channel {
    pub async fn send<F>(
        &self,
        request: Request<Body>,
        dial: impl Fn() -> F,
    ) -> Result<Response<Body>, Failure>
    where
        F: Future<Output = Result<Stream, Failure>>,
    {
        // A connection that breaks may have carried the request. A GOAWAY can get lost in the reset that follows it.
        let mut repeats =
            0..if request.method().is_safe() { 4 } else { u8::from(request.method().is_idempotent()) };
        let (mut request, spare) = Spare::of(request);
        let mut spent = None;
        let (mut attempts, mut attempts_past_goaway) = (1..ATTEMPTS, 1..ATTEMPTS_PAST_GOAWAY);
        loop {
            let (mut sender, number) = self.sender(spent, &dial).await?;
            let mut error = match sender.try_send_request(request).await {
                Ok(response) => return Ok(response.map(Body::from)),
                Err(error) => error,
            };
            let h2 = causes(error.error()).find_map(|cause| cause.downcast_ref::<h2::Error>());
            let remote = h2.filter(|h2| h2.is_remote());
            let was_refused = remote.is_some_and(|h2| h2.reason() == Some(h2::Reason::REFUSED_STREAM));
            let is_past_goaway =
                remote.is_some_and(|h2| h2.is_go_away() && h2.reason() == Some(h2::Reason::NO_ERROR));
            let was_stale = h2.is_none_or(h2::Error::is_io) && !error.error().is_user();
            let unsent = error.take_message();
            let attempt = if is_past_goaway || unsent.is_some() {
                attempts_past_goaway.next()
            } else {
                attempts.next()
            };
            let again = unsent.or_else(|| {
                (was_refused || is_past_goaway || (was_stale && repeats.next().is_some()))
                    .then(|| spare.again())?
            });
            request = attempt.and(again).ok_or_else(|| Failure::upstream(error.error()))?;
            spent = (!was_refused).then_some(number);
        }
    }

    /// A connection other than number `spent`, and its number.
    async fn sender<F>(
        &self,
        spent: Option<u64>,
        dial: &impl Fn() -> F,
    ) -> Result<(http2::SendRequest<Body>, u64), Failure>
    where
        F: Future<Output = Result<Stream, Failure>>,
    {
        let (current, number) = &mut *self.0.lock().await;
        if let Some(sender) = current.as_ref().filter(|sender| !sender.is_closed() && spent != Some(*number))
        {
            return Ok((sender.clone(), *number));
        }
        *current = None;
        let sender = Box::pin(async { open(dial().await?).await }).await?;
        *number += 1;
        Ok((current.insert(sender).clone(), *number))
    }
}

async fn open(stream: Stream) -> Result<http2::SendRequest<Body>, Failure> {
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.initial_stream_window_size(STREAM_WINDOW).initial_connection_window_size(CONNECTION_WINDOW);
    builder.max_send_buf_size(SEND_BUFFER).max_header_list_size(MAX_HEAD_BYTES as u32);
    let (sender, driver) =
        builder.handshake(TokioIo::new(stream)).await.map_err(|error| Failure::upstream(&error))?;
    tokio::spawn(driver);
    Ok(sender)
}
