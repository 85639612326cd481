//! Explains a token that the parser did not expect: by what its author probably meant, or else by what could come.

use super::brackets;
use super::foreign_signs::{NO_PATTERNS, event_around};
use super::lexer::{self, Lexeme, Token};
use crate::diagnostic::{Problem, closest};
use crate::source::Span;

const ITEMS: [&str; 5] = ["api", "policy", "test", "import", "issuer"];
const TEXT_OPERATORS: [&str; 12] = [
    "like",
    "ilike",
    "matches",
    "match",
    "regex",
    "contains",
    "startswith",
    "endswith",
    "starts_with",
    "ends_with",
    "starts",
    "ends",
];

pub(super) struct Unexpected<'a> {
    pub span: Span,
    pub tokens: &'a [Lexeme<'a>],
    /// The place of the token among `tokens`. At the end of the file, their number.
    pub at: usize,
    /// The grammar's names for what could have come.
    pub expected: &'a [String],
}

impl<'a> Unexpected<'a> {
    pub fn problem(&self) -> Problem {
        let meant = match event_around(&self.tokens[..self.at]) {
            Some(api) => self.in_conditions(api),
            None => self.in_pattern().or_else(|| self.in_head()),
        };
        meant.or_else(|| self.unclosed()).unwrap_or_else(|| self.listing())
    }

    /// The token `ahead` places after the unexpected one.
    fn token(&self, ahead: isize) -> Option<Token<'a>> {
        self.lexeme(ahead).map(|lexeme| lexeme.1)
    }

    fn lexeme(&self, ahead: isize) -> Option<Lexeme<'a>> {
        self.tokens.get(self.at.checked_add_signed(ahead)?).copied()
    }

    /// Its text in lower case.
    fn word(&self, ahead: isize) -> String {
        self.token(ahead).map_or(String::new(), |token| token.text().to_ascii_lowercase())
    }

    fn stretch(&self, from: isize, to: isize) -> Span {
        let span = |ahead| {
            self.lexeme(ahead).map_or(self.span, |(start, _, end)| Span::new(self.span.file(), start, end))
        };
        span(from).to(span(to))
    }

    fn expects(&self, terminal: &str) -> bool {
        self.expected.iter().any(|one| one.trim_matches('"') == terminal)
    }

    fn error(&self, message: &str) -> Problem {
        Problem::error(self.span, message)
    }

    fn plain(&self) -> Problem {
        let found = match self.token(0) {
            None => "the end of the file".to_owned(),
            Some(Token::String(_)) => "a string".to_owned(),
            Some(Token::Int(_)) => "an integer".to_owned(),
            Some(Token::Decimal(_)) => "a decimal number".to_owned(),
            Some(Token::NameOpen(name)) => format!("`{name}(`"),
            Some(other) => format!("`{}`", other.text()),
        };
        self.error(&format!("did not expect {found} here"))
    }

    fn in_conditions(&self, api: &str) -> Option<Problem> {
        let (word, span) = (self.word(0), self.span);
        let wants_operator = self.expects("!=");
        let is_call = matches!(self.token(0), Some(Token::NameOpen(_)));
        Some(match word.as_str() {
            ")" if matches!(self.token(-1), Some(Token::NameOpen(_))) => {
                self.error("an event with no conditions has no brackets").write(self.stretch(-1, 0), api)
            }
            "and" | "&" => self.plain().help("a comma means \"and\"").fix("write `,`", [(span, ",".into())]),
            "or" | "|" if self.expects("or") => self.plain().write(span, "or"),
            "in" if self.expects("in") && !is_call => self.plain().write(span, "in"),
            ":" | "eq" | "equals" if wants_operator => self.plain().write(span, "="),
            "is" if wants_operator => match (&*self.word(1), &*self.word(2)) {
                ("null", _) => self.plain().write(self.stretch(0, 1), "!= any"),
                ("not", "null") => self.plain().write(self.stretch(0, 2), "= any"),
                ("not", _) => self.plain().write(self.stretch(0, 1), "!="),
                _ => self.plain().write(span, "="),
            },
            "exists" | "present" if wants_operator => self.plain().write(span, "= any"),
            "between" => self.plain().help("write two conditions, as in `n >= 1, n <= 9`"),
            _ if TEXT_OPERATORS.contains(&&*word) => {
                self.plain().help(NO_PATTERNS).help("for an element of a list, write `some field = …`")
            }
            _ if is_call && word == "in" => self.plain().help("write a list as `in [\"a\", \"b\"]`"),
            _ if is_call => self.error("there are no functions").help(
                "write `f = any` for a field that is there, and `all`, `some` or `no` before a condition on a list",
            ),
            "(" | "{" if self.word(-1) == "in" => self.plain().help("write a list as `in [\"a\", \"b\"]`"),
            "*" if self.expects("any") => self.plain().write(span, "any"),
            "!" if !self.expects("any") => self.plain().help("write `f != any` for an absent field, or `f = false`"),
            _ if self.word(-1) == "not" && wants_operator => self.plain().help("write `!=` or `not in` after the field"),
            _ if self.word(-1) == "every" && wants_operator => self.plain().write(self.stretch(-1, -1), "all"),
            _ if self.word(-1) == "none" && wants_operator => self.plain().write(self.stretch(-1, -1), "no"),
            "any" if !self.expects("any") => self.plain().write(span, "some"),
            ")" | "," if wants_operator => self
                .error("a field alone is no condition")
                .help("write `= any` after it to require it, or `= true`")
                .fix("require the field", [(self.stretch(-1, -1).end(), " = any".into())]),
            _ if self.expects("NAME") && self.word(-1) == "or" && !matches!(self.token(0)?, Token::Reserved(_)) => {
                self.error("each side of `or` names its field").help("write `f = 1 or f = 2`, or `f in [1, 2]`")
            }
            _ => return None,
        })
    }

    fn in_pattern(&self) -> Option<Problem> {
        let (word, token) = (self.word(0), self.token(0)?);
        if let (Some(Token::Name(api)), Some(Token::Sign("(")), Token::Name(_) | Token::Keyword(_)) =
            (self.token(-2), self.token(-1), token)
        {
            let space = self.stretch(-2, -2).end().to(self.stretch(-1, -1).start());
            let problem = self.plain().help(format!("conditions follow the API with no space: `{api}(…)`"));
            return Some(problem.fix("remove the space", [(space, String::new())]));
        }
        if matches!(token, Token::NameOpen(kind) if super::is_keyword(kind) || kind == "of") {
            let help =
                r#"a source has no brackets of its own: write `json "name"`, and `of (…)` with a space"#;
            return Some(self.plain().help(help));
        }
        if !self.expects("call") {
            return match (&*self.word(-1), &*word) {
                (",", "}") if self.expects("INT") => Some(
                    self.error("a count has both ends")
                        .help("write `a{2} a*` for two or more, or `a+` for one"),
                ),
                ("!", _) if self.expects("{") => {
                    Some(self.plain().help("write `!{call A}`: any events but that one"))
                }
                (_, "=") if self.expects(",") && self.expects("{") && !self.expects("log") => Some(
                    self.error("a name gets its value from a field")
                        .help("write `let x { call A(field = x) … }`"),
                ),
                _ => None,
            };
        }
        let is_in_api = self.expects("NAME") || (!self.expects("any") && self.word(1) == "=");
        let names_api = matches!(self.token(1), Some(Token::Name(_) | Token::NameOpen(_)));
        let word_span =
            Span::new(self.span.file(), self.span.range().start, self.span.range().start + word.len());
        Some(match (word.as_str(), token) {
            ("return" | "returns" | "response" | "reply" | "ret" | "res" | "resp", _) if names_api => {
                self.plain().write(word_span, "ret")
            }
            ("return", _) => self.plain().help("write `ret` and the name of the API"),
            ("calls" | "request" | "req" | "call" | "invoke", _) if names_api => self.plain().write(word_span, "call"),

            (_, Token::Name(_) | Token::Sign("=")) if is_in_api => {
                self.plain().help("each field begins with `call` or `ret`, as in `call user = header \"x-user\"`")
            }
            ("," | "then", _) if !self.expects(",") => self
                .plain()
                .help("steps and fields follow each other with nothing between them")
                .fix("remove it", [(self.span, String::new())]),
            ("or", _) if self.expects("|") => self.plain().write(self.span, "|"),
            ("and", _) => self.plain().help("steps in a row come in order, and with `&` between them in any order"),
            ("never" | "deny" | "forbid" | "not" | "no", _) => self
                .plain()
                .help("to ban a call everywhere, write `policy NAME when call A { never }`")
                .help("to ban it inside this pattern, add `over A` after the policy's name, and give it no step"),
            ("if" | "when" | "unless" | "where", _) => self
                .plain()
                .help("conditions go in brackets after the API, and `when call A(…)` goes before the policy's `{`"),
            (_, Token::Name(api) | Token::NameOpen(api)) if !self.expects("NAME") => {
                match closest(api, ["call", "ret", "always", "let", "new"]).filter(|_| names_api || self.word(1) == "{") {
                    Some(near) => self.plain().meant(api, near),
                    None => self.plain().help(format!("an event is `call {api}` or `ret {api}`")),
                }
            }
            _ => return None,
        })
    }

    /// Outside all braces.
    fn in_head(&self) -> Option<Problem> {
        let (word, token) = (self.word(0), self.token(0)?);
        let routes = r#"write a method and a path for each route, as in `GET "/a" | POST "/a"`"#;
        Some(match (word.as_str(), token) {
            ("*" | "any" | "all", _)
                if self.word(-1) == "=" && matches!(self.token(1), Some(Token::String(_))) =>
            {
                self.plain().write(self.span, "ANY")
            }
            (_, Token::String(_)) if self.word(-1) == "=" && !self.expects("STRING") => {
                self.plain().help(routes)
            }
            ("|" | ",", _) if self.expects("STRING") && self.word(-2) == "=" => self.plain().help(routes),
            ("call" | "ret", _) if self.expects("|") && self.expects("api") => {
                self.plain().help("the fields of an API go between `{` and `}`")
            }
            ("}", _) if self.expects("api") && !self.expects("NAME") => self
                .error("this `}` closes nothing")
                .help("remove it")
                .fix("remove it", [(self.span, String::new())]),
            ("fails" | "fail" | "denies" | "denied" | "violate", _)
                if self.expects("violates") && !self.expects("NAME") =>
            {
                self.plain().help("write `violates` and the name of a policy")
            }
            (_, Token::Name(name)) if !self.expects("NAME") => {
                let words = self.expected.iter().map(|terminal| terminal.trim_matches('"'));
                match closest(name, words.filter(|word| word.bytes().all(|byte| byte.is_ascii_lowercase()))) {
                    Some(near) => self.plain().meant(name, near),
                    None if self.at == 0 => {
                        self.plain().help(format!("an item begins with one of: {}", ITEMS.join(", ")))
                    }
                    None => return None,
                }
            }
            _ => return None,
        })
    }

    /// A round or square bracket that is still open where a step or a block ends.
    fn unclosed(&self) -> Option<Problem> {
        let opener = brackets::innermost(&self.tokens[..self.at])?;
        let is_past_it = match (opener.1, self.token(0)?) {
            (Token::Sign("{"), _) => false,
            (Token::NameOpen(_), Token::Reserved("call" | "ret")) | (_, Token::Sign("}")) => {
                self.expects(")")
            }
            (Token::Sign("["), Token::Sign(")")) => self.expects("]"),
            _ => false,
        };
        is_past_it.then(|| brackets::never_closed(self.span.file(), opener, self.tokens[self.at - 1].2))
    }

    fn listing(&self) -> Problem {
        let keywords_are_names = self.expects("NAME") && self.expects("passes");
        let mut wanted: Vec<String> = (self.expected.iter().map(|terminal| terminal.trim_matches('"')))
            .filter(|terminal| !(keywords_are_names && lexer::is_keyword(terminal)))
            .filter(|terminal| {
                !(self.expects("NAME") && lexer::is_soft(terminal)) && *terminal != "QUANTIFIER"
            })
            .map(|terminal| match terminal {
                "NAME" | "NAME_OPEN" => "a name".to_owned(),
                "STRING" => "a string".to_owned(),
                "INT" | "DECIMAL" if self.expects("DECIMAL") => "a number".to_owned(),
                "INT" => "an integer".to_owned(),
                literal => format!("`{literal}`"),
            })
            .collect();
        wanted.dedup();
        let problem = match wanted.split_last() {
            Some((only, [])) => self.plain().help(format!("write {only}")),
            Some((last, others)) => self.plain().help(format!("write {} or {last}", others.join(", "))),
            None => self.plain(),
        };
        match self.token(0) {
            Some(Token::Reserved(word)) if self.expects("NAME") => {
                problem.help(format!("`{word}` is reserved"))
            }
            _ => problem,
        }
    }
}
