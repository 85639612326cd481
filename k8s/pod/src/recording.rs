//! How `safenom record` talks to a running sidecar.
//!
//! The command has Kubernetes run `safenom-proxy relay-recording` in the sidecar's container, so the API server
//! decides who may record. Through that relay it sends [`Order`]s, and gets back the recorded events with a
//! [`Notice`] for each order in between. All of these are lines of JSON.
//!
//! The two ends may be of successive releases, so fields may be added but never changed.

use std::io;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};

/// The subcommand of `safenom-proxy` that joins its standard input and output to the running sidecar.
pub const RELAY: &str = "relay-recording";
/// A sidecar takes orders only if this variable is `true`.
pub const ON_DEMAND: &str = "SAFENOM_RECORD_ON_DEMAND";
/// Either end gives the other up after hearing nothing for this long. A dead connection may never be closed.
pub const MAX_SILENCE: Duration = Duration::from_secs(30);
/// The bytes of events that may wait in a sidecar. No line is longer.
pub const MAX_QUEUED: usize = 8 << 20;

#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub enum Order {
    /// The first one: write the events of trees that other sidecars have sampled, but sample none.
    Join { discover: bool },
    /// Sample this share of the trees that start here. It is repeated, as a sign of life.
    Sample { share: f64 },
    /// Send what is queued, and stop.
    End,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "notice", rename_all = "snake_case")]
pub enum Notice {
    Progress(Progress),
    /// The last line of a recording that went to its end.
    Ended(Progress),
    /// The last line of any other, unless the connection broke.
    Refused {
        cause: String,
    },
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Progress {
    pub is_sampling: bool,
    /// Events of requests that are still in flight.
    pub open: usize,
    pub dropped: u64,
}

impl Notice {
    /// `None` for the line of an event.
    pub fn parse(line: &[u8]) -> Option<Notice> {
        if line.starts_with(br#"{"notice":"#) { serde_json::from_slice(line).ok() } else { None }
    }
}

/// An order or a notice, as it is sent.
pub fn line_of(message: &impl Serialize) -> Vec<u8> {
    let mut line = serde_json::to_vec(message).unwrap_or_default();
    line.push(b'\n');
    line
}

/// Reads whole lines of a bounded length.
pub struct Lines<R> {
    reader: BufReader<R>,
    begun: Vec<u8>,
}

impl<R: AsyncRead + Unpin> Lines<R> {
    pub fn new(reader: R) -> Lines<R> {
        Lines { reader: BufReader::new(reader), begun: Vec::new() }
    }

    /// The next line, with its end. One that was cut short is left out. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> io::Result<Option<Vec<u8>>> {
        let room = MAX_QUEUED.saturating_sub(self.begun.len());
        (&mut self.reader).take(room as u64).read_until(b'\n', &mut self.begun).await?;
        if self.begun.ends_with(b"\n") {
            Ok(Some(std::mem::take(&mut self.begun)))
        } else if self.begun.len() >= MAX_QUEUED {
            Err(io::Error::other(format!("a line is past the limit of {} MiB", MAX_QUEUED >> 20)))
        } else {
            Ok(None)
        }
    }
}
