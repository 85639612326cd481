//! Appends recorded events to a file, on a thread of its own so that a slow disk never stalls traffic.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Duration;

use anyhow::Context;
use prometheus::IntCounter;

use crate::load::shown;

/// Events that may wait for the disk.
const QUEUE: usize = 8192;
const BATCH: usize = 64 << 10;

enum Job {
    Write(String),
    Confirm(SyncSender<()>),
}

#[derive(Clone)]
pub struct Recorder {
    queue: SyncSender<Job>,
    share: f64,
    dropped: IntCounter,
}

impl Recorder {
    /// Records `share` of the trees that start here, until the file holds `max_bytes`.
    pub fn start(path: &Path, share: f64, max_bytes: u64, dropped: IntCounter) -> anyhow::Result<Recorder> {
        let open = || {
            let mut file = File::options().read(true).append(true).create(true).mode(0o600).open(path)?;
            let (len, mut last) = (file.metadata()?.len(), [b'\n']);
            // A crash may have cut the last line, which must not swallow the next one.
            if len > 0 && file.read_at(&mut last, len - 1).is_ok() && last != [b'\n'] {
                file.write_all(b"\n")?;
            }
            std::io::Result::Ok(file)
        };
        let file = open().with_context(|| format!("--record: cannot write to {}", shown(path)))?;
        let (queue, jobs) = sync_channel(QUEUE);
        let writer = Writer { file, max_bytes, dropped: dropped.clone(), has_warned: false };
        std::thread::Builder::new().name("record".into()).spawn(move || writer.run(&jobs))?;
        Ok(Recorder { queue, share, dropped })
    }

    pub(super) fn samples(&self) -> bool {
        rand::random::<f64>() < self.share
    }

    pub(super) fn write(&self, line: String) {
        self.queue.try_send(Job::Write(line)).unwrap_or_else(|_| self.dropped.inc());
    }

    /// Waits a moment for what is queued to reach the file.
    pub fn flush(&self) {
        let (confirm, confirmed) = sync_channel(1);
        if self.queue.try_send(Job::Confirm(confirm)).is_ok() {
            let _ = confirmed.recv_timeout(Duration::from_secs(2));
        }
    }
}

struct Writer {
    file: File,
    max_bytes: u64,
    dropped: IntCounter,
    has_warned: bool,
}

impl Writer {
    fn run(mut self, jobs: &Receiver<Job>) {
        while let Ok(first) = jobs.recv() {
            // Asked anew, so that truncating the file makes room again.
            let len = self.file.metadata().map_or(0, |metadata| metadata.len());
            let (mut batch, mut lines, mut confirm) = (String::new(), 0, None);
            for job in [first].into_iter().chain(jobs.try_iter()) {
                match job {
                    Job::Write(line) if len + (batch.len() + line.len()) as u64 > self.max_bytes => {
                        self.drop_lines(1, "it is at --record-max")
                    }
                    Job::Write(line) => (batch, lines) = (batch + &line, lines + 1),
                    Job::Confirm(waiting) => confirm = Some(waiting),
                }
                if batch.len() >= BATCH || confirm.is_some() {
                    break;
                }
            }
            if let Err(error) = self.file.write_all(batch.as_bytes()) {
                let _ = self.file.set_len(len);
                self.drop_lines(lines, &error.to_string());
            }
            confirm.into_iter().for_each(|waiting| _ = waiting.send(()));
        }
    }

    fn drop_lines(&mut self, count: u64, cause: &str) {
        self.dropped.inc_by(count);
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(cause, "events are no longer written to the --record file");
        }
    }
}
