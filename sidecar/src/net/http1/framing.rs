//! Finds the end of a body, and takes its chunks apart.
//!
//! A body is framed anew on its way out, so the next hop finds its end exactly where the sidecar did.

use bytes::{Buf, Bytes, BytesMut};
use hyper::body::Frame;

use super::head::Scan;
use crate::net::Close;
use crate::net::hop::{Framing, number};

/// The line that gives a chunk's size, with its extensions.
const MAX_SIZE_LINE: usize = 4096;

/// Whose body it is. A proxy ahead of the sidecar may read a sloppy request differently, and so be made to
/// pass one request inside another. Nobody stands between a service and its sidecar.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Leniency {
    #[default]
    Strict,
    BareLineFeeds,
}

#[derive(Default)]
pub struct Decoder {
    state: State,
    leniency: Leniency,
    /// The bytes of the body so far.
    pub len: u64,
}

#[derive(Default)]
enum State {
    Counted(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers(Scan),
    #[default]
    Done,
}

pub enum Decoded {
    Frame(Frame<Bytes>),
    NeedsMore,
    End,
}

impl Decoder {
    pub fn new(framing: Framing, leniency: Leniency) -> Decoder {
        let state = match framing {
            Framing::Length(0) => State::Done,
            Framing::Length(len) => State::Counted(len),
            Framing::Chunked => State::ChunkSize,
            Framing::UntilClose => State::UntilClose,
        };
        Decoder { state, leniency, len: 0 }
    }

    pub fn is_done(&self) -> bool {
        matches!(self.state, State::Done)
    }

    /// The whole body, if it has a length and has come with its head. Most have.
    pub fn take_whole(&mut self, buffer: &mut BytesMut) -> Option<Bytes> {
        match self.state {
            State::Done => Some(Bytes::new()),
            State::Counted(len) if len <= buffer.len() as u64 => {
                self.state = State::Done;
                Some(self.take(buffer, len).0)
            }
            _ => None,
        }
    }

    /// Takes in the end of the connection, and tells whether the body is whole.
    pub fn ends_at(&mut self, close: Close, buffer: &[u8]) -> bool {
        let is_whole = match self.state {
            State::UntilClose => close == Close::Orderly,
            // Some services close after the last chunk, without the empty line.
            State::Trailers(_) => self.leniency == Leniency::BareLineFeeds && buffer.is_empty(),
            _ => false,
        };
        if is_whole {
            self.state = State::Done;
        }
        is_whole
    }

    /// Up to `wanted` bytes, and how many are still wanted.
    fn take(&mut self, buffer: &mut BytesMut, wanted: u64) -> (Bytes, u64) {
        let len = wanted.min(buffer.len() as u64);
        self.len += len;
        (buffer.split_to(len as usize).freeze(), wanted - len)
    }

    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Decoded, &'static str> {
        loop {
            let data = match &mut self.state {
                State::Done => return Ok(Decoded::End),
                _ if buffer.is_empty() => return Ok(Decoded::NeedsMore),
                State::UntilClose => self.take(buffer, u64::MAX).0,
                &mut State::Counted(wanted) => {
                    let (data, left) = self.take(buffer, wanted);
                    self.state = if left == 0 { State::Done } else { State::Counted(left) };
                    data
                }
                &mut State::Chunk(wanted) => {
                    let (data, left) = self.take(buffer, wanted);
                    self.state = if left == 0 { State::ChunkEnd } else { State::Chunk(left) };
                    data
                }
                State::ChunkSize | State::ChunkEnd => {
                    if !self.read_line(buffer)? {
                        return Ok(Decoded::NeedsMore);
                    }
                    continue;
                }
                State::Trailers(scan) => {
                    let Some(trailers) = scan.trailers(buffer)? else { return Ok(Decoded::NeedsMore) };
                    self.state = State::Done;
                    if trailers.is_empty() {
                        return Ok(Decoded::End);
                    }
                    return Ok(Decoded::Frame(Frame::trailers(trailers)));
                }
            };
            return Ok(Decoded::Frame(Frame::data(data)));
        }
    }

    /// Reads the line before or after a chunk. `false` if it has not all come.
    fn read_line(&mut self, buffer: &mut BytesMut) -> Result<bool, &'static str> {
        const MALFORMED: &str = "its chunks are malformed";
        let start = buffer.get(..MAX_SIZE_LINE).unwrap_or(buffer);
        let Some(len) = memchr::memchr(b'\n', start) else {
            return if start.len() < MAX_SIZE_LINE { Ok(false) } else { Err(MALFORMED) };
        };
        let line = start.get(..len).unwrap_or_default();
        let lenient = (self.leniency == Leniency::BareLineFeeds).then_some(line);
        let line =
            line.strip_suffix(b"\r").or(lenient).filter(|line| !line.contains(&b'\r')).ok_or(MALFORMED)?;
        self.state = match self.state {
            State::ChunkEnd if line.is_empty() => State::ChunkSize,
            State::ChunkEnd => return Err(MALFORMED),
            _ => {
                let digits = line.split(|&byte| byte == b';').next().unwrap_or(line).trim_ascii_end();
                match number(digits, 16).ok_or(MALFORMED)? {
                    0 => State::Trailers(Scan::default()),
                    size => State::Chunk(size),
                }
            }
        };
        buffer.advance(len + 1);
        Ok(true)
    }
}
