//! The events of a recording on demand, on their way to its client. The queue is bounded in bytes, since a client may
//! stall, a line of `--discover` may be long, and a sidecar has little memory.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use k8s_pod::recording::{MAX_QUEUED, Progress};
use prometheus::IntCounter;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::{Recorder, RecorderSlot, Sink};

/// The end that requests write to.
pub(super) struct Queue {
    lines: UnboundedSender<Vec<u8>>,
    bytes: Arc<AtomicUsize>,
    dropped: IntCounter,
}

impl Queue {
    pub fn push(&self, mut line: Vec<u8>) {
        let with_line = |bytes: usize| Some(bytes + line.len()).filter(|&sum| sum <= MAX_QUEUED);
        if self.bytes.fetch_update(Relaxed, Relaxed, with_line).is_err() {
            return self.dropped.inc();
        }
        line.shrink_to_fit();
        // A request may outlive the recording. Its client has been told of that.
        if let Err(late) = self.lines.send(line) {
            self.bytes.fetch_sub(late.0.len(), Relaxed);
        }
    }
}

/// The end that the client reads. The sidecar records for as long as this lives.
pub struct Feed<'s> {
    slot: &'s RecorderSlot,
    recorder: Arc<Recorder>,
    lines: UnboundedReceiver<Vec<u8>>,
    bytes: Arc<AtomicUsize>,
    /// The sidecar's metric, and where it stood at the start.
    dropped: IntCounter,
    dropped_before: u64,
}

impl<'s> Feed<'s> {
    /// `None` if the sidecar is recording already. No tree is sampled until [`Feed::set_share`].
    pub fn start(slot: &'s RecorderSlot, discover: bool, dropped: IntCounter) -> Option<Feed<'s>> {
        let (sender, lines) = unbounded_channel();
        let bytes = Arc::new(AtomicUsize::new(0));
        let queue = Queue { lines: sender, bytes: bytes.clone(), dropped: dropped.clone() };
        let recorder = Recorder::new(Sink::Client(queue), 0.0);
        let recorder = Arc::new(if discover { recorder.discovering() } else { recorder });
        if !slot.fill(recorder.clone()) {
            return None;
        }
        Some(Feed { slot, recorder, lines, bytes, dropped_before: dropped.get(), dropped })
    }

    pub fn set_share(&self, share: f64) {
        self.recorder.share.store(share.to_bits(), Relaxed);
    }

    /// `None` once it is closed and empty. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Option<Vec<u8>> {
        let line = self.lines.recv().await?;
        self.bytes.fetch_sub(line.len(), Relaxed);
        Some(line)
    }

    /// Takes no more events. Those in the queue can still be read.
    pub fn close(&mut self) {
        self.set_share(0.0);
        self.lines.close();
    }

    pub fn progress(&self) -> Progress {
        // Each event in the making holds the recorder, as do the slot and this feed.
        const OWNERS: usize = 2;
        Progress {
            is_sampling: self.recorder.share() > 0.0,
            open: Arc::strong_count(&self.recorder).saturating_sub(OWNERS),
            dropped: self.dropped.get() - self.dropped_before,
        }
    }
}

impl Drop for Feed<'_> {
    fn drop(&mut self) {
        self.slot.clear();
    }
}
