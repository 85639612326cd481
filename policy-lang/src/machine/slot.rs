//! One field of one event, and the classes of its values that a policy's constants tell apart.
//!
//! A value's class is absent, one of the constants, a range of numbers, or any other. A list's class says
//! which kinds of element it has. Only combinations that can occur get a class, so the compiler knows that
//! `n <= 9` and `n > 9` exclude each other, and so do `some x = 1` and `no x = 1`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::alphabet::Class;
use super::{Budget, TooLarge};
use crate::api::Field;
use crate::number::{Order, compare};
use crate::syntax::ast::{Comparison, Operand, Operator, Quantifier};
use crate::{Scalar, limits};

/// What a comparison with constants asks of one value. `!=` and `not in` ask the same and want a no.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Question {
    IsPresent,
    Among(BTreeSet<String>),
    Order(Order, String),
}

impl Question {
    /// `None` for a comparison with a name.
    pub fn of(comparison: &Comparison) -> Option<Question> {
        let constants = comparison.operand.constants().map(|constant| constant.text.clone());
        match (comparison.operator, &comparison.operand) {
            (_, Operand::Name(_)) => None,
            (_, Operand::Any) => Some(Question::IsPresent),
            (Operator::Order(order), _) => Some(Question::Order(order, constants.last()?)),
            _ => Some(Question::Among(constants.collect())),
        }
    }
}

/// The kind of element that a condition on a list looks for: one that gives this answer to a question.
/// `some` wants such an element, and `all` and `no` want none.
type Sought = (Question, bool);

fn sought(comparison: &Comparison) -> Option<Sought> {
    let answer = comparison.operator.is_negated() == (comparison.quantifier? == Quantifier::All);
    Some((Question::of(comparison)?, answer))
}

/// A comparison with constants, as the classes that pass it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct Test {
    pub slot: usize,
    pub passing: Passing,
    pub negated: bool,
    /// It begins with `all` or `no`.
    pub is_about_every_element: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Passing {
    Present,
    Only(Class),
    ByClass(Arc<[bool]>),
}

impl Test {
    pub fn holds(&self, class: Class) -> bool {
        self.negated
            != match &self.passing {
                Passing::Present => class != Class::ABSENT,
                Passing::Only(wanted) => class == *wanted,
                Passing::ByClass(passes) => passes.get(class.0 as usize) == Some(&true),
            }
    }

    /// What it means, in numbers that never change: fingerprints are made of them.
    pub fn canonical(&self) -> impl Iterator<Item = u32> {
        let (class, table) = match &self.passing {
            Passing::Present => (0, &[][..]),
            Passing::Only(class) => (class.0, &[][..]),
            Passing::ByClass(passes) => (u32::MAX - passes.len() as u32, &passes[..]),
        };
        [self.slot as u32, class, self.negated.into()]
            .into_iter()
            .chain(table.iter().map(|&passes| passes.into()))
    }
}

/// All conditions of one step that constants alone decide.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Guard {
    /// Each has to hold.
    pub tests: Vec<Test>,
    /// The conditions with `or`. One test of each has to hold.
    pub choices: Vec<Vec<Test>>,
}

impl Guard {
    pub fn add(&mut self, alternatives: Vec<Test>) {
        match <[Test; 1]>::try_from(alternatives) {
            Ok([only]) => self.tests.push(only),
            Err(alternatives) => self.choices.push(alternatives),
        }
    }

    pub fn sort(&mut self) {
        self.tests.sort();
        self.tests.dedup();
    }

    pub fn is_empty(&self) -> bool {
        self.tests.is_empty() && self.choices.is_empty()
    }

    pub fn all_tests(&self) -> impl Iterator<Item = &Test> {
        self.tests.iter().chain(self.choices.iter().flatten())
    }

    pub fn holds(&self, class_of: impl Fn(usize) -> Class) -> bool {
        let holds = |test: &Test| test.holds(class_of(test.slot));
        self.tests.iter().all(holds) && self.choices.iter().all(|choice| choice.iter().any(holds))
    }
}

/// How a policy uses the fields of one call or return, by their place in the API.
pub(crate) type Fields = BTreeMap<usize, Uses>;

#[derive(Default)]
pub(crate) struct Uses {
    /// Each with whether it is a number wherever it is written.
    constants: BTreeMap<String, bool>,
    bounds: BTreeSet<(Order, String)>,
    sought: BTreeSet<Sought>,
    named: bool,
    keeps_number: bool,
    name_orders: BTreeSet<Order>,
}

impl Uses {
    /// Takes in a comparison with constants.
    pub fn ask(&mut self, comparison: &Comparison) {
        self.sought.extend(sought(comparison));
        if let Some(Question::Order(order, bound)) = Question::of(comparison) {
            self.bounds.insert((order, bound));
            return;
        }
        for constant in comparison.operand.constants() {
            *self.constants.entry(constant.text.clone()).or_insert(true) &= constant.is_number;
        }
    }

    pub fn compare_with_name(&mut self, keeps_number: bool) {
        self.named = true;
        self.keeps_number |= keeps_number;
    }

    pub fn order_with_name(&mut self, order: Order) {
        self.compare_with_name(true);
        self.name_orders.insert(order);
    }

    /// How many bits its classes need.
    pub fn comparisons(&self) -> usize {
        self.bounds.len().max(self.sought.len())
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
    pub numbers: Vec<Class>,
    /// The comparisons such as `> 0`. A number's outcomes have one bit for each.
    pub bounds: Vec<(Order, String)>,
    /// The outcomes that a number can have, but for none at all. Sorted. Their classes follow the constants'.
    ranges: Vec<u64>,
    pub list: Option<ListClasses>,
    /// Whether it is compared with a name anywhere, and so needs a digest.
    pub named: bool,
    /// Whether its number is compared with a name's, or may become a name's.
    pub keeps_number: bool,
    /// The comparisons such as `<= paid`.
    pub name_orders: Vec<Order>,
    pub is_ok: bool,
    pub reads_body: bool,
    pub is_stream: bool,
}

#[derive(Debug)]
pub(crate) struct ListClasses {
    sought: Vec<Sought>,
    /// By the class of an element, one bit for each of `sought` that it is.
    pub kinds_of_element: Vec<u64>,
    /// The kinds that one list can have together. Sorted. Their classes follow [`Class::ABSENT`].
    combinations: Vec<u64>,
}

impl ListClasses {
    /// The class of a list that is there, and whose elements have `kinds` together.
    pub fn class_of(&self, kinds: u64) -> Class {
        Class(1 + self.combinations.partition_point(|&other| other < kinds) as u32)
    }

    /// Whether a list with `kinds` can get `class` by growing.
    pub fn can_reach(&self, kinds: u64, class: Class) -> bool {
        let combination = (class.0 as usize).checked_sub(1).and_then(|place| self.combinations.get(place));
        combination.is_some_and(|combination| combination & kinds == kinds)
    }
}

impl Slot {
    pub fn new(declared: &Field, (field, mut uses): (usize, Uses), is_ok: bool) -> Slot {
        if is_ok {
            uses.constants.extend([("false".into(), false), ("true".into(), false)]);
        }
        let classes = (Class::FIRST_CONSTANT..).map(Class).zip(uses.constants.values());
        let numbers = classes.filter(|(_, is_number)| **is_number).map(|(class, _)| class).collect();
        let bounds: Vec<_> = uses.bounds.into_iter().take(limits::COMPARISONS).collect();
        let sought = uses.sought.into_iter().take(limits::COMPARISONS).collect();
        Slot {
            name: declared.name.clone(),
            field,
            constants: uses.constants.into_keys().collect(),
            numbers,
            ranges: ranges(&bounds),
            bounds,
            list: declared.is_list().then(|| ListClasses {
                sought,
                kinds_of_element: Vec::new(),
                combinations: Vec::new(),
            }),
            named: uses.named,
            keeps_number: uses.keeps_number,
            name_orders: uses.name_orders.into_iter().collect(),
            is_ok,
            reads_body: declared.source.reads_body(),
            is_stream: declared.is_stream(),
        }
    }

    /// Works out the classes of a list.
    pub fn combine_kinds(&mut self, budget: &mut Budget) -> Result<(), TooLarge> {
        let Some(mut list) = self.list.take() else { return Ok(()) };
        budget.spend(self.value_classes() * (1 + list.sought.len()))?;
        let kinds = |class| {
            bits(list.sought.iter().map(|(question, wanted)| self.answer(question, class) == *wanted))
        };
        list.kinds_of_element = (0..self.value_classes() as u32).map(Class).map(kinds).collect();
        let mut combinations = BTreeSet::from([0]);
        for kinds in BTreeSet::from_iter(&list.kinds_of_element) {
            budget.spend(Budget::TRANSITION * combinations.len())?;
            let grown: Vec<u64> = combinations.iter().map(|combination| combination | kinds).collect();
            combinations.extend(grown);
            if combinations.len() > limits::LETTERS {
                return Err(TooLarge(limits::LETTERS, "combinations of the conditions on one list"));
            }
        }
        list.combinations = combinations.into_iter().collect();
        self.list = Some(list);
        Ok(())
    }

    pub fn class_of(&self, text: &[u8]) -> Class {
        let found = self.constants.binary_search_by(|constant| constant.as_bytes().cmp(text));
        found.map_or(Class::OTHER, |index| Class(Class::FIRST_CONSTANT + index as u32))
    }

    /// The class of one value, or of one element. `None` when a recording says too little to tell.
    pub fn classify(&self, value: &Scalar) -> Option<Class> {
        let mut class = self.class_of(value.text());
        if class == Class::OTHER && !self.numbers.is_empty() {
            // The text `20.0` is the constant `20`, though not `"20"`.
            let number = value.respelled().map(|number| self.class_of(&number));
            class = number.filter(|class| self.numbers.binary_search(class).is_ok()).unwrap_or(class);
        }
        if class == Class::OTHER && value.may_hide_one_of(&self.constants) {
            return None;
        }
        if class != Class::OTHER || self.bounds.is_empty() {
            return Some(class);
        }
        let outcomes = self.bounds.iter().map(|(order, bound)| value.is_ordered(*order, bound.as_bytes()));
        let outcomes = outcomes.rev().try_fold(0, |bits, holds| Some(bits << 1 | u64::from(holds?)))?;
        let range = self.ranges.binary_search(&outcomes);
        Some(range.map_or(Class::OTHER, |range| Class((self.first_range() + range) as u32)))
    }

    fn first_range(&self) -> usize {
        Class::FIRST_CONSTANT as usize + self.constants.len()
    }

    fn value_classes(&self) -> usize {
        self.first_range() + self.ranges.len()
    }

    pub fn classes(&self) -> usize {
        self.list.as_ref().map_or(self.value_classes(), |list| 1 + list.combinations.len())
    }

    /// Whether constants tell any two of its values apart.
    pub fn has_constants(&self) -> bool {
        self.classes() > Class::FIRST_CONSTANT as usize
    }

    /// The constant that a value of `class` is.
    pub fn constant(&self, class: Class) -> Option<&str> {
        self.constants.get(class.0.checked_sub(Class::FIRST_CONSTANT)? as usize).map(String::as_str)
    }

    /// The comparisons that the numbers of `class` pass, if it is a range.
    pub fn range(&self, class: Class) -> impl Iterator<Item = &(Order, String)> {
        let range =
            (class.0 as usize).checked_sub(self.first_range()).and_then(|range| self.ranges.get(range));
        let outcomes = range.copied().unwrap_or(0);
        self.bounds
            .iter()
            .enumerate()
            .filter(move |(bit, _)| outcomes >> bit & 1 == 1)
            .map(|(_, bound)| bound)
    }

    fn answer(&self, question: &Question, class: Class) -> bool {
        match (question, self.constant(class)) {
            (Question::IsPresent, _) => class != Class::ABSENT,
            (Question::Among(constants), own) => own.is_some_and(|own| constants.contains(own)),
            (Question::Order(order, bound), Some(own)) => {
                Scalar::from_text(own.as_bytes()).is_ordered(*order, bound.as_bytes()) == Some(true)
            }
            (Question::Order(order, bound), None) => {
                self.range(class).any(|own| own.0 == *order && own.1 == *bound)
            }
        }
    }

    /// The test for a comparison that [`Uses::ask`] has taken in. `slot` is this slot's place.
    pub fn test(&self, slot: usize, comparison: &Comparison) -> Option<Test> {
        let Some((list, quantifier)) = self.list.as_ref().zip(comparison.quantifier) else {
            let passing = match Question::of(comparison)? {
                Question::IsPresent => Passing::Present,
                Question::Among(constants) if constants.len() == 1 => {
                    Passing::Only(self.class_of(constants.first()?.as_bytes()))
                }
                question => {
                    let classes = (0..self.value_classes() as u32).map(Class);
                    Passing::ByClass(classes.map(|class| self.answer(&question, class)).collect())
                }
            };
            let negated = comparison.operator.is_negated();
            return Some(Test { slot, passing, negated, is_about_every_element: false });
        };
        let bit = list.sought.binary_search(&sought(comparison)?).ok()?;
        let wants_one = quantifier == Quantifier::Some;
        let present = list.combinations.iter().map(|kinds| (kinds >> bit & 1 == 1) == wants_one);
        let passing = Passing::ByClass([quantifier == Quantifier::No].into_iter().chain(present).collect());
        Some(Test { slot, passing, negated: false, is_about_every_element: !wants_one })
    }
}

fn bits(each: impl DoubleEndedIterator<Item = bool>) -> u64 {
    each.rev().fold(0, |bits, is_set| bits << 1 | u64::from(is_set))
}

/// The outcomes of `bounds` for a number below, at and above each of them.
fn ranges(bounds: &[(Order, String)]) -> Vec<u64> {
    let mut ranges = BTreeSet::new();
    for (_, near) in bounds {
        for side in [std::cmp::Ordering::Less, std::cmp::Ordering::Equal, std::cmp::Ordering::Greater] {
            let holds = |(order, bound): &(Order, String)| {
                order.holds(compare(near.as_bytes(), bound.as_bytes()).then(side))
            };
            ranges.insert(bits(bounds.iter().map(holds)));
        }
    }
    ranges.into_iter().filter(|&outcomes| outcomes != 0).collect()
}
