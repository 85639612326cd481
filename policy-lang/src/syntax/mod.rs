//! From text to a syntax tree, and back to tidy text.

pub(crate) mod ast;
mod comments;
pub(crate) mod first_release;
pub(crate) mod format;
pub(crate) mod inspect;
mod lexer;

use lalrpop_util::{ParseError, lalrpop_mod};

pub(crate) use self::lexer::string_text;
use self::lexer::{Lexeme, Token};
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::source::{Source, Span};

lalrpop_mod!(
    #[allow(clippy::all, clippy::restriction)]
    grammar,
    "/syntax/grammar.rs"
);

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
        files.push((file, source.text(), tokens));
    }
    if report.has_errors() {
        return Vec::new();
    }
    files.iter().flat_map(|(file, text, tokens)| parse_file(*file, text, tokens, report)).collect()
}

/// After an error, parsing starts again at the next item that begins a line, to report its errors too.
fn parse_file(file: usize, text: &str, mut tokens: &[Lexeme], report: &mut Report) -> Vec<ast::Item> {
    while !report.is_full() {
        let (start, end, expected) = match grammar::FileParser::new().parse(file, tokens.iter().copied()) {
            Ok(items) => return items,
            Err(ParseError::UnrecognizedToken { token, expected }) => (token.0, token.2, expected),
            Err(ParseError::UnrecognizedEof { location, expected }) => (location, location, expected),
            Err(ParseError::ExtraToken { token }) => (token.0, token.2, Vec::new()),
            Err(ParseError::InvalidToken { location }) => (location, location, Vec::new()),
        };
        let at = tokens.partition_point(|token| token.0 < start);
        report.add(syntax_error(Span::new(file, start, end), tokens, at, &expected));
        let begins_line = |offset| text[..offset].trim_end_matches([' ', '\t']).ends_with(['\n', '\r']);
        let is_item = |&index: &usize| {
            let names_something =
                matches!(tokens.get(index + 1), Some((_, next, _)) if !matches!(next, Token::Sign(_)));
            lexer::starts_item(&tokens[index..]) && names_something && begins_line(tokens[index].0)
        };
        let Some(next) = (at.max(1)..tokens.len()).find(is_item) else { break };
        tokens = &tokens[next..];
    }
    Vec::new()
}

fn syntax_error(span: Span, tokens: &[Lexeme], at: usize, expected: &[String]) -> Problem {
    let token = |back: usize| at.checked_sub(back).and_then(|index| tokens.get(index)).map(|lexeme| lexeme.1);
    let expects = |terminal: &str| expected.iter().any(|one| one.trim_matches('"') == terminal);
    let found = match token(0) {
        None => "the end of the file".to_owned(),
        Some(Token::String(_)) => "a string".to_owned(),
        Some(Token::Int(_)) => "an integer".to_owned(),
        Some(Token::Decimal(_)) => "a decimal number".to_owned(),
        Some(Token::NameOpen(name)) => format!("`{name}(`"),
        Some(other) => format!("`{}`", other.text()),
    };
    let keywords_are_names = expects("NAME") && expects("passes");
    let mut wanted: Vec<String> = expected
        .iter()
        .map(|terminal| terminal.trim_matches('"'))
        .filter(|terminal| !(keywords_are_names && lexer::is_keyword(terminal)))
        .filter(|terminal| !(expects("NAME") && lexer::is_soft(terminal)) && *terminal != "QUANTIFIER")
        .map(|terminal| match terminal {
            "NAME" | "NAME_OPEN" => "a name".to_owned(),
            "STRING" => "a string".to_owned(),
            "INT" | "DECIMAL" if expects("DECIMAL") => "a number".to_owned(),
            "INT" => "an integer".to_owned(),
            literal => format!("`{literal}`"),
        })
        .collect();
    wanted.dedup();
    let problem = Problem::error(span, format!("did not expect {found} here"));
    let problem = match wanted.split_last() {
        Some((only, [])) => problem.help(format!("write {only}")),
        Some((last, others)) => problem.help(format!("write {} or {last}", others.join(", "))),
        None => problem,
    };
    match (token(2), token(1), token(0)) {
        (Some(Token::Name(api)), Some(Token::Sign("(")), Some(Token::Name(_) | Token::Keyword(_))) => {
            problem.help(format!("conditions follow the API with no space: `{api}(…)`"))
        }
        (_, _, Some(Token::NameOpen("of"))) => problem.help("put a space before the bracket: `of (…)`"),
        (_, _, Some(Token::Reserved(word))) if expects("NAME") => {
            problem.help(format!("`{word}` is reserved"))
        }
        (_, _, Some(Token::Name(api) | Token::NameOpen(api))) if expects("call") && expects("any") => {
            problem.help(format!("an event is `call {api}` or `ret {api}`"))
        }
        _ => problem,
    }
}

/// Whether `word` belongs to the grammar, and so cannot name an API.
pub(crate) fn is_keyword(word: &str) -> bool {
    lexer::is_keyword(word) || word == "grpc" || crate::api::FieldSource::KEYWORDS.contains(&word)
}
