//! A diagnostic in the making, and how it is drawn.

use std::fmt::Write;

use super::{Diagnostic, Edit, Fix, Related, Severity, Warning, on_purpose};
use crate::source::{Source, Span};
use crate::text::printable;

/// Characters shown on either side of a mark, so that a huge line makes a small message.
const CONTEXT: usize = 80;

/// A diagnostic in the making, not yet tied to the text.
#[derive(Clone, Debug)]
pub(crate) struct Problem {
    /// `None` for an error.
    pub warning: Option<Warning>,
    message: String,
    marks: Vec<(Span, String)>,
    help: Vec<String>,
    remedies: Vec<Remedy>,
}

/// A [`Fix`] in the making.
#[derive(Clone, Debug)]
enum Remedy {
    Edits {
        title: String,
        edits: Vec<(Span, String)>,
    },
    /// `wrong` is somewhere in the first mark, which may be a whole string.
    Respell {
        wrong: String,
        right: String,
    },
}

impl Problem {
    pub fn error(span: Span, message: impl Into<String>) -> Problem {
        let marks = vec![(span, String::new())];
        Problem { warning: None, message: message.into(), marks, help: Vec::new(), remedies: Vec::new() }
    }

    pub fn warning(warning: Warning, span: Span, message: impl Into<String>) -> Problem {
        Problem { warning: Some(warning), ..Problem::error(span, message) }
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

    /// Where it is.
    pub fn span(&self) -> Span {
        self.marks[0].0
    }

    /// Says to write `text` in place of `span`, to people and to editors.
    pub fn write(self, span: Span, text: impl Into<String>) -> Problem {
        let text = text.into();
        let title = format!("write `{text}`");
        self.help(title.clone()).fix(title, [(span, text)])
    }

    /// Adds a fix for editors. The help has to say the same to people.
    pub fn fix(
        mut self,
        title: impl Into<String>,
        edits: impl IntoIterator<Item = (Span, String)>,
    ) -> Problem {
        self.remedies.push(Remedy::Edits { title: title.into(), edits: edits.into_iter().collect() });
        self
    }

    /// Says that `wrong`, in the first mark, is a misspelling of `right`.
    pub fn meant(mut self, wrong: &str, right: &str) -> Problem {
        self.remedies.push(Remedy::Respell { wrong: wrong.into(), right: right.into() });
        self.help(format!("did you mean `{right}`?"))
    }

    /// Offers the closest of `known`, or `otherwise` when none is close.
    pub fn suggest<'a>(
        self,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
        otherwise: String,
    ) -> Problem {
        match closest(name, known) {
            Some(near) => self.meant(name, near),
            None => self.help(otherwise),
        }
    }

    pub fn render(self, sources: &[Source]) -> Diagnostic {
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
        let span = self.span();
        let related = |(span, words): &(Span, String)| Related {
            extent: span.extent(sources),
            words: printable(words),
        };
        Diagnostic {
            severity: if self.warning.is_some() { Severity::Warning } else { Severity::Error },
            warning: self.warning,
            message: printable(&self.message),
            location: span.locate(sources),
            extent: span.extent(sources),
            related: self.marks[1..].iter().map(related).collect(),
            fixes: self.remedies.into_iter().filter_map(|remedy| remedy.into_fix(span, sources)).collect(),
            on_purpose: self
                .warning
                .filter(|&warning| warning != Warning::UnknownCode)
                .map(|warning| on_purpose::fix(warning, span, sources)),
            help: self.help.iter().map(|help| printable(help)).collect(),
            excerpt,
        }
    }
}

impl Remedy {
    fn into_fix(self, mark: Span, sources: &[Source]) -> Option<Fix> {
        let (title, mut edits) = match self {
            Remedy::Edits { title, edits } => (title, edits),
            Remedy::Respell { wrong, right } => {
                let marked = &sources[mark.file()].text()[mark.range()];
                let is_in_word = |c: char| c.is_alphanumeric() || c == '_';
                let (at, _) = marked.match_indices(&wrong).find(|&(at, _)| {
                    !marked[..at].ends_with(is_in_word) && !marked[at + wrong.len()..].starts_with(is_in_word)
                })?;
                let start = mark.range().start + at;
                (
                    format!("write `{right}`"),
                    vec![(Span::new(mark.file(), start, start + wrong.len()), right)],
                )
            }
        };
        edits.sort();
        let edits = edits.into_iter().map(|(span, text)| Edit { extent: span.extent(sources), text });
        Some(Fix { title: printable(&title), edits: edits.collect() })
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
