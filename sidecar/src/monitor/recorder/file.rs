//! Appends recorded events to a file, on a thread of its own so that a slow disk never stalls traffic.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use anyhow::Context;
use prometheus::IntCounter;

use crate::load::shown;
use crate::spool::Spool;

/// Events that may wait for the disk.
const QUEUE: usize = 8192;

/// Takes lines until the file holds `max_bytes`.
pub(super) fn spool_to(path: &Path, max_bytes: u64, dropped: IntCounter) -> anyhow::Result<Spool> {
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
    let mut writer = Writer { file, max_bytes, has_warned: false };
    Ok(Spool::start("record", QUEUE, dropped, move |lines| writer.write(lines))?)
}

struct Writer {
    file: File,
    max_bytes: u64,
    has_warned: bool,
}

impl Writer {
    /// Tells how many of `lines` are lost.
    fn write(&mut self, lines: &[Vec<u8>]) -> usize {
        // Asked anew, so that truncating the file makes room again.
        let len = self.file.metadata().map_or(0, |metadata| metadata.len());
        let (mut batch, mut lost) = (Vec::new(), 0);
        for line in lines {
            if len + (batch.len() + line.len()) as u64 > self.max_bytes {
                self.warn("it is at --record-max");
                lost += 1;
            } else {
                batch.extend_from_slice(line);
            }
        }
        if let Err(error) = self.file.write_all(&batch) {
            let _ = self.file.set_len(len);
            self.warn(&error.to_string());
            return lines.len();
        }
        lost
    }

    fn warn(&mut self, cause: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(cause, "events are no longer written to the --record file");
        }
    }
}
