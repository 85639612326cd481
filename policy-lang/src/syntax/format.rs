//! The formatter. It changes only the space between tokens, so it cannot change a meaning or lose a comment.

use super::lexer::{self, Lexeme, Token};
use crate::diagnostic::{Diagnostics, Report};
use crate::limits;
use crate::source::Source;

const INDENT: &str = "  ";

/// `source` with regular indentation and spacing. The author's line breaks stay where they are.
pub fn format(source: &Source) -> Result<String, Diagnostics> {
    let sources = std::slice::from_ref(source);
    let mut report = Report::default();
    super::parse(sources, &mut report);
    report.end_stage(sources)?;
    let tokens = lexer::tokenize(0, source.text(), &mut { limits::TOKENS }, &mut report);

    let mut out = String::new();
    let mut open: Vec<Bracket> = Vec::new();
    let mut indent = 0;
    let mut previous_code = None;
    for (index, &(start, token, _)) in tokens.iter().enumerate() {
        let tight_brace = token == Token::Sign("{") && is_tight_brace(previous_code, &tokens[index + 1..]);
        let is_item = open.is_empty() && lexer::starts_item(&tokens[index..]) && !names_policy(previous_code);
        if let Some(&(_, previous, previous_end)) = index.checked_sub(1).map(|before| &tokens[before]) {
            let breaks = (source.line_at(start).0 - source.line_at(previous_end).0).max(usize::from(is_item));
            if breaks > 0 {
                let blank_line = breaks > 1 && !previous.opens() && !token.closes();
                indent = match open.last() {
                    Some(bracket) => bracket.indent + usize::from(!token.closes()),
                    None => usize::from(!is_item && !matches!(token, Token::Comment(_) | Token::Sign("{"))),
                };
                out.push_str(if blank_line { "\n\n" } else { "\n" });
                out.push_str(&INDENT.repeat(indent));
            } else if !tight_brace && wants_space(previous, token, open.last()) {
                out.push(' ');
            }
        }
        out.push_str(token.text());
        out.extend(matches!(token, Token::NameOpen(_)).then_some('('));
        if token.opens() {
            // An item's body hangs from the item, even when its head runs over several lines.
            indent = if open.is_empty() && token == Token::Sign("{") { 0 } else { indent };
            open.push(Bracket {
                indent,
                tight: tight_brace || token != Token::Sign("{"),
                is_brace: token == Token::Sign("{"),
            });
        } else if token.closes() {
            indent = open.pop().map_or(0, |bracket| bracket.indent);
        }
        previous_code =
            if matches!(token, Token::Comment(_)) { previous_code } else { Some((token, is_item)) };
    }
    out.extend((!out.is_empty()).then_some('\n'));
    Ok(out)
}

struct Bracket {
    /// The indentation of the line that opened it.
    indent: usize,
    /// Whether its contents touch it, as in `(a b)`, `!{A}` and `{1,3}`.
    tight: bool,
    is_brace: bool,
}

/// Whether a keyword here is the name of a policy or an issuer, as in `policy test` and `violates api`.
fn names_policy(previous: Option<(Token, bool)>) -> bool {
    matches!(
        previous,
        Some((Token::Keyword("policy") | Token::Soft("issuer"), true) | (Token::Keyword("violates"), _))
    )
}

fn is_tight_brace(previous: Option<(Token, bool)>, following: &[Lexeme]) -> bool {
    let next = following.iter().map(|lexeme| lexeme.1).find(|token| !matches!(token, Token::Comment(_)));
    matches!(previous, Some((Token::Sign("!"), _))) || matches!(next, Some(Token::Int(_)))
}

fn wants_space(previous: Token, token: Token, bracket: Option<&Bracket>) -> bool {
    match (previous, token) {
        (_, Token::Comment(_)) => true,
        (_, Token::Sign("*" | "+" | "?" | "," | ":")) => false,
        (Token::Sign(","), Token::Int(_)) => !bracket.is_some_and(|bracket| bracket.is_brace),
        (Token::Sign("{"), Token::Sign("}")) => false,
        _ if previous.opens() || token.closes() => !bracket.is_some_and(|bracket| bracket.tight),
        _ => true,
    }
}
