//! Finds every value of a message, with no declaration to go by. `--discover` records them.
//!
//! Each value gets a **key** that says where it is, such as `header x-user` or `json /rows/*/owner`. The readers of
//! declared fields do the reading, so a field that is later declared for a key has exactly the value that was seen.
//! Keys are recorded in clear, so nothing that may be a value is ever taken for a name.

mod protobuf;

use http::HeaderMap;
use http::header::{COOKIE, SET_COOKIE};
use indexmap::IndexSet;
use policy_lang::{Content, FieldSource, Scalar, Selection, path_segments};
use serde_json::Value as Json;

use super::capture::Captured;
use super::form::{self, Form};
use super::json::{self, JsonRead, Paths};
use super::{Head, decode, token};

/// Keys of one part of a message: its headers, its query, its cookies, its claims or its body.
const MAX_KEYS: usize = 256;
const MAX_NAME: usize = 128;
const MAX_DEPTH: usize = 16;
/// Elements of one list.
const MAX_ELEMENTS: usize = 1000;
/// Values of one message.
const MAX_VALUES: usize = 10_000;
/// Each list takes a pass over the body. These are the bytes of all passes together.
const MAX_SCANNED: usize = 16 << 20;

/// The values of a message by key. A key that is only a source's word, such as `json`, stands for all the keys of that
/// source that are not listed. It is there if those are unreadable, or past a limit.
#[derive(Default)]
pub struct Seen {
    pub values: Vec<(String, Content<'static>)>,
    count: usize,
}

impl Seen {
    fn add(&mut self, key: String, content: Content) {
        let size = if let Content::List(list) = &content { list.len() } else { 1 };
        if size > MAX_ELEMENTS || self.count + size > MAX_VALUES {
            self.values.push((key, Content::Unrecorded));
        } else if content != Content::Absent {
            self.count += size;
            self.values.push((key, content.into_owned()));
        }
    }

    fn add_named(&mut self, word: &str, names: IndexSet<String>, read: impl Fn(&str) -> Content<'static>) {
        if names.len() > MAX_KEYS {
            self.add(word.into(), Content::Unrecorded);
        }
        for name in names.iter().take(MAX_KEYS) {
            self.add(format!("{word} {name}"), read(name));
        }
    }

    /// All that is not in the body.
    pub fn in_head(head: Head) -> Seen {
        let mut seen = Seen::default();
        let read = |source| head.read(&source, None).into_owned();
        if let Head::Call { uri, .. } = head {
            for (place, segment) in path_segments(uri.path()).into_iter().enumerate().take(MAX_KEYS) {
                seen.add(format!("path {place}"), Content::One(Scalar::from_text(segment)));
            }
            let query = uri.query().unwrap_or_default().as_bytes();
            seen.add_named("query", parameter_names(query), |name| {
                one_or_list(form::each_url_encoded(query, name))
            });
            seen.add_token(read(FieldSource::Bearer));
        }
        // Cookies have keys of their own.
        let is_plain = |name: &&http::HeaderName| {
            *name != COOKIE && *name != SET_COOKIE && !name.as_str().starts_with("x-safenom-")
        };
        let headers = names(head.headers().keys().filter(is_plain).map(|name| name.as_str().as_bytes()));
        seen.add_named("header", headers, |name| read(FieldSource::Header(name.into())));
        seen.add_named("cookie", cookie_names(head.headers()), |name| read(FieldSource::Cookie(name.into())));
        seen
    }

    fn add_token(&mut self, bearer: Content) {
        if let Content::One(token) = &bearer {
            match token::claims(token.text()) {
                Some(claims) => self.add_json("claim", &claims),
                None => self.add("claim".into(), Content::Unreadable),
            }
        }
        self.add("bearer".into(), bearer);
    }

    /// The fields of a whole body, or of the first message of gRPC.
    pub fn in_body(headers: &HeaderMap, captured: &Captured, limit: usize) -> Seen {
        let mut seen = Seen::default();
        let decoded = match captured {
            Captured::Nothing => return seen,
            Captured::TooLarge | Captured::Cut(_) => None,
            Captured::Whole(bytes) => decode::content(headers, bytes, limit),
            Captured::Message(frame) => decode::grpc_message(headers, frame, limit),
        };
        match (decoded, captured) {
            (Some(message), Captured::Message(_)) => protobuf::add_message(&mut seen, &message),
            (Some(body), _) => seen.add_body(headers, &body),
            (None, _) => seen.add("body".into(), Content::Unreadable),
        }
        seen
    }

    fn add_body(&mut self, headers: &HeaderMap, body: &[u8]) {
        // `curl -d` declares JSON as a form, so the content type cannot decide.
        let text = json::as_text(headers, body);
        if let Some(text) = text.filter(|text| text.trim_ascii_start().starts_with(['{', '['])) {
            return self.add_json("json", &text);
        }
        self.add("json".into(), Content::Unreadable);
        let form = Form::parse(headers, body);
        let fields = match &form {
            Form::UrlEncoded(body) if headers.contains_key(http::header::CONTENT_TYPE) => {
                parameter_names(body)
            }
            Form::Multipart(parts) => names(parts.iter().map(|(name, _)| name.as_bytes())),
            _ => return,
        };
        self.add_named("form", fields, |name| one_or_list(form.each(name)));
    }

    fn add_json(&mut self, word: &str, text: &str) {
        let Ok(document) = serde_json::from_str::<Json>(text) else {
            return self.add(word.into(), Content::Unrecorded);
        };
        let mut leaves = Leaves::default();
        leaves.walk(&document, &mut Vec::new());
        let (lists, scalars): (Vec<_>, Vec<_>) =
            leaves.paths.iter().partition(|path| path.iter().any(|step| step == "*"));

        let (mut paths, mut values) = (Paths::default(), vec![Content::Absent; scalars.len()]);
        for (place, path) in scalars.iter().enumerate() {
            paths.add(path, place);
        }
        paths.read_text(Some(text), &mut values);
        for (path, value) in scalars.into_iter().zip(values) {
            self.add(json_key(word, path), value);
        }
        for (pass, path) in lists.into_iter().enumerate() {
            let is_affordable = pass * text.len() < MAX_SCANNED;
            let list = is_affordable.then(|| JsonRead::new(path, Selection::Each).read(text));
            self.add(json_key(word, path), list.unwrap_or(Content::Unrecorded));
        }
        if leaves.is_partial {
            self.add(word.into(), Content::Unrecorded);
        }
    }
}

/// The key of a JSON path, which is a JSON Pointer with `*` for every element.
pub fn json_key(word: &str, path: &[String]) -> String {
    let steps = path.iter().map(|step| format!("/{}", step.replace('~', "~0").replace('/', "~1")));
    format!("{word} {}", steps.collect::<String>())
}

/// The paths to the scalars and the empty arrays of a document.
#[derive(Default)]
struct Leaves {
    paths: IndexSet<Vec<String>>,
    is_partial: bool,
}

impl Leaves {
    fn walk(&mut self, value: &Json, path: &mut Vec<String>) {
        match value {
            _ if path.len() > MAX_DEPTH => self.is_partial = true,
            Json::Object(members) => {
                for (name, member) in members {
                    if name.len() > MAX_NAME || matches!(name.as_str(), "*" | "**") {
                        self.is_partial = true;
                        continue;
                    }
                    path.push(name.clone());
                    self.walk(member, path);
                    path.pop();
                }
            }
            Json::Array(elements) => {
                path.push("*".into());
                if elements.is_empty() && !path.iter().rev().skip(1).any(|step| step == "*") {
                    self.add(path);
                }
                for element in elements.iter().take(MAX_ELEMENTS) {
                    self.walk(element, path);
                }
                path.pop();
            }
            _ => self.add(path),
        }
    }

    fn add(&mut self, path: &[String]) {
        if self.paths.contains(path) {
            return;
        }
        if self.paths.len() < MAX_KEYS {
            self.paths.insert(path.to_vec());
        } else {
            self.is_partial = true;
        }
    }
}

/// One more than the limit at most, so that the caller can tell that there were more.
fn names<'n>(all: impl Iterator<Item = &'n [u8]>) -> IndexSet<String> {
    let is_name = |name: &&str| {
        (1..=MAX_NAME).contains(&name.len())
            && name.chars().all(|c| c.is_alphanumeric() || "-_.[]$:".contains(c))
    };
    let mut names = IndexSet::new();
    for name in all.filter_map(|name| str::from_utf8(name).ok()).filter(is_name) {
        names.insert(name.to_owned());
        if names.len() > MAX_KEYS {
            break;
        }
    }
    names
}

/// The name of `name=value`. Without a value it may be a bare token, or base64 with its padding.
fn name_of_pair(pair: &[u8]) -> Option<&[u8]> {
    let (name, value) = form::split_pair(pair);
    value.iter().any(|&byte| byte != b'=').then_some(name.trim_ascii())
}

fn parameter_names(text: &[u8]) -> IndexSet<String> {
    let decoded: Vec<_> =
        text.split(|&byte| byte == b'&').filter_map(name_of_pair).map(form::unescape).collect();
    names(decoded.iter().map(AsRef::as_ref))
}

fn cookie_names(headers: &HeaderMap) -> IndexSet<String> {
    let pairs = |name, limit| {
        let lines = headers.get_all(name).into_iter();
        lines.flat_map(move |line| line.as_bytes().split(|&byte| byte == b';').take(limit))
    };
    // What follows the first pair of a `Set-Cookie` is its attributes.
    names(pairs(COOKIE, usize::MAX).chain(pairs(SET_COOKIE, 1)).filter_map(name_of_pair))
}

/// A parameter that comes once is one value.
fn one_or_list(occurrences: Content<'static>) -> Content<'static> {
    match &occurrences {
        Content::List(list) if list.len() == 1 && !occurrences.is_unreadable() => {
            occurrences.scalars().next().map_or(Content::Absent, |only| Content::One(only.into_owned()))
        }
        _ => occurrences,
    }
}
