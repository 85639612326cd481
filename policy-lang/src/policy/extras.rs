//! The bytes for what a [`Run`] and [`Evidence`] hold beyond the state format of release 0.1.
//!
//! They are optional: a reader that lacks them takes every value for text, as that release does. Both begin
//! with one bit for each value that is a number, and go on with records of a tag, a place and a payload.

use super::evidence::Detail;
use super::hashed::{Form, Role};
use super::store::Store;
use super::{Digest, Evidence, Observation, Policy, Run, Stored};

mod tag {
    /// The number that the text in a register or a slot spells.
    pub const SPELLS: u8 = 0;
    /// The same for a text in a register's forbidden set.
    pub const FORBIDS: u8 = 1;
}

struct Reader<'b>(&'b [u8]);

impl<'b> Reader<'b> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    /// The tag and the place of the next record, or `None` at the end.
    fn record(&mut self) -> Option<(u8, u8)> {
        self.array().map(|[tag, place]| (tag, place))
    }
}

fn put_digest(out: &mut Vec<u8>, tag: u8, place: u8, digest: &Digest) {
    out.extend([tag, place]);
    out.extend_from_slice(digest);
}

impl Run {
    /// Whether [`Run::values`] leaves something out.
    pub fn has_extras(&self) -> bool {
        self.store.registers.iter().any(|register| {
            register.value.is_some_and(|value| value.form != Form::Text)
                || register.closed.members().any(|(_, role)| role != Role::Text)
        })
    }

    /// Appends what [`Run::values`] leaves out.
    pub fn write_extras(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.value_count().div_ceil(8), 0);
        for (index, (_, is_number)) in self.store.values().enumerate() {
            out[start + index / 8] |= u8::from(is_number) << (index % 8);
        }
        for (register, place) in self.store.registers.iter().zip(0..) {
            if let Some(Form::Spells(number)) = register.value.map(|value| value.form) {
                put_digest(out, tag::SPELLS, place, &number);
            }
            for (number, _) in register.closed.members().filter(|(_, role)| *role == Role::Spelled) {
                put_digest(out, tag::FORBIDS, place, &number);
            }
        }
    }

    /// [`Run::restore`], with the bytes of [`Run::write_extras`] or with none.
    pub fn restore_with_extras(
        policy: &Policy,
        position: (u32, u32, bool),
        values: impl ExactSizeIterator<Item = Stored>,
        extras: &[u8],
    ) -> Option<Run> {
        if extras.is_empty() {
            return Run::restore(policy, position, values);
        }
        let (bits, records) = extras.split_at_checked(values.len().div_ceil(8))?;
        let is_number = |index: usize| bits.get(index / 8).is_some_and(|byte| byte >> (index % 8) & 1 == 1);
        let values = values.enumerate().map(|(index, stored)| (stored, is_number(index)));
        let mut run = Run::at(policy, position, values)?;
        read_registers(&mut run.store, Reader(records))?;
        Some(run)
    }
}

fn read_registers(store: &mut Store, mut from: Reader) -> Option<()> {
    while let Some((tag, place)) = from.record() {
        let register = store.registers.get_mut(usize::from(place))?;
        match tag {
            tag::SPELLS => register.value.as_mut()?.form = Form::Spells(from.array()?),
            tag::FORBIDS => register.closed.extend([(from.array()?, Role::Spelled)]),
            // A later release may add records that this one can do without. They come last.
            _ => break,
        }
    }
    Some(())
}

impl Evidence {
    /// Whether its [`Observation`] leaves something out.
    pub fn has_extras(&self) -> bool {
        self.numbers != 0 || self.details.iter().any(|(_, detail)| !matches!(detail, Detail::Misspelled(_)))
    }

    /// Appends what its [`Observation`] leaves out.
    pub fn write_extras(&self, out: &mut Vec<u8>) {
        out.extend(self.numbers.to_le_bytes().into_iter().take(self.observation.cells.len().div_ceil(8)));
        for (slot, detail) in &self.details {
            match detail {
                Detail::Spells(number) => put_digest(out, tag::SPELLS, *slot, number),
                Detail::Misspelled(_) => {}
            }
        }
    }

    /// The inverse of [`Evidence::write_extras`].
    pub fn with_extras(observation: Observation, extras: &[u8]) -> Option<Evidence> {
        let mut event = Evidence::from(observation);
        if extras.is_empty() {
            return Some(event);
        }
        let (bits, records) = extras.split_at_checked(event.observation.cells.len().div_ceil(8))?;
        event.numbers = bits.iter().take(8).rev().fold(0, |numbers, &byte| numbers << 8 | u64::from(byte));
        let mut from = Reader(records);
        while let Some((tag, slot)) = from.record() {
            let detail = match tag {
                tag::SPELLS => Detail::Spells(from.array()?),
                _ => break,
            };
            event.details.push((slot, detail));
        }
        Some(event)
    }
}
