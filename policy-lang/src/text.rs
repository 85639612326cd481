//! Unicode text as editors and HTTP clients encode it.

use std::borrow::Cow;

/// A Unicode encoding.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16 { big_endian: bool },
    Utf32 { big_endian: bool },
}

impl Encoding {
    /// The encoding of text that starts with `head`, and the length of its byte-order mark.
    /// Without a mark, the zero bytes around a first ASCII character give it away.
    pub fn detect(head: &[u8]) -> (Encoding, usize) {
        match head {
            [0xEF, 0xBB, 0xBF, ..] => (Encoding::Utf8, 3),
            [0xFF, 0xFE, 0, 0, ..] => (Encoding::Utf32 { big_endian: false }, 4),
            [0, 0, 0xFE, 0xFF, ..] => (Encoding::Utf32 { big_endian: true }, 4),
            [0xFF, 0xFE, ..] => (Encoding::Utf16 { big_endian: false }, 2),
            [0xFE, 0xFF, ..] => (Encoding::Utf16 { big_endian: true }, 2),
            [0, 0, 0, 1..=255, ..] => (Encoding::Utf32 { big_endian: true }, 0),
            [1..=255, 0, 0, 0, ..] => (Encoding::Utf32 { big_endian: false }, 0),
            [0, 1..=255, ..] => (Encoding::Utf16 { big_endian: true }, 0),
            [1..=255, 0, ..] => (Encoding::Utf16 { big_endian: false }, 0),
            _ => (Encoding::Utf8, 0),
        }
    }

    /// The bytes in one code unit.
    pub fn unit_len(self) -> usize {
        match self {
            Encoding::Utf8 => 1,
            Encoding::Utf16 { .. } => 2,
            Encoding::Utf32 { .. } => 4,
        }
    }

    /// The number that the bytes of one code unit spell.
    pub fn unit(self, bytes: &[u8]) -> u32 {
        let push = |sum: u32, byte: &u8| sum << 8 | u32::from(*byte);
        match self {
            Encoding::Utf16 { big_endian: false } | Encoding::Utf32 { big_endian: false } => {
                bytes.iter().rev().fold(0, push)
            }
            _ => bytes.iter().fold(0, push),
        }
    }

    /// Converts to UTF-8. Bytes that claim to be UTF-8 already are handed back unchecked.
    pub fn to_utf8(self, bytes: &[u8]) -> Option<Cow<'_, [u8]>> {
        if !bytes.len().is_multiple_of(self.unit_len()) {
            return None;
        }
        let units = bytes.chunks_exact(self.unit_len()).map(|unit| self.unit(unit));
        let text: Option<String> = match self {
            Encoding::Utf8 => return Some(Cow::Borrowed(bytes)),
            Encoding::Utf16 { .. } => char::decode_utf16(units.map(|u| u as u16)).map(Result::ok).collect(),
            Encoding::Utf32 { .. } => units.map(char::from_u32).collect(),
        };
        text.map(|text| Cow::Owned(text.into_bytes()))
    }
}

/// Drops a byte-order mark and converts UTF-16 or UTF-32 to UTF-8.
pub fn to_utf8(bytes: &[u8]) -> Option<Cow<'_, [u8]>> {
    let (encoding, mark) = Encoding::detect(bytes);
    encoding.to_utf8(&bytes[mark..])
}

/// A file that is not Unicode text.
#[derive(Debug, thiserror::Error)]
pub enum NotText {
    #[error("line {line} is not valid UTF-8: save the file as UTF-8")]
    Utf8 { line: usize },
    #[error("the file starts as UTF-16 or UTF-32 but is not valid as such: save it as UTF-8")]
    Wide,
}

/// Decodes a whole file. A legacy code page is refused, since guessing one would change constants.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    let utf8 = to_utf8(bytes).ok_or(NotText::Wide)?;
    String::from_utf8(utf8.into_owned()).map_err(|error| {
        let valid = &error.as_bytes()[..error.utf8_error().valid_up_to()];
        NotText::Utf8 { line: 1 + valid.iter().filter(|&&byte| byte == b'\n').count() }
    })
}

/// `text` with whatever could steer a terminal or start a new line written as an escape.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '\t' => out.push(' '),
            c if can_mislead(c) => out.extend(c.escape_default()),
            c => out.push(c),
        }
    }
    out
}

/// `text` as a string literal of the policy language.
pub fn quoted(text: &str) -> String {
    // In JSON's own spelling, so that a policy can have it as a string.
    let spelled = |c: char| if can_mislead(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    serde_json::Value::from(text).to_string().chars().map(spelled).collect()
}

/// Whether `c` can move a terminal's cursor, break a line or turn the direction of text.
fn can_mislead(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_quoted_is_printable_and_reads_back() {
        for text in ('\0'..'\u{2100}').map(|c| format!("a{c}")) {
            let literal = quoted(&text);
            assert_eq!(printable(&literal), literal);
            assert_eq!(serde_json::from_str::<String>(&literal).unwrap(), text);
        }
    }
}
