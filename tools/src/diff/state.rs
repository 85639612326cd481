//! Where both versions stand after some events, and when two such states are alike.
//!
//! A state holds the real runs, with real values. Its [`Key`] leaves out which values those are, and keeps how they
//! relate to each other and to the constants. States with one key have the same futures, up to renaming.
//!
//! Sets grow without end, so a proof does not keep them. It keeps only the **overlaps**: each combination of sets
//! that some value may be in. Any value of a later event is then tried in each. That covers all that can
//! really happen, and it still shows that a set which both versions fill alike gives both the same answers.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use foldhash::HashMap;
use policy_lang::inspect::Keeping;
use policy_lang::{Digest, Run};

use super::decimal::Decimal;
use super::doubt::{Budget, Doubt};
use super::sorts::{Sort, Sorts};
use super::values::Atom;

#[derive(Clone)]
pub enum Standing {
    /// In no execution, and with no violation so far.
    Outside,
    Running(Run),
    Violated,
}

#[derive(Clone)]
pub struct State {
    pub standings: [Standing; 2],
    /// Each with its sort. Only a proof has any.
    pub overlaps: BTreeSet<(usize, Places)>,
}

/// Somewhere that a value is kept.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Place {
    pub version: usize,
    pub register: usize,
    pub keeping: Keeping,
}

pub type Places = BTreeSet<Place>;

/// The values of a state, by sort.
pub type Holdings = BTreeMap<usize, BTreeMap<Atom, Places>>;

/// Hands out digests that lead back to their value and its sort.
#[derive(Default)]
pub struct Digests {
    numbers: RefCell<HashMap<(usize, Rc<str>), usize>>,
    values: RefCell<Vec<(usize, Atom)>>,
}

impl Digests {
    pub fn of(&self, sort: usize, text: &[u8]) -> Digest {
        let text: Rc<str> = String::from_utf8_lossy(text).into();
        let number = *self.numbers.borrow_mut().entry((sort, text.clone())).or_insert_with(|| {
            let mut values = self.values.borrow_mut();
            values.push((sort, Atom::text(&text).unwrap_or_else(|_| Atom::word(&text))));
            values.len() - 1
        });
        (number as u128).to_le_bytes()
    }

    fn value(&self, digest: Digest) -> (usize, Atom) {
        self.values.borrow()[u128::from_le_bytes(digest) as usize].clone()
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    positions: [Position; 2],
    groups: Vec<Group>,
    overlaps: BTreeSet<(usize, Places)>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Position {
    Outside,
    Running((u32, u32, bool)),
    Violated,
}

/// A word, or a number with all its spellings.
#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Group {
    sort: usize,
    size: Size,
    /// Its place among the numbers held, if a condition can ask for that.
    rank: usize,
    spellings: Vec<(Spelling, Places)>,
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Size {
    NoNumber,
    Constant(Decimal),
    /// The nearest constant below it, if a condition can ask for that.
    Above(Option<Decimal>),
}

#[derive(Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
enum Spelling {
    Number,
    /// A place among [`Sort::texts`].
    Constant(usize),
    OtherText,
}

impl State {
    pub fn at_start() -> State {
        State { standings: [Standing::Outside, Standing::Outside], overlaps: BTreeSet::new() }
    }

    pub fn is_violated(&self, version: usize) -> bool {
        matches!(self.standings[version], Standing::Violated)
    }

    pub fn holdings(&self, digests: &Digests) -> Holdings {
        let mut holdings = Holdings::new();
        for (version, standing) in self.standings.iter().enumerate() {
            let Standing::Running(run) = standing else { continue };
            for held in run.held() {
                let (sort, atom) = digests.value(held.digest);
                let places =
                    holdings.entry(sort).or_default().entry(Atom { is_number: held.is_number, ..atom });
                places.or_default().insert(Place { version, register: held.register, keeping: held.keeping });
            }
        }
        holdings
    }

    /// Makes the sets at `places` say that they have `atom`.
    pub fn assume(&mut self, sort: usize, atom: &Atom, places: &Places, digests: &Digests) {
        for place in places {
            if let Standing::Running(run) = &mut self.standings[place.version] {
                run.assume_kept(
                    place.register,
                    place.keeping,
                    &atom.scalar(),
                    digests.of(sort, atom.text.as_bytes()),
                );
            }
        }
    }

    /// Empties the sets, and keeps their overlaps in place of them.
    pub fn forget_sets(&mut self, digests: &Digests, budget: &mut Budget) -> Result<(), Doubt> {
        self.overlaps.clear();
        for (sort, atoms) in self.holdings(digests) {
            for mut places in atoms.into_values() {
                places.retain(|place| place.keeping != Keeping::Name);
                if places.is_empty() || self.overlaps.contains(&(sort, places.clone())) {
                    continue;
                }
                // A value may have come to its sets at several events, so the overlaps are closed under union.
                let unions = Vec::from_iter(self.overlaps_of(sort).map(|other| (sort, other | &places)));
                budget.spend(unions.len())?;
                self.overlaps.extend(unions);
                self.overlaps.insert((sort, places));
            }
        }
        for standing in &mut self.standings {
            if let Standing::Running(run) = standing {
                run.forget_sets();
            }
        }
        Ok(())
    }

    pub fn overlaps_of(&self, sort: usize) -> impl Iterator<Item = &Places> {
        self.overlaps.iter().filter(move |(own, _)| *own == sort).map(|(_, places)| places)
    }

    pub fn key(&self, sorts: &Sorts, digests: &Digests) -> Key {
        let positions = self.standings.each_ref().map(|standing| match standing {
            Standing::Outside => Position::Outside,
            Standing::Running(run) => Position::Running(run.position()),
            Standing::Violated => Position::Violated,
        });
        let mut groups = Vec::new();
        for (sort, atoms) in self.holdings(digests) {
            groups.extend(grouped(sort, &sorts.list[sort], atoms));
        }
        groups.sort();
        Key { positions, groups, overlaps: self.overlaps.clone() }
    }
}

fn grouped(place: usize, sort: &Sort, atoms: BTreeMap<Atom, Places>) -> Vec<Group> {
    let mut groups = Vec::new();
    let mut by_number: BTreeMap<Decimal, Vec<(Spelling, Places)>> = BTreeMap::new();
    for (atom, places) in atoms {
        let spelling = match sort.texts.binary_search(&atom) {
            Ok(constant) => Spelling::Constant(constant),
            Err(_) if atom.is_number => Spelling::Number,
            Err(_) => Spelling::OtherText,
        };
        match atom.number {
            Some(number) => by_number.entry(number).or_default().push((spelling, places)),
            None => groups.push(Group {
                sort: place,
                size: Size::NoNumber,
                rank: 0,
                spellings: vec![(spelling, places)],
            }),
        }
    }
    for (rank, (number, mut spellings)) in by_number.into_iter().enumerate() {
        spellings.sort();
        let size = match sort.numbers.range(..=number).next_back() {
            Some(&constant) if constant == number => Size::Constant(constant),
            below => Size::Above(below.copied().filter(|_| sort.is_ordered)),
        };
        groups.push(Group {
            sort: place,
            size,
            rank: if sort.is_ordered_with_name { rank } else { 0 },
            spellings,
        });
    }
    groups
}
