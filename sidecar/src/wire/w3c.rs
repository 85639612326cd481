//! Adds a member to `baggage` and `tracestate`, and takes it out again.
//!
//! Many libraries drop a whole header that has one bad member or is too long. A client could lose the
//! handle that way, so such members are dropped here instead.

use percent_encoding::percent_decode;

const KEY: &[u8] = b"safenom";
/// Sentry passes on only the members whose keys begin with this.
pub const SENTRY_PREFIX: &[u8] = b"sentry-";

/// The rules of one of the two headers.
pub struct List {
    max_members: usize,
    max_bytes: usize,
    /// When the list is too long, members past this length go first.
    long_member: usize,
    keys_are_unique: bool,
    is_valid: fn(&[u8], &[u8]) -> bool,
}

pub const BAGGAGE: List = List {
    max_members: 64,
    max_bytes: 8192,
    long_member: 8192,
    keys_are_unique: false,
    is_valid: is_baggage,
};
pub const TRACESTATE: List = List {
    max_members: 32,
    max_bytes: 512,
    long_member: 128,
    keys_are_unique: true,
    is_valid: is_tracestate,
};
/// OpenTelemetry for Go drops all baggage when one member is longer.
const MAX_BAGGAGE_MEMBER: usize = 4096;

pub fn members(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    line.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

fn split(member: &[u8]) -> Option<(&[u8], &[u8])> {
    let (key, value) = member.split_at_checked(member.iter().position(|&byte| byte == b'=')?)?;
    Some((key, value.get(1..)?))
}

/// The value of `member`, if some library would read its key as ours.
pub fn own_value(member: &[u8]) -> Option<&[u8]> {
    let (key, value) = split(member)?;
    let key = std::borrow::Cow::from(percent_decode(key));
    let is_padding = |byte: &&u8| !byte.is_ascii_graphic() || **byte == b'+';
    let letters = key.iter().filter(|byte| !is_padding(byte)).map(u8::to_ascii_lowercase);
    let is_own =
        letters.clone().eq(KEY.iter().copied()) || letters.eq(SENTRY_PREFIX.iter().chain(KEY).copied());
    is_own.then(|| value.split(|&byte| byte == b';').next().unwrap_or(value).trim_ascii())
}

impl List {
    /// `own`, then as many of the valid members of `lines` as fit.
    pub fn with_first<'l>(&self, own: &[u8], lines: impl Iterator<Item = &'l [u8]>) -> Vec<u8> {
        let mut kept: Vec<(&[u8], &[u8])> = Vec::new();
        for member in lines.flat_map(members) {
            let Some((key, _)) = split(member).filter(|(key, value)| (self.is_valid)(key, value)) else {
                continue;
            };
            if kept.len() + 1 == self.max_members {
                break;
            }
            if !(self.keys_are_unique && kept.iter().any(|(earlier, _)| *earlier == key)) {
                kept.push((key, member));
            }
        }
        while own.len() + kept.iter().map(|(_, member)| 1 + member.len()).sum::<usize>() > self.max_bytes
            && !kept.is_empty()
        {
            kept.remove(
                kept.iter()
                    .rposition(|(_, member)| member.len() > self.long_member)
                    .unwrap_or(kept.len() - 1),
            );
        }
        [own].into_iter().chain(kept.into_iter().map(|(_, member)| member)).collect::<Vec<_>>().join(&b',')
    }
}

fn is_token(text: &[u8]) -> bool {
    !text.is_empty()
        && text.iter().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(byte))
}

pub fn decodes(text: &[u8]) -> bool {
    let is_escape = |after: &[u8]| {
        after.first_chunk::<2>().is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
    };
    text.split(|&byte| byte == b'%').skip(1).all(is_escape) && percent_decode(text).decode_utf8().is_ok()
}

fn is_baggage(key: &[u8], rest: &[u8]) -> bool {
    let is_key = |key: &[u8]| is_token(key.trim_ascii()) && decodes(key);
    let is_value = |value: &[u8]| {
        value.trim_ascii().iter().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(byte))
            && decodes(value)
    };
    let mut parts = rest.split(|&byte| byte == b';');
    // Datadog drops all baggage when one value is empty.
    let has_value = parts.next().is_some_and(|value| is_value(value) && !value.trim_ascii().is_empty());
    key.len() + rest.len() < MAX_BAGGAGE_MEMBER
        && is_key(key)
        && has_value
        && parts.all(|property| {
            split(property).map_or(is_key(property), |(key, value)| is_key(key) && is_value(value))
        })
}

fn is_tracestate(key: &[u8], value: &[u8]) -> bool {
    let is_name = |name: &[u8], max: usize, may_start_with_digit: bool| {
        name.first().is_some_and(|first| {
            first.is_ascii_lowercase() || (may_start_with_digit && first.is_ascii_digit())
        }) && name.len() <= max
            && name
                .iter()
                .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || b"_-*/".contains(byte))
    };
    let is_key = match key.split(|&byte| byte == b'@').collect::<Vec<_>>().as_slice() {
        [simple] => is_name(simple, 256, false),
        [tenant, system] => is_name(tenant, 241, true) && is_name(system, 14, false),
        _ => false,
    };
    is_key
        && (1..=256).contains(&value.len())
        && value.iter().all(|byte| matches!(byte, b' '..=b'~') && *byte != b'=')
}

#[cfg(test)]
mod tests {
    use super::*;

    fn added(list: &List, line: &str) -> String {
        String::from_utf8(list.with_first(b"safenom=1", [line.as_bytes()].into_iter())).unwrap()
    }

    #[test]
    fn only_valid_members_follow_ours() {
        let baggage = r#"a = 1;p;q=2, broken, b="x", c=%zz, d=%ff, e=%C3%A9,, f=a b, g=, =h, i=1;"#;
        assert_eq!(added(&BAGGAGE, baggage), "safenom=1,a = 1;p;q=2,e=%C3%A9");
        assert_eq!(added(&TRACESTATE, "a=1, B=2,a=3,1t@sys=x y,c=,d=e=f,1x=2"), "safenom=1,a=1,1t@sys=x y");
    }

    #[test]
    fn a_full_list_loses_its_last_or_longest_members() {
        let many = |count: usize| (0..count).map(|n| format!("k{n}=v")).collect::<Vec<_>>().join(",");
        assert_eq!(added(&BAGGAGE, &many(200)), format!("safenom=1,{}", many(63)));
        assert_eq!(added(&TRACESTATE, &many(32)), format!("safenom=1,{}", many(31)));
        let (a, b) = ("a".repeat(250), "b".repeat(250));
        assert_eq!(added(&TRACESTATE, &format!("a={a},b={b},c=1")), format!("safenom=1,a={a},c=1"));
        let large = "x".repeat(4090);
        assert_eq!(added(&BAGGAGE, &format!("a={large},b={large}")), format!("safenom=1,a={large}"));
    }

    #[test]
    fn our_key_is_known_in_every_spelling() {
        for member in ["safenom=1", "SafeNom = 1;p", "%73afenom=1", "+safenom%20=1"] {
            assert_eq!(own_value(member.as_bytes()), Some(&b"1"[..]), "{member}");
        }
        assert_eq!(own_value(b"safenom2=1"), None);
    }
}
