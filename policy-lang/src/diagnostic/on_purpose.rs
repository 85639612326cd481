//! The comment `# on purpose: CODE`, which silences a warning in one place.
//!
//! It is a comment so that it changes no fingerprint, and so that sidecars of every release load the file.

use std::collections::BTreeMap;

use super::{Edit, Fix, Warning};
use crate::source::{Source, Span};

const PREFIX: &str = "on purpose:";

/// The stretches of text in which each warning is silenced.
#[derive(Default)]
pub(crate) struct OnPurpose(BTreeMap<(Warning, Span), Span>);

impl OnPurpose {
    /// The words that a comment gives as codes, if it is of this kind. What follows the last one is free text.
    pub fn codes_in(comment: &str) -> Vec<&str> {
        let text = comment.trim_start_matches('#').trim_start();
        let Some((_, listed)) =
            text.split_at_checked(PREFIX.len()).filter(|(start, _)| start.eq_ignore_ascii_case(PREFIX))
        else {
            return Vec::new();
        };
        let mut codes = Vec::new();
        for part in listed.split(',').map(str::trim) {
            let end = part.find(|c: char| !c.is_alphanumeric() && !"-_".contains(c)).unwrap_or(part.len());
            codes.push(&part[..end]);
            if end < part.len() {
                break;
            }
        }
        codes
    }

    /// Stretches have to come in the order of the text. Two of them are apart, or the first holds the second.
    pub fn add(&mut self, warning: Warning, stretch: Span) {
        if !self.covers(warning, stretch) {
            self.0.insert((warning, stretch.start()), stretch);
        }
    }

    /// Whether `warning` is silenced where `span` starts.
    pub fn covers(&self, warning: Warning, span: Span) -> bool {
        let nearest = self.0.range(..=(warning, span.start())).next_back();
        nearest.is_some_and(|((own, _), stretch)| *own == warning && stretch.contains(span.start()))
    }
}

/// Puts the comment on a line of its own, above the one where `span` starts.
pub(super) fn fix(warning: Warning, span: Span, sources: &[Source]) -> Fix {
    let source = &sources[span.file()];
    let (_, line) = source.line_at(span.range().start);
    let text = &source.text()[line.clone()];
    let indent = &text[..text.len() - text.trim_start().len()];
    let line_end = if source.text()[line.end..].starts_with("\r\n") { "\r\n" } else { "\n" };
    let edit = Edit {
        extent: Span::new(span.file(), line.start, line.start).extent(sources),
        text: format!("{indent}# {PREFIX} {}{line_end}", warning.code()),
    };
    Fix { title: "say that this is on purpose".into(), edits: vec![edit] }
}
