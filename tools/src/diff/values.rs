//! The few values that stand for all.
//!
//! A policy can only ask whether a value equals a constant or a value that it holds, and how their numbers are
//! ordered. So it is enough to try those values, and one new value for each way of being none of them.
//!
//! Equality is not transitive: the number 1.1 equals the texts `1.1` and `1.10`, which differ. So for each number
//! in play the search tries the number itself, the spellings in play, and one more spelling.

use std::collections::BTreeSet;
use std::rc::Rc;

use policy_lang::{Content, List, Scalar};

use super::decimal::Decimal;
use super::doubt::Doubt;
use super::sorts::Sort;

/// One value that is there.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Atom {
    pub text: Rc<str>,
    pub is_number: bool,
    /// The number that it is or spells.
    pub number: Option<Decimal>,
}

impl Atom {
    pub fn text(text: &str) -> Result<Atom, Doubt> {
        let scalar = Scalar::from_text(text.as_bytes());
        let parse = |digits: &[u8]| Decimal::parse(&String::from_utf8_lossy(digits)).ok_or(Doubt::LongNumber);
        let number = scalar.number().map(|digits| parse(&digits)).transpose()?;
        Ok(Atom { text: text.into(), is_number: false, number })
    }

    /// For text that spells no number.
    pub fn word(text: &str) -> Atom {
        Atom { text: text.into(), is_number: false, number: None }
    }

    pub fn number(number: Decimal) -> Atom {
        Atom { text: number.to_string().into(), is_number: true, number: Some(number) }
    }

    pub fn scalar(&self) -> Scalar<'_> {
        match self.is_number.then(|| Content::from_json(&self.text)) {
            Some(Content::One(number)) => number,
            _ => Scalar::from_text(self.text.as_bytes()),
        }
    }
}

/// What an event has in one field.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Given {
    Absent,
    Unreadable,
    One(Atom),
    /// `None` is an absent element.
    List(Vec<Option<Atom>>),
    /// A list of which another part is unreadable.
    Damaged(Vec<Option<Atom>>),
}

impl Given {
    pub fn content(&self) -> Content<'_> {
        let list = |elements: &[Option<Atom>]| {
            List::from_iter(elements.iter().map(|element| element.as_ref().map(Atom::scalar)))
        };
        match self {
            Given::Absent => Content::Absent,
            Given::Unreadable => Content::Unreadable,
            Given::One(atom) => Content::One(atom.scalar()),
            Given::List(elements) => list(elements).into(),
            Given::Damaged(elements) => {
                let mut list = list(elements);
                list.add(&Content::Unreadable);
                list.into()
            }
        }
    }
}

/// Which values a search tries.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Variety {
    /// Those that people write in tests, which make the clearest examples.
    Ordinary,
    /// Also unreadable fields, and numbers in several spellings.
    All,
}

impl Sort {
    /// A value for each way of relating to the constants and to the `known` values. With another `round`, those
    /// that are new are other ones.
    pub fn candidates(&self, known: &[Atom], variety: Variety, round: usize) -> Result<Vec<Atom>, Doubt> {
        let in_play = || known.iter().rev().chain(&self.texts);
        let mut seen = BTreeSet::new();
        let mut atoms: Vec<Atom> = Vec::new();
        let mut add = |atom: Atom| {
            if seen.insert(atom.clone()) {
                atoms.push(atom);
            }
        };
        let mut numbers = self.numbers.clone();
        numbers.extend(known.iter().filter_map(|atom| atom.number));
        let new_numbers = match self.is_ordered || variety == Variety::All {
            true => self.new_numbers(&numbers, round)?,
            false => Vec::new(),
        };

        for atom in in_play() {
            add(atom.clone());
        }
        for &number in numbers.iter().chain(&new_numbers) {
            add(Atom::number(number));
        }
        // Without an order, a word behaves as a spelling does whose number never comes.
        if self.is_ordered || variety == Variety::Ordinary {
            let mut unused = (0..).map(word).filter(|word| in_play().all(|atom| atom != word));
            if let Some(word) = unused.nth(round) {
                add(word);
            }
        }
        if variety == Variety::All {
            for &number in numbers.iter().chain(&new_numbers) {
                let spelled = |zeros| Atom {
                    text: number.padded(zeros).into(),
                    is_number: false,
                    number: Some(number),
                };
                let mut unused = (1..).map(spelled).filter(|text| in_play().all(|atom| atom != text));
                if let Some(text) = unused.nth(round) {
                    add(text);
                }
            }
        }
        Ok(atoms)
    }

    /// One in each gap between `numbers` that a condition can tell from the others, from the top down.
    fn new_numbers(&self, numbers: &BTreeSet<Decimal>, round: usize) -> Result<Vec<Decimal>, Doubt> {
        let mut found = Vec::new();
        let mut high = None;
        for low in numbers.iter().rev().copied().map(Some).chain([None]) {
            let is_another_range = self.is_ordered && high.is_some_and(|high| self.numbers.contains(&high));
            if high.is_none() || is_another_range || self.is_ordered_with_name {
                let mut number = Decimal::between(low, high).ok_or(Doubt::LongNumber)?;
                for _ in 0..round {
                    number = Decimal::between(Some(number), high).ok_or(Doubt::LongNumber)?;
                }
                found.push(number);
            }
            high = low;
        }
        Ok(found)
    }
}

/// `a` to `z`, and then `a1` and so on.
fn word(index: usize) -> Atom {
    let letter = char::from(b'a' + (index % 26) as u8);
    match index / 26 {
        0 => Atom::word(&letter.to_string()),
        lap => Atom::word(&format!("{letter}{lap}")),
    }
}
