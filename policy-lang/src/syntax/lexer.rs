//! Splits a file into words and signs.

use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::number::canonical_number;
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
const CURLY_QUOTES: [char; 6] = ['“', '”', '„', '‘', '’', '‚'];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Token<'src> {
    Name(&'src str),
    /// A name and the `(` right after it. One token, so that `call A(…)` differs from `call A (…)`.
    NameOpen(&'src str),
    String(&'src str),
    Int(&'src str),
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
        | Sign(text) | Comment(text)) = self;
        text
    }

    pub fn opens(self) -> bool {
        matches!(self, Token::NameOpen(_) | Token::Sign("(" | "{"))
    }

    pub fn closes(self) -> bool {
        matches!(self, Token::Sign(")" | "}"))
    }

    pub fn starts_item(self) -> bool {
        matches!(self, Token::Keyword("api" | "policy" | "test" | "import"))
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
        let (len, token) = next_token(first, rest);
        let span = Span::new(file, start, start + len);
        rest = &rest[len..];
        let token = match token {
            Ok(token) => token,
            Err((message, help)) => {
                report.add(Problem::error(span, message).help(help));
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
        '!' if rest.starts_with("!=") => (2, Ok(Token::Sign("!="))),
        '=' | '!' | '|' | '&' | '*' | '+' | '?' | ',' | '(' | ')' | '{' | '}' => {
            (1, Ok(Token::Sign(&rest[..1])))
        }
        '-' | '0'..='9' => {
            let number = until(|c| !c.is_ascii_alphanumeric() && c != '.');
            let digits = number.strip_prefix('-').unwrap_or(number);
            let is_integer = digits == "0"
                || (digits.starts_with(|c| c != '0') && digits.bytes().all(|byte| byte.is_ascii_digit()));
            let mistake =
                || ("this is not an integer".into(), "put it in double quotes: values compare as text");
            (number.len(), if is_integer { Ok(Token::Int(number)) } else { Err(mistake()) })
        }
        '_' | 'a'..='z' | 'A'..='Z' => match until(|c| !c.is_ascii_alphanumeric() && c != '_') {
            word if word.len() > limits::NAME_BYTES => {
                let message = format!("this name is past the limit of {} characters", limits::NAME_BYTES);
                (word.len(), Err((message, "shorten it")))
            }
            word if RESERVED.contains(&word) => (word.len(), Ok(Token::Reserved(word))),
            word if rest[word.len()..].starts_with('(') => (word.len() + 1, Ok(Token::NameOpen(word))),
            word if KEYWORDS.contains(&word) => (word.len(), Ok(Token::Keyword(word))),
            word => (word.len(), Ok(Token::Name(word))),
        },
        quote if quote == '\'' || CURLY_QUOTES.contains(&quote) => {
            let is_quote = |c: char| c == '\'' || c == '"' || CURLY_QUOTES.contains(&c);
            let closing = line().char_indices().skip(1).find(|&(_, c)| is_quote(c));
            let len = closing.map_or(quote.len_utf8(), |(at, c)| at + c.len_utf8());
            let kind = if quote == '\'' { "single" } else { "curly" };
            (
                len,
                Err((
                    format!("{kind} quotes ({quote}) do not make a string"),
                    "write straight double quotes: \"",
                )),
            )
        }
        '/' if rest.starts_with("//") => (line().len(), Err(("`//` starts no comment".into(), "write `#`"))),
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

pub fn number_text(literal: &str) -> String {
    canonical_number(literal).unwrap_or_default().into_owned()
}

/// A count too large to parse stays too large, for the checker to refuse by name.
pub fn saturating_count(literal: &str) -> i64 {
    literal.parse().unwrap_or(i64::MAX)
}

pub fn is_keyword(word: &str) -> bool {
    KEYWORDS.contains(&word)
}
