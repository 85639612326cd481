//! Strings that are meant as patterns, names or expressions, and are compared as text.

use super::names::Scopes;
use super::{Files, Subject};
use crate::api::{FieldSource, TextPattern};
use crate::diagnostic::{Problem, Warning};
use crate::foreign::text_pattern;
use crate::number::spelled_number;
use crate::syntax::ast::{Comparison, Constant, Operand, Selector};
use crate::text::quoted;

/// Headers in which `*` is an ordinary value.
const STARRED_HEADERS: [&str; 5] = ["access-control-", "accept", "if-match", "if-none-match", "vary"];
/// How other policy languages begin a reference to the request.
const REFERENCES: [&str; 4] = ["input.", "request.", "req.", "$."];

pub(super) fn check(
    files: &Files,
    subject: Subject,
    comparison: &Comparison,
    scopes: &Scopes,
) -> Option<Problem> {
    let allows_stars = matches!(&subject.field.source, FieldSource::Header(name)
        if STARRED_HEADERS.iter().any(|start| name.starts_with(start)));
    let mut texts = comparison.operand.constants().filter(|constant| !constant.is_number);
    texts.find_map(|constant| {
        let written = Written { subject, comparison, constant };
        let found = written.name(scopes).or_else(|| written.expression());
        found.or_else(|| written.pattern(files).filter(|_| !allows_stars))
    })
}

pub(super) fn in_where(files: &Files, selector: &Selector) -> Option<Problem> {
    let Selector { source, constant, .. } = selector;
    let problem = Problem::warning(Warning::LiteralText, constant.span, as_text(constant));
    if alternatives(&constant.text, '|').is_some() {
        return Some(problem.help("write a route for each value, with `|` between the routes"));
    }
    // The same source, but with the part that the pattern fixes taken out of it.
    text_pattern::as_regex(&constant.text)?;
    let start =
        constant.text.strip_suffix('*').filter(|start| !start.is_empty() && !start.contains(['*', '.']));
    let Some(start) = start else {
        return Some(problem.help("take a part of the value with `match`, and compare that"));
    };
    let source = source.first()?.span().to(source.last()?.span());
    let regex = quoted(&format!("^{}", regex::escape(start)));
    Some(
        problem.write(
            source.to(constant.span),
            format!("{} match {regex} = {}", files.text(source), quoted(start)),
        ),
    )
}

fn as_text(constant: &Constant) -> String {
    format!("{} is compared as text, letter for letter", quoted(&constant.text))
}

/// The words of "a|b" or "a, b". An id such as "auth0|17" has digits.
fn alternatives(text: &str, separator: char) -> Option<String> {
    let words: Vec<&str> = text.trim_matches(['(', ')']).split(separator).map(str::trim).collect();
    let is_word =
        |word: &&str| !word.is_empty() && word.chars().all(|c| c.is_alphabetic() || "_-".contains(c));
    let listed = Vec::from_iter(words.iter().map(|word| quoted(word))).join(", ");
    (words.len() > 1 && words.iter().all(is_word)).then_some(listed)
}

/// One string in a comparison.
struct Written<'a> {
    subject: Subject<'a>,
    comparison: &'a Comparison,
    constant: &'a Constant,
}

impl Written<'_> {
    fn warning(&self) -> Problem {
        Problem::warning(Warning::LiteralText, self.constant.span, as_text(self.constant))
    }

    fn is_alone(&self) -> bool {
        self.comparison.operand.constants().nth(1).is_none()
    }

    /// `plain` for `=` and `in`, and `negated` for their negations.
    fn by_sign<'t>(&self, plain: &'t str, negated: &'t str) -> &'t str {
        if self.comparison.operator.is_negated() { negated } else { plain }
    }

    /// Says to write `rest` after the field. In a longer list, that could lose the other constants.
    fn compare(&self, problem: Problem, rest: String) -> Problem {
        match self.is_alone() {
            true => problem.write(self.comparison.operator_span.to(self.comparison.span), rest),
            false => {
                problem.help(format!("take it out of the list, and write `{rest}` in a condition of its own"))
            }
        }
    }

    fn name(&self, scopes: &Scopes) -> Option<Problem> {
        let text = self.constant.text.as_str();
        let is_marked =
            text.starts_with(['$', '{', '<', ':']) || REFERENCES.iter().any(|start| text.starts_with(start));
        let bare = text.trim_matches(['$', '{', '}', '<', '>', ':', ' ']);
        // `role = "user"` is fine beside a name `user` that has work of its own, but few values are "u" or "user_id".
        let is_unlike_a_value = bare.len() <= 2 || bare.contains('_') || bare == self.comparison.field.text;
        match scopes.around(bare, self.constant.span) {
            Some(name) if is_marked || name.is_idle || is_unlike_a_value => {
                let operator =
                    if name.is_set { self.by_sign("in", "not in") } else { self.by_sign("=", "!=") };
                Some(self.compare(self.warning(), format!("{operator} {bare}")))
            }
            _ if ["${", "{{", "input.", "request.auth.", "req.user"]
                .iter()
                .any(|start| text.starts_with(start)) =>
            {
                let help = "nothing is filled in: give the value a name with `let`, and compare with that";
                Some(self.warning().help(help))
            }
            _ => None,
        }
    }

    fn expression(&self) -> Option<Problem> {
        let text = self.constant.text.trim();
        let is_number = |text: &str| spelled_number(text.trim().as_bytes()).is_some();
        let (order, bound) = text.split_at(text.find(|c| !"<>=".contains(c)).unwrap_or(0));
        let opposites = [("<", ">="), ("<=", ">"), (">=", "<"), (">", "<=")];
        if let Some((_, opposite)) = opposites.into_iter().find(|(own, _)| *own == order && is_number(bound))
        {
            let order = self.by_sign(order, opposite);
            return Some(self.compare(self.warning(), format!("{order} {}", bound.trim())));
        }
        if let Some((from, to)) = text.split_once("..").filter(|(from, to)| is_number(from) && is_number(to))
        {
            let field = &self.comparison.field.text;
            return Some(self.warning().help(format!("write `{field} >= {from}, {field} <= {to}`")));
        }
        let is_json = matches!(self.subject.field.source, FieldSource::Json(_) | FieldSource::Claim { .. });
        let is_as_sent = self.subject.field.refinements.is_empty()
            && !matches!(self.subject.field.source, FieldSource::Proto(_));
        if (text == "null" && is_json) || (matches!(text, "None" | "nil" | "undefined") && is_as_sent) {
            let problem =
                self.warning().help("a field that is left out, or is JSON's `null`, counts as absent");
            return Some(self.compare(problem, format!("{} any", self.by_sign("!=", "="))));
        }
        let is_list = matches!(self.comparison.operand, Operand::List(_));
        let is_negated = self.comparison.operator.is_negated();
        let in_one_string = alternatives(text, ',').filter(|_| (is_list || is_negated) && self.is_alone());
        match alternatives(text, '|').or(in_one_string) {
            Some(listed) if is_list => Some(self.warning().write(self.constant.span, listed)),
            Some(listed) => {
                Some(self.compare(self.warning(), format!("{} [{listed}]", self.by_sign("in", "not in"))))
            }
            None => self.network(text),
        }
    }

    fn network(&self, text: &str) -> Option<Problem> {
        let FieldSource::Header(_) = self.subject.field.source else { return None };
        let (address, bits) = text.split_once('/')?;
        let help = r#"no condition knows networks: take the start of the address with `match "^10\\."`"#;
        (address.parse::<std::net::IpAddr>().is_ok() && bits.parse::<u8>().is_ok())
            .then(|| self.warning().help(help))
    }

    fn pattern(&self, files: &Files) -> Option<Problem> {
        let has_value = format!("{} any", self.by_sign("=", "!="));
        if matches!(self.constant.text.as_str(), "*" | "**" | ".*" | ".+" | "^.*$" | "^.+$" | "%") {
            return Some(self.compare(self.warning(), has_value));
        }
        let regex = text_pattern::as_regex(&self.constant.text)?;
        let declared = self.subject.declared?;
        let source = declared.source.first()?.span().to(declared.source.last()?.span());
        let (side, name) = (declared.side, format!("{}_like", declared.name.text));
        let declaration = format!("{side} {name} = {} match {}", files.text(source), quoted(&regex));
        let comparison = format!("{name} {has_value}");
        let problem = self.warning().help(format!("declare `{declaration}`, and write `{comparison}`"));
        let is_free = self.subject.api.fields(side).iter().all(|field| field.name != name);
        let is_near = source.file() == self.constant.span.file();
        if !(is_free && is_near && self.is_alone() && TextPattern::new(&regex).is_ok()) {
            return Some(problem);
        }
        let edits = [
            (source.end(), format!(" {declaration}")),
            (self.comparison.field.span.to(self.comparison.span), comparison),
        ];
        Some(problem.fix(format!("match it in a new field `{name}`"), edits))
    }
}
