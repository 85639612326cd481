//! Errors and warnings that point into the source.

use std::fmt::{self, Write};

use crate::limits;
use crate::source::{Location, Source, Span};
use crate::text::printable;

/// Characters shown on either side of a mark, so that a huge line makes a small message.
const CONTEXT: usize = 80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Severity::Error { "error" } else { "warning" })
    }
}

/// One error or warning. `Display` shows it with the lines that it is about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnostic {
    pub severity: Severity,
    pub message: String,
    pub location: Location,
    /// What to do about it.
    pub help: Vec<String>,
    excerpt: String,
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}\n{}", self.severity, self.message, self.excerpt)?;
        self.help.iter().try_for_each(|help| writeln!(f, "     = {help}"))
    }
}

/// Why a set of files does not compile: every error of the first stage that had one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n").trim_end())]
pub struct Diagnostics(pub Vec<Diagnostic>);

/// A diagnostic in the making, not yet tied to the text.
#[derive(Clone, Debug)]
pub(crate) struct Problem {
    severity: Severity,
    message: String,
    marks: Vec<(Span, String)>,
    help: Vec<String>,
}

impl Problem {
    pub fn error(span: Span, message: impl Into<String>) -> Problem {
        let marks = vec![(span, String::new())];
        Problem { severity: Severity::Error, message: message.into(), marks, help: Vec::new() }
    }

    pub fn warning(span: Span, message: impl Into<String>) -> Problem {
        Problem { severity: Severity::Warning, ..Problem::error(span, message) }
    }

    pub fn past_limit(span: Span, limit: usize, what: &str) -> Problem {
        Problem::error(span, format!("this is past the limit of {limit} {what}"))
    }

    /// Puts words next to the last mark.
    pub fn saying(mut self, words: impl Into<String>) -> Problem {
        if let Some(mark) = self.marks.last_mut() {
            mark.1 = words.into();
        }
        self
    }

    pub fn also(mut self, span: Span, words: impl Into<String>) -> Problem {
        self.marks.push((span, words.into()));
        self
    }

    pub fn help(mut self, help: impl Into<String>) -> Problem {
        self.help.push(help.into());
        self
    }

    /// Offers the closest of `known`, or `otherwise` when none is close.
    pub fn suggest<'a>(
        self,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
        otherwise: String,
    ) -> Problem {
        match closest(name, known) {
            Some(near) => self.help(format!("did you mean `{near}`?")),
            None => self.help(otherwise),
        }
    }

    fn render(self, sources: &[Source]) -> Diagnostic {
        let mut excerpt = String::new();
        for (span, words) in &self.marks {
            let source = &sources[span.file()];
            let (number, line) = source.line_at(span.range().start);
            let start = span.range().start.min(line.end);
            let end = span.range().end.min(line.end);
            let before = printable(last_chars(&source.text()[line.start..start]));
            let marked = printable(first_chars(&source.text()[start..end]));
            let after = printable(first_chars(&source.text()[end..line.end]));
            let underline = " ".repeat(before.chars().count()) + &"^".repeat(marked.chars().count().max(1));
            let _ = writeln!(excerpt, "    --> {}", span.locate(sources));
            let _ = writeln!(excerpt, "{number:>4} | {before}{marked}{after}");
            let _ = writeln!(excerpt, "{}", format!("     | {underline} {}", printable(words)).trim_end());
        }
        Diagnostic {
            severity: self.severity,
            message: printable(&self.message),
            location: self.marks[0].0.locate(sources),
            help: self.help.iter().map(|help| printable(help)).collect(),
            excerpt,
        }
    }
}

fn first_chars(text: &str) -> &str {
    text.char_indices().nth(CONTEXT).map_or(text, |(at, _)| &text[..at])
}

fn last_chars(text: &str) -> &str {
    text.char_indices().nth_back(CONTEXT).map_or(text, |(at, _)| &text[at..])
}

/// The one of `known` that `name` is most likely a misspelling of.
pub fn closest<'a>(name: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let reach = (name.len() / 3).clamp(1, 3);
    let name = name.to_lowercase();
    known
        .into_iter()
        .filter(|other| other.len().abs_diff(name.len()) <= reach)
        .map(|other| (strsim::osa_distance(&name, &other.to_lowercase()), other))
        .filter(|&(distance, _)| distance <= reach)
        .min()
        .map(|(_, other)| other)
}

/// The problems found so far.
#[derive(Default)]
pub(crate) struct Report {
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
}

impl Report {
    pub fn add(&mut self, problem: Problem) {
        let list = if problem.severity == Severity::Error { &mut self.errors } else { &mut self.warnings };
        if list.len() < limits::ERRORS {
            list.push(problem);
        }
    }

    pub fn has_errors(&self) -> bool {
        !self.errors.is_empty()
    }

    /// Whether further errors would be dropped, so that looking for them is wasted work.
    pub fn is_full(&self) -> bool {
        self.errors.len() >= limits::ERRORS
    }

    /// Fails with all the errors of the stage that just ended.
    pub fn end_stage(&mut self, sources: &[Source]) -> Result<(), Diagnostics> {
        match self.has_errors() {
            true => Err(Diagnostics(render_all(std::mem::take(&mut self.errors), sources))),
            false => Ok(()),
        }
    }

    pub fn into_warnings(self, sources: &[Source]) -> Vec<Diagnostic> {
        render_all(self.warnings, sources)
    }
}

fn render_all(mut problems: Vec<Problem>, sources: &[Source]) -> Vec<Diagnostic> {
    problems.sort_by_key(|problem| problem.marks[0].0);
    problems.into_iter().map(|problem| problem.render(sources)).collect()
}
