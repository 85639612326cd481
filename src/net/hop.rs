//! What belongs to one hop and must not travel on. It is removed before the monitor looks at a message,
//! so that the monitor and the service see the same one.

use http::header::{CONNECTION, CONTENT_LENGTH, HOST, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Version};

use super::Failure;

/// Protocols that carry HTTP requests. A tunnel for one would hide those from the monitor.
const HTTP_CARRIERS: [&str; 5] = ["h2", "h2c", "http", "tls", "spdy"];

fn list<'h>(headers: &'h HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'h [u8]> + use<'h> {
    let items =
        headers.get_all(name).into_iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// For the usual few headers this is cheaper than hashing the name.
pub fn has(headers: &HeaderMap, name: &HeaderName) -> bool {
    headers.keys().any(|other| other == name)
}

/// What one pass over a head finds. Most heads need no second one.
#[derive(Default)]
struct Survey {
    hosts: usize,
    lengths: usize,
    has_coding: bool,
    has_hop_headers: bool,
    /// Whether `Connection` says more than `keep-alive`.
    names_others: bool,
}

impl Survey {
    fn of(headers: &HeaderMap) -> Survey {
        let mut survey = Survey::default();
        for (name, line) in headers {
            match name.as_str() {
                "host" => survey.hosts += 1,
                "content-length" => survey.lengths += 1 + usize::from(line.as_bytes().contains(&b',')),
                "transfer-encoding" => survey.has_coding = true,
                "connection" => {
                    survey.has_hop_headers = true;
                    survey.names_others |= !line.as_bytes().eq_ignore_ascii_case(b"keep-alive");
                }
                other => survey.has_hop_headers |= is_hop_header(other),
            }
        }
        survey
    }
}

/// Checks a request's framing and strips it. Returns whether it still offers an upgrade.
pub fn prepare_request<B>(request: &mut Request<B>) -> Result<bool, Failure> {
    let version = request.version();
    if request.uri().authority().is_some()
        && request.uri().scheme().is_none()
        && request.method() != Method::CONNECT
    {
        return Err(Failure::Refused(
            StatusCode::BAD_REQUEST,
            "the request's target is neither a path nor a URL",
        ));
    }
    let headers = request.headers_mut();
    let survey = Survey::of(headers);
    if survey.hosts > 1 {
        return Err(Failure::Refused(StatusCode::BAD_REQUEST, "the request has two Host headers"));
    }
    if !survey.has_hop_headers && !survey.has_coding {
        return Ok(false);
    }
    if survey.has_coding && has_other_coding(headers) {
        return Err(Failure::Refused(
            StatusCode::NOT_IMPLEMENTED,
            "the only transfer coding supported is chunked",
        ));
    }
    let upgrade = (survey.names_others && version == Version::HTTP_11).then(|| upgrade_of(headers)).flatten();
    let wants_trailers = list(headers, &TE).any(|item| item.eq_ignore_ascii_case(b"trailers"));
    strip(headers, &survey, upgrade.clone());
    if wants_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    Ok(upgrade.is_some())
}

/// Strips a response. Fails when it switches to a protocol that was not offered to it.
pub fn prepare_response(
    status: StatusCode,
    headers: &mut HeaderMap,
    upgrade_offered: bool,
) -> Result<(), Failure> {
    let switches = status == StatusCode::SWITCHING_PROTOCOLS;
    let upgrade =
        if switches || status == StatusCode::UPGRADE_REQUIRED { tunnelled_protocols(headers) } else { None };
    if switches && !(upgrade_offered && upgrade.is_some()) {
        return Err(Failure::Lost("the service switched to a protocol that was not offered".into()));
    }
    let survey = Survey::of(headers);
    if survey.has_coding && has_other_coding(headers) {
        return Err(Failure::Lost("the service used a transfer coding other than chunked".into()));
    }
    if survey.has_hop_headers || survey.has_coding {
        strip(headers, &survey, upgrade);
    }
    // hyper has checked that they agree, and would refuse to send them as they are.
    if survey.lengths > 1 {
        let repeated = list(headers, &CONTENT_LENGTH).nth(1).map(HeaderValue::from_bytes);
        if let Some(Ok(length)) = repeated {
            headers.insert(CONTENT_LENGTH, length);
        }
    }
    Ok(())
}

fn has_other_coding(headers: &HeaderMap) -> bool {
    list(headers, &TRANSFER_ENCODING)
        .zip(0..)
        .any(|(coding, at)| at > 0 || !coding.eq_ignore_ascii_case(b"chunked"))
}

fn is_hop_header(name: &str) -> bool {
    matches!(
        name,
        "connection" | "upgrade" | "te" | "proxy-authorization" | "keep-alive" | "proxy-connection"
    )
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
    named.iter().for_each(|name| drop(headers.remove(name)));
}

fn strip(headers: &mut HeaderMap, survey: &Survey, upgrade: Option<HeaderValue>) {
    if survey.names_others {
        strip_named(headers);
    }
    headers.retain(|name, _| !is_hop_header(name.as_str()));
    if survey.has_coding {
        headers.remove(CONTENT_LENGTH);
    }
    if let Some(protocols) = upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, protocols);
    }
}
