//! An event as the machines see it: numbers and digests, and no text.

use smallvec::SmallVec;

use super::{Fault, Policy};
use crate::machine::alphabet::{Class, Label};

/// Stands for a value in a register.
pub type Digest = [u8; 16];

/// Some of the fields that a policy uses on one label, one bit each.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Slots(pub u64);

impl Slots {
    pub const ALL: Slots = Slots(u64::MAX);

    pub(crate) fn has(self, slot: usize) -> bool {
        self.0 >> slot & 1 == 1
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cell {
    /// Also a field that was not read, since no step could ask for it.
    Absent,
    Unreadable,
    /// A field that is never compared with a name has no digest.
    Present(Class, Option<Digest>),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Observation {
    pub label: Label,
    /// `true` for a call.
    pub ok: bool,
    /// One for each field that the policy uses on this label.
    pub cells: SmallVec<[Cell; 4]>,
}

impl Observation {
    pub(super) fn class(&self, slot: usize) -> Class {
        match self.cells.get(slot) {
            Some(Cell::Present(class, _)) => *class,
            _ => Class::ABSENT,
        }
    }

    pub(super) fn digest(&self, slot: u8) -> Option<&Digest> {
        match self.cells.get(usize::from(slot))? {
            Cell::Present(_, digest) => digest.as_ref(),
            _ => None,
        }
    }

    pub(super) fn first_unreadable(&self, among: Slots) -> Option<usize> {
        self.cells.iter().enumerate().position(|(slot, cell)| *cell == Cell::Unreadable && among.has(slot))
    }
}

impl Policy {
    /// Whether any of `slots` lies in the body, and cannot be checked as that [flows](Policy::flowing).
    pub fn reads_body(&self, label: Label, slots: Slots) -> bool {
        self.checked
            .alphabet
            .slots(label)
            .iter()
            .enumerate()
            .any(|(index, slot)| slot.reads_body && slots.has(index) && !self.flowing(label).has(index))
    }

    /// Whether `fault` would stand whatever the fields outside the body turn out to be.
    pub fn is_decided_by_body(&self, fault: &Fault) -> bool {
        let slots = self.checked.alphabet.slots(fault.label);
        match fault.slot {
            Some(slot) => slots.get(slot).is_some_and(|slot| slot.reads_body),
            None => {
                slots.iter().any(|slot| slot.reads_body)
                    && slots.iter().all(|slot| slot.reads_body || slot.is_ok || !slot.has_constants())
            }
        }
    }
}
