//! How a policy uses its fields, and what a run holds, for a tool that explores all that a policy allows.

use std::collections::BTreeSet;

use super::hashed::{Form, Role, ValueSet};
use super::{Digest, Policy, Run};
use crate::Scalar;
use crate::machine::alphabet::Label;
use crate::machine::check::{Alternative, Relation};
use crate::machine::expression::{Matches, Step};
use crate::syntax::ast::ScopeKind;

/// All that the conditions of one policy ask of one field.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FieldUse {
    /// The field's place in its API.
    pub field: usize,
    /// The constants that only this very text equals.
    pub texts: Vec<String>,
    /// The constants that every spelling of the number equals.
    pub numbers: Vec<String>,
    /// The constants after `<` and its kin.
    pub bounds: Vec<String>,
    /// The names and sets that it meets, numbered within the policy. All `new` names have one number, since
    /// their values are compared with each other.
    pub names: BTreeSet<usize>,
    pub is_ordered_with_name: bool,
    pub fills_set: bool,
    pub asks_set: bool,
    /// The most conditions on it, other than `into`, that can bear on one event.
    pub conditions: usize,
}

/// The ways in which a register keeps a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Keeping {
    Name,
    Forbidden,
    Member,
}

/// One value of a run.
#[derive(Clone, Copy, Debug)]
pub struct Held {
    pub register: usize,
    pub keeping: Keeping,
    pub digest: Digest,
    pub is_number: bool,
}

impl Policy {
    /// One for each bit of [`Slots`](super::Slots) on `label`.
    #[doc(hidden)]
    pub fn field_uses(&self, label: Label) -> Vec<FieldUse> {
        let mut uses = Vec::new();
        for slot in self.checked.alphabet.slots(label) {
            let is_number = |text: &String| slot.numbers.contains(&slot.class_of(text.as_bytes()));
            let (numbers, texts) = slot.constants.iter().cloned().partition(is_number);
            let bounds = slot.bounds.iter().map(|(_, bound)| bound.clone()).collect();
            uses.push(FieldUse { field: slot.field, texts, numbers, bounds, ..FieldUse::default() });
        }
        // Constants choose among all the steps, and then the checks of one step are made.
        let mut tests = BTreeSet::new();
        for step in self.checked.steps.iter().chain(&self.checked.when) {
            if matches!(step.matches, Matches::One(own) if own == label) {
                tests.extend(step.guard.all_tests());
                self.note_names(step, &mut uses);
            }
        }
        for test in tests {
            uses[test.slot].conditions += 1;
        }
        uses
    }

    fn note_names(&self, step: &Step, uses: &mut [FieldUse]) {
        let binders = &self.checked.binders;
        let mut open = Vec::from_iter(std::iter::successors(step.innermost, |&binder| binders[binder].outer));
        open.reverse();
        let number_of = |register: u8| {
            let binder = open[usize::from(register)];
            if binders[binder].kind == ScopeKind::New { binders.len() } else { binder }
        };
        for (name, _) in &step.names {
            uses[usize::from(name.slot)].names.insert(number_of(name.register));
        }
        let mut counts = vec![0; uses.len()];
        for alternative in self.checked.checks_of(step.checks).iter().flat_map(|check| &check.alternatives) {
            let slot = usize::from(alternative.slot());
            if let Alternative::Named { relation, name, .. } = alternative {
                uses[slot].names.insert(number_of(name.register));
                uses[slot].is_ordered_with_name |= matches!(relation, Relation::Order(_));
                uses[slot].asks_set |= *relation == Relation::Member;
                if *relation == Relation::Added {
                    uses[slot].fills_set = true;
                    continue;
                }
            }
            counts[slot] += 1;
            uses[slot].conditions = uses[slot].conditions.max(counts[slot]);
        }
    }
}

impl Run {
    #[doc(hidden)]
    pub fn held(&self) -> Vec<Held> {
        let mut held = Vec::new();
        for (register, own) in self.store.registers.iter().enumerate() {
            if let Some(value) = own.value {
                let is_number = value.form == Form::Number;
                held.push(Held { register, keeping: Keeping::Name, digest: value.digest, is_number });
            }
            for (keeping, set) in [(Keeping::Forbidden, &own.closed), (Keeping::Member, &own.set)] {
                for (digest, role) in set.members().filter(|(_, role)| *role != Role::Spelled) {
                    held.push(Held { register, keeping, digest, is_number: role == Role::Number });
                }
            }
        }
        held
    }

    /// Empties all sets and forbidden sets.
    #[doc(hidden)]
    pub fn forget_sets(&mut self) {
        for register in &mut self.store.registers {
            (register.closed, register.set) = (ValueSet::default(), ValueSet::default());
        }
    }

    /// Makes a set or a forbidden set say yes when it is asked for `value`, whose text has `digest`. The entry
    /// has another role than the value's own, so [`Run::held`] still shows whether a step adds the value itself.
    #[doc(hidden)]
    pub fn assume_kept(&mut self, register: usize, keeping: Keeping, value: &Scalar, digest: Digest) {
        let Some(register) = self.store.registers.get_mut(register) else { return };
        let set = if keeping == Keeping::Forbidden { &mut register.closed } else { &mut register.set };
        set.extend([(digest, if value.is_number() { Role::Spelled } else { Role::Number })]);
    }
}
