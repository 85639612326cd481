//! Decimal numbers. All work is done on their digits, so no precision is ever lost.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;

/// Zeros that a number is written out with before it takes an exponent instead.
const MAX_PADDING: i128 = 128;

/// A JSON number in plain decimal. Equal numbers get equal text.
pub(crate) fn canonical_number(number: &str) -> Option<Cow<'_, str>> {
    let (sign, unsigned) = number.strip_prefix('-').map_or(("", number), |rest| ("-", rest));
    if unsigned.len() <= MAX_PADDING as usize
        && unsigned.bytes().all(|b| b.is_ascii_digit())
        && number != "-0"
    {
        return Some(Cow::Borrowed(number));
    }
    let (mantissa, exponent) = unsigned.split_once(['e', 'E']).unwrap_or((unsigned, "0"));
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let all_digits = format!("{whole}{fraction}");
    let significant = all_digits.trim_start_matches('0');
    let digits = significant.trim_end_matches('0');
    if digits.is_empty() {
        return Some(Cow::Borrowed("0"));
    }
    let scale = i128::from(exponent.parse::<i64>().ok()?) - fraction.len() as i128
        + (significant.len() - digits.len()) as i128;
    let point = digits.len() as i128 + scale;
    Some(Cow::Owned(if scale > MAX_PADDING || point < -MAX_PADDING {
        format!("{sign}{digits}e{scale}")
    } else if scale >= 0 {
        format!("{sign}{digits}{}", "0".repeat(scale as usize))
    } else if point > 0 {
        let (whole, fraction) = digits.split_at_checked(point as usize)?;
        format!("{sign}{whole}.{fraction}")
    } else {
        format!("{sign}0.{}{digits}", "0".repeat(-point as usize))
    }))
}

/// The number that `text` spells, if it is written as JSON writes numbers and has no exponent.
/// Services disagree on every other spelling: `1e3` is 1 to some, and `010` is 8.
pub(crate) fn spelled_number(text: &[u8]) -> Option<Cow<'_, [u8]>> {
    let is_digits = |part: &[u8]| !part.is_empty() && part.iter().all(u8::is_ascii_digit);
    let mut parts = text.strip_prefix(b"-").unwrap_or(text).splitn(2, |&byte| byte == b'.');
    let whole = parts.next().filter(|whole| is_digits(whole))?;
    if matches!(whole, [b'0', _, ..]) || !parts.all(is_digits) {
        return None;
    }
    Some(match canonical_number(str::from_utf8(text).ok()?)? {
        Cow::Borrowed(number) => Cow::Borrowed(number.as_bytes()),
        Cow::Owned(number) => Cow::Owned(number.into_bytes()),
    })
}

/// `<`, `<=`, `>=` or `>`. The numbers of the variants are part of fingerprints.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum Order {
    Less,
    AtMost,
    AtLeast,
    More,
}

impl Order {
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Order::Less => ordering.is_lt(),
            Order::AtMost => ordering.is_le(),
            Order::AtLeast => ordering.is_ge(),
            Order::More => ordering.is_gt(),
        }
    }
}

impl fmt::Display for Order {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["<", "<=", ">=", ">"][*self as usize])
    }
}

/// Compares two results of [`canonical_number`].
pub(crate) fn compare(left: &[u8], right: &[u8]) -> Ordering {
    match (left.strip_prefix(b"-"), right.strip_prefix(b"-")) {
        (Some(left), Some(right)) => compare_unsigned(right, left),
        (Some(_), None) => Ordering::Less,
        (None, Some(_)) => Ordering::Greater,
        (None, None) => compare_unsigned(left, right),
    }
}

fn compare_unsigned(left: &[u8], right: &[u8]) -> Ordering {
    let ((left_point, left), (right_point, right)) = (significant(left), significant(right));
    // With the first digits in one place, those that are missing at the end can only be zeros.
    left_point.cmp(&right_point).then_with(|| left.cmp(right))
}

/// The place of the first digit that is not zero, or `None` for zero. Then the digits without the zeros around them.
fn significant(number: &[u8]) -> (Option<i128>, impl Iterator<Item = u8>) {
    let mut parts = number.splitn(2, |&byte| byte == b'e');
    let mantissa = parts.next().unwrap_or_default();
    let exponent = parts.next().and_then(|exponent| str::from_utf8(exponent).ok()?.parse::<i128>().ok());
    let is_significant = |byte: &u8| matches!(byte, b'1'..=b'9');
    let first = mantissa.iter().position(is_significant);
    let end = mantissa.iter().rposition(is_significant).map_or(0, |last| last + 1);
    let whole = mantissa.iter().position(|&byte| byte == b'.').unwrap_or(mantissa.len());
    let point = first.map(|first| {
        (whole as i128 - first as i128 + i128::from(first > whole)).saturating_add(exponent.unwrap_or(0))
    });
    (point, mantissa[first.unwrap_or(0)..end].iter().copied().filter(u8::is_ascii_digit))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_compared_exactly() {
        let rising = "-1e400 -100 -99.99 -1 -0.01 -1e-400 0 1e-400 0.001 0.01 0.1 0.10000000000000000001 0.11 1 1.5 9 10 \
            10.01 100 9007199254740992 9007199254740993 1e128 1e129 11e129 1e400";
        let numbers: Vec<_> = rising.split(' ').map(|number| canonical_number(number).unwrap()).collect();
        for (low, left) in numbers.iter().enumerate() {
            for (high, right) in numbers.iter().enumerate() {
                assert_eq!(compare(left.as_bytes(), right.as_bytes()), low.cmp(&high), "{left} and {right}");
            }
        }
    }

    #[test]
    fn only_the_spelling_of_json_is_a_number() {
        assert_eq!(spelled_number(b"-19.900").as_deref(), Some(&b"-19.9"[..]));
        for text in ["", "-", "1e3", "010", "+1", ".5", "5.", "1.2.3", " 1", "0x10", "NaN", "1_000", "١"] {
            assert_eq!(spelled_number(text.as_bytes()), None, "{text}");
        }
    }
}
