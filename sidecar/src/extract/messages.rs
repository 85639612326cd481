//! Cuts a body into the messages of its stream: gRPC frames, server-sent events or lines of JSON.
//!
//! It holds only the message that is not whole yet. Every byte that goes in comes out again, in order.

use bytes::{Bytes, BytesMut};
use http::HeaderMap;

use super::capture::GRPC_PREFIX;
use super::media_type;
use crate::net::answer::is_grpc;

const BYTE_ORDER_MARK: &[u8] = "\u{FEFF}".as_bytes();

/// Events that servers send to keep a connection open, often with a time or a word that is no JSON.
const HEARTBEATS: [&[u8]; 4] = [b"ping", b"heartbeat", b"keepalive", b"keep-alive"];

pub struct Splitter {
    framing: Framing,
    pending: BytesMut,
    /// How much of `pending` is known to hold no end of a message.
    scanned: usize,
    /// The most bytes of one message.
    limit: usize,
}

enum Framing {
    Grpc,
    /// With where the current line begins, and whether the byte before `pending` was a carriage return.
    Events {
        line: usize,
        after_return: bool,
    },
    /// A line end counts only outside brackets, so that one indented JSON document is one message too.
    Lines {
        depth: usize,
        in_string: bool,
        is_escaped: bool,
    },
    /// The body is compressed as a whole, so it is one piece.
    Packed,
    /// A message was too large, so nothing is known of what follows.
    Lost,
}

/// One piece of a stream.
pub struct Piece {
    /// As it came.
    pub wire: Bytes,
    pub payload: Payload,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Payload {
    /// A heartbeat, a blank line, or an event with no data.
    Nothing,
    /// A gRPC message with its prefix.
    Frame(Bytes),
    Json(Bytes),
    /// A whole body with a `Content-Encoding`, which has any number of messages.
    Packed(Bytes),
    Unreadable,
}

impl Splitter {
    /// For a body as it is sent.
    pub fn of_wire(headers: &HeaderMap, limit: usize) -> Splitter {
        let mut codings = headers.get_all(http::header::CONTENT_ENCODING).into_iter();
        let is_packed = codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"));
        let splitter = Splitter::new(headers, limit);
        if is_packed { Splitter { framing: Framing::Packed, ..splitter } } else { splitter }
    }

    /// For a body that is not compressed, or no longer is.
    pub fn new(headers: &HeaderMap, limit: usize) -> Splitter {
        let framing = match media_type(headers) {
            _ if is_grpc(headers) => Framing::Grpc,
            Ok(Some(media)) if media.subtype() == mime::EVENT_STREAM => {
                Framing::Events { line: 0, after_return: false }
            }
            Ok(_) => Framing::Lines { depth: 0, in_string: false, is_escaped: false },
            Err(_) => Framing::Lost,
        };
        Splitter { framing, pending: BytesMut::new(), scanned: 0, limit }
    }

    pub fn push(&mut self, data: &[u8]) {
        self.pending.extend_from_slice(data);
    }

    /// Holds nothing back from here on. All that follows is unreadable.
    pub fn give_up(&mut self) {
        self.framing = Framing::Lost;
    }

    /// The bytes that wait for the end of their message.
    pub fn held(&self) -> usize {
        self.pending.len()
    }

    /// The next whole piece. Once the body `has_ended`, what is left is one too.
    pub fn next(&mut self, has_ended: bool) -> Option<Piece> {
        let (end, held) = (self.find_end(), self.pending.len());
        if end.unwrap_or(held) > self.limit + GRPC_PREFIX {
            self.framing = Framing::Lost;
        }
        let is_lost = matches!(self.framing, Framing::Lost);
        let len = if is_lost { held } else { end.unwrap_or(if has_ended { held } else { 0 }) };
        let wire = Some(self.pending.split_to(len).freeze()).filter(|wire| !wire.is_empty())?;
        self.scanned = 0;
        let payload = match self.framing {
            Framing::Grpc if end.is_some() => Payload::Frame(wire.clone()),
            Framing::Grpc | Framing::Lost => Payload::Unreadable,
            Framing::Packed => Payload::Packed(wire.clone()),
            Framing::Events { .. } => event_data(&wire),
            // RFC 7464 puts a record separator before each text.
            Framing::Lines { .. } => json(wire.slice_ref(wire.strip_prefix(b"\x1E").unwrap_or(&wire))),
        };
        Some(Piece { wire, payload })
    }

    fn find_end(&mut self) -> Option<usize> {
        let (pending, from) = (&self.pending[..], std::mem::replace(&mut self.scanned, self.pending.len()));
        let mut unseen = pending.iter().copied().enumerate().skip(from);
        match &mut self.framing {
            Framing::Lost | Framing::Packed => None,
            Framing::Grpc => {
                let &[_, a, b, c, d] = pending.first_chunk()?;
                let end = GRPC_PREFIX + u32::from_be_bytes([a, b, c, d]) as usize;
                (end <= pending.len() || end > self.limit + GRPC_PREFIX).then_some(end)
            }
            Framing::Lines { depth, in_string, is_escaped } => unseen.find_map(|(at, byte)| {
                match byte {
                    _ if std::mem::take(is_escaped) => {}
                    b'"' => *in_string = !*in_string,
                    b'\\' => *is_escaped = *in_string,
                    b'{' | b'[' if !*in_string => *depth += 1,
                    b'}' | b']' if !*in_string => *depth = depth.saturating_sub(1),
                    b'\n' if *depth == 0 || *in_string => {
                        (*depth, *in_string) = (0, false);
                        return Some(at + 1);
                    }
                    _ => {}
                }
                None
            }),
            Framing::Events { line, after_return } => unseen.find_map(|(at, byte)| {
                let completes_line_end = std::mem::replace(after_return, byte == b'\r') && byte == b'\n';
                if byte != b'\r' && byte != b'\n' {
                    return None;
                }
                let start = std::mem::replace(line, at + 1);
                let is_lone_comment = start == 0 && pending.first() == Some(&b':');
                let ends_piece = if completes_line_end { at == 0 } else { start == at || is_lone_comment };
                ends_piece.then(|| {
                    // Some readers wait for the line feed after a carriage return, so it must not lag behind.
                    let has_line_feed = *after_return && pending.get(at + 1) == Some(&b'\n');
                    (*line, *after_return) = (0, *after_return && !has_line_feed);
                    at + 1 + usize::from(has_line_feed)
                })
            }),
        }
    }
}

fn json(text: Bytes) -> Payload {
    match text.trim_ascii() {
        // This is how the streams of language models end.
        b"" | b"[DONE]" => Payload::Nothing,
        _ => Payload::Json(text),
    }
}

fn event_data(event: &[u8]) -> Payload {
    let (mut data, mut is_heartbeat) = (Vec::new(), false);
    for line in
        event.strip_prefix(BYTE_ORDER_MARK).unwrap_or(event).split(|&byte| byte == b'\n' || byte == b'\r')
    {
        let mut halves = line.splitn(2, |&byte| byte == b':');
        match halves.next().unwrap_or_default() {
            b"data" => data.extend(halves.flatten().chain(b"\n")),
            b"event" => is_heartbeat = halves.any(|name| HEARTBEATS.contains(&name.trim_ascii())),
            b"" | b"id" | b"retry" => {}
            // A reader of events skips such a line, but one that goes by another content type may not.
            _ => return Payload::Unreadable,
        }
    }
    let has_fields = matches!(data.trim_ascii().first(), Some(b'{' | b'['));
    if is_heartbeat && !has_fields { Payload::Nothing } else { json(data.into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The payloads of `body`, which are the same however it is cut.
    fn payloads(media: &'static str, body: &[u8]) -> Vec<String> {
        let headers =
            HeaderMap::from_iter([(http::header::CONTENT_TYPE, http::HeaderValue::from_static(media))]);
        let cut_into = |size: usize| {
            let (mut splitter, mut pieces) = (Splitter::new(&headers, 64), Vec::new());
            for chunk in body.chunks(size) {
                splitter.push(chunk);
                pieces.extend(std::iter::from_fn(|| splitter.next(false)));
                assert!(splitter.held() <= 64 + GRPC_PREFIX);
            }
            pieces.extend(splitter.next(true));
            assert_eq!(Vec::from_iter(pieces.iter().flat_map(|piece| piece.wire.to_vec())), body);
            let mut texts = Vec::from_iter(pieces.into_iter().filter_map(|piece| match piece.payload {
                Payload::Nothing => None,
                Payload::Unreadable | Payload::Packed(_) => Some("?".to_owned()),
                Payload::Frame(frame) => Some(String::from_utf8_lossy(&frame[GRPC_PREFIX..]).into_owned()),
                Payload::Json(text) => Some(String::from_utf8_lossy(&text).split_whitespace().collect()),
            }));
            texts.dedup();
            texts
        };
        (1..body.len())
            .for_each(|size| assert_eq!(cut_into(size), cut_into(body.len()), "in chunks of {size}"));
        cut_into(body.len())
    }

    #[test]
    fn events_end_at_a_blank_line_of_any_kind() {
        let events = "\u{FEFF}data: 1\n\n: ping\nevent: a\r\ndata: [2,\r\nid: 7\r\ndata:3]\r\n\r\ndata\r\rdata: 4\r\revent: ping\ndata: 12:00\n\ndata: [DONE]\n\ndata: 5";
        assert_eq!(payloads("text/event-stream; charset=utf-8", events.as_bytes()), ["1", "[2,3]", "4", "5"]);
        assert_eq!(payloads("text/event-stream", b"{\"a\": 1}\n\n"), ["?"]);
    }

    #[test]
    fn lines_end_outside_brackets() {
        let lines = b"{\"a\":\"}\\\"{\"}\r\n\n[\n 1,\n 2\n]\n\x1E3\n4";
        assert_eq!(payloads("application/x-ndjson", lines), [r#"{"a":"}\"{"}"#, "[1,2]", "3", "4"]);
        assert_eq!(
            payloads("application/json", format!("1\n\"{}\"\n2\n", "x".repeat(99)).as_bytes()),
            ["1", "?"]
        );
    }

    #[test]
    fn frames_go_by_their_length() {
        assert_eq!(
            payloads("application/grpc", b"\0\0\0\0\x02ab\0\0\0\0\0\0\0\0\0\x01c\0\0\0\0\x09cut"),
            ["ab", "", "c", "?"]
        );
        assert_eq!(payloads("application/grpc", b"\0\0\0\0\x01a\0\x01\0\0\0large"), ["a", "?"]);
    }
}
