//! Query strings and form bodies.

use std::borrow::Cow;
use std::convert::Infallible;

use bytes::Bytes;
use futures_util::FutureExt;
use http::HeaderMap;
use percent_encoding::percent_decode;
use policy_lang::{Content, Value};

use super::{media_type, occurrences};

/// Parts of a multipart body. More make it unreadable.
const MAX_PARTS: usize = 10_000;

pub enum Form<'b> {
    UrlEncoded(&'b [u8]),
    Multipart(Vec<(String, Bytes)>),
    /// Declared as something else. Some services would read it as a form all the same.
    Other(&'b [u8]),
    Unreadable,
}

impl<'b> Form<'b> {
    pub fn parse(headers: &HeaderMap, body: &'b [u8]) -> Form<'b> {
        match media_type(headers) {
            Ok(Some(media)) if media.type_() == mime::MULTIPART => {
                multipart(&media, body).map_or(Form::Unreadable, Form::Multipart)
            }
            Ok(Some(media)) if media.subtype() == mime::WWW_FORM_URLENCODED => Form::UrlEncoded(body),
            Ok(Some(_)) => Form::Other(body),
            Ok(None) if !headers.contains_key(http::header::CONTENT_TYPE) => Form::UrlEncoded(body),
            Ok(None) | Err(_) => Form::Unreadable,
        }
    }

    pub fn value(&self, name: &str) -> Value<'static> {
        match self {
            Form::UrlEncoded(body) => url_encoded(body, name).into_owned(),
            Form::Multipart(parts) => Value::agreed(
                parts.iter().filter(|(key, _)| key == name).map(|(_, bytes)| Value::borrowed(bytes)),
            )
            .into_owned(),
            Form::Other(body) if url_encoded(body, name) == Value::Absent => Value::Absent,
            Form::Other(_) | Form::Unreadable => Value::Unreadable,
        }
    }

    pub fn each(&self, name: &str) -> Content<'static> {
        match self {
            Form::UrlEncoded(body) => each_url_encoded(body, name),
            Form::Multipart(parts) => {
                occurrences(parts.iter().filter(|(key, _)| key == name).map(|(_, bytes)| &bytes[..]))
            }
            Form::Other(_) | Form::Unreadable => self.value(name).into(),
        }
    }
}

/// Whether a service that ignores `Content-Encoding` finds another value in the `packed` bytes, as in a gzip
/// comment. What a compressor happens to leave readable runs into bytes that are no text.
pub fn hides_other(headers: &HeaderMap, packed: &[u8], name: &str, value: &Content) -> bool {
    let is_other_text = |raw: &[u8]| {
        value.scalars().all(|value| value.text() != raw)
            && str::from_utf8(raw).is_ok_and(|raw| !raw.contains(char::is_control))
    };
    match Form::parse(headers, packed) {
        Form::UrlEncoded(_) => pairs(packed, name).any(|raw| is_other_text(&raw)),
        Form::Multipart(parts) => parts.iter().any(|(key, raw)| key == name && is_other_text(raw)),
        Form::Other(_) | Form::Unreadable => false,
    }
}

/// Works on bytes, since a lossy decoding to text would make different values equal.
pub fn url_encoded<'t>(text: &'t [u8], name: &str) -> Value<'t> {
    Value::agreed(pairs(text, name).map(Value::Text))
}

pub fn each_url_encoded(text: &[u8], name: &str) -> Content<'static> {
    occurrences(pairs(text, name))
}

fn pairs<'t>(text: &'t [u8], name: &str) -> impl Iterator<Item = Cow<'t, [u8]>> {
    let all = text.split(|&byte| byte == b'&').map(split_pair);
    all.filter(move |(key, _)| *unescape(key) == *name.as_bytes()).map(|(_, value)| unescape(value))
}

/// What comes before the first `=`, and what after.
pub fn split_pair(pair: &[u8]) -> (&[u8], &[u8]) {
    let mut halves = pair.splitn(2, |&byte| byte == b'=');
    (halves.next().unwrap_or_default(), halves.next().unwrap_or_default())
}

pub fn unescape(text: &[u8]) -> Cow<'_, [u8]> {
    if !text.contains(&b'+') {
        return percent_decode(text).into();
    }
    let spaced: Vec<u8> = text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
    percent_decode(&spaced).collect()
}

fn multipart(media: &mime::Mime, body: &[u8]) -> Option<Vec<(String, Bytes)>> {
    let mut boundaries = media.params().filter(|(name, _)| *name == mime::BOUNDARY);
    let (Some((_, boundary)), None) = (boundaries.next(), boundaries.next()) else { return None };
    let whole = futures_util::stream::iter([Ok::<_, Infallible>(Bytes::copy_from_slice(body))]);
    let mut reader = multer::Multipart::new(whole, boundary.as_str());
    let read = async {
        let mut parts = Vec::new();
        while let Some(part) = reader.next_field().await.ok()? {
            // Services disagree on a part that is encoded, or named in two ways.
            let is_plain = |coding: &http::HeaderValue| {
                [&b"7bit"[..], b"8bit", b"binary"]
                    .iter()
                    .any(|plain| coding.as_bytes().eq_ignore_ascii_case(plain))
            };
            let dispositions = part.headers().get_all(http::header::CONTENT_DISPOSITION);
            let parameters = dispositions.iter().flat_map(|line| line.as_bytes().split(|&byte| byte == b';'));
            let keys = parameters.map(|parameter| split_pair(parameter).0.trim_ascii().to_ascii_lowercase());
            let names = keys.filter(|key| key == b"name" || key.starts_with(b"name*")).count();
            if names != 1
                || parts.len() == MAX_PARTS
                || !part.headers().get_all("content-transfer-encoding").iter().all(is_plain)
            {
                return None;
            }
            parts.push((part.name()?.to_owned(), part.bytes().await.ok()?));
        }
        Some(parts)
    };
    // The whole body is at hand, so the parser never waits.
    read.now_or_never()?
}
