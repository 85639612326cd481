//! Groups the fields whose values can meet.
//!
//! Two fields are of one **sort** if a name or a set of either version links them. No condition ever compares
//! values of different sorts, so the search never has to try making them equal.

use std::collections::{BTreeMap, BTreeSet};

use super::decimal::Decimal;
use super::doubt::Doubt;
use super::pairing::{NEW, OLD, Pair};
use super::values::Atom;

/// What tells the values of one sort apart.
#[derive(Default)]
pub struct Sort {
    /// The constants that are text, even if they spell a number.
    pub texts: Vec<Atom>,
    /// Every number that a constant is or spells.
    pub numbers: BTreeSet<Decimal>,
    /// Some field of it is compared with a name or a set.
    pub is_named: bool,
    /// `<` or its kin is used on it.
    pub is_ordered: bool,
    pub is_ordered_with_name: bool,
}

pub struct Sorts {
    pub list: Vec<Sort>,
    /// By field of the pair, its place in `list`.
    pub of_field: Vec<usize>,
}

impl Sorts {
    pub fn new(pair: &Pair) -> Result<Sorts, Doubt> {
        let of_field = link(pair);
        let mut list = Vec::from_iter(pair.fields.iter().map(|_| Sort::default()));
        for (field, &place) in pair.fields.iter().zip(&of_field) {
            let sort = &mut list[place];
            for asked in field.all_uses() {
                sort.is_named |= !asked.names.is_empty();
                sort.is_ordered |= asked.is_ordered_with_name || !asked.bounds.is_empty();
                sort.is_ordered_with_name |= asked.is_ordered_with_name;
                for number in asked.numbers.iter().chain(&asked.bounds) {
                    sort.numbers.insert(Decimal::parse(number).ok_or(Doubt::LongNumber)?);
                }
                for text in &asked.texts {
                    sort.texts.push(Atom::text(text)?);
                }
            }
        }
        for sort in &mut list {
            sort.texts.sort();
            sort.texts.dedup();
            sort.numbers.extend(sort.texts.iter().filter_map(|text| text.number));
        }
        Ok(Sorts { list, of_field })
    }
}

/// By field, the first field that it is linked with.
fn link(pair: &Pair) -> Vec<usize> {
    let mut sorts = Vec::from_iter(0..pair.fields.len());
    let mut first_with_name = BTreeMap::new();
    for (place, field) in pair.fields.iter().enumerate() {
        for version in [OLD, NEW] {
            for name in field.uses[version].iter().flat_map(|(_, asked)| &asked.names) {
                let first = *first_with_name.entry((version, *name)).or_insert(place);
                let (kept, dropped) = (sorts[first].min(sorts[place]), sorts[first].max(sorts[place]));
                for sort in sorts.iter_mut().filter(|sort| **sort == dropped) {
                    *sort = kept;
                }
            }
        }
    }
    sorts
}
