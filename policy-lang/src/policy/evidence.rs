//! An event with all that a condition may ask of it, and no text.
//!
//! An [`Observation`] has one class and one digest for each field, and that is what release 0.1 exchanges.
//! [`Evidence`] adds what does not fit there.

use std::sync::Arc;

use smallvec::SmallVec;

use super::hashed::{Form, Hashed};
use super::{Cell, Digest, Fault, Observation, Policy, Slots};
use crate::machine::alphabet::Label;
use crate::{Content, Scalar};

/// What a [`Run`](super::Run) takes. [`Policy::examine`] makes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    pub observation: Observation,
    /// One bit for each slot that has a digest and holds a number.
    pub(super) numbers: u64,
    /// Most events have none.
    pub(super) details: Vec<(u8, Detail)>,
}

/// More about one slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Detail {
    Spells(Digest),
    Misspelled(Arc<str>),
}

impl From<Observation> for Evidence {
    /// Every value is taken for text.
    fn from(observation: Observation) -> Evidence {
        Evidence { observation, numbers: 0, details: Vec::new() }
    }
}

impl Evidence {
    pub fn label(&self) -> Label {
        self.observation.label
    }

    /// `true` for a call.
    pub fn is_ok(&self) -> bool {
        self.observation.ok
    }

    /// How the message spells the field that `fault` is about, if it has it only in another case.
    /// It differs from the policy's own path in case alone, so it is safe to log.
    pub fn spelling(&self, fault: &Fault) -> Option<&str> {
        match self.detail(u8::try_from(fault.slot?).ok()?)? {
            Detail::Misspelled(path) => Some(path),
            _ => None,
        }
    }

    fn detail(&self, slot: u8) -> Option<&Detail> {
        self.details.iter().find(|(own, _)| *own == slot).map(|(_, detail)| detail)
    }

    pub(super) fn hashed(&self, slot: u8) -> Option<Hashed> {
        let digest = *self.observation.digest(slot)?;
        let form = match self.detail(slot) {
            Some(Detail::Spells(number)) => Form::Spells(*number),
            _ if self.numbers >> slot & 1 == 1 => Form::Number,
            _ => Form::Text,
        };
        Some(Hashed { digest, form })
    }

    fn add_digest(&mut self, slot: u8, value: &Scalar, digest: impl Fn(&[u8]) -> Digest) -> Digest {
        if value.is_number() {
            self.numbers |= 1 << slot;
        } else if let Some(number) = value.respelled() {
            self.details.push((slot, Detail::Spells(digest(&number))));
        }
        digest(value.text())
    }
}

impl Policy {
    /// Reads `slots` of an event. `read` gets a field's place in its API.
    pub fn examine<'v>(
        &self,
        (label, ok): (Label, bool),
        slots: Slots,
        mut read: impl FnMut(usize) -> Content<'v>,
        digest: impl Fn(&[u8]) -> Digest,
    ) -> Evidence {
        let mut event = Evidence::from(Observation { label, ok, cells: SmallVec::new() });
        for (slot, index) in self.checked.alphabet.slots(label).iter().zip(0u8..) {
            let content = if slots.has(index.into()) { read(slot.field) } else { Content::Absent };
            let cell = match content {
                Content::Absent => Cell::Absent,
                Content::Unreadable | Content::List(_) => Cell::Unreadable,
                Content::Misspelled(path) => {
                    event.details.push((index, Detail::Misspelled(path)));
                    Cell::Unreadable
                }
                Content::One(value) => Cell::Present(
                    slot.classify(&value),
                    slot.named.then(|| event.add_digest(index, &value, &digest)),
                ),
            };
            event.observation.cells.push(cell);
        }
        event
    }
}
