//! Places as the protocol has them: URIs, and lines with columns in UTF-16 code units.

use std::ops::Range;
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use serde::{Deserialize, Serialize};

const ESCAPED_IN_PATHS: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Position {
    pub line: usize,
    pub character: usize,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
pub struct Extent {
    pub start: Position,
    pub end: Position,
}

/// A buffer that is no file, such as `untitled:1`, gets its URI as a relative path.
pub fn path_of(uri: &str) -> PathBuf {
    match uri.strip_prefix("file://").and_then(|rest| rest.find('/').map(|start| &rest[start..])) {
        Some(path) => percent_decode_str(path).decode_utf8_lossy().into_owned().into(),
        None => uri.into(),
    }
}

pub fn uri_of(path: &Path) -> String {
    format!("file://{}", percent_encode(path.as_os_str().as_encoded_bytes(), ESCAPED_IN_PATHS))
}

/// Converts between the byte offsets and the positions of one text.
pub struct Lines<'t> {
    text: &'t str,
    starts: Vec<usize>,
    /// Where each character outside ASCII ends, and how many more bytes than code units the text has up to there.
    surplus: Vec<(usize, usize)>,
}

impl<'t> Lines<'t> {
    pub fn of(text: &'t str) -> Lines<'t> {
        let (mut starts, mut surplus, mut total) = (vec![0], Vec::new(), 0);
        for (at, c) in text.char_indices() {
            if c == '\n' || (c == '\r' && !text[at + 1..].starts_with('\n')) {
                starts.push(at + 1);
            } else if !c.is_ascii() {
                total += c.len_utf8() - c.len_utf16();
                surplus.push((at + c.len_utf8(), total));
            }
        }
        Lines { text, starts, surplus }
    }

    fn units_before(&self, offset: usize) -> usize {
        let passed = self.surplus.partition_point(|(end, _)| *end <= offset);
        offset - self.surplus[..passed].last().map_or(0, |(_, total)| *total)
    }

    pub fn position(&self, offset: usize) -> Position {
        let line = self.starts.partition_point(|&start| start <= offset) - 1;
        Position { line, character: self.units_before(offset) - self.units_before(self.starts[line]) }
    }

    pub fn extent(&self, range: &Range<usize>) -> Extent {
        Extent { start: self.position(range.start), end: self.position(range.end) }
    }

    /// A position past the end of its line, or of the text, is that end.
    pub fn offset(&self, position: Position) -> usize {
        let Some(&start) = self.starts.get(position.line) else { return self.text.len() };
        let mut units = 0;
        for (at, c) in self.text[start..].char_indices() {
            if units >= position.character || matches!(c, '\n' | '\r') {
                return start + at;
            }
            units += c.len_utf16();
        }
        self.text.len()
    }
}
