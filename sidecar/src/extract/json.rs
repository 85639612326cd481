//! Finds values in JSON without building a tree of it.

use std::borrow::Cow;
use std::fmt;

use http::HeaderMap;
use policy_lang::{Content, Selection, folded, text};
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use smallvec::SmallVec;

use super::list_path::ListPath;
use super::media_type;

/// How one path is read from JSON that is the value of another source.
pub enum JsonRead {
    One(Paths),
    List(ListPath),
}

impl JsonRead {
    pub fn new(path: &[String], selection: Selection) -> JsonRead {
        if selection != Selection::One {
            return JsonRead::List(ListPath::new(path, selection));
        }
        let mut paths = Paths::default();
        paths.add(path, 0);
        JsonRead::One(paths)
    }

    pub fn read(&self, json: &str) -> Content<'static> {
        match self {
            _ if json.is_empty() => Content::Absent,
            JsonRead::List(path) => path.read(json),
            JsonRead::One(paths) => {
                let mut value = [Content::Absent];
                paths.read_text(Some(json), &mut value);
                let [value] = value;
                value
            }
        }
    }
}

/// The paths of some fields, with their common starts shared.
#[derive(Default)]
pub struct Paths {
    /// The places of the fields whose path ends here.
    here: Vec<usize>,
    /// The places of the fields whose path ends here or further on.
    within: Vec<usize>,
    children: Vec<Child>,
}

struct Child {
    key: String,
    index: Option<usize>,
    paths: Paths,
}

impl Paths {
    pub fn add(&mut self, path: &[String], place: usize) {
        self.within.push(place);
        let Some((key, rest)) = path.split_first() else { return self.here.push(place) };
        match self.children.iter_mut().find(|child| child.key == *key) {
            Some(child) => child.paths.add(rest, place),
            None => {
                let mut paths = Paths::default();
                paths.add(rest, place);
                self.children.push(Child { key: key.clone(), index: key.parse().ok(), paths });
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.within.is_empty()
    }

    /// `json` is `None` for a body that is no text.
    pub fn read_text(&self, json: Option<&str>, values: &mut [Content<'static>]) {
        let parsed = json.and_then(|json| match json {
            "" => Some(()),
            json => self.read(json, values).or_else(|| self.read(&quote_non_finite(json)?, values)),
        });
        if parsed.is_none() {
            set(values, &self.within, &Content::Unreadable);
        }
    }

    /// `None` when `json` does not parse.
    fn read(&self, json: &str, values: &mut [Content<'static>]) -> Option<()> {
        let json = json.trim_matches([' ', '\t', '\r', '\n']);
        let mut parser = serde_json::Deserializer::from_str(json);
        if json.starts_with(['{', '[']) && !self.children.is_empty() {
            parser.deserialize_any(Members { paths: self, values }).ok()?;
        } else {
            parser.deserialize_ignored_any(IgnoredAny).ok()?;
        }
        parser.end().ok()?;
        if !self.here.is_empty() {
            set(values, &self.here, &Content::from_json(json));
        }
        Some(())
    }

    fn read_valid(&self, json: &RawValue, values: &mut [Content<'static>]) {
        if self.children.is_empty() {
            set(values, &self.here, &Content::from_json(json.get()));
        } else if self.read(json.get(), values).is_none() {
            set(values, &self.within, &Content::Unreadable);
        }
    }

    /// Takes in a further occurrence of this key, which has to agree with the first.
    #[cold]
    fn read_again(&self, json: &RawValue, values: &mut [Content<'static>]) {
        let mut again = vec![Content::Absent; values.len()];
        self.read_valid(json, &mut again);
        for &place in &self.within {
            if let (Some(value), Some(again)) = (values.get_mut(place), again.get(place))
                && value.value() != again.value()
            {
                *value = Content::Unreadable;
            }
        }
    }

    /// The object has this key only as `spelling`. Go finds what lies under it, and most others find nothing.
    #[cold]
    fn mark_misspelled(&self, spelling: &str, values: &mut [Content<'static>]) {
        for &place in &self.within {
            if let Some(value) = values.get_mut(place).filter(|value| **value != Content::Absent) {
                *value = match &*value {
                    Content::Misspelled(rest) => Content::Misspelled(format!("{spelling}.{rest}").into()),
                    _ => Content::Misspelled(spelling.into()),
                };
            }
        }
    }
}

fn set(values: &mut [Content<'static>], places: &[usize], value: &Content<'_>) {
    for &place in places {
        if let Some(slot) = values.get_mut(place) {
            *slot = value.as_borrowed().into_owned();
        }
    }
}

struct Members<'a> {
    paths: &'a Paths,
    values: &'a mut [Content<'static>],
}

impl<'de> Visitor<'de> for Members<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object or an array")
    }

    fn visit_map<M: MapAccess<'de>>(self, mut members: M) -> Result<(), M::Error> {
        // Each child that was found, with its key while that has come only in another case.
        let mut seen: SmallVec<[(usize, Option<String>); 4]> = SmallVec::new();
        while let Some(key) = members.next_key_seed(Key(self.paths))? {
            let Some(key) = key else {
                members.next_value::<IgnoredAny>()?;
                continue;
            };
            let json = members.next_value()?;
            let children = self.paths.children.iter().enumerate();
            for (place, child) in children.filter(|(_, child)| same_but_for_case(&child.key, key.as_bytes()))
            {
                let is_exact = child.key == key;
                if let Some((_, spelling)) = seen.iter_mut().find(|(known, _)| *known == place) {
                    child.paths.read_again(json, self.values);
                    spelling.take_if(|_| is_exact);
                } else {
                    child.paths.read_valid(json, self.values);
                    seen.push((place, (!is_exact).then(|| key.to_string())));
                }
            }
        }
        for (place, spelling) in seen {
            if let (Some(child), Some(spelling)) = (self.paths.children.get(place), spelling) {
                child.paths.mark_misspelled(&spelling, self.values);
            }
        }
        Ok(())
    }

    fn visit_seq<S: SeqAccess<'de>>(self, mut items: S) -> Result<(), S::Error> {
        let mut index = 0;
        while self.paths.children.iter().any(|child| child.index >= Some(index)) {
            let Some(item) = items.next_element::<&RawValue>()? else { return Ok(()) };
            for child in self.paths.children.iter().filter(|child| child.index == Some(index)) {
                child.paths.read_valid(item, self.values);
            }
            index += 1;
        }
        while items.next_element::<IgnoredAny>()?.is_some() {}
        Ok(())
    }
}

/// Reads a key that some child has, in any case. As bytes, since a lone surrogate in another key is no fault.
struct Key<'p>(&'p Paths);

impl<'de, 'p> DeserializeSeed<'de> for Key<'p> {
    type Value = Option<Cow<'p, str>>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_bytes(self)
    }
}

impl<'p> Visitor<'_> for Key<'p> {
    type Value = Option<Cow<'p, str>>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key")
    }

    fn visit_bytes<E>(self, key: &[u8]) -> Result<Self::Value, E> {
        let child = self.0.children.iter().find(|child| same_but_for_case(&child.key, key));
        Ok(child.map(|child| match child.key.as_bytes() == key {
            true => Cow::Borrowed(child.key.as_str()),
            false => Cow::Owned(String::from_utf8_lossy(key).into_owned()),
        }))
    }
}

/// Whether Go's JSON reader takes `key` for `own`.
#[inline]
pub fn same_but_for_case(own: &str, key: &[u8]) -> bool {
    match (own.as_bytes().first(), key.first()) {
        // Nearly every key of a body is some other one.
        (Some(own @ ..0x80), Some(first @ ..0x80)) if !own.eq_ignore_ascii_case(first) => false,
        _ if own.as_bytes() == key => true,
        _ if key.is_ascii() && own.is_ascii() => own.as_bytes().eq_ignore_ascii_case(key),
        _ => str::from_utf8(key).is_ok_and(|key| folded(own).eq(folded(key))),
    }
}

/// Unicode is known by its bytes. Only other text goes by the declared charset.
pub fn as_text<'b>(headers: &HeaderMap, body: &'b [u8]) -> Option<Cow<'b, str>> {
    let has_charset =
        headers.get_all(http::header::CONTENT_TYPE).iter().any(|line| line.as_bytes().contains(&b';'));
    let media = if has_charset { media_type(headers).ok()? } else { None };
    let charset = media.as_ref().and_then(|media| media.get_param(mime::CHARSET));
    let declared = match charset.map(|charset| charset.as_str().to_ascii_lowercase()) {
        // A charset that nothing here knows, such as UTF-7, may spell other keys with the same bytes.
        Some(label) if !label.starts_with("utf-32") => {
            Some(encoding_rs::Encoding::for_label(label.as_bytes())?)
        }
        _ => None,
    };
    match text::to_utf8(body)? {
        Cow::Owned(converted) => String::from_utf8(converted).ok().map(Cow::Owned),
        Cow::Borrowed(bytes) => (str::from_utf8(bytes).ok().map(Cow::Borrowed))
            .or_else(|| declared?.decode_without_bom_handling_and_without_replacement(bytes)),
    }
}

/// Python writes `NaN` and `Infinity` bare. They read as those words. `None` when there are none.
#[cold]
pub fn quote_non_finite(json: &str) -> Option<String> {
    let (mut out, mut rest, mut in_string) = (String::with_capacity(json.len()), json, false);
    while let Some(next) = rest.chars().next() {
        let word =
            ["NaN", "Infinity", "-Infinity"].into_iter().find(|word| !in_string && rest.starts_with(word));
        let len = match (word, next) {
            (Some(word), _) => word.len(),
            (None, '\\') => 2,
            (None, _) => next.len_utf8(),
        };
        let (taken, tail) = rest.split_at_checked(len)?;
        let quote = if word.is_some() { "\"" } else { "" };
        out.extend([quote, taken, quote]);
        in_string ^= next == '"';
        rest = tail;
    }
    (out.len() > json.len()).then_some(out)
}
