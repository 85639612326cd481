//! Why a comparison has no answer, and the budget that keeps it quick.

use std::fmt;

use super::decimal::{DECIMALS, WHOLE_DIGITS};

/// The longest trace that is looked for.
pub const MAX_EVENTS: usize = 10_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Doubt {
    OutOfSteps,
    LongTrace,
    LongNumber,
    /// The proof keeps too little of what sets hold.
    Sets,
    Declarations,
    Unconfirmed,
}

impl fmt::Display for Doubt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Doubt::OutOfSteps => f.write_str("the search reached --max-steps"),
            Doubt::LongTrace => write!(f, "the search reached the limit of {MAX_EVENTS} events in a trace"),
            Doubt::LongNumber => write!(
                f,
                "it takes a number past the limit of {WHOLE_DIGITS} digits before the point or {DECIMALS} after it"
            ),
            Doubt::Sets => {
                f.write_str("it depends on which values a set holds, or which `new` names have had")
            }
            Doubt::Declarations => f.write_str("the two versions read requests in different ways"),
            Doubt::Unconfirmed => {
                f.write_str("a trace that seemed to tell them apart did not when it was judged")
            }
        }
    }
}

/// The steps that one search has left.
pub struct Budget(pub usize);

impl Budget {
    pub fn spend(&mut self, steps: usize) -> Result<(), Doubt> {
        self.0 = self.0.checked_sub(steps).ok_or(Doubt::OutOfSteps)?;
        Ok(())
    }
}
