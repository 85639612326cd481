//! A policy with its names resolved: the input of the machine builders.

use std::collections::BTreeSet;

use super::alphabet::{Alphabet, Label};
use super::check::Check;
use super::slot::Guard;
use crate::source::Span;
use crate::syntax::ast::ScopeKind;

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
    /// The checks of steps, each in source order. Steps with the same checks share them.
    pub checks: Vec<Vec<Check>>,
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
    /// Where it is written. Inside `always` that can be several places, or none.
    pub written: Vec<Span>,
    pub guard: Guard,
    pub guard_spans: Vec<Span>,
    /// The conditions `f = x` and `f != x`, in source order.
    pub names: Vec<(NameUse, Span)>,
    /// The other conditions, as a place among [`Checked::checks`].
    pub checks: Option<u32>,
    pub check_spans: Vec<Span>,
    /// The registers that need a value from an earlier event, each with the place and the word that needs it.
    pub requires: Vec<(u8, Span, String)>,
    pub innermost: Option<usize>,
}

impl Step {
    pub fn new(span: Span, matches: Matches, innermost: Option<usize>) -> Step {
        let (guard_spans, names, check_spans, requires) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let (written, guard) = (vec![span], Guard::default());
        Step {
            span,
            matches,
            written,
            guard,
            guard_spans,
            names,
            checks: None,
            check_spans,
            requires,
            innermost,
        }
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
    pub kind: ScopeKind,
    pub outer: Option<usize>,
}

/// The scopes that are open: how many, and one bit for each that is `new` and not `let` or `set`.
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
    pub fn checks_of(&self, checks: Option<u32>) -> &[Check] {
        checks.map_or(&[], |place| &self.checks[place as usize])
    }

    /// One bit for each slot that `step` has a condition on.
    pub fn slots_of(&self, step: &Step) -> u64 {
        self.checks_of(step.checks)
            .iter()
            .fold(self.strict_slots_of(step), |mask, check| mask | check.slots())
    }

    /// The same without the conditions that excuse a failed return.
    pub fn strict_slots_of(&self, step: &Step) -> u64 {
        let named = step.names.iter().map(|(name, _)| 1 << name.slot);
        let checked = self.checks_of(step.checks).iter().filter(|check| !check.is_lenient).map(Check::slots);
        step.guard
            .all_tests()
            .map(|test| 1 << test.slot)
            .chain(named)
            .chain(checked)
            .fold(0, |mask, slots| mask | slots)
    }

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
        self.binders_of(step)
            .iter()
            .fold(Scopes::default(), |scopes, binder| scopes.opened(binder.kind == ScopeKind::New))
    }
}
