//! Signs and spellings from other languages, which no valid file has, and what to write for each.

use super::lexer::{Lexeme, Token};
use crate::diagnostic::Problem;
use crate::source::Span;

pub(super) const NO_PATTERNS: &str = r#"conditions compare whole values: declare a field with `match "…"` after its source, and write `= any`"#;

/// Text at the start of what is left of a file.
pub(super) struct Ahead<'a> {
    pub file: usize,
    pub start: usize,
    pub rest: &'a str,
    /// The tokens before it.
    pub before: &'a [Lexeme<'a>],
}

/// The API whose conditions `tokens` end inside of.
pub(super) fn event_around<'a>(tokens: &[Lexeme<'a>]) -> Option<&'a str> {
    let mut back = tokens.iter().rev().map(|lexeme| lexeme.1);
    match back.find(|token| matches!(token, Token::NameOpen(_) | Token::Sign(")" | "{" | "}")))? {
        Token::NameOpen(api) => Some(api),
        _ => None,
    }
}

fn is_in_word(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

impl Ahead<'_> {
    /// The mistake that the text begins with, if it is of a known kind. Its span says how much to pass over.
    pub fn mistake(&self) -> Option<Problem> {
        match self.rest.chars().next()? {
            first if first.is_ascii_alphabetic() => self.joined_words(),
            '1'..='5' => self.class_of_statuses(),
            first if first.is_ascii_punctuation() => self.sign().or_else(|| self.unquoted()),
            _ => None,
        }
    }

    fn span(&self, len: usize) -> Span {
        Span::new(self.file, self.start, self.start + len)
    }

    fn len_while(&self, goes_on: impl Fn(char) -> bool) -> usize {
        self.rest.find(|c| !goes_on(c)).unwrap_or(self.rest.len())
    }

    fn previous(&self) -> Option<Token<'_>> {
        self.before.iter().rev().map(|lexeme| lexeme.1).find(|token| !matches!(token, Token::Comment(_)))
    }

    fn sign(&self) -> Option<Problem> {
        const SIGNS: [&str; 20] = [
            "===", "!==", "==", ":=", "<>", "=<", "=~", "~=", "!~", "&&", "||", "->", "=>", "//", "/*", "--",
            ";", "...", ".*", ".+",
        ];
        let sign = SIGNS.into_iter().find(|sign| self.rest.starts_with(sign))?;
        let span = self.span(sign.len());
        let problem = Problem::error(span, format!("there is no `{sign}` in this language"));
        let in_conditions = event_around(self.before).is_some();
        let removed = |problem: Problem, help| {
            problem.help(help).fix(format!("remove `{sign}`"), [(span, String::new())])
        };
        Some(match sign {
            "===" | "==" | ":=" => problem.write(span, "="),
            "!==" | "<>" => problem.write(span, "!="),
            "=<" => problem.write(span, "<="),
            "=>" if in_conditions => problem.write(span, ">="),
            "=~" | "~=" | "!~" => problem.help(NO_PATTERNS),
            "&&" | ";" if in_conditions => {
                problem.help("a comma means \"and\"").fix("write `,`", [(span, ",".into())])
            }
            "&&" => problem.help("steps in a row come in order, and with `&` between them in any order"),
            "||" => problem.write(span, if in_conditions { "or" } else { "|" }),
            "->" | "=>" => removed(problem, "steps in a row come in order, with nothing between them"),
            ";" => removed(problem, "nothing ends a step, a field or an item: remove it"),
            ".*" | ".+" if in_conditions => problem.write(span, "any"),
            ".*" | ".+" => problem.write(span, sign.replace('.', "any")),
            "..." => problem.help("write `any*` for any events, or `!{A}` for any but those of `A`"),
            "/*" => {
                let whole = self.span(self.rest.find("*/").map_or(2, |end| end + 2));
                Problem::error(whole, "`/*` starts no comment").help("write `#` before each line")
            }
            _ => {
                let line = self.span(self.len_while(|c| c != '\n' && c != '\r'));
                Problem::error(line, format!("`{sign}` starts no comment")).write(span, "#")
            }
        })
    }

    fn unquoted(&self) -> Option<Problem> {
        if self.rest.starts_with('/') {
            let len = self.len_while(|c| !c.is_whitespace() && c != '"' && c != ')');
            let problem = Problem::error(self.span(len), "text goes in double quotes");
            return Some(match event_around(self.before) {
                Some(_) => problem.help(NO_PATTERNS),
                None => problem.write(self.span(len), crate::text::quoted(&self.rest[..len])),
            });
        }
        let name = self.rest.strip_prefix(['$', '@'])?;
        let name = &name[..name.find(|c| !is_in_word(c)).unwrap_or(name.len())];
        let span = self.span(1 + name.len());
        (!name.is_empty()).then(|| Problem::error(span, "nothing goes before a name").write(span, name))
    }

    /// `2xx`, which quotes would only turn into text.
    fn class_of_statuses(&self) -> Option<Problem> {
        let (digit, rest) = self.rest.split_at_checked(1)?;
        let from =
            digit.parse::<u16>().ok().filter(|_| rest.starts_with("xx") || rest.starts_with("XX"))? * 100;
        let help = format!("write `status >= {from}, status < {}`", from + 100);
        Some(Problem::error(self.span(3), "this is not a number").help(help))
    }

    /// `own-rows` and `Orders.user`.
    fn joined_words(&self) -> Option<Problem> {
        let (first, tail) = self.rest.split_at(self.len_while(is_in_word));
        let (joint, next) = (tail.chars().next()?, tail.chars().nth(1)?);
        // These words take a constant, which may be negative and need no space.
        let takes_number = matches!(first, "default" | "unreadable" | "json") && next.is_ascii_digit();
        if !matches!(joint, '-' | '.') || !is_in_word(next) || takes_number {
            return None;
        }
        let whole = self.rest[..self.len_while(|c| is_in_word(c) || c == joint)].trim_end_matches(joint);
        let span = self.span(whole.len());
        let in_quotes = crate::text::quoted(whole);
        let previous = self.previous();
        let is_operand =
            matches!(previous, Some(Token::Sign("=" | "!=" | "<" | "<=" | ">=" | ">") | Token::Soft("in")));
        let wants_text = matches!(previous, Some(Token::Keyword("on" | "import" | "test")))
            || previous.is_some_and(|word| super::is_keyword(word.text()) && matches!(word, Token::Name(_)));
        if wants_text {
            return Some(Problem::error(span, "text goes in double quotes").write(span, in_quotes));
        }
        if joint == '-' {
            let problem =
                Problem::error(span, "a name cannot have a `-`").write(span, whole.replace('-', "_"));
            return Some(if is_operand { problem.write(span, in_quotes) } else { problem });
        }
        let last = whole.rsplit('.').next().unwrap_or(whole);
        Some(match event_around(self.before) {
            Some(_) if self.rest[whole.len()..].starts_with('(') => {
                Problem::error(span, "there are no functions").help(NO_PATTERNS)
            }
            // `input.user` and `request.auth` name the request, and no API.
            Some(_) if is_operand && first.starts_with(char::is_lowercase) => {
                Problem::error(span, "a condition cannot reach into a request").help(format!(
                    "declare a field `{last}` in the API that has the value, bind it there with `{last} = x` inside `let x {{ … }}`, and write `x` here"
                ))
            }
            Some(_) if is_operand => Problem::error(span, "a condition cannot reach into another event")
                .help(format!(
                    "carry the value in a name: `let x {{ call {first}({last} = x) … }}`, and write `x` here"
                )),
            Some(api) if api == first => Problem::error(span, "a condition names a field by itself")
                .write(span, &whole[first.len() + 1..]),
            Some(api) => Problem::error(span, "a condition names a declared field, and not a path")
                .help(format!("in `api {api}`, declare `{last} = json {in_quotes}` after `call` or `ret`")),
            None if is_operand => Problem::error(span, "a source is a word and a string").help(format!(
                "write `json \"{last}\"`, `header \"{last}\"` or `query \"{last}\"`, for example"
            )),
            None => Problem::error(span, "a name cannot have a `.`")
                .help(format!("a field goes in brackets after its API, as in `call {first}({last} = x)`")),
        })
    }
}
