//! `--access-log`: a line for each request, in Envoy's default format or as JSON.
//!
//! It holds no query and no value of a declared field, and lines wait for the disk in a queue.

use std::fmt::Write;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::header::USER_AGENT;
use http::request::Parts;
use http::{HeaderValue, StatusCode, Version};
use parking_lot::Mutex;
use serde_json::json;

use super::forwarded::FORWARDED_FOR;
use super::{Direction, Failure, authorities};
use crate::spool::Spool;

/// Longer text from a request is cut, so that the queue's memory has a bound.
const MAX_TEXT: usize = 2048;

pub struct AccessLog {
    pub lines: Spool,
    pub is_json: bool,
}

/// What the monitor has to say of a request. It is among the request's extensions if there is a log.
#[derive(Clone, Default)]
pub struct Remarks(pub Arc<Mutex<Remarked>>);

#[derive(Default)]
pub struct Remarked {
    pub api: Option<String>,
    pub verdict: Option<&'static str>,
    /// In place of a path that holds the value of a field.
    pub path: Option<String>,
    /// The headers that fields are read from.
    pub private_headers: Vec<String>,
}

pub(super) struct Entry {
    start: SystemTime,
    direction: Direction,
    method: Option<String>,
    path: Option<String>,
    version: Option<Version>,
    authority: Option<String>,
    user_agent: Option<HeaderValue>,
    request_id: Option<HeaderValue>,
    remarks: Remarks,
    pub forwarded_for: Option<HeaderValue>,
    /// `None` when the client got no response.
    pub status: Option<StatusCode>,
    pub failure: Option<Failure>,
    pub destination: Option<SocketAddr>,
    pub service_time: Option<Duration>,
    pub received: u64,
    pub sent: u64,
}

impl Entry {
    #[cold]
    pub fn new(direction: Direction) -> Box<Entry> {
        Box::new(Entry {
            start: SystemTime::now(),
            direction,
            method: None,
            path: None,
            version: None,
            authority: None,
            user_agent: None,
            request_id: None,
            remarks: Remarks::default(),
            forwarded_for: None,
            status: None,
            failure: None,
            destination: None,
            service_time: None,
            received: 0,
            sent: 0,
        })
    }

    #[cold]
    pub fn describe(&mut self, head: &mut Parts) {
        let without_user = |authority: &str| authority.rsplit('@').next().map(str::to_owned);
        self.method = Some(head.method.to_string());
        self.path = Some(head.uri.path().to_owned());
        self.version = Some(head.version);
        self.authority = authorities(&head.uri, &head.headers).next().and_then(without_user);
        self.user_agent = head.headers.get(USER_AGENT).cloned();
        self.request_id = head.headers.get("x-request-id").cloned();
        self.forwarded_for = head.headers.get(FORWARDED_FOR).cloned();
        head.extensions.insert(self.remarks.clone());
    }

    /// Envoy's name for what went wrong.
    fn flags(&self) -> Option<&'static str> {
        Some(match self.failure.as_ref()? {
            Failure::Refused(..) => "DPE",
            Failure::Overloaded(_) => "UO",
            Failure::Unreachable(_) | Failure::ConnectTimeout => "UF",
            Failure::Unanswered(_) | Failure::Cut(_) => "UC",
            Failure::Malformed(_) => "UPE",
            Failure::Reset(_) => "UR",
            Failure::Blocked => "UAEX",
            Failure::Client => "DC",
        })
    }

    /// By the names that Istio's JSON format gives them.
    fn columns(&self, duration: Duration) -> serde_json::Value {
        let remarks = self.remarks.0.lock();
        let text =
            |bytes: &[u8]| String::from_utf8_lossy(bytes.get(..MAX_TEXT).unwrap_or(bytes)).into_owned();
        let public = |name: &str, value: Option<&[u8]>| {
            value.filter(|_| !remarks.private_headers.iter().any(|private| private == name)).map(text)
        };
        let header =
            |name, value: &Option<HeaderValue>| public(name, value.as_ref().map(HeaderValue::as_bytes));
        let path = remarks.path.as_ref().or(self.path.as_ref()).filter(|path| !path.is_empty());
        json!({
            "start_time": humantime::format_rfc3339_millis(self.start.max(SystemTime::UNIX_EPOCH)).to_string(),
            "method": self.method.as_ref().map(|method| text(method.as_bytes())),
            "path": path.map(|path| text(path.as_bytes())),
            "protocol": self.version.map(|version| match version {
                Version::HTTP_10 => "HTTP/1.0",
                Version::HTTP_2 => "HTTP/2",
                _ => "HTTP/1.1",
            }),
            "response_code": self.status.map_or(0, |status| status.as_u16()),
            "response_flags": self.flags().unwrap_or("-"),
            "bytes_received": self.received,
            "bytes_sent": self.sent,
            "duration": duration.as_millis() as u64,
            "upstream_service_time": self.service_time.map(|time| time.as_millis() as u64),
            "x_forwarded_for": header("x-forwarded-for", &self.forwarded_for),
            "user_agent": header("user-agent", &self.user_agent),
            "request_id": header("x-request-id", &self.request_id),
            "authority": public("host", self.authority.as_ref().map(String::as_bytes)),
            "upstream_host": self.destination.map(|destination| destination.to_string()),
            "api": remarks.api,
            "verdict": remarks.verdict,
            "direction": self.direction.as_str(),
        })
    }
}

/// What stands before each column of the text format, in the order of the keys in [`Entry::columns`]. The API and
/// the verdict come after Envoy's own columns. The last key, `direction`, has no entry, so only JSON shows it.
const LAYOUT: [&str; 17] = [
    "[", "] \"", " ", " ", "\" ", " ", " ", " ", " ", " ", " \"", "\" \"", "\" \"", "\" \"", "\" \"",
    "\" \"", "\" \"",
];

fn envoy_line(columns: &serde_json::Value) -> String {
    let mut line = String::new();
    for (before, value) in LAYOUT.iter().zip(columns.as_object().into_iter().flat_map(|all| all.values())) {
        line += before;
        match value {
            serde_json::Value::Null => line.push('-'),
            serde_json::Value::String(text) => push_escaped(&mut line, text),
            number => line += &number.to_string(),
        }
    }
    line + "\""
}

/// A client must not be able to end a column or a line, or to steer a terminal.
fn push_escaped(line: &mut String, text: &str) {
    for byte in text.bytes() {
        if matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\') {
            line.push(byte.into());
        } else {
            let _ = write!(line, "\\x{byte:02X}");
        }
    }
}

impl AccessLog {
    #[cold]
    pub(super) fn write(&self, entry: &Entry, duration: Duration) {
        let columns = entry.columns(duration);
        let line = if self.is_json { columns.to_string() } else { envoy_line(&columns) };
        self.lines.push((line + "\n").into_bytes());
    }
}
