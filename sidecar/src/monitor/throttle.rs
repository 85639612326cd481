//! Keeps a log line that every request could cause from filling the log. Its metric still counts each case.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::catalog::NameHash;

const PERIOD: Duration = Duration::from_secs(10);

/// Its keys come from the policy files and never from a request, so it does not grow.
#[derive(Default)]
pub struct Throttle(Mutex<HashMap<(NameHash, &'static str), Instant>>);

impl Throttle {
    /// Whether a line of this `kind` about the policy or API `name` may be written now.
    pub fn allows(&self, name: NameHash, kind: &'static str) -> bool {
        let mut written = self.0.lock();
        let is_due = written.get(&(name, kind)).is_none_or(|last| last.elapsed() >= PERIOD);
        if is_due {
            written.insert((name, kind), Instant::now());
        }
        is_due
    }
}
