//! A policy file as it was written.

use std::fmt;

use crate::Scalar;
use crate::api::Side;
use crate::number::{Order, canonical_number};
use crate::source::Span;

/// An identifier, or the text of a literal.
#[derive(Clone, Debug)]
pub struct Word {
    pub text: String,
    pub span: Span,
}

#[derive(Debug)]
pub enum Item {
    Api(Api),
    Policy(Policy),
    Test(Test),
    Import(Word),
    Issuer(Issuer),
}

#[derive(Debug)]
pub struct Issuer {
    pub name: Word,
    /// `jwks`
    pub kind: Word,
    pub location: Word,
    pub claims: Vec<(Word, Word)>,
}

#[derive(Debug)]
pub struct Api {
    pub name: Word,
    pub routes: Vec<Route>,
    pub fields: Vec<Field>,
}

impl Api {
    /// The names that its fields read with `path`.
    pub fn path_fields(&self) -> Vec<&str> {
        let pairs = self.fields.iter().flat_map(|field| field.source.windows(2));
        let names = pairs.filter_map(|pair| match pair {
            [Term::Word(kind), Term::String(name)] if kind.text == "path" => Some(name.text.as_str()),
            _ => None,
        });
        names.collect()
    }
}

#[derive(Debug)]
pub struct Route {
    pub method: Word,
    pub path: Word,
    pub host: Option<Word>,
    pub selector: Option<Selector>,
}

#[derive(Debug)]
pub struct Field {
    pub side: Side,
    pub name: Word,
    pub source: Vec<Term>,
}

/// What follows a route's `where`.
#[derive(Debug)]
pub struct Selector {
    pub source: Vec<Term>,
    pub constant: Constant,
    pub span: Span,
}

/// A piece of a source.
#[derive(Debug)]
pub enum Term {
    Word(Word),
    String(Word),
    /// A number, `true` or `false`.
    Bare(Constant, Span),
    Group(Vec<Term>, Span),
}

impl Term {
    pub fn span(&self) -> Span {
        match self {
            Term::Word(word) | Term::String(word) => word.span,
            Term::Bare(_, span) | Term::Group(_, span) => *span,
        }
    }

    pub fn constant(&self) -> Option<Constant> {
        match self {
            Term::String(string) => Some(Constant::text(&string.text, string.span)),
            Term::Bare(constant, _) => Some(constant.clone()),
            Term::Word(_) | Term::Group(..) => None,
        }
    }
}

#[derive(Debug)]
pub struct Policy {
    pub name: Word,
    pub options: Vec<(Span, PolicyOption)>,
    pub pattern: Pattern,
    /// The pattern is the word `never`. That matches what `()` does, but on purpose.
    pub is_ban: bool,
    pub span: Span,
}

#[derive(Debug)]
pub enum PolicyOption {
    When(Event),
    OverAll,
    Over(Vec<Word>),
    Abortable,
    /// With no API, all that the policy sees.
    Strict(Vec<Word>),
    Log,
}

#[derive(Debug)]
pub struct Pattern {
    pub kind: PatternKind,
    pub span: Span,
}

#[derive(Debug)]
pub enum PatternKind {
    Event(Event),
    Any,
    Unnamed,
    Without(Vec<Label>),
    Sequence(Vec<Pattern>),
    Choice(Vec<Pattern>),
    Interleave(Vec<Pattern>),
    Repeat(Box<Pattern>, Vec<Count>),
    Scope { kind: ScopeKind, names: Vec<Word>, body: Box<Pattern> },
    Always(Vec<Event>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScopeKind {
    New,
    Let,
    Set,
}

impl fmt::Display for ScopeKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["new", "let", "set"][*self as usize])
    }
}

impl Pattern {
    /// `parts` joined by `kind`, or the only part as it is.
    pub fn joined(kind: fn(Vec<Pattern>) -> PatternKind, parts: Vec<Pattern>, span: Span) -> Pattern {
        match <[Pattern; 1]>::try_from(parts) {
            Ok([only]) => only,
            Err(parts) => Pattern { kind: kind(parts), span },
        }
    }

    /// The events that it is made of itself, without those of the patterns inside it.
    pub fn events(&self) -> &[Event] {
        match &self.kind {
            PatternKind::Event(event) => std::slice::from_ref(event),
            PatternKind::Always(events) => events,
            _ => &[],
        }
    }

    /// Calls `visit` on this pattern and on all inside it, in source order.
    pub fn walk<'a>(&'a self, visit: &mut impl FnMut(&'a Pattern)) {
        visit(self);
        match &self.kind {
            PatternKind::Sequence(parts) | PatternKind::Choice(parts) | PatternKind::Interleave(parts) => {
                parts.iter().for_each(|part| part.walk(visit));
            }
            PatternKind::Repeat(body, _) | PatternKind::Scope { body, .. } => body.walk(visit),
            _ => {}
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Count {
    pub min: i64,
    pub max: Option<i64>,
    pub span: Span,
}

#[derive(Debug)]
pub struct Label {
    pub side: Option<Side>,
    pub api: Word,
}

#[derive(Debug)]
pub struct Event {
    pub side: Side,
    pub api: Word,
    pub conditions: Vec<Condition>,
    pub span: Span,
}

impl Event {
    pub fn comparisons(&self) -> impl Iterator<Item = &Comparison> {
        self.conditions.iter().flat_map(|condition| &condition.alternatives)
    }
}

#[derive(Debug)]
pub struct Condition {
    /// Joined by `or`.
    pub alternatives: Vec<Comparison>,
    pub span: Span,
}

#[derive(Debug)]
pub struct Comparison {
    pub quantifier: Option<Quantifier>,
    pub field: Word,
    pub operator: Operator,
    pub operator_span: Span,
    pub operand: Operand,
    pub span: Span,
}

/// The numbers of the variants are part of fingerprints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Quantifier {
    All,
    Some,
    No,
}

impl fmt::Display for Quantifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["all", "some", "no"][*self as usize])
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Equal,
    NotEqual,
    In,
    NotIn,
    Into,
    Order(Order),
}

impl Operator {
    pub fn is_negated(self) -> bool {
        matches!(self, Operator::NotEqual | Operator::NotIn)
    }
}

#[derive(Debug)]
pub enum Operand {
    Name(Word),
    Constant(Constant),
    Any,
    /// `None` is `null`.
    List(Vec<Option<Constant>>),
}

impl Operand {
    pub fn constants(&self) -> impl Iterator<Item = &Constant> {
        let (one, list) = match self {
            Operand::Constant(constant) => (Some(constant), &[][..]),
            Operand::List(items) => (None, &items[..]),
            Operand::Name(_) | Operand::Any => (None, &[][..]),
        };
        one.into_iter().chain(list.iter().flatten())
    }
}

#[derive(Clone, Debug)]
pub struct Constant {
    /// A number is in its shortest spelling.
    pub text: String,
    /// Whether it is a number, written without quotes.
    pub is_number: bool,
    pub span: Span,
}

impl Constant {
    pub fn text(text: impl Into<String>, span: Span) -> Constant {
        Constant { text: text.into(), is_number: false, span }
    }

    pub fn number(literal: &str, span: Span) -> Constant {
        Constant { text: canonical_number(literal).unwrap_or_default().into_owned(), is_number: true, span }
    }

    /// Whether `value` equals it.
    pub fn is(&self, value: &Scalar) -> bool {
        let own = self.text.as_bytes();
        value.text() == own || (self.is_number && value.respelled().is_some_and(|number| *number == *own))
    }

    pub fn scalar(&self) -> Scalar<'static> {
        let text = self.text.clone().into_bytes();
        if self.is_number { Scalar::from_canonical_number(text) } else { Scalar::from_text(text) }
    }
}

#[derive(Debug)]
pub struct Test {
    pub title: Word,
    pub violates: Option<Word>,
    /// The word after `with`.
    pub reason: Option<Word>,
    pub events: Vec<Given>,
}

/// An event of a test.
#[derive(Debug)]
pub enum Given {
    Values(Event),
    Message(Message),
}

/// `call Orders = GET "/orders" { … }` or `ret Orders = 200 { … }`.
#[derive(Debug)]
pub struct Message {
    pub side: Side,
    /// `None` for `_`.
    pub api: Option<Word>,
    /// The method, or without a `target` the status.
    pub start: Word,
    pub target: Option<Word>,
    pub parts: Vec<MessagePart>,
    pub span: Span,
}

/// `header "name" = "value"`, or `json { … }`.
#[derive(Debug)]
pub struct MessagePart {
    pub kind: Word,
    pub name: Option<Word>,
    /// As JSON with no spaces.
    pub value: Word,
}
