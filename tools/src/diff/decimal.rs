//! Numbers with a fixed count of decimals, so that the search can find one between two others.

use std::fmt;

pub const DECIMALS: usize = 15;
pub const WHOLE_DIGITS: usize = 22;
const ONE: i128 = 10i128.pow(DECIMALS as u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Decimal(i128);

impl Decimal {
    /// `text` has to be in its shortest spelling. `None` when it has too many digits.
    pub fn parse(text: &str) -> Option<Decimal> {
        let (whole, fraction) = text.split_once('.').unwrap_or((text, ""));
        if whole.trim_start_matches('-').len() > WHOLE_DIGITS || fraction.len() > DECIMALS {
            return None;
        }
        format!("{whole}{fraction:0<DECIMALS$}").parse().ok().map(Decimal)
    }

    /// A number with few digits that is strictly between the two. `None` is no bound.
    pub fn between(low: Option<Decimal>, high: Option<Decimal>) -> Option<Decimal> {
        let next_above = |low: i128, step: i128| (low.div_euclid(step) + 1) * step;
        match (low, high) {
            (None, None) => Some(Decimal(10 * ONE)),
            (Some(low), None) => Some(Decimal(next_above(low.0, 10 * ONE))),
            (None, Some(high)) => Some(Decimal(-next_above(-high.0, 10 * ONE))),
            (Some(low), Some(high)) => {
                let steps = (0..=DECIMALS as u32).rev().map(|zeros| 10i128.pow(zeros));
                steps.map(|step| Decimal(next_above(low.0, step))).find(|found| *found < high)
            }
        }
    }

    /// A longer spelling, which ends in this many more zeros.
    pub fn padded(self, zeros: usize) -> String {
        let point = if self.0 % ONE == 0 { "." } else { "" };
        format!("{self}{point}{}", "0".repeat(zeros))
    }
}

impl fmt::Display for Decimal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sign = if self.0 < 0 { "-" } else { "" };
        let text = format!("{sign}{}.{:0DECIMALS$}", self.0.abs() / ONE, self.0.abs() % ONE);
        f.write_str(text.trim_end_matches('0').trim_end_matches('.'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_number_is_found_between_two_others() {
        let between =
            |low, high| Decimal::between(Decimal::parse(low), Decimal::parse(high)).map(|it| it.to_string());
        assert_eq!(between("99", "500").as_deref(), Some("100"));
        assert_eq!(between("-1", "0").as_deref(), Some("-0.9"));
        assert_eq!(between("19.9", "19.91").as_deref(), Some("19.901"));
        assert_eq!(between("0", "0.000000000000001"), None);
        assert_eq!(Decimal::parse("0.0000000000000001"), None);
        assert_eq!(Decimal::parse("-0.5").map(|it| it.padded(1)).as_deref(), Some("-0.50"));
    }
}
