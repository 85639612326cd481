//! A queue of lines with a thread that writes them, so that a slow disk or reader never stalls traffic.
//! Lines that find the queue full are dropped and counted.

use std::io;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use prometheus::IntCounter;

/// Log lines that may wait.
const LOG_CAPACITY: usize = 4096;
/// Lines that are handed to the writer at once.
const BATCH: usize = 256;
const FLUSH_WAIT: Duration = Duration::from_secs(2);

enum Job {
    Write(Vec<u8>),
    Confirm(SyncSender<()>),
}

#[derive(Clone)]
pub struct Spool {
    jobs: SyncSender<Job>,
    dropped: IntCounter,
}

impl Spool {
    /// `write` gets some lines at a time, and tells how many of them it has lost.
    pub fn start(
        name: &str,
        capacity: usize,
        dropped: IntCounter,
        mut write: impl FnMut(&[Vec<u8>]) -> usize + Send + 'static,
    ) -> io::Result<Spool> {
        let ((jobs, waiting), lost) = (sync_channel(capacity), dropped.clone());
        std::thread::Builder::new().name(name.into()).spawn(move || {
            while let Ok(first) = waiting.recv() {
                let (mut lines, mut confirms) = (Vec::new(), Vec::new());
                for job in [first].into_iter().chain(waiting.try_iter()).take(BATCH) {
                    match job {
                        Job::Write(line) => lines.push(line),
                        Job::Confirm(confirm) => confirms.push(confirm),
                    }
                }
                lost.inc_by(write(&lines) as u64);
                for confirm in confirms {
                    let _ = confirm.send(());
                }
            }
        })?;
        Ok(Spool { jobs, dropped })
    }

    /// Each line is one write, so that lines of several processes on one pipe do not mix.
    pub fn to(
        name: &str,
        dropped: IntCounter,
        mut out: impl io::Write + Send + 'static,
    ) -> io::Result<Spool> {
        Spool::start(name, LOG_CAPACITY, dropped, move |lines| {
            lines.iter().filter(|line| out.write_all(line).is_err()).count()
        })
    }

    pub fn push(&self, line: Vec<u8>) {
        if self.jobs.try_send(Job::Write(line)).is_err() {
            self.dropped.inc();
        }
    }

    /// Waits a moment for what is queued to be written.
    pub fn flush(&self) {
        let (confirm, confirmed) = sync_channel(1);
        if self.jobs.try_send(Job::Confirm(confirm)).is_ok() {
            let _ = confirmed.recv_timeout(FLUSH_WAIT);
        }
    }
}
