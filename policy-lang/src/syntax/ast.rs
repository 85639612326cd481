//! A policy file as it was written.

use crate::Scalar;
use crate::api::Side;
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
}

#[derive(Debug)]
pub struct Api {
    pub name: Word,
    pub routes: Vec<Route>,
    pub fields: Vec<Field>,
}

#[derive(Debug)]
pub struct Route {
    pub method: Word,
    pub path: Word,
    pub host: Option<Word>,
}

#[derive(Debug)]
pub struct Field {
    pub side: Side,
    pub name: Word,
    pub source: Word,
    pub argument: Option<Word>,
}

#[derive(Debug)]
pub struct Policy {
    pub name: Word,
    pub options: Vec<(Span, PolicyOption)>,
    pub pattern: Pattern,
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
    Scope { fresh: bool, names: Vec<Word>, body: Box<Pattern> },
}

impl Pattern {
    /// `parts` joined by `kind`, or the only part as it is.
    pub fn joined(kind: fn(Vec<Pattern>) -> PatternKind, parts: Vec<Pattern>, span: Span) -> Pattern {
        match <[Pattern; 1]>::try_from(parts) {
            Ok([only]) => only,
            Err(parts) => Pattern { kind: kind(parts), span },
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

#[derive(Debug)]
pub struct Condition {
    pub field: Word,
    pub negated: bool,
    pub operand: Operand,
    pub span: Span,
}

#[derive(Debug)]
pub enum Operand {
    Name(Word),
    Constant(Constant),
    Any,
}

#[derive(Clone, Debug)]
pub struct Constant {
    /// A number is in its shortest spelling.
    pub text: String,
    /// Whether it is a number, written without quotes.
    pub is_number: bool,
}

impl Constant {
    pub fn text(text: impl Into<String>) -> Constant {
        Constant { text: text.into(), is_number: false }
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
    pub events: Vec<Event>,
}
