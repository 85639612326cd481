//! Splits a file into words and signs.

use super::foreign_signs::Ahead;
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::number::spelled_number;
use crate::source::Span;
use crate::value::string_len;

const RESERVED: [&str; 8] = ["call", "ret", "new", "let", "any", "_", "true", "false"];
const KEYWORDS: [&str; 13] = [
    "api",
    "policy",
    "test",
    "import",
    "on",
    "when",
    "over",
    "all",
    "abortable",
    "strict",
    "log",
    "passes",
    "violates",
];
/// Words that came after release 0.1. They can name anything, APIs too, so that older files keep their meaning.
const SOFT: [&str; 11] =
    ["issuer", "where", "set", "always", "in", "not", "into", "or", "null", "never", "with"];
const CURLY_QUOTES: [char; 6] = ['“', '”', '„', '‘', '’', '‚'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'src> {
    Name(&'src str),
    /// A name and the `(` right after it. One token, so that `call A(…)` differs from `call A (…)`.
    NameOpen(&'src str),
    String(&'src str),
    Int(&'src str),
    Decimal(&'src str),
    /// `all`, `some` or `no` at the start of a condition on a list.
    Quantifier(&'src str),
    /// One of [`SOFT`].
    Soft(&'src str),
    /// A word of the grammar that also works as a name.
    Keyword(&'src str),
    Reserved(&'src str),
    Sign(&'src str),
    Comment(&'src str),
}

impl<'src> Token<'src> {
    pub fn text(self) -> &'src str {
        use Token::*;
        let (Name(text) | NameOpen(text) | String(text) | Int(text) | Keyword(text) | Reserved(text)
        | Decimal(text) | Quantifier(text) | Soft(text) | Sign(text) | Comment(text)) = self;
        text
    }

    pub fn opens(self) -> bool {
        matches!(self, Token::NameOpen(_) | Token::Sign("(" | "{" | "["))
    }

    pub fn closes(self) -> bool {
        matches!(self, Token::Sign(")" | "}" | "]"))
    }

    fn is_word(self) -> bool {
        matches!(self, Token::Name(_) | Token::Keyword(_) | Token::Soft(_))
    }
}

/// Whether `tokens` begin as an item does.
pub fn starts_item(tokens: &[Lexeme]) -> bool {
    let mut code =
        tokens.iter().skip(1).map(|lexeme| lexeme.1).filter(|token| !matches!(token, Token::Comment(_)));
    match tokens.first().map(|lexeme| lexeme.1) {
        Some(Token::Keyword("api" | "policy" | "test" | "import")) => true,
        Some(Token::Soft("issuer")) => {
            matches!((code.nth(1), code.next()), (Some(Token::Sign("=")), Some(Token::Name("jwks"))))
        }
        _ => false,
    }
}

/// Tells the `all` of `all owners = u` from that of `all = u`, which is a field. That takes more than the one
/// token that the parser looks ahead. `tokens` have no comments.
pub fn mark_quantifiers(tokens: &mut [Lexeme]) {
    let (mut in_conditions, mut starts_comparison) = (false, false);
    for index in 0..tokens.len() {
        let at = |ahead: usize| tokens.get(index + ahead).map_or(Token::Sign(")"), |lexeme| lexeme.1);
        let is_operator = |ahead: usize| match (at(ahead), at(ahead + 1)) {
            (Token::Sign(sign), _) => !matches!(sign, "," | ")" | "["),
            (Token::Soft("in" | "into"), operand) => !matches!(operand, Token::Sign("," | ")")),
            (first, second) => (first, second) == (Token::Soft("not"), Token::Soft("in")),
        };
        let token = at(0);
        let names_field = matches!(at(1), Token::Soft("in" | "into" | "not"))
            && (!is_operator(2) || (at(1), at(2)) == (Token::Soft("not"), Token::Soft("in")));
        let is_quantifier = matches!(token.text(), "all" | "some" | "no") && at(1).is_word() && !names_field;
        if starts_comparison && token.is_word() && is_quantifier {
            tokens[index].1 = Token::Quantifier(token.text());
        }
        in_conditions = matches!(token, Token::NameOpen(_)) || (in_conditions && token != Token::Sign(")"));
        starts_comparison =
            in_conditions && matches!(token, Token::NameOpen(_) | Token::Sign(",") | Token::Soft("or"));
    }
}

/// A token between its start and end offsets.
pub type Lexeme<'src> = (usize, Token<'src>, usize);

/// The tokens of `text`, comments included. Takes them out of `allowance`.
pub fn tokenize<'src>(
    file: usize,
    text: &'src str,
    allowance: &mut usize,
    report: &mut Report,
) -> Vec<Lexeme<'src>> {
    let mut tokens = Vec::new();
    let mut depth = 0usize;
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(|c: char| c.is_whitespace() || c == '\u{FEFF}');
        let Some(first) = rest.chars().next().filter(|_| !report.is_full()) else { return tokens };
        let start = text.len() - rest.len();
        if let Some(problem) = (Ahead { file, start, rest, before: &tokens }).mistake() {
            rest = &text[problem.span().range().end..];
            report.add(problem);
            continue;
        }
        let (len, token) = next_token(first, rest);
        let span = Span::new(file, start, start + len);
        rest = &rest[len..];
        let token = match token {
            Ok(token) => token,
            Err((message, help)) => {
                report.add(with_quotes(Problem::error(span, message).help(help), &text[span.range()]));
                continue;
            }
        };
        depth = (depth + usize::from(token.opens())).saturating_sub(usize::from(token.closes()));
        if depth > limits::NESTING {
            report.add(
                Problem::past_limit(span, limits::NESTING, "levels of nesting").help("use fewer brackets"),
            );
            return tokens;
        }
        let Some(left) = allowance.checked_sub(1) else {
            report.add(
                Problem::past_limit(span, limits::TOKENS, "words and signs").help("load fewer files at once"),
            );
            return tokens;
        };
        *allowance = left;
        tokens.push((start, token, start + len));
    }
}

/// Adds the fix for `written`, if that is text in the wrong quotes or in none.
fn with_quotes(problem: Problem, written: &str) -> Problem {
    let is_quote = |c: char| "'`\"".contains(c) || CURLY_QUOTES.contains(&c);
    let text = match written.strip_prefix(is_quote) {
        Some(rest) if !written.starts_with('"') => rest.strip_suffix(is_quote),
        // A regular expression whose backslashes are not doubled.
        Some(rest) => rest.strip_suffix('"').filter(|text| !text.contains('"') && !text.contains("\\\\")),
        None => Some(written).filter(|text| text.starts_with(|c: char| c.is_ascii_digit())),
    };
    let (Some(text), span) = (text.map(crate::text::quoted), problem.span()) else { return problem };
    problem.fix(format!("write `{text}`"), [(span, text)])
}

type Mistake = (String, &'static str);

fn next_token(first: char, rest: &str) -> (usize, Result<Token<'_>, Mistake>) {
    let until = |stop: fn(char) -> bool| {
        let tail = &rest[first.len_utf8()..];
        &rest[..first.len_utf8() + tail.find(stop).unwrap_or(tail.len())]
    };
    let line = || until(|c| c == '\n' || c == '\r');
    match first {
        '#' => (line().len(), Ok(Token::Comment(line().trim_end()))),
        '"' => string(rest, line),
        '!' | '<' | '>' if rest[1..].starts_with('=') => (2, Ok(Token::Sign(&rest[..2]))),
        '<' | '>' | '[' | ']' | '=' | '!' | '|' | '&' | '*' | '+' | '?' | ',' | ':' | '(' | ')' | '{'
        | '}' => (1, Ok(Token::Sign(&rest[..1]))),
        '-' | '0'..='9' => {
            let number = until(|c| !c.is_ascii_alphanumeric() && c != '.');
            let token = match spelled_number(number.as_bytes()) {
                Some(_) if number.contains('.') => Ok(Token::Decimal(number)),
                Some(_) => Ok(Token::Int(number)),
                None => Err((
                    "this is not a decimal number".into(),
                    "put it in double quotes to compare it as text",
                )),
            };
            (number.len(), token)
        }
        '_' | 'a'..='z' | 'A'..='Z' => match until(|c| !c.is_ascii_alphanumeric() && c != '_') {
            word if word.len() > limits::NAME_BYTES => {
                let message = format!("this name is past the limit of {} characters", limits::NAME_BYTES);
                (word.len(), Err((message, "shorten it")))
            }
            word if RESERVED.contains(&word) => (word.len(), Ok(Token::Reserved(word))),
            word if rest[word.len()..].starts_with('(') => (word.len() + 1, Ok(Token::NameOpen(word))),
            word if KEYWORDS.contains(&word) => (word.len(), Ok(Token::Keyword(word))),
            word if SOFT.contains(&word) => (word.len(), Ok(Token::Soft(word))),
            word => (word.len(), Ok(Token::Name(word))),
        },
        quote if quote == '\'' || quote == '`' || CURLY_QUOTES.contains(&quote) => {
            let is_quote = |c: char| "'`\"".contains(c) || CURLY_QUOTES.contains(&c);
            let closing = line().char_indices().skip(1).find(|&(_, c)| is_quote(c));
            let len = closing.map_or(quote.len_utf8(), |(at, c)| at + c.len_utf8());
            let kind = match quote {
                '\'' => "single",
                '`' => "back",
                _ => "curly",
            };
            (
                len,
                Err((
                    format!("{kind} quotes ({quote}) do not make a string"),
                    "write straight double quotes: \"",
                )),
            )
        }
        other => {
            let message = format!("unexpected character `{other}` (U+{:04X})", u32::from(other));
            (
                other.len_utf8(),
                Err((message, "names are ASCII letters, digits and `_`; other text goes in quotes")),
            )
        }
    }
}

fn string<'src>(rest: &'src str, line: impl Fn() -> &'src str) -> (usize, Result<Token<'src>, Mistake>) {
    match string_len(rest).and_then(|len| rest.get(..len)).filter(|literal| !literal.contains(['\n', '\r'])) {
        Some(literal) if serde_json::from_str::<String>(literal).is_ok() => {
            (literal.len(), Ok(Token::String(literal)))
        }
        Some(literal) => {
            let help = r"strings follow JSON: write \\ for a backslash and \t for a tab";
            (literal.len(), Err(("this string has a bad escape or a control character".into(), help)))
        }
        None if line().contains(CURLY_QUOTES) => (
            line().len(),
            Err(("curly quotes do not end a string".into(), "write straight double quotes: \"")),
        ),
        None => (line().len(), Err(("this string does not end on its line".into(), "add the closing \""))),
    }
}

pub fn string_text(literal: &str) -> String {
    serde_json::from_str(literal).unwrap_or_default()
}

/// A count too large to parse stays too large, for the checker to refuse by name.
pub fn saturating_count(literal: &str) -> i64 {
    literal.parse().unwrap_or(i64::MAX)
}

pub fn is_soft(word: &str) -> bool {
    SOFT.contains(&word)
}

pub fn is_keyword(word: &str) -> bool {
    KEYWORDS.contains(&word)
}
