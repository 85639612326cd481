//! The conditions that neither a letter nor a token of the automaton decides: those on lists, sets and the
//! order of numbers that involve a name, and those that a failed return is excused from.

use super::expression::NameUse;
use super::slot::Test;
use crate::number::Order;
use crate::syntax::ast::Quantifier;

/// One condition. It holds if one of its alternatives does.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Check {
    pub alternatives: Vec<Alternative>,
    /// It is on a return inside `always`. If that return is a failure, only what is there has to hold.
    pub is_lenient: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Alternative {
    Constant(Test),
    Named { quantifier: Option<Quantifier>, relation: Relation, name: NameUse },
}

/// How a value stands to a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Relation {
    Equal,
    Order(Order),
    Member,
    /// `into`, which always holds.
    Added,
}

impl Relation {
    pub fn is_on_set(self) -> bool {
        matches!(self, Relation::Member | Relation::Added)
    }
}

impl Alternative {
    pub fn slot(&self) -> u8 {
        match self {
            Alternative::Constant(test) => test.slot as u8,
            Alternative::Named { name, .. } => name.slot,
        }
    }

    /// Whether one element of a list can make it fail, whatever the others are.
    pub fn is_about_every_element(&self) -> bool {
        match self {
            Alternative::Constant(test) => test.is_about_every_element,
            Alternative::Named { quantifier, .. } => {
                matches!(quantifier, Some(Quantifier::All | Quantifier::No))
            }
        }
    }

    /// What it means, in numbers that never change: fingerprints are made of them.
    pub fn canonical(&self) -> Vec<u32> {
        match self {
            Alternative::Constant(test) => [0].into_iter().chain(test.canonical()).collect(),
            Alternative::Named { quantifier, relation, name } => {
                let relation = match relation {
                    Relation::Equal => 1,
                    Relation::Member => 2,
                    Relation::Added => 3,
                    Relation::Order(order) => 4 + *order as u32,
                };
                let quantifier = quantifier.map_or(0, |quantifier| 1 + quantifier as u32);
                vec![relation, quantifier, name.slot.into(), name.register.into(), name.negated.into()]
            }
        }
    }
}

impl Check {
    /// The inverse of [`Check::tests`].
    pub fn of_tests(tests: &[Test]) -> Check {
        Check { alternatives: tests.iter().cloned().map(Alternative::Constant).collect(), is_lenient: false }
    }

    pub fn registers(&self) -> impl Iterator<Item = u8> {
        self.alternatives.iter().filter_map(|alternative| match alternative {
            Alternative::Constant(_) => None,
            Alternative::Named { name, .. } => Some(name.register),
        })
    }

    /// One bit for each slot that it is about.
    pub fn slots(&self) -> u64 {
        self.alternatives.iter().fold(0, |mask, alternative| mask | 1 << alternative.slot())
    }

    /// The same as a token of the automaton, if it is a plain `=` or `!=` with a name.
    pub fn name_use(&self) -> Option<NameUse> {
        match self.alternatives[..] {
            [Alternative::Named { quantifier: None, relation: Relation::Equal, name }]
                if !self.is_lenient =>
            {
                Some(name)
            }
            _ => None,
        }
    }

    /// The same as tests of which one has to hold, if constants alone decide it.
    pub fn tests(&self) -> Option<Vec<Test>> {
        let test = |alternative: &Alternative| match alternative {
            Alternative::Constant(test) if !self.is_lenient => Some(test.clone()),
            _ => None,
        };
        self.alternatives.iter().map(test).collect()
    }

    /// For `into`: the slot, and the register of the set.
    pub fn addition(&self) -> Option<NameUse> {
        match self.alternatives[..] {
            [Alternative::Named { relation: Relation::Added, name, .. }] => Some(name),
            _ => None,
        }
    }
}
