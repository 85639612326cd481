//! From text to a syntax tree, and back to tidy text.

pub(crate) mod ast;
mod brackets;
mod comments;
pub(crate) mod first_release;
mod foreign_signs;
pub(crate) mod format;
pub(crate) mod inspect;
mod lexer;
mod unexpected;

use lalrpop_util::{ParseError, lalrpop_mod};

pub(crate) use self::lexer::string_text;
use self::lexer::{Lexeme, Token};
use self::unexpected::Unexpected;
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::source::{Source, Span};

lalrpop_mod!(
    #[allow(clippy::all, clippy::restriction)]
    grammar,
    "/syntax/grammar.rs"
);

/// How many tokens an item can have before its first sign, as in `policy p strict B log {`.
const WORDS_OF_A_HEAD: usize = 8;

/// The items of all `sources`, in order.
pub(crate) fn parse(sources: &[Source], report: &mut Report) -> Vec<ast::Item> {
    let mut allowance = limits::TOKENS;
    let mut files = Vec::new();
    for (file, source) in sources.iter().enumerate() {
        if source.text().len() > limits::FILE_BYTES {
            let problem = Problem::past_limit(Span::new(file, 0, 0), limits::FILE_BYTES, "bytes in a file");
            report.add(problem.help("split the file"));
            continue;
        }
        let mut tokens = lexer::tokenize(file, source.text(), &mut allowance, report);
        comments::read(file, source, &tokens, report);
        tokens.retain(|(_, token, _)| !matches!(token, Token::Comment(_)));
        lexer::mark_quantifiers(&mut tokens);
        files.push((file, source, tokens));
    }
    if report.has_errors() {
        return Vec::new();
    }
    files.iter().flat_map(|(file, source, tokens)| parse_file(*file, source, tokens, report)).collect()
}

/// After an error, parsing starts again at the next item that begins a line, to report its errors too.
fn parse_file(file: usize, source: &Source, mut tokens: &[Lexeme], report: &mut Report) -> Vec<ast::Item> {
    while !report.is_full() {
        let (start, end, expected) = match grammar::FileParser::new().parse(file, tokens.iter().copied()) {
            Ok(items) => return items,
            Err(ParseError::UnrecognizedToken { token, expected }) => (token.0, token.2, expected),
            Err(ParseError::UnrecognizedEof { location, expected }) => (location, location, expected),
            Err(ParseError::ExtraToken { token }) => (token.0, token.2, Vec::new()),
            Err(ParseError::InvalidToken { location }) => (location, location, Vec::new()),
        };
        let at = tokens.partition_point(|token| token.0 < start);
        let is_item = |&index: &usize| index == tokens.len() || begins_item(source.text(), &tokens[index..]);
        // In an API's fields, the head of the next item passes for words of a source, so the parser stops a little later.
        let mut near = (at.saturating_sub(WORDS_OF_A_HEAD).max(1)..=at).filter(is_item);
        let unclosed = near.find_map(|item| Some((item, brackets::unclosed(file, source, &tokens[..item])?)));
        let (resume, problem) = unclosed.unwrap_or_else(|| {
            let span = Span::new(file, start, end);
            (at, Unexpected { span, tokens, at, expected: &expected }.problem())
        });
        report.add(problem);
        let Some(next) = (resume.max(1)..tokens.len()).find(is_item) else { break };
        tokens = &tokens[next..];
    }
    Vec::new()
}

/// Whether `tokens` begin as an item does, at the start of a line.
fn begins_item(text: &str, tokens: &[Lexeme]) -> bool {
    let [(start, ..), (_, next, _), ..] = tokens else { return false };
    lexer::starts_item(tokens)
        && !matches!(next, Token::Sign(_))
        && text[..*start].trim_end_matches([' ', '\t']).ends_with(['\n', '\r'])
}

/// Whether `word` belongs to the grammar, and so cannot name an API.
pub(crate) fn is_keyword(word: &str) -> bool {
    lexer::is_keyword(word) || word == "grpc" || crate::api::FieldSource::KEYWORDS.contains(&word)
}
