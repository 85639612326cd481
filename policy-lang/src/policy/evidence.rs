//! An event with all that a condition may ask of it, and no text.
//!
//! An [`Observation`] has one class and one digest for each field, and that is what release 0.1 exchanges.
//! [`Evidence`] adds what does not fit there.

use std::sync::Arc;

use smallvec::SmallVec;

use super::hashed::{Form, Hashed, Member};
use super::magnitude::Magnitude;
use super::{Cell, Digest, Fault, Observation, Policy, Slots};
use crate::machine::alphabet::{Class, Label};
use crate::machine::slot::Slot;
use crate::{Content, Scalar};

/// What a [`Run`](super::Run) takes. [`Policy::examine`] makes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Evidence {
    pub observation: Observation,
    /// One bit for each slot that has a digest and holds a number.
    pub(super) numbers: u64,
    /// At most one for each slot. Most events have none.
    pub(super) details: Vec<(u8, Detail)>,
}

/// More about one slot.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Detail {
    One(Item),
    List(Arc<List>),
    Misspelled(Arc<str>),
    /// A recording lacks the field, or the outcome of a comparison of it.
    Unrecorded,
}

/// One value that is compared with a name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Item {
    pub value: Hashed,
    /// Only for a slot that keeps its number.
    pub number: Option<Magnitude>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct List {
    /// Each once, and only for a slot that is compared with a name.
    pub items: Vec<Item>,
    pub has_present: bool,
    pub has_absent: bool,
    /// The class that it would have without its absent elements.
    pub class_of_present: Class,
}

/// A list whose elements are still coming.
#[derive(Clone, Debug, Default)]
pub(super) struct Gathered {
    pub items: Vec<Item>,
    /// Of the elements that are there.
    kinds: u64,
    has_present: bool,
    has_absent: bool,
    /// Some part was unreadable.
    pub is_damaged: bool,
    pub spelling: Option<Arc<str>>,
}

impl Item {
    fn new(slot: &Slot, value: &Scalar, digest: impl Fn(&[u8]) -> Digest) -> Item {
        let form = match value.is_number() {
            true => Form::Number,
            false => value.respelled().map_or(Form::Text, |number| Form::Spells(digest(&number))),
        };
        let number = if slot.keeps_number { Magnitude::of(value) } else { None };
        Item { value: Hashed { digest: digest(value.text()), form }, number }
    }
}

impl Gathered {
    /// `None` when a recording lacks the outcome of a comparison.
    pub fn add(&mut self, slot: &Slot, content: &Content, digest: impl Fn(&[u8]) -> Digest) -> Option<()> {
        let kinds_of_element = &slot.list.as_ref()?.kinds_of_element;
        self.has_absent |=
            matches!(content, Content::List(elements) if elements.iter().any(|element| element.is_none()));
        let mut previous = None;
        for value in content.scalars().filter(|value| previous.replace(value.clone()).as_ref() != Some(value))
        {
            self.has_present = true;
            self.kinds |= kinds_of_element.get(slot.classify(&value)?.0 as usize)?;
            self.items.extend(slot.named.then(|| Item::new(slot, &value, &digest)));
        }
        Some(())
    }

    pub fn remove_repeats(&mut self) {
        self.items.sort_unstable_by_key(|item| item.value);
        self.items.dedup_by_key(|item| item.value);
    }

    /// The kinds of element that it has, absent ones included.
    pub fn kinds(&self, slot: &Slot) -> u64 {
        let absent = slot.list.as_ref().and_then(|list| list.kinds_of_element.first());
        self.kinds | absent.filter(|_| self.has_absent).unwrap_or(&0)
    }

    /// The same with only the items from `start` on.
    pub fn since(&self, start: usize) -> Gathered {
        Gathered {
            items: self.items.get(start..).unwrap_or_default().to_vec(),
            spelling: self.spelling.clone(),
            ..*self
        }
    }

    pub fn finish(mut self, slot: &Slot, is_ok: bool) -> (Cell, Option<Detail>) {
        // Only a failed return can be excused for the unreadable part, and then the rest has to hold.
        if self.is_damaged && is_ok {
            return (Cell::Unreadable, self.spelling.map(Detail::Misspelled));
        }
        self.remove_repeats();
        let class = |kinds| slot.list.as_ref().map_or(Class::OTHER, |list| list.class_of(kinds));
        // No condition reads this digest. It lets two sidecars see that they have read the same list.
        let sum = self
            .items
            .iter()
            .fold(0u128, |sum, item| sum.wrapping_add(u128::from_le_bytes(item.value.digest)));
        let cell = Cell::Present(class(self.kinds(slot)), slot.named.then(|| sum.to_le_bytes()));
        let Gathered { items, kinds, has_present, has_absent, is_damaged, .. } = self;
        let list = List { items, has_present, has_absent, class_of_present: class(kinds) };
        (if is_damaged { Cell::Unreadable } else { cell }, Some(Detail::List(Arc::new(list))))
    }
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

    /// Whether a recording says too little about one of `slots`.
    pub fn is_unrecorded(&self, slots: Slots) -> bool {
        self.details
            .iter()
            .any(|(slot, detail)| *detail == Detail::Unrecorded && slots.has(usize::from(*slot)))
    }

    fn detail(&self, slot: u8) -> Option<&Detail> {
        self.details.iter().find(|(own, _)| *own == slot).map(|(_, detail)| detail)
    }

    /// The value of a slot that is no list.
    pub(super) fn item(&self, slot: u8) -> Option<Item> {
        let digest = *self.observation.digest(slot)?;
        match self.detail(slot) {
            Some(Detail::One(item)) => Some(item.clone()),
            Some(_) => None,
            None => {
                let form = if self.numbers >> slot & 1 == 1 { Form::Number } else { Form::Text };
                Some(Item { value: Hashed { digest, form }, number: None })
            }
        }
    }

    pub(super) fn hashed(&self, slot: u8) -> Option<Hashed> {
        self.item(slot).map(|item| item.value)
    }

    pub(super) fn list(&self, slot: u8) -> Option<&List> {
        if let Some(Detail::List(list)) = self.detail(slot) { Some(list) } else { None }
    }

    /// What `into` adds for a slot.
    pub(super) fn members(&self, slot: u8) -> impl Iterator<Item = Member> {
        let listed = self.list(slot).into_iter().flat_map(|list| &list.items).map(|item| item.value);
        self.hashed(slot).into_iter().chain(listed).flat_map(|value| value.members())
    }

    /// Replaces what is known of a slot.
    pub(super) fn set(&mut self, slot: u8, cell: Cell, detail: Option<Detail>) {
        self.details.retain(|(own, _)| *own != slot);
        self.details.extend(detail.map(|detail| (slot, detail)));
        if let Some(own) = self.observation.cells.get_mut(usize::from(slot)) {
            *own = cell;
        }
    }

    /// `None` when a recording says too little.
    fn push(&mut self, slot: &Slot, content: &Content, digest: impl Fn(&[u8]) -> Digest) -> Option<()> {
        let index = self.observation.cells.len() as u8;
        let (cell, detail) = match content {
            Content::Absent => (Cell::Absent, None),
            Content::Unrecorded => return None,
            Content::Misspelled(path) => (Cell::Unreadable, Some(Detail::Misspelled(path.clone()))),
            Content::One(_) | Content::List(_) if slot.list.is_some() => {
                let mut list = Gathered::default();
                list.add(slot, content, digest)?;
                list.is_damaged = content.is_unreadable();
                list.spelling = content.spelling().cloned();
                list.finish(slot, self.is_ok())
            }
            Content::Unreadable | Content::List(_) => (Cell::Unreadable, None),
            Content::One(value) => {
                let item = slot.named.then(|| Item::new(slot, value, digest));
                let cell = Cell::Present(slot.classify(value)?, item.as_ref().map(|item| item.value.digest));
                self.numbers |= u64::from(item.is_some() && value.is_number()) << index;
                let says_more =
                    |item: &Item| item.number.is_some() || matches!(item.value.form, Form::Spells(_));
                (cell, item.filter(says_more).map(Detail::One))
            }
        };
        self.observation.cells.push(cell);
        self.details.extend(detail.map(|detail| (index, detail)));
        Some(())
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
        for (index, slot) in self.checked.alphabet.slots(label).iter().enumerate() {
            let content = if slots.has(index) { read(slot.field) } else { Content::Absent };
            if event.push(slot, &content, &digest).is_none() {
                event.observation.cells.push(Cell::Unreadable);
                event.details.push((index as u8, Detail::Unrecorded));
            }
        }
        event
    }

    /// Whether a name keeps a number itself. The extras of its runs and of its evidence are then secret.
    pub fn keeps_numbers(&self) -> bool {
        self.keeps_numbers
    }

    /// The comparisons of order that are made with the field at `place` of an event with `label`.
    pub fn orders(&self, label: Label, place: usize) -> Option<Orders<'_>> {
        let slot = self.checked.alphabet.slots(label).iter().find(|slot| slot.field == place)?;
        let is_ordered = slot.keeps_number || !slot.bounds.is_empty();
        is_ordered.then_some(Orders(slot))
    }
}

/// How one field is compared by size. A recording has to hold the outcomes, since digests have no order.
pub struct Orders<'p>(&'p Slot);

impl Orders<'_> {
    /// Whether the field may give its number to a name.
    pub fn feeds_names(&self) -> bool {
        self.0.keeps_number
    }

    /// Each comparison of `value` with a constant or with one of the `named` numbers, and whether it holds.
    /// `hide` gives a name's number as the recording writes it.
    pub fn outcomes(
        &self,
        value: &Scalar,
        named: &[Vec<u8>],
        hide: impl Fn(&[u8]) -> String,
    ) -> Vec<(String, bool)> {
        let constants = self.0.bounds.iter().map(|(order, bound)| (*order, bound.as_bytes(), bound.clone()));
        let names =
            self.0.name_orders.iter().flat_map(|&order| named.iter().map(move |number| (order, number)));
        let names = names.map(|(order, number)| (order, &number[..], hide(number)));
        let outcome =
            |(order, bound, written)| Some((format!("{order} {written}"), value.is_ordered(order, bound)?));
        constants.chain(names).filter_map(outcome).collect()
    }
}
