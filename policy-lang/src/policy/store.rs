//! The automaton's registers and forbidden sets.

use std::collections::BTreeSet;

use smallvec::SmallVec;

use super::{Digest, Reason};
use crate::machine::automaton::State;
use crate::machine::expression::Scopes;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Store(SmallVec<[Register; 1]>);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Register {
    value: Option<Digest>,
    /// The values of `new` scopes that closed inside this one. They are forbidden to this register and to
    /// all outer ones, which keeps one copy of what the paper keeps in each.
    closed: BTreeSet<Digest>,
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
    pub fn restore(depth: u8, values: impl Iterator<Item = Stored>) -> Option<Store> {
        let mut store = Store::default();
        (0..depth).for_each(|_| store.open());
        for Stored { register, forbidden, digest } in values {
            let register = store.0.get_mut(usize::from(register))?;
            if forbidden {
                register.closed.insert(digest);
            } else {
                register.value = Some(digest);
            }
        }
        Some(store)
    }

    pub fn values(&self) -> impl Iterator<Item = Stored> {
        self.0.iter().zip(0..).flat_map(|(held, register)| {
            let stored = move |forbidden| move |&digest| Stored { register, forbidden, digest };
            held.value.iter().map(stored(false)).chain(held.closed.iter().map(stored(true)))
        })
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|held| usize::from(held.value.is_some()) + held.closed.len()).sum()
    }

    pub fn value(&self, register: u8) -> Option<&Digest> {
        self.0.get(usize::from(register))?.value.as_ref()
    }

    pub fn open(&mut self) {
        self.0.push(Register::default());
    }

    /// Closes the innermost of `scopes`.
    pub fn close(&mut self, scopes: Scopes) {
        let Some(mut inner) = self.0.pop() else { return };
        let was_fresh = scopes.is_fresh(self.0.len());
        if let Some(outer) = self.0.last_mut() {
            outer.closed.extend(inner.value.filter(|_| was_fresh));
            if inner.closed.len() > outer.closed.len() {
                std::mem::swap(&mut inner.closed, &mut outer.closed);
            }
            outer.closed.extend(inner.closed);
        }
    }

    /// Compares with the register, or binds it at first use. Returns whether it was bound now.
    pub fn equate(&mut self, register: u8, digest: &Digest, scopes: Scopes) -> Result<bool, Reason> {
        let index = usize::from(register);
        if let Some(value) = self.value(register) {
            return if value == digest { Ok(false) } else { Err(Reason::NotEqual) };
        }
        let is_taken = |(other, held): (usize, &Register)| {
            (scopes.is_fresh(other) && held.value.as_ref() == Some(digest))
                || (other >= index && held.closed.contains(digest))
        };
        if scopes.is_fresh(index) && self.0.iter().enumerate().any(is_taken) {
            return Err(Reason::NotFresh);
        }
        self.0.get_mut(index).ok_or(Reason::UnexpectedEvent)?.value = Some(*digest);
        Ok(true)
    }

    /// Drops the forbidden values that no register can still be asked about, to keep the state small.
    pub fn prune(&mut self, state: &State) {
        for (index, register) in self.0.iter_mut().enumerate() {
            if register.value.is_none() && (state.scopes.fresh & state.bindable) >> index & 1 == 1 {
                return;
            }
            if !register.closed.is_empty() {
                register.closed.clear();
            }
        }
    }
}
