//! The ids that a request has whether or not a sidecar is there. They are the last resort for finding state.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use http::{HeaderMap, HeaderName};
use smallvec::SmallVec;

pub const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
/// Ids of one request that are looked at.
const MAX_IDS: usize = 16;

static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Id {
    /// The same number in every format, since services translate between them.
    Trace([u8; 16]),
    /// A hash of `x-request-id`.
    Request([u8; 8]),
}

pub type Ids = SmallVec<[Id; 2]>;

pub fn ids(headers: &HeaderMap) -> Ids {
    let mut ids = Ids::new();
    for (name, line) in headers {
        let field =
            |index| line.as_bytes().split(|byte| b"-:%,".contains(byte)).nth(index).and_then(trace_id);
        let id = match name.as_str() {
            "traceparent" => field(1),
            "b3" | "x-b3-traceid" | "uber-trace-id" | "sentry-trace" => field(0),
            "x-datadog-trace-id" => line
                .to_str()
                .ok()
                .and_then(|id| id.parse::<u64>().ok())
                .map(|id| Id::Trace(u128::from(id).to_be_bytes())),
            "x-request-id" if !line.is_empty() => {
                Some(Id::Request(HASHER.hash_one(line.as_bytes()).to_le_bytes()))
            }
            _ => None,
        };
        ids.extend(id.filter(|id| ids.len() < MAX_IDS && !ids.contains(id)));
    }
    ids
}

fn trace_id(digits: &[u8]) -> Option<Id> {
    let number = u128::from_str_radix(str::from_utf8(digits.trim_ascii()).ok()?, 16).ok()?;
    (number != 0).then(|| Id::Trace(number.to_be_bytes()))
}

/// The id to name in a log line.
pub fn first_trace(ids: &[Id]) -> Option<[u8; 16]> {
    ids.iter().find_map(|id| if let Id::Trace(trace) = id { Some(*trace) } else { None })
}

/// Whether every W3C reader takes the request's `traceparent`, and so its `tracestate` too.
pub fn has_valid_traceparent(headers: &HeaderMap) -> bool {
    let mut lines = headers.get_all(TRACEPARENT).into_iter();
    let (Some(line), None) = (lines.next(), lines.next()) else { return false };
    let fields: Vec<&[u8]> = line.as_bytes().splitn(5, |&byte| byte == b'-').collect();
    matches!(fields.as_slice(), [b"00", trace, span, [b'0', b'0'..=b'3']] if is_id(trace, 32) && is_id(span, 16))
}

/// Whether Sentry takes the request's `sentry-trace`, and so its `baggage` too.
pub fn has_valid_sentry_trace(headers: &HeaderMap) -> bool {
    let mut lines = headers.get_all("sentry-trace").into_iter();
    let (Some(line), None) = (lines.next(), lines.next()) else { return false };
    let fields: Vec<&[u8]> = line.as_bytes().split(|&byte| byte == b'-').collect();
    matches!(fields.as_slice(), [trace, span] | [trace, span, b"0" | b"1"] if is_id(trace, 32) && is_id(span, 16))
}

/// It leaves sampling to the service.
pub fn new_sentry_trace(headers: &HeaderMap) -> String {
    format!("{}-{:016x}", hex::encode(kept_or_new_trace(headers)), rand::random::<u64>().max(1))
}

fn is_id(field: &[u8], len: usize) -> bool {
    field.len() == len
        && field.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
        && field.iter().any(|&byte| byte != b'0')
}

fn kept_or_new_trace(headers: &HeaderMap) -> [u8; 16] {
    first_trace(&ids(headers)).unwrap_or_else(|| rand::random::<u128>().max(1).to_be_bytes())
}

/// A `traceparent` in place of one that is missing or not valid. It keeps a trace id and a sampled flag
/// that can be made out, and is otherwise not sampled.
pub fn new_traceparent(headers: &HeaderMap) -> String {
    let trace = kept_or_new_trace(headers);
    let flags = headers
        .get(TRACEPARENT)
        .and_then(|line| u8::from_str_radix(line.to_str().ok()?.split('-').nth(3)?, 16).ok());
    format!("00-{}-{:016x}-{:02x}", hex::encode(trace), rand::random::<u64>().max(1), flags.unwrap_or(0) & 1)
}
