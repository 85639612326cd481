//! What a head says about its own hop: how the body is framed, and whether the connection goes on.
//!
//! A head is left with only one reading before the monitor looks at it, so that the monitor and the service
//! see the same message. `Connection: close` and `keep-alive` travel on, since the two connections are tied.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version, request, response};

use super::Failure;

/// Protocols that carry HTTP requests. A tunnel for one would hide those from the monitor.
const HTTP_CARRIERS: [&str; 5] = ["h2", "h2c", "http", "tls", "spdy"];

/// How the end of an HTTP/1 body is known.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Length(u64),
    Chunked,
    UntilClose,
}

#[derive(Clone, Copy)]
pub struct Hop {
    pub framing: Framing,
    /// Whether another message may follow on the connection.
    pub persists: bool,
    /// Whether it offers another protocol, or switches to one.
    pub upgrades: bool,
    pub expects_continue: bool,
}

fn items(line: &HeaderValue) -> impl Iterator<Item = &[u8]> {
    line.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

fn list<'h>(headers: &'h HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'h [u8]> + use<'h> {
    headers.get_all(name).into_iter().flat_map(items)
}

/// What one pass over a head finds. Most heads need no second one.
#[derive(Default)]
pub struct Survey {
    hosts: usize,
    /// How many lengths are given, and their value if they are numbers and agree.
    lengths: usize,
    pub length: Option<u64>,
    pub has_coding: bool,
    pub says_close: bool,
    says_keep_alive: bool,
    /// Whether `Connection` says anything else.
    names_others: bool,
    has_hop_headers: bool,
    has_proxy_headers: bool,
    expects_continue: bool,
}

impl Survey {
    pub fn of(headers: &HeaderMap) -> Survey {
        let mut survey = Survey::default();
        for (name, line) in headers {
            match name.as_str() {
                "host" => survey.hosts += 1,
                "content-length" => survey.add_lengths(line),
                "transfer-encoding" => survey.has_coding = true,
                "connection" => survey.add_options(line),
                "upgrade" => survey.has_hop_headers = true,
                "te" => survey.has_hop_headers |= line != "trailers",
                "proxy-authorization" | "proxy-connection" => survey.has_proxy_headers = true,
                "expect" => survey.expects_continue = line.as_bytes().eq_ignore_ascii_case(b"100-continue"),
                _ => {}
            }
        }
        survey
    }

    fn add_lengths(&mut self, line: &HeaderValue) {
        for digits in line.as_bytes().split(|&byte| byte == b',') {
            let length = number(digits.trim_ascii(), 10);
            self.length = length.filter(|_| self.lengths == 0 || length == self.length);
            self.lengths += 1;
        }
    }

    fn add_options(&mut self, line: &HeaderValue) {
        for option in items(line) {
            if option.eq_ignore_ascii_case(b"keep-alive") {
                self.says_keep_alive = true;
            } else if option.eq_ignore_ascii_case(b"close") {
                self.says_close = true;
            } else {
                self.names_others = true;
            }
        }
    }

    pub fn persists(&self, version: Version) -> bool {
        !self.says_close && (self.says_keep_alive || version != Version::HTTP_10)
    }
}

/// Digits and nothing else. `str::parse` would take a sign too.
pub fn number(digits: &[u8], radix: u32) -> Option<u64> {
    let add = |sum: u64, &digit: &u8| {
        sum.checked_mul(radix.into())?.checked_add(char::from(digit).to_digit(radix)?.into())
    };
    digits.iter().try_fold(0, add).filter(|_| !digits.is_empty())
}

/// `is_addressed` when the client means the sidecar by its `Proxy-` headers.
pub fn prepare_request(head: &mut request::Parts, is_addressed: bool) -> Result<Hop, Failure> {
    if head.uri.authority().is_some() && head.uri.scheme().is_none() && head.method != Method::CONNECT {
        return Err(Failure::bad_request("the request's target is neither a path nor a URL"));
    }
    let headers = &mut head.headers;
    let survey = &Survey::of(headers);
    if survey.hosts > 1 {
        return Err(Failure::bad_request("the request has two Host headers"));
    }
    let framing = match survey.length {
        _ if survey.has_coding => check_request_coding(headers, head.version)?,
        None if survey.lengths > 0 => {
            return Err(Failure::bad_request("the request's Content-Length is not one number"));
        }
        length => Framing::Length(length.unwrap_or(0)),
    };
    // A proxy before this one may have gone by the length, and so taken the rest for another request.
    let persists = survey.persists(head.version) && !(survey.has_coding && survey.lengths > 0);
    let can_upgrade = survey.names_others && head.version == Version::HTTP_11;
    let upgrade = can_upgrade.then(|| upgrade_of(headers)).flatten();
    let upgrades = upgrade.is_some();
    if survey.has_hop_headers || survey.names_others {
        let wants_trailers = list(headers, &TE).any(|item| item.eq_ignore_ascii_case(b"trailers"));
        strip(headers, survey, head.version, upgrade);
        if wants_trailers {
            headers.insert(TE, HeaderValue::from_static("trailers"));
        }
    }
    if survey.has_proxy_headers && is_addressed {
        headers.retain(|name, _| !matches!(name.as_str(), "proxy-authorization" | "proxy-connection"));
    }
    state_framing_once(headers, survey, framing);
    Ok(Hop { framing, persists, upgrades, expects_continue: survey.expects_continue })
}

fn check_request_coding(headers: &HeaderMap, version: Version) -> Result<Framing, Failure> {
    match list(headers, &TRANSFER_ENCODING).enumerate().last() {
        _ if version == Version::HTTP_10 => Err(Failure::bad_request("HTTP/1.0 has no Transfer-Encoding")),
        Some((0, last)) if last.eq_ignore_ascii_case(b"chunked") => Ok(Framing::Chunked),
        Some((_, last)) if last.eq_ignore_ascii_case(b"chunked") => Err(Failure::Refused(
            StatusCode::NOT_IMPLEMENTED,
            "the only transfer coding supported is chunked",
        )),
        _ => Err(Failure::bad_request("the request's Transfer-Encoding does not end in chunked")),
    }
}

/// Whether no body follows a response's head, whatever that says.
pub fn has_no_body(method: &Method, status: StatusCode) -> bool {
    method == Method::HEAD || status.is_informational() || matches!(status.as_u16(), 204 | 304)
}

/// A reply is taken as curl takes it, as long as it has only one reading.
pub fn prepare_response(
    head: &mut response::Parts,
    method: &Method,
    upgrade_offered: bool,
) -> Result<Hop, Failure> {
    let (status, headers) = (head.status, &mut head.headers);
    let upgrades = status == StatusCode::SWITCHING_PROTOCOLS;
    let names_protocols = upgrades || status == StatusCode::UPGRADE_REQUIRED;
    let upgrade = names_protocols.then(|| tunnelled_protocols(headers)).flatten();
    if upgrades && !(upgrade_offered && upgrade.is_some()) {
        return Err(Failure::Malformed("the service switched to a protocol that was not offered"));
    }
    let survey = Survey::of(headers);
    let framing = if has_no_body(method, status) {
        Framing::Length(0)
    } else {
        let framing = response_framing(headers, &survey)?;
        state_framing_once(headers, &survey, framing);
        framing
    };
    if survey.has_hop_headers || survey.names_others {
        strip(headers, &survey, head.version, upgrade);
    }
    let persists = survey.persists(head.version) && framing != Framing::UntilClose;
    Ok(Hop { framing, persists, upgrades, expects_continue: false })
}

fn response_framing(headers: &HeaderMap, survey: &Survey) -> Result<Framing, Failure> {
    if survey.has_coding {
        // A service that relays a reply often copies the header and adds its own, but chunks only once.
        let codings =
            || list(headers, &TRANSFER_ENCODING).filter(|coding| !coding.eq_ignore_ascii_case(b"identity"));
        if codings().any(|coding| !coding.eq_ignore_ascii_case(b"chunked")) {
            return Err(Failure::Malformed("the service used a transfer coding other than chunked"));
        }
        if codings().next().is_some() {
            return Ok(Framing::Chunked);
        }
    }
    match survey.length {
        Some(length) => Ok(Framing::Length(length)),
        None if survey.lengths == 0 => Ok(Framing::UntilClose),
        None => Err(Failure::Malformed("its Content-Length is not one number")),
    }
}

fn state_framing_once(headers: &mut HeaderMap, survey: &Survey, framing: Framing) {
    if framing == Framing::Chunked {
        if survey.lengths > 0 {
            headers.remove(CONTENT_LENGTH);
        }
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
        return;
    }
    if survey.has_coding {
        headers.remove(TRANSFER_ENCODING);
    }
    if let (Framing::Length(length), 2..) = (framing, survey.lengths) {
        headers.insert(CONTENT_LENGTH, length.into());
    }
}

/// Drops what must not come after a body. Some servers merge trailers into the head, where these would
/// change the message's framing, its user or its state behind the monitor's back.
pub fn prepare_request_trailers(trailers: &mut HeaderMap) {
    trailers.retain(|name, _| {
        let name = name.as_str();
        !matches!(
            name,
            "authorization"
                | "connection"
                | "content-encoding"
                | "content-length"
                | "content-type"
                | "cookie"
                | "host"
                | "transfer-encoding"
        ) && !name.starts_with("x-safenom-")
    });
}

/// The monitor never sees an informational response, so state in one would reach the client.
pub fn prepare_interim(headers: &mut HeaderMap) {
    headers.retain(|name, _| !name.as_str().starts_with("x-safenom-"));
}

fn upgrade_of(headers: &HeaderMap) -> Option<HeaderValue> {
    list(headers, &CONNECTION)
        .any(|option| option.eq_ignore_ascii_case(b"upgrade"))
        .then(|| tunnelled_protocols(headers))?
}

fn tunnelled_protocols(headers: &HeaderMap) -> Option<HeaderValue> {
    let hides_requests = |protocol: &[u8]| {
        let name = protocol.split(|&byte| byte == b'/' || byte == b'-').next().unwrap_or(protocol);
        HTTP_CARRIERS.iter().any(|carrier| name.eq_ignore_ascii_case(carrier.as_bytes()))
    };
    let allowed: Vec<&[u8]> = list(headers, &UPGRADE).filter(|protocol| !hides_requests(protocol)).collect();
    HeaderValue::from_bytes(&allowed.join(&b", "[..])).ok().filter(|value| !value.is_empty())
}

#[cold]
fn strip_named(headers: &mut HeaderMap) {
    // Naming these in `Connection` must not change a message's framing or shake off its state.
    let is_protected = |name: &HeaderName| {
        [HOST, CONTENT_LENGTH, TRANSFER_ENCODING].contains(name) || name.as_str().starts_with("x-safenom-")
    };
    let is_named = |name: &HeaderName| {
        list(headers, &CONNECTION).any(|option| option.eq_ignore_ascii_case(name.as_ref()))
    };
    let named = Vec::from_iter(headers.keys().filter(|name| is_named(name) && !is_protected(name)).cloned());
    for name in named {
        headers.remove(name);
    }
}

#[cold]
fn strip(headers: &mut HeaderMap, survey: &Survey, version: Version, upgrade: Option<HeaderValue>) {
    if survey.names_others {
        strip_named(headers);
        headers.remove(CONNECTION);
        if survey.says_close {
            headers.append(CONNECTION, HeaderValue::from_static("close"));
        } else if survey.says_keep_alive && version == Version::HTTP_10 {
            headers.append(CONNECTION, HeaderValue::from_static("keep-alive"));
        }
    }
    headers.retain(|name, _| !matches!(name.as_str(), "upgrade" | "te"));
    if let Some(protocols) = upgrade {
        headers.append(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, protocols);
    }
}
