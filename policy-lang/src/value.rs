//! What a field holds. Values compare as text, so every format is brought to one spelling.

use std::borrow::Cow;

use crate::limits;
use crate::number::canonical_number;

/// One field of one event.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Value<'a> {
    #[default]
    Absent,
    /// The message could not be parsed, or gave the field two different values.
    Unreadable,
    Text(Cow<'a, [u8]>),
}

impl<'a> Value<'a> {
    pub fn borrowed(text: &'a (impl AsRef<[u8]> + ?Sized)) -> Value<'a> {
        Value::Text(Cow::Borrowed(text.as_ref()))
    }

    pub fn owned(text: impl Into<Vec<u8>>) -> Value<'a> {
        Value::Text(Cow::Owned(text.into()))
    }

    /// The value of a field that occurred once for each of `occurrences`.
    pub fn agreed(occurrences: impl IntoIterator<Item = Value<'a>>) -> Value<'a> {
        let mut occurrences = occurrences.into_iter();
        let first = occurrences.next().unwrap_or_default();
        if occurrences.all(|other| other == first) { first } else { Value::Unreadable }
    }

    /// The value of a piece of JSON that a parser has already found valid.
    pub fn from_json(json: &'a str) -> Value<'a> {
        let text = match json.as_bytes().first() {
            Some(b'n') => return Value::Absent,
            Some(b't' | b'f') => Some(Cow::Borrowed(json)),
            Some(b'"') => unquote(json),
            Some(b'{' | b'[') => {
                let mut out = String::with_capacity(json.len());
                write_canonical(json, 0, &mut out).map(|_| Cow::Owned(out))
            }
            _ => canonical_number(json),
        };
        match text {
            Some(Cow::Borrowed(text)) => Value::borrowed(text),
            Some(Cow::Owned(text)) => Value::owned(text),
            None => Value::Unreadable,
        }
    }

    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    pub fn as_borrowed(&self) -> Value<'_> {
        match self {
            Value::Absent => Value::Absent,
            Value::Unreadable => Value::Unreadable,
            Value::Text(text) => Value::borrowed(&**text),
        }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Value::Absent => Value::Absent,
            Value::Unreadable => Value::Unreadable,
            Value::Text(text) => Value::owned(text),
        }
    }
}

/// The characters of a key as Go's JSON reader compares them: without ASCII case, and with the two
/// other letters that it folds into ASCII.
pub fn folded(key: &str) -> impl Iterator<Item = char> + '_ {
    key.chars().map(|c| match c {
        '\u{17F}' => 's',
        '\u{212A}' => 'k',
        c => c.to_ascii_lowercase(),
    })
}

fn unquote(literal: &str) -> Option<Cow<'_, str>> {
    match literal.contains('\\') {
        true => serde_json::from_str(literal).ok().map(Cow::Owned),
        false => literal.strip_prefix('"')?.strip_suffix('"').map(Cow::Borrowed),
    }
}

/// Writes the first value of `json` without spaces and with sorted keys, and returns what follows it.
fn write_canonical<'a>(json: &'a str, depth: usize, out: &mut String) -> Option<&'a str> {
    if depth > limits::JSON_DEPTH {
        return None;
    }
    let json = skip_separators(json);
    if let Some(mut rest) = json.strip_prefix('[').map(skip_separators) {
        out.push('[');
        while !rest.starts_with(']') {
            rest = skip_separators(write_canonical(rest, depth + 1, out)?);
            out.extend((!rest.starts_with(']')).then_some(','));
        }
        out.push(']');
        return rest.get(1..);
    }
    if let Some(rest) = json.strip_prefix('{') {
        return write_object(skip_separators(rest), depth, out);
    }
    if json.starts_with('"') {
        let (text, rest) = split_string(json)?;
        out.push_str(&serde_json::to_string(&text).ok()?);
        return Some(rest);
    }
    let (word, rest) = json.split_at(json.find([',', ']', '}', ' ', '\t', '\r', '\n']).unwrap_or(json.len()));
    match word.bytes().next()? {
        b't' | b'f' | b'n' => out.push_str(word),
        _ => out.push_str(&canonical_number(word)?),
    }
    Some(rest)
}

fn write_object<'a>(mut rest: &'a str, depth: usize, out: &mut String) -> Option<&'a str> {
    let mut members = Vec::new();
    while !rest.starts_with('}') {
        let (key, after_key) = split_string(rest)?;
        let mut value = String::new();
        rest = skip_separators(write_canonical(after_key, depth + 1, &mut value)?);
        members.push((key, value));
    }
    members.sort_by(|a, b| folded(&a.0).cmp(folded(&b.0)));
    if members.windows(2).any(|pair| folded(&pair[0].0).eq(folded(&pair[1].0)) && pair[0].1 != pair[1].1) {
        return None;
    }
    members.sort();
    members.dedup();
    out.push('{');
    for (index, (key, value)) in members.iter().enumerate() {
        out.extend((index > 0).then_some(','));
        out.extend([&serde_json::to_string(key).ok()?, ":", value]);
    }
    out.push('}');
    rest.get(1..)
}

fn skip_separators(json: &str) -> &str {
    json.trim_start_matches([',', ':', ' ', '\t', '\r', '\n'])
}

fn split_string(json: &str) -> Option<(Cow<'_, str>, &str)> {
    let (literal, rest) = json.split_at_checked(string_len(json)?)?;
    Some((unquote(literal)?, rest))
}

/// The length, with both quotes, of the JSON string that `json` starts with.
pub(crate) fn string_len(json: &str) -> Option<usize> {
    let mut bytes = json.bytes().enumerate().skip(1);
    loop {
        match bytes.next()? {
            (at, b'"') => return Some(at + 1),
            (_, b'\\') => drop(bytes.next()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_has_one_text() {
        for (json, text) in [
            ("42.0", "42"),
            ("4.2E+1", "42"),
            ("4200e-2", "42"),
            ("-0", "0"),
            ("-0.0e7", "0"),
            ("0.050", "0.05"),
            ("-12.50", "-12.5"),
            ("9007199254740993", "9007199254740993"),
            ("1e21", "1000000000000000000000"),
            ("10e999999", "1e1000000"),
            (r#""042""#, "042"),
            (r#""a\/b\u00e9""#, "a/bé"),
            (r#"{ "b": [1.0, null, {}], "\u0061": "\u0078", "a": "x" }"#, r#"{"a":"x","b":[1,null,{}]}"#),
        ] {
            assert_eq!(Value::from_json(json), Value::borrowed(text), "{json}");
        }
        assert_eq!(Value::from_json("null"), Value::Absent);
    }

    #[test]
    fn what_services_would_disagree_on_is_unreadable() {
        let deep = "[".repeat(1000) + &"]".repeat(1000);
        for json in [r#"{"id":1,"ID":2}"#, r#""\ud800""#, "1e99999999999999999999", &deep] {
            assert_eq!(Value::from_json(json), Value::Unreadable, "{json}");
        }
    }
}
