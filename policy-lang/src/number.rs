//! Decimal numbers. All work is done on their digits, so no precision is ever lost.

use std::borrow::Cow;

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
