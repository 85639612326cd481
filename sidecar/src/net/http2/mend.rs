//! Rewrites the two things in a request's header block that real clients send and h2 refuses.
//!
//! - gRPC gives a target such as `ipv4:A:P,B:P` as the `:authority`. It becomes the first address.
//! - curl leaves `"`, `<` and `>` unescaped in `:path`. They are escaped.
//!
//! HPACK's table has to stay as the client believes it to be. So a value that enters the table keeps its
//! length: an authority is padded with a user name, which [`unpad`] takes off again, and a path is left alone.

use std::borrow::Cow;

use httlib_huffman::DecoderSpeed;
use http::Uri;
use http::uri::{Authority, PathAndQuery};
use percent_encoding::{percent_decode, percent_encode};

use crate::net::http1::head::UNUSUAL_IN_TARGET;

const PADDING: u8 = b'~';
/// The longest that the two names can be when they are written out.
const MAX_NAME: usize = ":authority".len();

#[derive(Default)]
pub struct Mender {
    /// The last path that was in order, as it was encoded. Most requests repeat it.
    sound_path: Vec<u8>,
}

/// A string as HPACK writes it.
#[derive(Clone, Copy)]
struct Literal<'b> {
    is_huffman: bool,
    bytes: &'b [u8],
}

impl<'b> Literal<'b> {
    fn read(rest: &mut &'b [u8]) -> Option<Literal<'b>> {
        let is_huffman = rest.first()? & 0x80 != 0;
        let len = read_number(rest, 7)?;
        Some(Literal { is_huffman, bytes: rest.split_off(..len)? })
    }

    fn text(self) -> Option<Cow<'b, [u8]>> {
        if !self.is_huffman {
            return Some(self.bytes.into());
        }
        let mut text = Vec::with_capacity(2 * self.bytes.len());
        httlib_huffman::decode(self.bytes, &mut text, DecoderSpeed::FourBits).ok().map(|()| text.into())
    }
}

/// A number that begins in the low `bits` of a byte.
fn read_number(rest: &mut &[u8], bits: u32) -> Option<usize> {
    let most = (1 << bits) - 1;
    let mut number = usize::from(*rest.split_off_first()?) & most;
    if number < most {
        return Some(number);
    }
    for shift in [0, 7, 14, 21] {
        let byte = *rest.split_off_first()?;
        number += usize::from(byte & 0x7F) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

fn write_literal(text: &[u8], out: &mut Vec<u8>) {
    if let Some(mut more) = text.len().checked_sub(0x7F) {
        out.push(0x7F);
        while more >= 0x80 {
            out.push(more as u8 | 0x80);
            more >>= 7;
        }
        out.push(more as u8);
    } else {
        out.push(text.len() as u8);
    }
    out.extend_from_slice(text);
}

impl Mender {
    /// `None` if `block` needs no change, or is malformed, which is for h2 to say.
    pub fn mend(&mut self, block: &[u8]) -> Option<Vec<u8>> {
        let (mut rest, mut mended, mut copied) = (block, Vec::new(), 0);
        while let Some(&first) = rest.first() {
            let (index, enters_table) = match first {
                // A whole entry of the table, and a change of its size.
                0x80.. | 0x20..0x40 => {
                    read_number(&mut rest, if first >= 0x80 { 7 } else { 5 })?;
                    continue;
                }
                0x40.. => (read_number(&mut rest, 6)?, true),
                _ => (read_number(&mut rest, 4)?, false),
            };
            let name = match index {
                0 => Some(Literal::read(&mut rest)?)
                    .filter(|name| name.bytes.len() <= MAX_NAME)
                    .and_then(Literal::text),
                1 => Some(b":authority".into()),
                4 | 5 => Some(b":path".into()),
                // The static table's ordinary headers, which come after the pseudo-headers.
                15..62 => break,
                _ => None,
            };
            let (start, value) = (block.len() - rest.len(), Literal::read(&mut rest)?);
            let replacement = match name.as_deref() {
                Some(b":authority") => padded_authority(&value.text()?),
                Some(b":path") if !enters_table => self.escaped_path(value),
                _ => None,
            };
            if let Some(text) = replacement {
                mended.extend_from_slice(block.get(copied..start)?);
                write_literal(&text, &mut mended);
                copied = block.len() - rest.len();
            }
        }
        (copied > 0).then(|| [&mended, block.get(copied..).unwrap_or_default()].concat())
    }

    fn escaped_path(&mut self, path: Literal) -> Option<Vec<u8>> {
        if path.bytes == self.sound_path {
            return None;
        }
        let text = path.text()?;
        if PathAndQuery::try_from(&*text).is_err() {
            return Some(percent_encode(&text, UNUSUAL_IN_TARGET).to_string().into());
        }
        path.bytes.clone_into(&mut self.sound_path);
        None
    }
}

fn padded_authority(text: &[u8]) -> Option<Vec<u8>> {
    let is_valid = |text: &[u8]| Authority::try_from(text).is_ok();
    if is_valid(text) {
        return None;
    }
    let decoded = Cow::from(percent_decode(text));
    let first = decoded.split(|&byte| byte == b',').next().filter(|first| is_valid(first))?;
    let padding = text.len().checked_sub(first.len() + 1)?;
    Some([&vec![PADDING; padding][..], b"@", first].concat())
}

/// Takes the padding off an authority that was mended.
pub fn unpad(uri: &mut Uri) {
    let Some((user, host)) = uri.authority().and_then(|authority| authority.as_str().split_once('@')) else {
        return;
    };
    if let (true, Ok(host)) = (user.bytes().all(|byte| byte == PADDING), host.parse()) {
        let mut parts = uri.clone().into_parts();
        parts.authority = Some(host);
        if let Ok(unpadded) = Uri::from_parts(parts) {
            *uri = unpadded;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn field(start: &[u8], value: &str) -> Vec<u8> {
        let mut field = start.to_vec();
        write_literal(value.as_bytes(), &mut field);
        field
    }

    #[test]
    fn a_list_of_addresses_becomes_the_first_and_keeps_its_length() {
        for (given, mended) in [("a:1,b:2", "~~~@a:1"), ("[::1]:1%2C[::2]:2", "~~~~~~~~~@[::1]:1")] {
            for start in [&b"\x83\x41"[..], b"\x40\x0a:authority"] {
                assert_eq!(Mender::default().mend(&field(start, given)), Some(field(start, mended)));
            }
        }
        assert_eq!(Mender::default().mend(&field(b"\x41", "db:80")), None);
    }

    #[test]
    fn a_path_is_escaped_unless_it_enters_the_table() {
        let (given, escaped) =
            (format!("/{}?a=\"b\"", "x".repeat(300)), format!("/{}?a=%22b%22", "x".repeat(300)));
        let block = |start: &[u8], path: &str| [field(start, path), b"\x82".to_vec()].concat();
        assert_eq!(Mender::default().mend(&block(b"\x04", &given)), Some(block(b"\x04", &escaped)));
        assert_eq!(Mender::default().mend(&block(b"\x44", &given)), None);
    }
}
