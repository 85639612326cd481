//! Where recorded events go: to a file, or to the client of a recording on demand. Neither can stall traffic, since
//! events that find no room are dropped and counted.

mod feed;
mod file;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::RwLock;
use prometheus::IntCounter;

pub use self::feed::Feed;
use self::feed::Queue;
use super::discovery::Discovery;
use crate::spool::Spool;

pub struct Recorder {
    sink: Sink,
    /// The bits of an `f64`: the share of the trees that start here to record.
    share: AtomicU64,
    /// With `--discover`.
    pub(super) discovery: Option<Arc<Discovery>>,
}

enum Sink {
    File(Spool),
    Client(Queue),
}

impl Recorder {
    /// Records `share` of the trees that start here, until the file holds `max_bytes`.
    pub fn start(path: &Path, share: f64, max_bytes: u64, dropped: IntCounter) -> anyhow::Result<Recorder> {
        Ok(Recorder::new(Sink::File(file::spool_to(path, max_bytes, dropped)?), share))
    }

    fn new(sink: Sink, share: f64) -> Recorder {
        Recorder { sink, share: AtomicU64::new(share.to_bits()), discovery: None }
    }

    /// Also records the requests and the values that nothing declares.
    pub fn discovering(self) -> Recorder {
        Recorder { discovery: Some(Arc::default()), ..self }
    }

    fn share(&self) -> f64 {
        f64::from_bits(self.share.load(Relaxed))
    }

    pub(super) fn samples(&self) -> bool {
        rand::random::<f64>() < self.share()
    }

    pub(super) fn write(&self, line: String) {
        match &self.sink {
            Sink::File(spool) => spool.push(line.into_bytes()),
            Sink::Client(queue) => queue.push(line.into_bytes()),
        }
    }

    /// Waits a moment for what is queued to reach the file.
    pub fn flush(&self) {
        if let Sink::File(spool) = &self.sink {
            spool.flush();
        }
    }
}

/// A sidecar's one recorder, which may come and go while it runs.
pub struct RecorderSlot {
    /// Every request asks, so the answer takes no lock.
    is_on: AtomicBool,
    recorder: RwLock<Option<Arc<Recorder>>>,
}

impl RecorderSlot {
    pub(super) fn new(recorder: Option<Recorder>) -> RecorderSlot {
        RecorderSlot {
            is_on: AtomicBool::new(recorder.is_some()),
            recorder: RwLock::new(recorder.map(Arc::new)),
        }
    }

    pub(super) fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub fn get(&self) -> Option<Arc<Recorder>> {
        if self.is_on() { self.recorder.read().clone() } else { None }
    }

    /// `false` if it has one already.
    fn fill(&self, recorder: Arc<Recorder>) -> bool {
        let mut present = self.recorder.write();
        if present.is_some() {
            return false;
        }
        *present = Some(recorder);
        self.is_on.store(true, Relaxed);
        true
    }

    fn clear(&self) {
        let mut present = self.recorder.write();
        *present = None;
        self.is_on.store(false, Relaxed);
    }
}
