//! The values of a protobuf message whose schema is not known.
//!
//! A key is a path of field numbers, as in `proto 1.2`. The wire does not tell a float from a fixed integer, or a packed
//! list from bytes, so each such reading has a key of its own, as in `proto 1.2 float`. `safenom discover` has the
//! schema, and picks one.

use std::collections::BTreeSet;

use policy_lang::{Content, Scalar};
use prost_reflect::prost::encoding::{WireType, decode_key, decode_varint};

use super::{MAX_DEPTH, MAX_ELEMENTS, MAX_KEYS, MAX_VALUES, Seen, one_or_list};

/// The highest number that the first field of an inner message may have.
const MAX_FIRST_FIELD: u32 = 31;

#[derive(Clone, Copy)]
enum Wire<'m> {
    Varint(u64),
    Four([u8; 4]),
    Eight([u8; 8]),
    Bytes(&'m [u8]),
}

/// The fields of one message, by number.
type Fields<'m> = Vec<(u32, Wire<'m>)>;

pub fn add_message(seen: &mut Seen, message: &[u8]) {
    match parse(message) {
        Some(fields) => add_fields(seen, "proto ", &[fields], 0),
        None => seen.add("proto".into(), Content::Unrecorded),
    }
}

fn parse(mut wire: &[u8]) -> Option<Fields<'_>> {
    let mut fields = Vec::new();
    while !wire.is_empty() {
        let (number, wire_type) = decode_key(&mut wire).ok()?;
        let value = match wire_type {
            WireType::Varint => Wire::Varint(decode_varint(&mut wire).ok()?),
            WireType::ThirtyTwoBit => Wire::Four(wire.split_off(..4)?.try_into().ok()?),
            WireType::SixtyFourBit => Wire::Eight(wire.split_off(..8)?.try_into().ok()?),
            WireType::LengthDelimited => {
                let len = usize::try_from(decode_varint(&mut wire).ok()?).ok()?;
                Wire::Bytes(wire.split_off(..len)?)
            }
            WireType::StartGroup | WireType::EndGroup => return None,
        };
        fields.push((number, value));
    }
    Some(fields)
}

/// `messages` are all those at one path. One that lacks a field gives it an absent element.
fn add_fields(seen: &mut Seen, prefix: &str, messages: &[Fields], depth: usize) {
    let numbers: BTreeSet<u32> = messages.iter().flatten().map(|&(number, _)| number).collect();
    for number in numbers {
        if seen.values.len() >= MAX_KEYS {
            return seen.add("proto".into(), Content::Unrecorded);
        }
        let (key, values) = (format!("{prefix}{number}"), occurrences(messages, number));
        if values.len() > MAX_ELEMENTS || seen.count >= MAX_VALUES {
            seen.add(key, Content::Unrecorded);
            continue;
        }
        add_readings(seen, &key, &values);
        if let Some(inner) = as_messages(&values).filter(|_| depth < MAX_DEPTH) {
            add_fields(seen, &format!("{key}."), &inner, depth + 1);
        } else if let Some(numbers) = as_packed(&values) {
            seen.add(format!("{key} packed"), Content::list(numbers.into_iter().map(integer)));
        }
    }
}

fn occurrences<'m>(messages: &[Fields<'m>], number: u32) -> Vec<Option<Wire<'m>>> {
    let mut values = Vec::new();
    for fields in messages {
        let before = values.len();
        values.extend(fields.iter().filter(|(own, _)| *own == number).map(|&(_, value)| Some(value)));
        if values.len() == before {
            values.push(None);
        }
    }
    values
}

fn add_readings(seen: &mut Seen, key: &str, values: &[Option<Wire>]) {
    let mut add = |suffix: &str, read: fn(Wire) -> Option<Scalar<'static>>| {
        let elements: Vec<_> = values.iter().map(|value| value.and_then(read)).collect();
        if elements.iter().any(Option::is_some) {
            seen.add(format!("{key}{suffix}"), one_or_list(Content::list(elements)));
        }
    };
    add("", |value| match value {
        Wire::Varint(bits) => integer(bits),
        Wire::Bytes(bytes) => Some(Scalar::from_text(bytes.to_vec())),
        Wire::Four(bytes) => number(u32::from_le_bytes(bytes)),
        Wire::Eight(bytes) => number(u64::from_le_bytes(bytes)),
    });
    add(" float", |value| match value {
        Wire::Four(bytes) => Some(f32::from_le_bytes(bytes)).filter(|it| it.is_finite()).and_then(number),
        _ => None,
    });
    add(" double", |value| match value {
        Wire::Eight(bytes) => Some(f64::from_le_bytes(bytes)).filter(|it| it.is_finite()).and_then(number),
        _ => None,
    });
}

/// Negative `int32` and `int64` are both sent as 64 bits.
fn integer(bits: u64) -> Option<Scalar<'static>> {
    number(bits.cast_signed())
}

fn number(value: impl ToString) -> Option<Scalar<'static>> {
    Content::from_json(&value.to_string()).scalars().next().map(Scalar::into_owned)
}

/// The bytes of each value, if some are no text. Text often parses as a message, and its letters would then be
/// recorded as field numbers.
fn binary<'m>(values: &[Option<Wire<'m>>]) -> Option<Vec<&'m [u8]>> {
    let bytes = values.iter().map(|value| match value {
        Some(Wire::Bytes(bytes)) => Some(*bytes),
        Some(_) => None,
        None => Some(&[][..]),
    });
    let bytes: Vec<&[u8]> = bytes.collect::<Option<_>>()?;
    // A message whose first field is a string begins with a line feed, and may hold no other control character.
    let is_control = |c: char| c.is_control() && !matches!(c, '\t' | '\r' | '\n');
    let is_text = |bytes: &&[u8]| {
        str::from_utf8(bytes).is_ok_and(|text| !text.starts_with('\n') && !text.contains(is_control))
    };
    (!bytes.iter().all(is_text)).then_some(bytes)
}

fn as_messages<'m>(values: &[Option<Wire<'m>>]) -> Option<Vec<Fields<'m>>> {
    // A packed list may parse as a message too, and its numbers would then be recorded as those of fields.
    let is_plausible = |fields: &Fields| fields.first().is_none_or(|&(number, _)| number <= MAX_FIRST_FIELD);
    binary(values)?.into_iter().map(|bytes| parse(bytes).filter(is_plausible)).collect()
}

fn as_packed(values: &[Option<Wire>]) -> Option<Vec<u64>> {
    let mut numbers = Vec::new();
    for mut bytes in binary(values)? {
        while !bytes.is_empty() && numbers.len() <= MAX_ELEMENTS {
            numbers.push(decode_varint(&mut bytes).ok()?);
        }
    }
    Some(numbers)
}
