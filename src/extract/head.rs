//! The sources that lie in a message's head.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use http::header::{AUTHORIZATION, COOKIE, SET_COOKIE};
use http::{HeaderMap, Uri};
use percent_encoding::percent_decode;
use policy_lang::{Apis, Content, FieldSource, Recognised, Value};

use super::{form, json};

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

    /// Absent for a source in the body.
    pub fn read(self, source: &FieldSource, apis: &Apis, found: Recognised) -> Content<'m> {
        let value = match (source, self) {
            (FieldSource::Status, Head::Ret { status, .. }) => Value::owned(status.to_string()),
            (FieldSource::Ok, _) => Value::borrowed(if self.ok() { "true" } else { "false" }),
            (FieldSource::Header(name), _) => self.header(name),
            (FieldSource::Query(name), Head::Call { uri, .. }) => {
                form::url_encoded(uri.query().unwrap_or_default().as_bytes(), name)
            }
            (FieldSource::Path(name), Head::Call { uri, .. }) => apis.path_value(found, name, uri.path()),
            (FieldSource::Cookie(name), _) => self.cookie(name),
            (FieldSource::Bearer, _) => self.bearer(),
            (FieldSource::Claim { name, path }, _) => match self.bearer() {
                Value::Text(token) => return claim(&token, name, path).unwrap_or(Content::Unreadable),
                other => other,
            },
            _ => Value::Absent,
        };
        value.into()
    }

    fn header(self, name: &str) -> Value<'m> {
        let (trailers, authority) = match self {
            Head::Ret { trailers, .. } => (trailers, None),
            Head::Call { uri, .. } => (None, uri.authority().filter(|_| name == "host")),
        };
        // One pass, which for the usual few headers is cheaper than hashing the name.
        let (mut value, mut twin) = (authority.map(|authority| authority.as_str().as_bytes()), None);
        let dashed = |byte: u8| if byte == b'_' { b'-' } else { byte };
        for headers in [Some(self.headers()), trailers].into_iter().flatten() {
            for (other, line) in headers.iter().filter(|(other, _)| other.as_str().len() == name.len()) {
                let first = match other.as_str() {
                    other if other == name => &mut value,
                    other if other.bytes().map(dashed).eq(name.bytes().map(dashed)) => &mut twin,
                    _ => continue,
                };
                let line = line.as_bytes().trim_ascii();
                if first.replace(line).is_some_and(|earlier| earlier != line) {
                    return Value::Unreadable;
                }
            }
        }
        // CGI, WSGI and Rack give a service `X_User` and `X-User` under one name.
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
        Value::agreed(self.headers().get_all(AUTHORIZATION).into_iter().map(|line| {
            match line.as_bytes().split_at_checked("bearer".len()) {
                Some((scheme, token @ [b' ' | b'\t', ..])) if scheme.eq_ignore_ascii_case(b"bearer") => {
                    Value::borrowed(token.trim_ascii())
                }
                _ => Value::Absent,
            }
        }))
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

/// `None` when `token` is no JWT.
fn claim(token: &[u8], name: &str, path: &[String]) -> Option<Content<'static>> {
    let parts: Vec<&str> = str::from_utf8(token).ok()?.splitn(4, '.').collect();
    let [_, payload, _] = parts.as_slice() else { return None };
    let payload = URL_SAFE_NO_PAD.decode(payload.trim_end_matches('=')).ok()?;
    // Claims are often named by a URL, dots and all, so the whole name goes first.
    let mut paths = json::Paths::default();
    paths.add(&[name.to_owned()], 0);
    paths.add(path, 1);
    let mut values = [Content::Absent, Content::Absent];
    paths.read(str::from_utf8(&payload).ok()?, &mut values)?;
    let [whole, nested] = values;
    Some(if whole == Content::Absent { nested } else { whole })
}
