//! Tells protocols apart by a connection's first bytes.
//!
//! A wrong guess either loses a message or lets a request pass unchecked. At ingress the client may be
//! hostile, so whatever a lenient server might serve counts as HTTP. At egress the client is the service,
//! and only what it can have meant as HTTP does.

use std::time::Duration;

use tokio::time::timeout;

use super::stream::Stream;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
const PROXY_V1: [&[u8]; 3] = [b"PROXY TCP4 ", b"PROXY TCP6 ", b"PROXY UNKNOWN"];
const PROXY_V1_MAX_LEN: usize = 107;
const PROXY_V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// The signature, two bytes of flags, and two of length.
const PROXY_V2_HEAD: usize = 16;
/// How long a client gets to go on after bytes that could only start a request with an unheard-of method.
const UNKNOWN_METHOD_WAIT: Duration = Duration::from_millis(500);
/// How much of a first line is waited for. Egress has to see the version at its end.
const MAX_LINE_AT_INGRESS: usize = 2048;
const MAX_LINE_AT_EGRESS: usize = 66 << 10;
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY COPY LINK LOCK MKCOL MOVE \
    PROPFIND PROPPATCH PURGE REPORT SEARCH UNLINK UNLOCK";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
    Tls,
    /// A PROXY protocol header of this many bytes, behind which the real protocol begins.
    Preamble(usize),
    Other,
}

/// What may be spoken on a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    /// Whatever is nothing else is left for the HTTP/1 parser to refuse.
    OnlyHttp,
    AnythingAtIngress,
    AnythingAtEgress,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Guess {
    Sure(Protocol),
    /// More bytes will tell, however long they take.
    Wait,
    /// Another protocol, unless more bytes come soon.
    ProbablyOther,
}

/// Reads until the protocol is known. The bytes stay in the stream's buffer.
pub async fn sniff(stream: &mut Stream, expected: Expected) -> Protocol {
    loop {
        let has_more = match guess(&stream.buffer, expected) {
            Guess::Sure(protocol) => return protocol,
            Guess::Wait => stream.fill().await.is_ok(),
            Guess::ProbablyOther => timeout(UNKNOWN_METHOD_WAIT, stream.fill()).await == Ok(Ok(())),
        };
        if !has_more {
            return if expected == Expected::OnlyHttp { Protocol::Http1 } else { Protocol::Other };
        }
    }
}

/// Whether these are the first bytes of an HTTP/2 server.
pub fn starts_with_settings(start: &[u8]) -> bool {
    matches!(start, [0, _, _, 4, 0, 0, 0, 0, 0, ..])
}

pub(super) fn guess(start: &[u8], expected: Expected) -> Guess {
    match start {
        [0x16, 0x03, ..] => return Guess::Sure(Protocol::Tls),
        _ if start.starts_with(HTTP2_PREFACE) => return Guess::Sure(Protocol::Http2),
        _ if start == [0x16] || HTTP2_PREFACE.starts_with(start) => return Guess::Wait,
        _ => {}
    }
    if let Some(guess) = guess_preamble(start) {
        return guess;
    }
    match expected {
        Expected::OnlyHttp => Guess::Sure(Protocol::Http1),
        Expected::AnythingAtIngress => FirstLine::of(start).guess_at_ingress(),
        Expected::AnythingAtEgress => FirstLine::of(start).guess_at_egress(),
    }
}

fn guess_preamble(start: &[u8]) -> Option<Guess> {
    let whole =
        |len: usize| if start.len() < len { Guess::Wait } else { Guess::Sure(Protocol::Preamble(len)) };
    if start.starts_with(PROXY_V2) {
        let rest =
            start.first_chunk::<PROXY_V2_HEAD>().map(|&[.., high, low]| u16::from_be_bytes([high, low]));
        return Some(whole(PROXY_V2_HEAD + usize::from(rest.unwrap_or(0))));
    }
    if !PROXY_V1.iter().any(|opening| start.starts_with(opening)) {
        let may_become_one = PROXY_V1.iter().chain([&PROXY_V2]).any(|opening| opening.starts_with(start));
        return may_become_one.then_some(Guess::Wait);
    }
    let line = start.split_inclusive(|&byte| byte == b'\n').next()?;
    // To a lenient server that would be a request line, and the headers behind it would pass as bytes.
    if line.len() > PROXY_V1_MAX_LEN || line.split(is_space).any(is_version) {
        return Some(Guess::Sure(Protocol::Http1));
    }
    Some(if line.ends_with(b"\n") { whole(line.len()) } else { Guess::Wait })
}

/// What some server or other splits a request line at.
fn is_space(byte: &u8) -> bool {
    byte.is_ascii_whitespace() || matches!(byte, 0x0B | 0x1C..=0x1F | 0x85 | 0xA0)
}

fn is_version(word: &[u8]) -> bool {
    word.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"HTTP/"))
}

struct FirstLine<'b> {
    /// Of all that has come.
    len: usize,
    text: &'b [u8],
    is_complete: bool,
    method: &'b [u8],
    target: &'b [u8],
    /// The words after the target.
    rest: Vec<&'b [u8]>,
}

impl FirstLine<'_> {
    fn of(start: &[u8]) -> FirstLine<'_> {
        let trimmed = start.get(start.iter().take_while(|byte| is_space(byte)).count()..).unwrap_or_default();
        let text = trimmed.split(|&byte| byte == b'\n').next().unwrap_or(trimmed);
        let mut words = text.split(is_space).filter(|word| !word.is_empty());
        let (method, target) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        let is_complete = text.len() < trimmed.len();
        FirstLine { len: start.len(), text, is_complete, method, target, rest: words.collect() }
    }

    fn has_known_method(&self) -> bool {
        METHODS.split(' ').any(|known| known.as_bytes().eq_ignore_ascii_case(self.method))
    }

    fn may_get_known_method(&self) -> bool {
        let starts = METHODS.split(' ').filter_map(|known| known.as_bytes().get(..self.text.len()));
        self.has_known_method() || { starts }.any(|start| start.eq_ignore_ascii_case(self.text))
    }

    fn has_token_method(&self) -> bool {
        self.method.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
    }

    fn guess_at_ingress(&self) -> Guess {
        let (is_known, has_path) = (self.has_known_method(), self.target.starts_with(b"/"));
        // Servers look for the version in the third word, or in the last.
        let has_version = match self.rest.split_first() {
            Some((third, later)) => {
                is_version(third) || (self.has_token_method() && later.iter().copied().any(is_version))
            }
            None => false,
        };
        let is_long = self.len > MAX_LINE_AT_INGRESS;
        if !self.method.iter().all(u8::is_ascii_graphic) {
            Guess::Sure(Protocol::Other)
        } else if has_version || (is_known && has_path) || ((is_known || self.method.is_empty()) && is_long) {
            Guess::Sure(Protocol::Http1)
        } else if self.is_complete {
            Guess::Sure(Protocol::Other)
        } else if self.may_get_known_method() {
            Guess::Wait
        } else if is_long {
            Guess::Sure(if has_path { Protocol::Http1 } else { Protocol::Other })
        } else {
            Guess::ProbablyOther
        }
    }

    fn guess_at_egress(&self) -> Guess {
        let has_path = self.target.starts_with(b"/");
        // Go's RPC borrows this line, and then speaks a protocol of its own.
        if !self.has_token_method() || (self.method == b"CONNECT" && has_path) {
            return Guess::Sure(Protocol::Other);
        }
        let names_resource =
            has_path || self.target == b"*" || self.target.windows(3).any(|sign| sign == b"://");
        let is_http = match (self.is_complete, self.rest.as_slice()) {
            (true, [version]) => is_version(version) && (names_resource || self.has_known_method()),
            // A service that forgets to encode a space has still meant a request.
            (true, [.., version]) => is_version(version) && names_resource && self.has_known_method(),
            (true, []) => false,
            (false, rest) if self.len > MAX_LINE_AT_EGRESS => names_resource && rest.is_empty(),
            (false, _) if self.may_get_known_method() => return Guess::Wait,
            (false, _) => return Guess::ProbablyOther,
        };
        Guess::Sure(if is_http { Protocol::Http1 } else { Protocol::Other })
    }
}

#[cfg(test)]
mod tests {
    use super::Expected::*;
    use super::*;

    fn assert_guessed(text: &[u8], expected: Expected, protocol: Protocol) {
        for start in (0..text.len()).map(|len| &text[..len]) {
            let guess = guess(start, expected);
            assert!([Guess::Wait, Guess::Sure(protocol)].contains(&guess), "{}", start.escape_ascii());
        }
        assert_eq!(guess(text, expected), Guess::Sure(protocol), "{}", text.escape_ascii());
    }

    #[test]
    fn no_start_of_a_request_passes_as_bytes() {
        for request in [
            "GET /x HTTP/1.1\r\n",
            "\r\n\r\npost  http://db/x  http/1.0\n",
            "OPTIONS * HTTP/1.1\r\n",
            "GET /a b HTTP/1.1\r\n",
            "CONNECT db:443 HTTP/1.1\r\n",
            "PROXY UNKNOWN HTTP/1.1\r\n",
        ] {
            assert_guessed(request.as_bytes(), AnythingAtIngress, Protocol::Http1);
            assert_guessed(request.as_bytes(), AnythingAtEgress, Protocol::Http1);
        }
    }

    #[test]
    fn what_only_a_lenient_server_would_serve_is_http_only_at_ingress() {
        for line in
            ["get /page\r\n", "CONNECT /_goRPC_ HTTP/1.0\n", "<x> /x HTTP/1.1\n", "INFO GET /x HTTP/1.1\n"]
        {
            assert_eq!(guess(line.as_bytes(), AnythingAtIngress), Guess::Sure(Protocol::Http1), "{line:?}");
            assert_eq!(guess(line.as_bytes(), AnythingAtEgress), Guess::Sure(Protocol::Other), "{line:?}");
        }
        let many_keys = format!("get{}\r\n", " /key".repeat(1000));
        assert_guessed(many_keys.as_bytes(), AnythingAtEgress, Protocol::Other);
    }

    #[test]
    fn other_protocols_are_known_without_waiting() {
        for start in [
            &b"*1\r\n$4\r\nPING\r\n"[..],
            b"get key\r\n",
            b"\0\0\0\x08\x04\xd2\x16\x2f",
            b"SSH-2.0-x\r\n",
            b"<14>1 - h a - - - \"GET /x HTTP/1.1\" 200\n",
            b"OPTIONS rtsp://camera RTSP/1.0\r\n",
        ] {
            for expected in [AnythingAtIngress, AnythingAtEgress] {
                assert_eq!(guess(start, expected), Guess::Sure(Protocol::Other), "{}", start.escape_ascii());
            }
        }
    }

    #[test]
    fn a_proxy_header_is_waited_for_to_its_end() {
        let v2 = [PROXY_V2, b"\x21\x11\0\x0c", &[10; 12]].concat();
        for header in [&b"PROXY TCP4 10.0.0.1 10.0.0.2 1 2\r\n"[..], b"PROXY UNKNOWN\r\n", &v2] {
            for expected in [OnlyHttp, AnythingAtIngress, AnythingAtEgress] {
                assert_guessed(header, expected, Protocol::Preamble(header.len()));
            }
        }
    }
}
