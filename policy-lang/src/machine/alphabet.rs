//! The events that one policy sees, and the fields of them that it cares about.

use std::collections::BTreeMap;

use super::slot::{Fields, Slot};
use super::{Budget, TooLarge};
use crate::api::{Api, ApiId, Apis, Side};

/// `call A` or `ret A`, numbered within one policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Label(pub(crate) u16);

impl Label {
    pub fn side(self) -> Side {
        if self.0 & 1 == 0 { Side::Call } else { Side::Ret }
    }

    /// The label of the same API's return.
    pub fn ret(self) -> Label {
        Label(self.0 | 1)
    }

    /// A number that means the same wherever the policy's fingerprint is the same.
    pub fn number(self) -> u16 {
        self.0
    }
}

/// Which of a slot's constants a value is, or what else they say about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Class(pub u32);

impl Class {
    pub(crate) const ABSENT: Class = Class(0);
    pub(crate) const OTHER: Class = Class(1);
    pub(super) const FIRST_CONSTANT: u32 = 2;
}

pub(crate) struct Alphabet {
    /// Sorted by name, so that labels do not depend on the order of declarations.
    pub apis: Vec<(ApiId, String)>,
    /// By API, its place in `apis`.
    places: Vec<Option<u16>>,
    /// By label. With `over all`, the last two stand for every other request.
    slots: Vec<Vec<Slot>>,
}

impl Alphabet {
    pub fn new(
        declared: &Apis,
        used: BTreeMap<ApiId, [Fields; 2]>,
        over_all: bool,
        budget: &mut Budget,
    ) -> Result<Alphabet, TooLarge> {
        let mut used: Vec<_> = used.into_iter().collect();
        used.sort_by_key(|(api, _)| declared[*api].name());
        let mut alphabet =
            Alphabet { apis: Vec::new(), places: vec![None; declared.list.len()], slots: Vec::new() };
        for (id, [call, ret]) in used {
            alphabet.places[id.index()] = Some(alphabet.apis.len() as u16);
            alphabet.apis.push((id, declared[id].name.clone()));
            alphabet.slots.extend([
                slots(&declared[id], Side::Call, call, budget)?,
                slots(&declared[id], Side::Ret, ret, budget)?,
            ]);
        }
        if over_all {
            alphabet.slots.extend([Vec::new(), Vec::new()]);
        }
        Ok(alphabet)
    }

    /// `None` when the event is invisible. An undeclared request has no `api`.
    pub fn label(&self, side: Side, api: Option<ApiId>) -> Option<Label> {
        let place = api.and_then(|api| self.places[api.index()]).unwrap_or(self.apis.len() as u16);
        self.numbered(place * 2 + side as u16)
    }

    pub fn numbered(&self, number: u16) -> Option<Label> {
        (usize::from(number) < self.slots.len()).then_some(Label(number))
    }

    pub fn labels(&self) -> impl ExactSizeIterator<Item = Label> + use<> {
        (0..self.slots.len() as u16).map(Label)
    }

    pub fn slots(&self, label: Label) -> &[Slot] {
        &self.slots[usize::from(label.0)]
    }

    pub fn api_name(&self, label: Label) -> Option<&str> {
        self.apis.get(usize::from(label.0 / 2)).map(|(_, name)| name.as_str())
    }

    pub fn describe(&self, label: Label) -> String {
        format!("{} {}", label.side(), self.api_name(label).unwrap_or("<other>"))
    }
}

fn slots(api: &Api, side: Side, used: Fields, budget: &mut Budget) -> Result<Vec<Slot>, TooLarge> {
    let slot = |(field, uses)| {
        Slot::new(&api.fields(side)[field], (field, uses), (side, field) == (Side::Ret, Api::OK))
    };
    let mut slots: Vec<Slot> = used.into_iter().map(slot).collect();
    slots.sort_by(|a, b| a.name.cmp(&b.name));
    slots.iter_mut().try_for_each(|slot| slot.combine_kinds(budget))?;
    Ok(slots)
}
