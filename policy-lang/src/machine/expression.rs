//! A policy with its names resolved: the input of the machine builders.

use std::collections::BTreeSet;

use super::alphabet::{Alphabet, Label, Test};
use crate::source::Span;

pub(crate) struct Checked {
    pub name: String,
    pub span: Span,
    pub options: Options,
    pub alphabet: Alphabet,
    /// The labels between the policy's braces, which `_` does not match.
    pub named: BTreeSet<Label>,
    /// The calls that `strict` names. Empty when it stands alone.
    pub strict: BTreeSet<Label>,
    pub when: Option<Step>,
    pub expression: Expression,
    /// In source order.
    pub steps: Vec<Step>,
    pub binders: Vec<Binder>,
}

/// The options in a policy's head.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    pub over_all: bool,
    pub abortable: bool,
    /// Also when it holds for only some APIs: see [`Policy::is_strict`](crate::Policy::is_strict).
    pub strict: bool,
    pub log: bool,
}

pub(crate) enum Expression {
    Step(usize),
    Sequence(Vec<Expression>),
    Choice(Vec<Expression>),
    Interleave(Vec<Expression>),
    Repeat { body: Box<Expression>, min: u32, max: Option<u32> },
    Scope { body: Box<Expression> },
}

impl Expression {
    pub const EMPTY: Expression = Expression::Sequence(Vec::new());
}

/// A place in a pattern that matches one event.
#[derive(Debug)]
pub(crate) struct Step {
    pub span: Span,
    pub matches: Matches,
    /// The constant conditions, sorted.
    pub tests: Vec<Test>,
    /// The conditions on names, in source order.
    pub names: Vec<(NameUse, Span)>,
    pub innermost: Option<usize>,
}

impl Step {
    /// One bit for each slot that the step has a condition on.
    pub fn slots(&self) -> u64 {
        let named = self.names.iter().map(|(name, _)| usize::from(name.slot));
        self.tests.iter().map(|test| test.slot).chain(named).fold(0, |mask, slot| mask | 1 << slot)
    }
}

#[derive(Debug)]
pub(crate) enum Matches {
    One(Label),
    AllBut(BTreeSet<Label>),
    Unnamed,
}

/// A condition on a name. A name's register is the depth of its scope, which settles shadowing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct NameUse {
    pub slot: u8,
    pub register: u8,
    pub negated: bool,
}

pub(crate) struct Binder {
    pub name: String,
    pub fresh: bool,
    pub outer: Option<usize>,
}

/// The scopes that are open: how many, and one bit for each that is `new` and not `let`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Scopes {
    pub depth: u8,
    pub fresh: u32,
}

impl Scopes {
    pub fn opened(self, fresh: bool) -> Scopes {
        Scopes { depth: self.depth + 1, fresh: self.fresh | u32::from(fresh) << self.depth }
    }

    pub fn closed(self) -> Scopes {
        Scopes { depth: self.depth - 1, fresh: self.fresh & below(self.depth - 1) }
    }

    pub fn is_fresh(self, register: usize) -> bool {
        self.fresh >> register & 1 == 1
    }
}

/// One bit for each register less deep than `depth`.
pub(crate) fn below(depth: u8) -> u32 {
    ((1u64 << depth) - 1) as u32
}

impl Checked {
    pub fn accepts_label(&self, step: &Step, label: Label) -> bool {
        match &step.matches {
            Matches::One(own) => *own == label,
            Matches::AllBut(others) => !others.contains(&label),
            Matches::Unnamed => !self.named.contains(&label),
        }
    }

    /// The binders around `step`, outermost first.
    pub fn binders_of(&self, step: &Step) -> Vec<&Binder> {
        let inside_out = std::iter::successors(step.innermost, |&binder| self.binders[binder].outer);
        let mut binders: Vec<&Binder> = inside_out.map(|binder| &self.binders[binder]).collect();
        binders.reverse();
        binders
    }

    pub fn scopes_of(&self, step: &Step) -> Scopes {
        self.binders_of(step).iter().fold(Scopes::default(), |scopes, binder| scopes.opened(binder.fresh))
    }
}
