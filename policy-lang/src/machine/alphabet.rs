//! The events that one policy sees, and the fields of them that it cares about.

use std::collections::BTreeMap;

use crate::Scalar;
use crate::api::{Api, ApiId, Apis, Side};
use crate::syntax::ast::Constant;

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

/// Which of a slot's constants a value is, if any.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Class(pub u32);

impl Class {
    pub(crate) const ABSENT: Class = Class(0);
    pub(crate) const OTHER: Class = Class(1);
    const FIRST_CONSTANT: u32 = 2;
}

/// A constant condition: `= constant`, or `= any` when there is no class.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Test {
    pub slot: usize,
    pub class: Option<Class>,
    pub negated: bool,
}

impl Test {
    pub fn holds(self, class: Class) -> bool {
        self.class.map_or(class != Class::ABSENT, |wanted| class == wanted) != self.negated
    }
}

/// How a policy uses the fields of one call or return, by their place in the API.
pub(crate) type Fields = BTreeMap<usize, Uses>;

#[derive(Default)]
pub(crate) struct Uses {
    /// Each with whether it is a number wherever it is written.
    pub constants: BTreeMap<String, bool>,
    pub named: bool,
}

impl Uses {
    pub fn add(&mut self, constant: &Constant) {
        *self.constants.entry(constant.text.clone()).or_insert(true) &= constant.is_number;
    }
}

/// A field that some condition of the policy is about.
#[derive(Debug)]
pub(crate) struct Slot {
    pub name: String,
    pub field: usize,
    /// Sorted.
    pub constants: Vec<String>,
    /// The classes of the constants that are numbers. Sorted.
    numbers: Vec<Class>,
    /// Whether it is compared with a name anywhere, and so needs a digest.
    pub named: bool,
    pub is_ok: bool,
    pub reads_body: bool,
}

impl Slot {
    pub fn class_of(&self, text: &[u8]) -> Class {
        let found = self.constants.binary_search_by(|constant| constant.as_bytes().cmp(text));
        found.map_or(Class::OTHER, |index| Class(Class::FIRST_CONSTANT + index as u32))
    }

    /// Like [`Slot::class_of`], and the text `20.0` is the constant `20`, though not `"20"`.
    pub fn classify(&self, value: &Scalar) -> Class {
        let class = self.class_of(value.text());
        if class != Class::OTHER || self.numbers.is_empty() {
            return class;
        }
        let number = value.respelled().map(|number| self.class_of(&number));
        number.filter(|class| self.numbers.binary_search(class).is_ok()).unwrap_or(Class::OTHER)
    }

    pub fn classes(&self) -> usize {
        Class::FIRST_CONSTANT as usize + self.constants.len()
    }

    pub fn constant(&self, class: Class) -> Option<&str> {
        self.constants.get(class.0.checked_sub(Class::FIRST_CONSTANT)? as usize).map(String::as_str)
    }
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
    pub fn new(declared: &Apis, used: BTreeMap<ApiId, [Fields; 2]>, over_all: bool) -> Alphabet {
        let mut used: Vec<_> = used.into_iter().collect();
        used.sort_by_key(|(api, _)| declared[*api].name());
        let mut alphabet =
            Alphabet { apis: Vec::new(), places: vec![None; declared.list.len()], slots: Vec::new() };
        for (id, [call, ret]) in used {
            alphabet.places[id.index()] = Some(alphabet.apis.len() as u16);
            alphabet.apis.push((id, declared[id].name.clone()));
            alphabet
                .slots
                .extend([slots(&declared[id], Side::Call, call), slots(&declared[id], Side::Ret, ret)]);
        }
        if over_all {
            alphabet.slots.extend([Vec::new(), Vec::new()]);
        }
        alphabet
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

fn slots(api: &Api, side: Side, used: Fields) -> Vec<Slot> {
    let slot = |(field, mut uses): (usize, Uses)| {
        let is_ok = (side, field) == (Side::Ret, Api::OK);
        if is_ok {
            uses.constants.extend([("false".into(), false), ("true".into(), false)]);
        }
        let declared = &api.fields(side)[field];
        let classes = (Class::FIRST_CONSTANT..).map(Class).zip(uses.constants.values());
        let numbers = classes.filter(|(_, is_number)| **is_number).map(|(class, _)| class).collect();
        let (constants, reads_body) = (uses.constants.into_keys().collect(), declared.source.reads_body());
        Slot { name: declared.name.clone(), field, constants, numbers, named: uses.named, is_ok, reads_body }
    };
    let mut slots: Vec<Slot> = used.into_iter().map(slot).collect();
    slots.sort_by(|a, b| a.name.cmp(&b.name));
    slots
}
