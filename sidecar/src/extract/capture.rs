//! Reads a body ahead, within one budget for all bodies, and puts it back for forwarding.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use hyper::body::Body as _;

use crate::metrics::{Limit, Metrics};
use crate::net::{Body, Failure};

/// A flag and a length come before each gRPC message.
pub const GRPC_PREFIX: usize = 5;
/// Larger bodies leave a quarter of the budget alone, so that stalled uploads cannot lock small ones out.
const SMALL_BODY: usize = 16 << 10;

#[derive(Clone)]
pub enum Captured {
    Nothing,
    TooLarge,
    Whole(Bytes),
    /// The start of a body that broke off.
    Cut(Bytes),
    /// The first gRPC message, with its prefix.
    Message(Bytes),
}

/// The length that the first gRPC message of `read` says it has.
fn declared_len(read: &[u8]) -> Option<usize> {
    read.first_chunk().map(|&[_, a, b, c, d]| u32::from_be_bytes([a, b, c, d]) as usize)
}

/// Also when that message is known to be past `limit`.
pub(super) fn has_first_message(read: &[u8], limit: usize) -> bool {
    declared_len(read).is_some_and(|len| len > limit || read.len() >= GRPC_PREFIX + len)
}

impl Captured {
    pub fn whole(bytes: Bytes, limit: usize) -> Captured {
        match bytes.len() {
            0 => Captured::Nothing,
            len if len > limit => Captured::TooLarge,
            _ => Captured::Whole(bytes),
        }
    }

    /// The first message of a gRPC body, however much of that was captured.
    pub fn only_first_message(&self, limit: usize) -> Captured {
        match self {
            Captured::Whole(bytes) | Captured::Cut(bytes) => Captured::first_message(bytes.clone(), limit),
            other => other.clone(),
        }
    }

    pub(crate) fn first_message(bytes: Bytes, limit: usize) -> Captured {
        match declared_len(&bytes) {
            _ if bytes.is_empty() => Captured::Nothing,
            Some(len) if len <= limit && bytes.len() >= GRPC_PREFIX + len => {
                Captured::Message(bytes.slice(..GRPC_PREFIX + len))
            }
            _ => Captured::TooLarge,
        }
    }
}

#[derive(Clone)]
pub struct Capturer {
    /// The most bytes of one body, or of one message.
    pub limit: usize,
    pub budget: usize,
    pub metrics: Arc<Metrics>,
}

/// Whose body it is. A request that stalls is given up after the duration.
#[derive(Clone, Copy)]
pub enum Sender {
    Client(Duration),
    /// A stream may be quiet for any time before its first message.
    StreamingClient(Duration),
    Service,
}

impl Capturer {
    pub async fn whole(
        &self,
        headers: &HeaderMap,
        body: &mut Body,
        sender: Sender,
    ) -> Result<Captured, Failure> {
        let length = headers
            .get(http::header::CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        if !body.is_end_stream() && length.is_some_and(|length| length > self.limit) {
            return Ok(Captured::TooLarge);
        }
        let bytes = self.read_until(body, sender, |read| read.len() > self.limit).await?;
        Ok(Captured::whole(bytes, self.limit))
    }

    pub async fn first_message(&self, body: &mut Body, sender: Sender) -> Result<Captured, Failure> {
        let bytes = self.read_until(body, sender, |read| has_first_message(read, self.limit)).await?;
        Ok(Captured::first_message(bytes, self.limit))
    }

    /// Changes what one body takes of the budget. `false` when it has grown, and the budget has no room.
    pub(super) fn recharge(&self, before: usize, after: usize) -> bool {
        self.metrics.buffered_bytes.add(after as i64 - before as i64);
        after <= before || has_room(&self.metrics, after, self.budget)
    }

    /// Reads until `is_enough` or the end. `body` then gives the same bytes and trailers as before.
    pub async fn read_until(
        &self,
        body: &mut Body,
        sender: Sender,
        is_enough: impl Fn(&[u8]) -> bool,
    ) -> Result<Bytes, Failure> {
        let mut read = Read::default();
        let result = self.fill(&mut read, body, sender, is_enough).await;
        let bytes = read.put_back(body);
        if let Err(Failure::Overloaded(_)) = result {
            self.metrics.refused(Limit::BodyBudget);
        }
        result.map(|()| bytes)
    }

    /// Reads a response's body until its end, a limit, or the end of `patience`. `body` then gives all of it,
    /// and its failure if it had one.
    pub async fn read_ahead(&self, body: &mut Body, patience: impl Future) -> Result<(), Failure> {
        let mut read = Read::default();
        let result = tokio::select! {
            biased;
            result = self.fill(&mut read, body, Sender::Service, |read| read.len() > self.limit) => result,
            _ = patience => Ok(()),
        };
        let failure = result.err().filter(|failure| !matches!(failure, Failure::Overloaded(_)));
        if let Some(failure) = &failure {
            *body = Body::failed(failure.clone());
        }
        read.put_back(body);
        failure.map_or(Ok(()), Err)
    }

    async fn fill(
        &self,
        read: &mut Read,
        body: &mut Body,
        sender: Sender,
        is_enough: impl Fn(&[u8]) -> bool,
    ) -> Result<(), Failure> {
        while !body.is_end_stream()
            && !is_enough(read.joined.as_ref().map_or(&read.first, |joined| &joined.bytes))
        {
            let frame = match (sender, &read.joined) {
                (Sender::Client(stall), _) | (Sender::StreamingClient(stall), Some(_)) => {
                    let stalled = Failure::Refused(
                        StatusCode::REQUEST_TIMEOUT,
                        "the request's body stalled for --idle-timeout",
                    );
                    tokio::time::timeout(stall, body.frame()).await.map_err(|_| stalled)?
                }
                _ => body.frame().await,
            };
            let data = match frame.map(|frame| frame.map(|frame| frame.into_data())) {
                Some(Ok(Ok(data))) => data,
                Some(Ok(Err(other))) => {
                    *body = other.into_trailers().map_or_else(|_| Body::default(), Body::trailers);
                    break;
                }
                Some(Err(_)) if !matches!(sender, Sender::Service) => return Err(Failure::Client),
                Some(Err(failure)) => return Err(failure),
                None => {
                    *body = Body::default();
                    break;
                }
            };
            if read.joined.is_none() && (body.is_end_stream() || is_enough(&data)) {
                read.first = data;
            } else if !read.joined.get_or_insert_with(|| Charged::new(self)).append(&data, self.budget) {
                return Err(Failure::Overloaded("--body-budget"));
            }
        }
        Ok(())
    }
}

/// What has been read of a body. Most come in one piece, which needs no copy and no part of the budget.
#[derive(Default)]
struct Read {
    first: Bytes,
    joined: Option<Charged>,
}

impl Read {
    fn put_back(self, body: &mut Body) -> Bytes {
        let bytes = self.joined.map_or(self.first, Bytes::from_owner);
        body.unread(bytes.clone());
        bytes
    }
}

/// Bytes that count against the budget until they have been forwarded.
pub(super) struct Charged {
    bytes: Vec<u8>,
    charge: usize,
    metrics: Arc<Metrics>,
}

impl Charged {
    pub fn new(capturer: &Capturer) -> Charged {
        Charged { bytes: Vec::new(), charge: 0, metrics: capturer.metrics.clone() }
    }

    /// `false` when the budget has no room.
    pub fn append(&mut self, data: &[u8], budget: usize) -> bool {
        self.charge += data.len();
        self.metrics.buffered_bytes.add(data.len() as i64);
        self.bytes.extend_from_slice(data);
        has_room(&self.metrics, self.charge, budget)
    }
}

/// Whether all bodies together are within the part of `budget` that one of `len` bytes may use.
fn has_room(metrics: &Metrics, len: usize, budget: usize) -> bool {
    metrics.buffered_bytes.get() as usize <= if len <= SMALL_BODY { budget } else { budget - budget / 4 }
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.metrics.buffered_bytes.sub(self.charge as i64);
    }
}
