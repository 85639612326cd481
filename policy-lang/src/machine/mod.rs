//! From a checked pattern to the two machines.
//!
//! `expression` ─► `nfa` (Thompson) ─► `transducer` (powerset, ambiguity check) ─► `automaton` (by layers).
//! Both results are minimised and numbered canonically, so equal meanings give equal tables.

pub(crate) mod alphabet;
pub(crate) mod ambiguity;
pub(crate) mod automaton;
pub(crate) mod check;
pub(crate) mod expression;
pub(crate) mod letters;
pub(crate) mod lints;
pub(crate) mod nfa;
pub(crate) mod reach;
pub(crate) mod rewrite;
pub(crate) mod slot;
pub(crate) mod table;
pub(crate) mod transducer;
mod trees;

use crate::limits;

/// A limit that compiling ran into: its value and its name.
#[derive(Clone, Copy, Debug)]
pub(crate) struct TooLarge(pub usize, pub &'static str);

/// The work that compiling may still do. It bounds time and memory alike.
pub(crate) struct Budget(pub usize);

impl Budget {
    /// What one transition costs: it is stored, inverted, sorted and stored again.
    pub const TRANSITION: usize = 16;

    pub fn spend(&mut self, work: usize) -> Result<(), TooLarge> {
        self.0 = self
            .0
            .checked_sub(work)
            .ok_or(TooLarge(limits::WORK, "steps of work for all automata together"))?;
        Ok(())
    }
}
