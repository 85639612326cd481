//! Policy files, and places in them.

use std::fmt;
use std::ops::Range;
use std::sync::Arc;

use crate::text::printable;

/// The text of one policy file.
#[derive(Clone, Debug)]
pub struct Source {
    name: String,
    text: Arc<str>,
    line_starts: Arc<[usize]>,
}

impl Source {
    /// `name` is shown in messages, and imports are found relative to it.
    pub fn new(name: impl Into<String>, text: impl Into<String>) -> Source {
        let text: String = text.into();
        let bytes = text.as_bytes();
        let ends_line =
            |&at: &usize| bytes[at] == b'\n' || (bytes[at] == b'\r' && bytes.get(at + 1) != Some(&b'\n'));
        let line_starts =
            std::iter::once(0).chain((0..bytes.len()).filter(ends_line).map(|at| at + 1)).collect();
        Source { name: name.into(), text: text.into(), line_starts }
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// The number of the line that holds `offset`, and the line's extent without its end.
    pub(crate) fn line_at(&self, offset: usize) -> (usize, Range<usize>) {
        let number = self.line_starts.partition_point(|&start| start <= offset);
        let start = self.line_starts[number - 1];
        let end = self.line_starts.get(number).copied().unwrap_or(self.text.len());
        (number, start..start + self.text[start..end].trim_end_matches(['\r', '\n']).len())
    }

    pub(crate) fn line(&self, number: usize) -> &str {
        let start = number.checked_sub(1).and_then(|index| self.line_starts.get(index));
        start.map_or("", |&start| &self.text[self.line_at(start).1])
    }

    pub(crate) fn locate(&self, offset: usize) -> Location {
        let (line, extent) = self.line_at(offset);
        let column = 1 + self.text[extent.start..offset].chars().count();
        Location { file: self.name.clone(), line, column }
    }
}

/// A stretch of one of the files that were compiled together.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Span {
    file: u32,
    start: u32,
    end: u32,
}

impl Span {
    pub(crate) fn new(file: usize, start: usize, end: usize) -> Span {
        Span { file: file as u32, start: start as u32, end: end as u32 }
    }

    pub(crate) fn file(self) -> usize {
        self.file as usize
    }

    pub(crate) fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub(crate) fn contains(self, inner: Span) -> bool {
        self.file == inner.file && self.start <= inner.start && inner.end <= self.end
    }

    pub(crate) fn locate(self, sources: &[Source]) -> Location {
        sources[self.file()].locate(self.range().start)
    }

    /// The empty stretch just before it.
    pub(crate) fn start(self) -> Span {
        Span { end: self.start, ..self }
    }

    /// The empty stretch just after it.
    pub(crate) fn end(self) -> Span {
        Span { start: self.end, ..self }
    }

    /// From its start to the end of `last`.
    pub(crate) fn to(self, last: Span) -> Span {
        Span { end: last.end, ..self }
    }

    pub(crate) fn extent(self, sources: &[Source]) -> Extent {
        let (source, bytes) = (&sources[self.file()], self.range());
        Extent { start: source.locate(bytes.start), end: source.locate(bytes.end), bytes }
    }
}

/// A stretch of one file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Extent {
    pub start: Location,
    /// Just after the last character.
    pub end: Location,
    /// In [`Source::text`].
    pub bytes: Range<usize>,
}

/// A place as an editor counts it, from 1.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    pub file: String,
    pub line: usize,
    pub column: usize,
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}:{}", printable(&self.file), self.line, self.column)
    }
}
