//! Tells protocols apart by a connection's first bytes.

use std::io;
use std::time::Duration;

use tokio::io::AsyncReadExt;

use super::stream::Stream;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n";
/// How long a client gets to go on after bytes that could only start a request with an unheard-of method.
const UNKNOWN_METHOD_WAIT: Duration = Duration::from_millis(500);
const METHODS: &str = "GET HEAD POST PUT PATCH DELETE OPTIONS TRACE CONNECT QUERY COPY LINK LOCK MKCOL MOVE \
    PROPFIND PROPPATCH PURGE REPORT SEARCH UNLINK UNLOCK";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
    Tls,
    Other,
}

#[derive(Debug, PartialEq, Eq)]
enum Guess {
    Sure(Protocol),
    /// More bytes will tell, however long they take.
    Wait,
    /// Another protocol, unless more bytes come soon.
    ProbablyOther,
}

/// Reads until the protocol is known, and puts the bytes back. With `only_http`, whatever is neither TLS
/// nor HTTP/2 is left for the HTTP/1 parser to refuse.
pub async fn sniff(stream: &mut Stream, only_http: bool) -> io::Result<Protocol> {
    let mut head = Vec::with_capacity(512);
    let protocol = loop {
        let read = match guess(&head) {
            Guess::Sure(Protocol::Other) | Guess::ProbablyOther if only_http => break Protocol::Http1,
            Guess::Sure(protocol) => break protocol,
            Guess::Wait => stream.read_buf(&mut head).await?,
            Guess::ProbablyOther => tokio::time::timeout(UNKNOWN_METHOD_WAIT, stream.read_buf(&mut head))
                .await
                .unwrap_or(Ok(0))?,
        };
        if read == 0 {
            break if only_http { Protocol::Http1 } else { Protocol::Other };
        }
    };
    stream.unread(&head);
    Ok(protocol)
}

/// Errs towards HTTP/1: what a lenient server would take for a request must not pass as bytes.
fn guess(head: &[u8]) -> Guess {
    match head {
        [0x16, 0x03, ..] => return Guess::Sure(Protocol::Tls),
        _ if head.starts_with(HTTP2_PREFACE) => return Guess::Sure(Protocol::Http2),
        _ if head == [0x16] || HTTP2_PREFACE.starts_with(head) => return Guess::Wait,
        _ => {}
    }
    let is_space = |byte: &u8| byte.is_ascii_whitespace() || matches!(byte, 0x0B | 0x1C..=0x1F | 0x85 | 0xA0);
    let text = head.get(head.iter().take_while(|byte| is_space(byte)).count()..).unwrap_or_default();
    let line = text.split(|&byte| byte == b'\n').next().unwrap_or(text);
    let mut words = line.split(is_space).filter(|word| !word.is_empty());
    let method = words.next().unwrap_or_default();
    let mut known = METHODS.split(' ').map(str::as_bytes);
    let is_known = known.clone().any(|known| known.eq_ignore_ascii_case(method));
    let starts_known =
        known.any(|known| known.get(..line.len()).is_some_and(|start| start.eq_ignore_ascii_case(line)));
    let has_path = words.next().is_some_and(|target| target.starts_with(b"/"));
    let has_version =
        words.any(|word| word.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"HTTP/")));

    if !method.iter().all(u8::is_ascii_graphic) {
        Guess::Sure(Protocol::Other)
    } else if has_version || (is_known && has_path) || ((is_known || method.is_empty()) && head.len() > 2048)
    {
        Guess::Sure(Protocol::Http1)
    } else if line.len() < text.len() {
        Guess::Sure(Protocol::Other)
    } else if is_known || starts_known {
        Guess::Wait
    } else if head.len() > 2048 {
        Guess::Sure(if has_path { Protocol::Http1 } else { Protocol::Other })
    } else {
        Guess::ProbablyOther
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_start_of_a_request_passes_as_bytes() {
        for request in [
            "GET /x HTTP/1.1\r\n",
            "\r\n\r\npost  http://db/x  http/1.0\n",
            "GET /x\r\n",
            "OPTIONS * HTTP/1.1\r\n",
        ] {
            for len in 0..request.len() {
                assert!(
                    matches!(guess(&request.as_bytes()[..len]), Guess::Wait | Guess::Sure(Protocol::Http1)),
                    "{request:?} {len}"
                );
            }
            assert_eq!(guess(request.as_bytes()), Guess::Sure(Protocol::Http1), "{request:?}");
        }
    }

    #[test]
    fn other_protocols_are_known_without_waiting() {
        for start in
            [&b"*1\r\n$4\r\nPING\r\n"[..], b"get key\r\n", b"\0\0\0\x08\x04\xd2\x16\x2f", b"SSH-2.0-x\r\n"]
        {
            assert_eq!(guess(start), Guess::Sure(Protocol::Other), "{start:?}");
        }
    }
}
