//! Decides the conditions on lists, sets and the order of numbers, against an execution's registers.

use super::evidence::{Evidence, Item};
use super::store::{Register, Store};
use super::{Cell, Reason};
use crate::limits;
use crate::machine::check::{Alternative, Check, Relation};
use crate::machine::expression::NameUse;
use crate::syntax::ast::Quantifier;

/// Why a condition does not hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Failure {
    Violates(Reason),
    /// It takes values that stayed at another sidecar, or a number past the limit.
    PastLimit,
    /// It takes the outcome of a comparison that a recording lacks.
    Unrecorded,
}

impl Failure {
    pub fn is_violation(self) -> bool {
        matches!(self, Failure::Violates(_))
    }

    pub fn reason(self) -> Reason {
        match self {
            Failure::Violates(reason) => reason,
            Failure::PastLimit => Reason::LimitExceeded,
            Failure::Unrecorded => Reason::UnreadableValue,
        }
    }
}

impl Check {
    /// Whether `event` is a failed return that this check excuses for what it lacks.
    pub(super) fn excuses(&self, event: &Evidence) -> bool {
        self.is_lenient && !event.is_ok()
    }

    /// Fails with the slot to blame. A comparison with a register that has no value holds, since some
    /// `registers` are not known yet when looking ahead.
    pub(super) fn decide(&self, event: &Evidence, registers: &[Register]) -> Result<(), (Failure, u8)> {
        let is_excused = self.excuses(event);
        if is_excused && self.alternatives.iter().all(|one| event.lacks(one.slot())) {
            return Ok(());
        }
        let mut first: Option<(Failure, u8)> = None;
        for alternative in &self.alternatives {
            let Err(failure) = alternative.decide(event, registers, is_excused) else { return Ok(()) };
            // An alternative that cannot be decided might have held.
            if first.is_none() || !failure.is_violation() {
                first = Some((failure, alternative.slot()));
            }
        }
        first.map_or(Ok(()), Err)
    }

    /// Decides it, and then adds to its set if it is an `into`.
    pub(super) fn apply(&self, event: &Evidence, store: &mut Store) -> Result<(), (Failure, u8)> {
        let Some(NameUse { slot, register, .. }) = self.addition() else {
            return self.decide(event, &store.registers);
        };
        let Some(register) = store.registers.get_mut(usize::from(register)).filter(|_| !self.excuses(event))
        else {
            return Ok(());
        };
        register.set.extend(event.members(slot));
        if register.set.len() > limits::SET_VALUES { Err((Failure::PastLimit, slot)) } else { Ok(()) }
    }
}

impl Alternative {
    /// With `is_excused`, the absent elements of a list are passed over.
    fn decide(&self, event: &Evidence, registers: &[Register], is_excused: bool) -> Result<(), Failure> {
        let (quantifier, relation, name) = match self {
            Alternative::Named { quantifier, relation, name } => (*quantifier, *relation, *name),
            Alternative::Constant(test) => {
                let class = match event.list(self.slot()) {
                    Some(list) if is_excused => list.class_of_present,
                    _ => event.observation.class(test.slot),
                };
                return if test.holds(class) {
                    Ok(())
                } else {
                    Err(Failure::Violates(Reason::UnexpectedEvent))
                };
            }
        };
        let register = registers.get(usize::from(name.register));
        let Some(register) = register.filter(|register| relation.is_on_set() || register.value.is_some())
        else {
            return Ok(());
        };
        // `no f = x` is `all f != x`, but for a list that is absent.
        let wanted = name.negated == (quantifier == Some(Quantifier::No));
        let judge = |item: Option<&Item>| match item
            .map(|item| relation.holds(item, register, wanted))
            .transpose()?
        {
            holds if holds.unwrap_or(false) == wanted => Ok(()),
            None => MISSING,
            Some(_) => Err(Failure::Violates(relation.reason(wanted))),
        };
        let Some(quantifier) = quantifier else { return judge(event.item(name.slot).as_ref()) };
        let Some(list) = event.list(name.slot) else {
            return if quantifier == Quantifier::No { Ok(()) } else { MISSING };
        };
        let absent = (list.has_absent && !is_excused).then_some(None);
        let verdicts = list.items.iter().map(Some).chain(absent).map(judge);
        // What decides for certain goes before what cannot be decided.
        match quantifier {
            Quantifier::All | Quantifier::No => verdicts
                .filter_map(Result::err)
                .min_by_key(|failure| !failure.is_violation())
                .map_or(Ok(()), Err),
            Quantifier::Some => {
                let best = verdicts.min_by_key(|verdict| verdict.err().map(Failure::is_violation));
                best.unwrap_or(MISSING)
            }
        }
    }
}

const MISSING: Result<(), Failure> = Err(Failure::Violates(Reason::MissingValue));

impl Relation {
    /// Where unseen events leave it open, it is as `wanted`.
    fn holds(self, item: &Item, register: &Register, wanted: bool) -> Result<bool, Failure> {
        match self {
            Relation::Added => Ok(true),
            Relation::Equal => Ok(register.value.is_some_and(|held| held.equals(&item.value))),
            Relation::Member if register.set.contains(&item.value) => Ok(true),
            Relation::Member if register.rest.is_unseen => Ok(wanted),
            Relation::Member if register.rest.is_elsewhere() => Err(Failure::PastLimit),
            Relation::Member => Ok(false),
            Relation::Order(order) => match (&item.number, &register.number) {
                (Some(own), Some(held)) => own.is_ordered(order, held),
                _ => Ok(false),
            },
        }
    }

    /// The reason when the relation is not as `wanted`.
    fn reason(self, wanted: bool) -> Reason {
        match (self, wanted) {
            (Relation::Equal, true) => Reason::NotEqual,
            (Relation::Equal, false) => Reason::ForbiddenValue,
            (Relation::Member | Relation::Added, true) => Reason::NotInSet,
            (Relation::Member | Relation::Added, false) => Reason::AlreadyInSet,
            (Relation::Order(_), _) => Reason::OutOfRange,
        }
    }
}

impl Evidence {
    /// Whether a slot is absent or unreadable, or is a list of nothing but such elements.
    fn lacks(&self, slot: u8) -> bool {
        let is_readable = matches!(self.observation.cells.get(usize::from(slot)), Some(Cell::Present(..)));
        match self.list(slot) {
            Some(list) => !list.has_present && (list.has_absent || !is_readable),
            None => !is_readable,
        }
    }
}
