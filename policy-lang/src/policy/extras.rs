//! The bytes for what a [`Run`] and [`Evidence`] hold beyond the state format of release 0.1.
//!
//! A reader that lacks them takes every value for text, as that release does. Both begin with one bit for
//! each value that is a number, and go on with records of a tag, a place and a payload.

use std::sync::Arc;

use super::evidence::{Detail, Item, List};
use super::hashed::{Form, Hashed, Role};
use super::magnitude::Magnitude;
use super::sets::Rest;
use super::store::{Register, Store};
use super::{Evidence, Observation, Policy, Run, Stored};
use crate::machine::alphabet::Class;

mod tag {
    /// The number that the text in a register spells.
    pub const SPELLS: u8 = 0;
    /// The same for a text in a register's forbidden set.
    pub const FORBIDS: u8 = 1;
    pub const MAGNITUDE: u8 = 2;
    pub const SET: u8 = 3;
    pub const ITEM: u8 = 4;
    pub const LIST: u8 = 5;
}

/// Numbers are padded to a multiple of this, so that their length does not show once they are encrypted.
const NUMBER_BLOCK: usize = 48;
const ROLES: [Role; 3] = [Role::Text, Role::Number, Role::Spelled];

struct Reader<'b>(&'b [u8]);

impl Reader<'_> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn count(&mut self) -> Option<u32> {
        self.array().map(u32::from_le_bytes)
    }

    /// The tag and the place of the next record, or `None` at the end.
    fn record(&mut self) -> Option<(u8, u8)> {
        self.array().map(|[tag, place]| (tag, place))
    }

    fn magnitude(&mut self) -> Option<Magnitude> {
        let [blocks] = self.array()?;
        let padded = self.0.split_off(..usize::from(blocks) * NUMBER_BLOCK)?;
        Some(if blocks == 0 { Magnitude::TooLong } else { Magnitude::Exact(padded.trim_ascii_end().into()) })
    }

    fn item(&mut self) -> Option<Item> {
        let ([flags], digest) = (self.array()?, self.array()?);
        let form = match flags & 3 {
            0 => Form::Text,
            1 => Form::Number,
            _ => Form::Spells(self.array()?),
        };
        let number = if flags & 4 == 0 { None } else { Some(self.magnitude()?) };
        Some(Item { value: Hashed { digest, form }, number })
    }

    fn list(&mut self) -> Option<List> {
        let ([flags], class) = (self.array()?, self.count()?);
        let items = (0..self.count()?).map(|_| self.item()).collect::<Option<_>>()?;
        Some(List {
            items,
            has_present: flags & 1 != 0,
            has_absent: flags & 2 != 0,
            class_of_present: Class(class),
        })
    }

    fn set(&mut self, register: &mut Register) -> Option<()> {
        let [flags] = self.array()?;
        register.rest =
            Rest { at_caller: flags & 1 != 0, at_callee: flags & 2 != 0, is_unseen: flags & 4 != 0 };
        for role in ROLES {
            let members: Option<Vec<_>> = (0..self.count()?).map(|_| Some((self.array()?, role))).collect();
            register.set.extend(members?);
        }
        Some(())
    }
}

fn put_magnitude(out: &mut Vec<u8>, magnitude: &Magnitude) {
    let number = magnitude.exact().unwrap_or_default();
    let blocks = number.len().div_ceil(NUMBER_BLOCK);
    out.push(blocks as u8);
    out.extend(number.iter().copied().chain(std::iter::repeat(b' ')).take(blocks * NUMBER_BLOCK));
}

fn put_item(out: &mut Vec<u8>, Item { value, number }: &Item) {
    let (form, spelled) = match &value.form {
        Form::Text => (0, None),
        Form::Number => (1, None),
        Form::Spells(number) => (2, Some(number)),
    };
    out.push(form | u8::from(number.is_some()) << 2);
    out.extend(value.digest.iter().chain(spelled.into_iter().flatten()));
    if let Some(number) = number {
        put_magnitude(out, number);
    }
}

fn put_register(out: &mut Vec<u8>, register: &Register, place: u8) {
    if let Some(Form::Spells(number)) = register.value.map(|value| value.form) {
        out.extend([tag::SPELLS, place].into_iter().chain(number));
    }
    for (number, _) in register.closed.members().filter(|(_, role)| *role == Role::Spelled) {
        out.extend([tag::FORBIDS, place].into_iter().chain(number));
    }
    if let Some(number) = &register.number {
        out.extend([tag::MAGNITUDE, place]);
        put_magnitude(out, number);
    }
    if register.has_set() {
        let Rest { at_caller, at_callee, is_unseen } = register.rest;
        out.extend([
            tag::SET,
            place,
            u8::from(at_caller) | u8::from(at_callee) << 1 | u8::from(is_unseen) << 2,
        ]);
        for role in ROLES {
            let digests = || register.set.members().filter(|member| member.1 == role).map(|member| member.0);
            out.extend((digests().count() as u32).to_le_bytes());
            out.extend(digests().flatten());
        }
    }
}

impl Register {
    fn has_set(&self) -> bool {
        !self.set.is_empty() || self.rest != Rest::default()
    }
}

impl Run {
    /// Whether [`Run::values`] leaves something out.
    pub fn has_extras(&self) -> bool {
        self.store.registers.iter().any(|register| {
            register.value.is_some_and(|value| value.form != Form::Text)
                || register.number.is_some()
                || register.has_set()
                || register.closed.members().any(|(_, role)| role != Role::Text)
        })
    }

    /// Appends what [`Run::values`] leaves out. It is secret if the policy [keeps numbers](Policy::keeps_numbers).
    pub fn write_extras(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.resize(start + self.value_count().div_ceil(8), 0);
        for (index, (_, is_number)) in self.store.values().enumerate() {
            out[start + index / 8] |= u8::from(is_number) << (index % 8);
        }
        for (register, place) in self.store.registers.iter().zip(0..) {
            put_register(out, register, place);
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
            tag::MAGNITUDE => register.number = Some(from.magnitude()?),
            tag::SET => from.set(register)?,
            // A later release may add records that this one can do without. They come last.
            _ => break,
        }
    }
    Some(())
}

impl Evidence {
    /// Whether its [`Observation`] leaves something out.
    pub fn has_extras(&self) -> bool {
        self.numbers != 0
            || self.details.iter().any(|(_, detail)| matches!(detail, Detail::One(_) | Detail::List(_)))
    }

    /// Appends what its [`Observation`] leaves out. It is secret if the policy [keeps numbers](Policy::keeps_numbers).
    pub fn write_extras(&self, out: &mut Vec<u8>) {
        out.extend(self.numbers.to_le_bytes().into_iter().take(self.observation.cells.len().div_ceil(8)));
        for (slot, detail) in &self.details {
            match detail {
                Detail::One(item) => {
                    out.extend([tag::ITEM, *slot]);
                    put_item(out, item);
                }
                Detail::List(list) => {
                    out.extend([
                        tag::LIST,
                        *slot,
                        u8::from(list.has_present) | u8::from(list.has_absent) << 1,
                    ]);
                    out.extend(
                        [list.class_of_present.0, list.items.len() as u32]
                            .map(u32::to_le_bytes)
                            .as_flattened(),
                    );
                    list.items.iter().for_each(|item| put_item(out, item));
                }
                Detail::Misspelled(_) | Detail::Unrecorded => {}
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
                tag::ITEM => Detail::One(from.item()?),
                tag::LIST => Detail::List(Arc::new(from.list()?)),
                _ => break,
            };
            event.details.push((slot, detail));
        }
        Some(event)
    }
}
