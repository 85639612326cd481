//! Reads and writes heads. `httparse` parses the header lines.
//!
//! A head goes on as it was spelled: its first line, and the case of its names. The `http` types keep
//! neither, and refuse targets that clients do send, so the original bytes travel beside them.

use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version, request, response};
use percent_encoding::{AsciiSet, percent_encode};
use smallvec::{SmallVec, smallvec};

use crate::net::{Failure, MAX_HEAD_BYTES};

const MAX_HEADERS: usize = 512;
/// The most that `http::Uri` takes.
const MAX_TARGET: usize = 65_534;
/// For the headers that the monitor adds. Making room once saves growing the map.
const SPARE_HEADERS: usize = 5;
/// What clients leave unescaped in a target, and `http::Uri` refuses. Bytes past ASCII are escaped too.
pub const UNUSUAL_IN_TARGET: &AsciiSet = &AsciiSet::EMPTY.add(b'"').add(b'<').add(b'>').add(b'`');

const TOO_LARGE: Failure = Failure::Refused(
    StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    "the request's head is past the limit of 128 KiB or 512 lines",
);
const TARGET_TOO_LONG: Failure =
    Failure::Refused(StatusCode::URI_TOO_LONG, "the request's target is past the limit of 65,534 bytes");

/// The original bytes of a head.
#[derive(Default)]
pub struct Spelling {
    /// A request's target, or a response's whole first line.
    pub start: Bytes,
    head: Bytes,
    /// Where in `head` each name begins, and its length.
    names: SmallVec<[(u32, u32); 12]>,
}

/// Looks for the empty line that ends a head, at each byte only once however slowly they come.
#[derive(Default)]
pub struct Scan {
    /// Where the line that has not ended yet begins, and how far it has been looked at.
    line_start: usize,
    scanned: usize,
    lines: usize,
}

pub struct TooLarge;

impl Scan {
    /// Splits a whole head off `buffer`, and tells how many lines it has.
    fn take(&mut self, buffer: &mut BytesMut) -> Result<Option<(Bytes, usize)>, TooLarge> {
        while let Some(found) = memchr::memchr(b'\n', buffer.get(self.scanned..).unwrap_or_default()) {
            let end = self.scanned + found + 1;
            if end > MAX_HEAD_BYTES || self.lines > MAX_HEADERS + 1 {
                return Err(TooLarge);
            }
            if let Some(b"\n" | b"\r\n") = buffer.get(self.line_start..end) {
                return Ok(Some((buffer.split_to(end).freeze(), std::mem::take(self).lines)));
            }
            *self = Scan { line_start: end, scanned: end, lines: self.lines + 1 };
        }
        self.scanned = buffer.len();
        if buffer.len() > MAX_HEAD_BYTES { Err(TooLarge) } else { Ok(None) }
    }

    /// `Ok(None)` until all of a request's head is in `buffer`.
    pub fn request(&mut self, buffer: &mut BytesMut) -> Result<Option<(request::Parts, Spelling)>, Failure> {
        if self.scanned == 0 {
            skip_empty_lines(buffer);
        }
        let had_first_line = self.lines > 0;
        match self.take(buffer) {
            Ok(Some((head, lines))) => parse_request(head, lines).map(Some),
            Err(TooLarge) => Err(if self.lines == 0 { TARGET_TOO_LONG } else { TOO_LARGE }),
            // What is not HTTP may never send an empty line, and should not have to wait for a time-out.
            Ok(None) if self.lines > 0 && !had_first_line => request_line(first_line(buffer).0).map(|_| None),
            Ok(None) if buffer.first().is_some_and(|first| !matches!(first, b' '..=b'~')) => {
                Err(Failure::bad_request("this is not an HTTP request"))
            }
            Ok(None) => Ok(None),
        }
    }

    /// `Ok(None)` until all of a response's head is in `buffer`.
    pub fn response(
        &mut self,
        buffer: &mut BytesMut,
    ) -> Result<Option<(response::Parts, Spelling)>, Failure> {
        if self.scanned == 0 {
            skip_empty_lines(buffer);
        }
        if !buffer.iter().zip(b"HTTP/").all(|(byte, expected)| byte == expected) {
            return Err(Failure::Malformed("the service does not speak HTTP/1"));
        }
        let too_large = |_| Failure::Malformed("its head is past the limit of 128 KiB or 512 lines");
        self.take(buffer).map_err(too_large)?.map(|(head, lines)| parse_response(head, lines)).transpose()
    }

    /// `Ok(None)` until all the trailers are in `buffer`.
    pub fn trailers(&mut self, buffer: &mut BytesMut) -> Result<Option<HeaderMap>, &'static str> {
        let too_large = |_| "its trailers are past the limit of 128 KiB or 512 lines";
        match self.take(buffer).map_err(too_large)? {
            None => Ok(None),
            Some((_, 0)) => Ok(Some(HeaderMap::new())),
            Some((text, lines)) => {
                let parsed = parse_headers(&text, &text, lines).map_err(|_| "its trailers are malformed")?;
                Ok(Some(parsed.0))
            }
        }
    }
}

/// Some peers end a body with a line break too many.
pub fn skip_empty_lines(buffer: &mut BytesMut) {
    buffer.advance(buffer.iter().take_while(|byte| matches!(byte, b'\r' | b'\n')).count());
}

/// The first line without its end, and what follows it.
fn first_line(head: &[u8]) -> (&[u8], &[u8]) {
    let (line, rest) = head.split_at(memchr::memchr(b'\n', head).unwrap_or(head.len()));
    (line.strip_suffix(b"\r").unwrap_or(line), rest.get(1..).unwrap_or_default())
}

fn request_line(line: &[u8]) -> Result<(Method, &[u8], Version), Failure> {
    let mut words = line.split(|&byte| byte == b' ').filter(|word| !word.is_empty());
    let (Some(method), Some(target), Some(version), None) =
        (words.next(), words.next(), words.next(), words.next())
    else {
        return Err(Failure::bad_request(
            "the first line is not a method, a target and a version; a space in a target is written %20",
        ));
    };
    let version = match version {
        b"HTTP/1.1" => Version::HTTP_11,
        b"HTTP/1.0" => Version::HTTP_10,
        _ => return Err(Failure::bad_request("the request's version is neither HTTP/1.1 nor HTTP/1.0")),
    };
    let method = Method::from_bytes(method).map_err(|_| Failure::bad_request("the method is not a word"))?;
    // Servers disagree on whether `#` ends a target, so none may see what follows it.
    let target = target.split(|&byte| byte == b'#').next().unwrap_or(target);
    if target.len() > MAX_TARGET { Err(TARGET_TOO_LONG) } else { Ok((method, target, version)) }
}

/// The monitor decodes what it reads, so it gets the same values out of an escaped target.
fn uri_of(target: &Bytes) -> Result<Uri, Failure> {
    Uri::from_maybe_shared(target.clone()).or_else(|_| {
        let escaped = percent_encode(target, UNUSUAL_IN_TARGET).to_string();
        if escaped.len() > MAX_TARGET {
            return Err(TARGET_TOO_LONG);
        }
        let cause = "the request's target has a control byte, or is neither a path nor a URL";
        Uri::try_from(escaped).map_err(|_| Failure::bad_request(cause))
    })
}

fn parse_request(head: Bytes, lines: usize) -> Result<(request::Parts, Spelling), Failure> {
    let (line, rest) = first_line(&head);
    let (method, target, version) = request_line(line)?;
    let (target, mut parts) = (head.slice_ref(target), http::Request::new(()).into_parts().0);
    let (headers, spelling) = parse_headers(&head, rest, lines).map_err(|error| match error {
        httparse::Error::TooManyHeaders => TOO_LARGE,
        httparse::Error::HeaderName => Failure::bad_request(
            "a header line is folded, lacks its colon, or has a space or a sign in its name",
        ),
        _ => Failure::bad_request("a header's value has a control byte"),
    })?;
    (parts.method, parts.uri, parts.version, parts.headers) = (method, uri_of(&target)?, version, headers);
    Ok((parts, Spelling { start: target, ..spelling }))
}

type Room<'b> = SmallVec<[httparse::Header<'b>; 24]>;

/// `text` is the part of `head` that holds the header lines.
fn parse_headers(head: &Bytes, text: &[u8], lines: usize) -> Result<(HeaderMap, Spelling), httparse::Error> {
    let mut room: Room = smallvec![httparse::EMPTY_HEADER; lines];
    match httparse::parse_headers(text, &mut room)? {
        httparse::Status::Complete((_, parsed)) => collect(head, parsed),
        httparse::Status::Partial => Err(httparse::Error::NewLine),
    }
}

fn parse_response(head: Bytes, lines: usize) -> Result<(response::Parts, Spelling), Failure> {
    let malformed = || Failure::Malformed("its head is malformed");
    let mut room: Room = smallvec![httparse::EMPTY_HEADER; lines];
    let mut parsed = httparse::Response::new(&mut room);
    let progress = httparse::ParserConfig::default()
        .allow_multiple_spaces_in_response_status_delimiters(true)
        .allow_space_before_first_header_name(true)
        .allow_spaces_after_header_name_in_responses(true)
        .allow_obsolete_multiline_headers_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .parse_response(&mut parsed, &head);
    let code = parsed.code.filter(|_| progress.is_ok_and(|progress| progress.is_complete()));
    let mut parts = http::Response::new(()).into_parts().0;
    parts.status = code.and_then(|code| StatusCode::from_u16(code).ok()).ok_or_else(malformed)?;
    parts.version = if parsed.version == Some(0) { Version::HTTP_10 } else { Version::HTTP_11 };
    let (headers, spelling) = collect(&head, parsed.headers).map_err(|_| malformed())?;
    parts.headers = headers;
    Ok((parts, Spelling { start: head.slice_ref(first_line(&head).0), ..spelling }))
}

fn collect(head: &Bytes, parsed: &[httparse::Header]) -> Result<(HeaderMap, Spelling), httparse::Error> {
    let too_many = |_| httparse::Error::TooManyHeaders;
    let mut headers = HeaderMap::try_with_capacity(parsed.len() + SPARE_HEADERS).map_err(too_many)?;
    let mut spelling = Spelling { head: head.clone(), ..Spelling::default() };
    for header in parsed {
        let name = HeaderName::from_bytes(header.name.as_bytes()).map_err(|_| httparse::Error::HeaderName)?;
        let value = HeaderValue::from_maybe_shared(head.slice_ref(header.value))
            .or_else(|_| unfolded(header.value))
            .map_err(|_| httparse::Error::HeaderValue)?;
        headers.try_append(name, value).map_err(too_many)?;
        let offset = header.name.as_ptr().addr() - head.as_ptr().addr();
        spelling.names.push((offset as u32, header.name.len() as u32));
    }
    Ok((headers, spelling))
}

#[cold]
fn unfolded(value: &[u8]) -> Result<HeaderValue, http::header::InvalidHeaderValue> {
    let lines: Vec<&[u8]> = value.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii).collect();
    HeaderValue::from_bytes(lines.join(&b' ').trim_ascii())
}

impl Spelling {
    /// Room for this head, with some headers more.
    pub fn new_head(&self) -> Vec<u8> {
        Vec::with_capacity(self.head.len() + 400)
    }

    /// Appends `headers` and the empty line. The names that came keep their case.
    pub fn write_headers(mut self, headers: &HeaderMap, out: &mut Vec<u8>) {
        let mut unwritten = &mut self.names[..];
        for (name, value) in headers {
            let name = name.as_str().as_bytes();
            let spelled =
                unwritten.iter_mut().filter(|(_, len)| *len as usize == name.len()).find_map(|place| {
                    let spelled = self.head.get(place.0 as usize..)?.get(..name.len())?;
                    spelled.eq_ignore_ascii_case(name).then(|| {
                        // A repeat of the name has a spelling of its own.
                        place.1 = 0;
                        spelled
                    })
                });
            while let [(_, 0), ..] = unwritten {
                unwritten.split_off_first_mut();
            }
            for piece in [spelled.unwrap_or(name), b": ", value.as_bytes(), b"\r\n"] {
                out.extend_from_slice(piece);
            }
        }
        out.extend_from_slice(b"\r\n");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_taken_however_it_is_split() {
        for head in ["GET / HTTP/1.1\r\n\r\n", " GET  / HTTP/1.1\n\n", "\r\n GET / HTTP/1.0\r\na: b\r\n\r\n"]
        {
            for cut in 0..head.len() {
                let (mut scan, mut buffer) = (Scan::default(), BytesMut::from(&head[..cut]));
                assert!(matches!(scan.request(&mut buffer), Ok(None)), "{head:?} at {cut}");
                buffer.extend_from_slice(&head.as_bytes()[cut..]);
                assert!(matches!(scan.request(&mut buffer), Ok(Some(_))), "{head:?} at {cut}");
            }
        }
    }
}
