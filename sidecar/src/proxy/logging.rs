//! The log on standard error, and the access log. Both go through a [`Spool`].

use std::fs::File;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::Context;
use prometheus::IntCounter;
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

use crate::load::shown;
use crate::spool::Spool;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum LogLevel {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
}

struct Lines(Spool);

impl Write for Lines {
    /// The formatter hands over a whole line at a time.
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.0.push(line.to_vec());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Waits a moment, when dropped, for the lines that are queued.
pub struct Log(Spool);

pub fn start(format: Option<LogFormat>, dropped: IntCounter) -> anyhow::Result<Log> {
    start_at(LogLevel::Info, format, dropped)
}

pub fn start_at(level: LogLevel, format: Option<LogFormat>, dropped: IntCounter) -> anyhow::Result<Log> {
    let spool = Spool::to("log", dropped, io::stderr())?;
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    // The debug lines of libraries hold headers, and so values.
    let sources = Targets::new().with_target("safenom", level).with_default(level.min(Level::INFO));
    let lines = spool.clone();
    let layer = tracing_subscriber::fmt().with_writer(move || Lines(lines.clone()));
    let layer = layer.with_target(false).with_max_level(level);
    match format.unwrap_or(if io::stderr().is_terminal() { LogFormat::Text } else { LogFormat::Json }) {
        LogFormat::Text => layer.finish().with(sources).try_init()?,
        LogFormat::Json => {
            let layer = layer.json().flatten_event(true).with_current_span(false).with_span_list(false);
            layer.finish().with(sources).try_init()?;
        }
    }
    Ok(Log(spool))
}

impl Drop for Log {
    fn drop(&mut self) {
        self.0.flush();
    }
}

pub fn open_access_log(path: &Path, dropped: IntCounter) -> anyhow::Result<Spool> {
    if path == Path::new("-") {
        return Ok(Spool::to("access-log", dropped, io::stdout())?);
    }
    let file = File::options().append(true).create(true).mode(0o640).open(path);
    let file = file.with_context(|| format!("--access-log: cannot write to {}", shown(path)))?;
    Ok(Spool::to("access-log", dropped, file)?)
}
