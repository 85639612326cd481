//! The automaton's registers, with their values, sets and forbidden sets.

use smallvec::SmallVec;

use super::evidence::Item;
use super::hashed::{Form, Hashed, Role, ValueSet};
use super::magnitude::Magnitude;
use super::sets::Rest;
use super::{Digest, Reason};
use crate::machine::automaton::State;
use crate::machine::expression::Scopes;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Store {
    /// One for each open scope, outermost first.
    pub registers: SmallVec<[Register; 1]>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Register {
    pub value: Option<Hashed>,
    /// The values of `new` scopes that closed inside this one. They are forbidden to this register and to
    /// all outer ones, which keeps one copy of what the paper keeps in each.
    pub closed: ValueSet,
    /// The size of `value`, if the policy compares by that.
    pub number: Option<Magnitude>,
    /// For a `set` scope, what is known of it here.
    pub set: ValueSet,
    pub rest: Rest,
}

/// One value of an execution's store.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stored {
    pub register: u8,
    /// Whether it is in the register's forbidden set, and not in the register.
    pub forbidden: bool,
    pub digest: Digest,
}

impl Store {
    /// The inverse of [`Store::values`].
    pub fn restore(depth: u8, values: impl Iterator<Item = (Stored, bool)>) -> Option<Store> {
        let mut store = Store::default();
        (0..depth).for_each(|_| store.open());
        for (Stored { register, forbidden, digest }, is_number) in values {
            let register = store.registers.get_mut(usize::from(register))?;
            let value = Hashed { digest, form: if is_number { Form::Number } else { Form::Text } };
            if forbidden {
                register.closed.extend(value.members());
            } else {
                register.value = Some(value);
            }
        }
        Some(store)
    }

    /// Each value, and whether it is a number.
    pub fn values(&self) -> impl Iterator<Item = (Stored, bool)> {
        self.registers.iter().zip(0..).flat_map(|(held, register)| {
            let stored = move |forbidden, digest| Stored { register, forbidden, digest };
            let own = held.value.map(|value| (stored(false, value.digest), value.form == Form::Number));
            let closed = held.closed.members().filter(|(_, role)| *role != Role::Spelled);
            own.into_iter()
                .chain(closed.map(move |(digest, role)| (stored(true, digest), role == Role::Number)))
        })
    }

    pub fn value(&self, register: u8) -> Option<&Hashed> {
        self.registers.get(usize::from(register))?.value.as_ref()
    }

    pub fn open(&mut self) {
        self.registers.push(Register::default());
    }

    /// Closes the innermost of `scopes`.
    pub fn close(&mut self, scopes: Scopes) {
        let Some(inner) = self.registers.pop() else { return };
        let was_fresh = scopes.is_fresh(self.registers.len());
        if let Some(outer) = self.registers.last_mut() {
            outer.closed.unite(inner.closed);
            outer.closed.extend(inner.value.iter().filter(|_| was_fresh).flat_map(Hashed::members));
        }
    }

    /// Compares with the register, or binds it at first use. Returns whether it was bound now.
    pub fn equate(
        &mut self,
        register: u8,
        Item { value, number }: Item,
        scopes: Scopes,
    ) -> Result<bool, Reason> {
        let index = usize::from(register);
        if let Some(held) = self.value(register) {
            return if held.equals(&value) { Ok(false) } else { Err(Reason::NotEqual) };
        }
        let is_taken = |(other, held): (usize, &Register)| {
            (scopes.is_fresh(other) && held.value.is_some_and(|held| held.equals(&value)))
                || (other >= index && held.closed.contains(&value))
        };
        if scopes.is_fresh(index) && self.registers.iter().enumerate().any(is_taken) {
            return Err(Reason::NotFresh);
        }
        let register = self.registers.get_mut(index).ok_or(Reason::UnexpectedEvent)?;
        (register.value, register.number) = (Some(value), number);
        Ok(true)
    }

    /// Drops the forbidden values that no register can still be asked about, to keep the state small.
    pub fn prune(&mut self, state: &State) {
        for (index, register) in self.registers.iter_mut().enumerate() {
            if register.value.is_none() && (state.scopes.fresh & state.bindable) >> index & 1 == 1 {
                return;
            }
            if !register.closed.is_empty() {
                register.closed = ValueSet::default();
            }
        }
    }
}
