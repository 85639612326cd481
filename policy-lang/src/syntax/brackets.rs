//! Finds the bracket that was never closed. The parser notices that only much later, at an innocent token.

use super::lexer::{Lexeme, Token};
use crate::diagnostic::Problem;
use crate::source::{Source, Span};

/// `tokens` end where an item or the file has to have ended.
pub(super) fn unclosed(file: usize, source: &Source, tokens: &[Lexeme]) -> Option<Problem> {
    let indent = |offset: usize| {
        let line = &source.text()[source.line_at(offset).1];
        line.len() - line.trim_start().len()
    };
    let mut open: Vec<usize> = Vec::new();
    // A brace that a line further to the left has closed, and the token that closed it.
    let mut robbed = None;
    for (index, &(start, token, _)) in tokens.iter().enumerate() {
        if token.opens() {
            open.push(index);
        } else if token.closes() {
            let opener = open.pop()?;
            let begins_line = source.line_at(start).1.start + indent(start) == start;
            if begins_line && indent(start) < indent(tokens[opener].0) {
                robbed = robbed.or(Some((opener, index)));
            }
            if open.is_empty() {
                robbed = None;
            }
        }
    }
    let innermost = (*open.last()?, tokens.len());
    let (opener, before) = robbed.unwrap_or(innermost);
    Some(never_closed(file, tokens[opener], tokens[before - 1].2))
}

/// The innermost bracket that is open after `tokens`.
pub(super) fn innermost<'a>(tokens: &[Lexeme<'a>]) -> Option<Lexeme<'a>> {
    let mut closed = 0usize;
    tokens.iter().rev().copied().find(|(_, token, _)| {
        let is_open = token.opens() && closed == 0;
        closed = (closed + usize::from(token.closes())).saturating_sub(usize::from(token.opens()));
        is_open
    })
}

/// `due` is where the closing bracket belongs.
pub(super) fn never_closed(file: usize, (_, token, end): Lexeme, due: usize) -> Problem {
    let (opening, closing) = match token {
        Token::Sign("{") => ("{", " }"),
        Token::Sign("[") => ("[", "]"),
        _ => ("(", ")"),
    };
    let (due, sign) = (Span::new(file, due, due), closing.trim());
    Problem::error(Span::new(file, end - 1, end), format!("this `{opening}` is never closed"))
        .also(due, format!("a `{sign}` is due by here"))
        .help(format!("add the `{sign}`"))
        .fix(format!("add the `{sign}`"), [(due, closing.to_owned())])
}
