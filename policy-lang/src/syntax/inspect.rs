//! The lexer, for tools that work on text which may not parse.

use std::ops::Range;

use super::lexer;
use crate::diagnostic::Report;
use crate::limits;

/// Where the words, signs, strings and comments of `text` are. What is none of those is passed over.
/// A word takes in a `(` that comes right after it.
pub fn token_ranges(text: &str) -> Vec<Range<usize>> {
    let mut allowance = limits::TOKENS;
    let tokens = lexer::tokenize(0, text, &mut allowance, &mut Report::default());
    tokens.into_iter().map(|(start, _, end)| start..end).collect()
}
