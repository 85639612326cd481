//! The sources that lie in a message's head.

use std::borrow::Cow;

use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, Uri};
use percent_encoding::percent_decode;
use policy_lang::{Apis, Content, FieldSource, Recognised, Selection, Value};

use super::token::Claim;
use super::{form, list_of};

/// All of a call or a return but its body.
#[derive(Clone, Copy)]
pub enum Head<'m> {
    Call {
        uri: &'m Uri,
        headers: &'m HeaderMap,
    },
    /// `status` is a gRPC code for gRPC.
    Ret {
        status: u16,
        ok: bool,
        headers: &'m HeaderMap,
        trailers: Option<&'m HeaderMap>,
    },
}

impl<'m> Head<'m> {
    pub fn ok(self) -> bool {
        !matches!(self, Head::Ret { ok: false, .. })
    }

    pub fn headers(self) -> &'m HeaderMap {
        let (Head::Call { headers, .. } | Head::Ret { headers, .. }) = self;
        headers
    }

    /// Absent for a source in the body, and for `path` without a `route`.
    pub(super) fn read(self, source: &FieldSource, route: Option<(&Apis, Recognised)>) -> Content<'m> {
        let value = match (source, self) {
            (FieldSource::Status, Head::Ret { status, .. }) => Value::owned(status.to_string()),
            (FieldSource::Ok, _) => Value::borrowed(if self.ok() { "true" } else { "false" }),
            (FieldSource::Header(name), _) => self.header(name),
            (FieldSource::Query(name), Head::Call { uri, .. }) => {
                form::url_encoded(uri.query().unwrap_or_default().as_bytes(), name)
            }
            (FieldSource::Path(name), Head::Call { uri, .. }) => {
                route.map_or(Value::Absent, |(apis, found)| apis.path_value(found, name, uri.path()))
            }
            (FieldSource::Cookie(name), _) => self.cookie(name),
            (FieldSource::Bearer, _) => self.bearer(),
            (FieldSource::Claim { name, path }, _) => match self.bearer() {
                Value::Text(token) => return Claim::new(name, path, Selection::One, None).read(&token),
                other => other,
            },
            _ => Value::Absent,
        };
        value.into()
    }

    /// Every occurrence of a query parameter or of a header.
    pub(super) fn each(self, source: &FieldSource) -> Content<'static> {
        match (source, self) {
            (FieldSource::Query(name), Head::Call { uri, .. }) => {
                form::each_url_encoded(uri.query().unwrap_or_default().as_bytes(), name)
            }
            (FieldSource::Header(name), _) => self.each_header(name),
            _ => Content::Absent,
        }
    }

    fn each_header(self, name: &str) -> Content<'static> {
        let trailers = if let Head::Ret { trailers, .. } = self { trailers } else { None };
        let all = [Some(self.headers()), trailers].into_iter().flatten().flatten();
        let mut lines = all
            .filter(|(other, _)| is_twin(name, other.as_str()))
            .map(|(_, line)| line.as_bytes())
            .peekable();
        match name {
            _ if lines.peek().is_none() => self.header(name).into_owned().into(),
            // Its dates have commas, so it is the one header whose lines are never joined.
            "set-cookie" => list_of(lines),
            _ => list_of(lines.flat_map(elements)),
        }
    }

    fn header(self, name: &str) -> Value<'m> {
        let (trailers, authority) = match self {
            Head::Ret { trailers, .. } => (trailers, None),
            Head::Call { uri, .. } => (None, uri.authority().filter(|_| name == "host")),
        };
        // One pass, which for the usual few headers is cheaper than hashing the name.
        let (mut value, mut twin) = (authority.map(|authority| authority.as_str().as_bytes()), None);
        for headers in [Some(self.headers()), trailers].into_iter().flatten() {
            for (other, line) in headers.iter().filter(|(other, _)| other.as_str().len() == name.len()) {
                let first = match other.as_str() {
                    other if other == name => &mut value,
                    other if is_twin(name, other) => &mut twin,
                    _ => continue,
                };
                let line = line.as_bytes().trim_ascii();
                if first.replace(line).is_some_and(|earlier| earlier != line) {
                    return Value::Unreadable;
                }
            }
        }
        if twin.is_some() && twin != value {
            Value::Unreadable
        } else {
            value.map_or(Value::Absent, Value::borrowed)
        }
    }

    fn cookie(self, name: &str) -> Value<'m> {
        // What follows the first pair of a `Set-Cookie` is its attributes.
        let (header, pairs_a_line) =
            if matches!(self, Head::Call { .. }) { (COOKIE, usize::MAX) } else { (SET_COOKIE, 1) };
        let lines = self.headers().get_all(header).into_iter();
        let pairs = lines
            .flat_map(|line| line.as_bytes().split(|&byte| byte == b';').take(pairs_a_line))
            .map(form::split_pair);
        Value::agreed(
            pairs
                .filter(|(key, _)| key.trim_ascii() == name.as_bytes())
                .map(|(_, value)| cookie_value(value.trim_ascii())),
        )
    }

    fn bearer(self) -> Value<'m> {
        let lines = self.headers().get_all(AUTHORIZATION).into_iter();
        Value::agreed(
            lines.map(|line| without_scheme(line.as_bytes()).map_or(Value::Absent, Value::borrowed)),
        )
    }
}

fn cookie_value(written: &[u8]) -> Value<'_> {
    let [b'"', inner @ .., b'"'] = written else { return Value::Text(Cow::from(percent_decode(written))) };
    // Python writes what a cookie may not hold as `\ooo` or `\c` between quotes.
    let (mut plain, mut rest) = (Vec::new(), inner);
    loop {
        let (byte, tail) = match rest {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', tail @ ..] => {
                ((a & 3) << 6 | (b & 7) << 3 | (c & 7), tail)
            }
            [b'\\', byte, tail @ ..] | [byte, tail @ ..] => (*byte, tail),
            [] => return Value::owned(Cow::from(percent_decode(&plain))),
        };
        plain.push(byte);
        rest = tail;
    }
}

/// What follows `Bearer `, if `line` begins that way.
pub fn without_scheme(line: &[u8]) -> Option<&[u8]> {
    match line.split_at_checked("bearer".len())? {
        (scheme, token @ [b' ' | b'\t', ..]) if scheme.eq_ignore_ascii_case(b"bearer") => {
            Some(token.trim_ascii())
        }
        _ => None,
    }
}

/// The elements of a header line. Any proxy may join lines with commas, so both forms have to mean the same.
fn elements(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let (mut in_quotes, mut is_escaped) = (false, false);
    let is_separator = move |&byte: &u8| {
        let was_escaped = std::mem::replace(&mut is_escaped, false);
        is_escaped = in_quotes && !was_escaped && byte == b'\\';
        in_quotes ^= !was_escaped && byte == b'"';
        byte == b',' && !in_quotes
    };
    line.split(is_separator).map(<[u8]>::trim_ascii).filter(|element| !element.is_empty())
}

/// CGI, WSGI and Rack give a service `X_User` and `X-User` under one name.
fn is_twin(name: &str, other: &str) -> bool {
    let dashed = |byte: u8| if byte == b'_' { b'-' } else { byte };
    other.bytes().map(dashed).eq(name.bytes().map(dashed))
}
