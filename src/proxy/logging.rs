//! Logs to standard error through a queue. When its reader is too slow, lines are dropped and counted.

use std::io::{self, IsTerminal, Write};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::time::Duration;

use prometheus::IntCounter;

/// Lines that may wait for the reader.
const QUEUE: usize = 4096;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

enum Job {
    Write(Vec<u8>),
    Confirm(SyncSender<()>),
}

#[derive(Clone)]
struct Queue {
    jobs: SyncSender<Job>,
    dropped: IntCounter,
}

impl Write for Queue {
    /// The formatter hands over a whole line at a time.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.jobs.try_send(Job::Write(line.to_vec())).unwrap_or_else(|_| self.dropped.inc());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits a moment, when dropped, for the lines that are queued.
pub struct Log(SyncSender<Job>);

pub fn start(format: Option<LogFormat>, dropped: IntCounter) -> anyhow::Result<Log> {
    let (jobs, waiting) = sync_channel(QUEUE);
    std::thread::Builder::new().name("log".into()).spawn(move || {
        for job in waiting {
            match job {
                Job::Write(line) => drop(io::stderr().write_all(&line)),
                Job::Confirm(confirm) => drop(confirm.send(())),
            }
        }
    })?;
    let queue = Queue { jobs: jobs.clone(), dropped };
    let builder = tracing_subscriber::fmt()
        .with_writer(move || queue.clone())
        .with_target(false)
        .with_max_level(tracing::Level::INFO);
    match format.unwrap_or(if io::stderr().is_terminal() { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Text => builder.try_init(),
        LogFormat::Json => {
            builder.json().flatten_event(true).with_current_span(false).with_span_list(false).try_init()
        }
    }
    .map_err(anyhow::Error::from_boxed)?;
    Ok(Log(jobs))
}

impl Drop for Log {
    fn drop(&mut self) {
        let (confirm, confirmed) = sync_channel(1);
        if self.0.try_send(Job::Confirm(confirm)).is_ok() {
            let _ = confirmed.recv_timeout(Duration::from_secs(1));
        }
    }
}
