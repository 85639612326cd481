//! All that a field can hold. A [`Value`] is only text, and leaves out whether that text was a number, the
//! elements of a list, and why a field is unreadable.

use std::borrow::Cow;
use std::sync::Arc;

use serde_json::value::RawValue;

use crate::number::{Order, compare, spelled_number};
use crate::{Value, limits};

/// One field of one event.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Content<'a> {
    #[default]
    Absent,
    /// Services could disagree on it.
    Unreadable,
    /// Unreadable, because the message has the field only in another case. This is how it spells the path.
    Misspelled(Arc<str>),
    /// The sidecar that made a recording could not keep it, so nothing can be said about it.
    Unrecorded,
    One(Scalar<'a>),
    List(Arc<List>),
}

/// The elements of a list field. Their texts lie in one buffer, since a body can have a great many.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct List {
    texts: Vec<u8>,
    /// Where each text ends. An absent element has no kind.
    elements: Vec<(usize, Option<Kind>)>,
    /// A part of it is unreadable, and so the field is. A failed return is still held to the other parts.
    is_damaged: bool,
    spelling: Option<Arc<str>>,
}

impl List {
    /// Adds an element, which is absent if it is `None`.
    #[inline]
    pub fn push(&mut self, element: Option<&Scalar>) {
        self.texts.extend_from_slice(element.map_or(&[], Scalar::text));
        self.elements.push((self.texts.len(), element.map(|value| value.kind.clone())));
    }

    pub fn append(&mut self, other: &List) {
        other.iter().for_each(|element| self.push(element.as_ref()));
        self.take_damage_of(other);
    }

    /// Adds all that `content` holds. If it is unreadable, so is this list from now on.
    pub fn add(&mut self, content: &Content) {
        match content {
            Content::Absent => self.push(None),
            Content::One(value) => self.push(Some(value)),
            Content::List(list) => self.append(list),
            unreadable => {
                self.is_damaged = true;
                self.spelling = self.spelling.take().or_else(|| unreadable.spelling().cloned());
            }
        }
    }

    /// Makes it unreadable if `other` is.
    pub fn take_damage_of(&mut self, other: &List) {
        self.is_damaged |= other.is_damaged;
        self.spelling = self.spelling.take().or_else(|| other.spelling.clone());
    }

    pub fn len(&self) -> usize {
        self.elements.len()
    }

    pub fn is_empty(&self) -> bool {
        self.elements.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = Option<Scalar<'_>>> {
        let mut start = 0;
        self.elements.iter().map(move |(end, kind)| {
            let text = Cow::Borrowed(&self.texts[std::mem::replace(&mut start, *end)..*end]);
            kind.clone().map(|kind| Scalar { text, kind })
        })
    }
}

impl<'a> FromIterator<Option<Scalar<'a>>> for List {
    fn from_iter<I: IntoIterator<Item = Option<Scalar<'a>>>>(elements: I) -> List {
        let mut list = List::default();
        elements.into_iter().for_each(|element| list.push(element.as_ref()));
        list
    }
}

impl From<List> for Content<'_> {
    /// A list that is past the limit is unreadable.
    fn from(list: List) -> Self {
        if list.len() > limits::LIST_ELEMENTS { Content::Unreadable } else { Content::List(Arc::new(list)) }
    }
}

/// A value that is there: text, or a number in its shortest decimal spelling.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Scalar<'a> {
    text: Cow<'a, [u8]>,
    kind: Kind,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Kind {
    Text,
    Number,
    Recorded(Arc<Recorded>),
}

/// What a recording says about a value, in place of the text that it hides.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recorded {
    pub is_number: bool,
    /// For text that is spelled as a number: that number, as the recording writes it.
    pub spells: Option<String>,
    /// Each comparison that the sidecar made, such as `<= 100`, and whether it held. `None` when no policy
    /// of that sidecar was about this value's size, so that text may spell a number though `spells` is `None`.
    pub outcomes: Option<Vec<(String, bool)>>,
    /// Constants that the sidecar may not have known. It would have hidden those like any other value, so this may be
    /// one of them. Sorted.
    pub may_be: Arc<[String]>,
}

impl<'a> Scalar<'a> {
    #[inline]
    pub fn from_text(text: impl Into<Cow<'a, [u8]>>) -> Scalar<'a> {
        Scalar { text: text.into(), kind: Kind::Text }
    }

    /// `text` is a digest or a constant, as a recording writes it.
    pub fn recorded(text: impl Into<Cow<'a, [u8]>>, facts: Recorded) -> Scalar<'a> {
        Scalar { text: text.into(), kind: Kind::Recorded(Arc::new(facts)) }
    }

    /// The number that `text` is, if it is an integer in its shortest spelling. Most numbers are.
    #[inline]
    pub fn from_integer(text: &'a [u8]) -> Option<Scalar<'a>> {
        let is_shortest = matches!(text, [b'0'] | [b'1'..=b'9', ..]) && text.len() <= 64;
        (is_shortest && text.iter().all(u8::is_ascii_digit)).then(|| Scalar::from_canonical_number(text))
    }

    pub(crate) fn from_canonical_number(text: impl Into<Cow<'a, [u8]>>) -> Scalar<'a> {
        Scalar { text: text.into(), kind: Kind::Number }
    }

    pub fn text(&self) -> &[u8] {
        &self.text
    }

    /// Whether the message had it as a JSON or protobuf number.
    pub fn is_number(&self) -> bool {
        match &self.kind {
            Kind::Text => false,
            Kind::Number => true,
            Kind::Recorded(facts) => facts.is_number,
        }
    }

    /// The number that it is, or that it spells as `19.90` spells 19.9.
    pub fn number(&self) -> Option<Cow<'_, [u8]>> {
        match &self.kind {
            _ if self.is_number() => Some(Cow::Borrowed(&self.text)),
            Kind::Recorded(facts) => facts.spells.as_ref().map(|number| Cow::Borrowed(number.as_bytes())),
            _ => spelled_number(&self.text),
        }
    }

    /// [`Scalar::number`], when that is another text than this one.
    pub fn respelled(&self) -> Option<Cow<'_, [u8]>> {
        // Only these ends can be dropped, and nearly every value has another.
        let may_differ =
            !matches!(self.kind, Kind::Text) || self.text.ends_with(b"0") || self.text.len() > 128;
        may_differ.then(|| self.number())?.filter(|number| *number != self.text)
    }

    /// For a digest: notes that it may stand for one of the sorted `constants`.
    pub fn or_one_of(mut self, constants: Arc<[String]>) -> Scalar<'a> {
        if let Kind::Recorded(facts) = &mut self.kind {
            Arc::make_mut(facts).may_be = constants;
        }
        self
    }

    /// Whether it is from a recording that cannot tell it from one of the sorted `constants`.
    #[inline]
    pub(crate) fn may_hide_one_of(&self, constants: &[String]) -> bool {
        matches!(&self.kind, Kind::Recorded(facts) if facts.may_be.iter().any(|one| constants.binary_search(one).is_ok()))
    }

    /// Whether it is from a recording, and may be a number.
    pub(crate) fn may_hide_number(&self) -> bool {
        matches!(&self.kind, Kind::Recorded(facts) if facts.outcomes.is_none() || self.number().is_some())
    }

    /// Whether it is a number that stands in `order` to `bound`. `None` when a recording does not say.
    pub(crate) fn is_ordered(&self, order: Order, bound: &[u8]) -> Option<bool> {
        match &self.kind {
            Kind::Recorded(facts) if self.may_hide_number() => {
                let wanted = format!("{order} {}", String::from_utf8_lossy(bound));
                facts.outcomes.as_ref()?.iter().find(|(made, _)| *made == wanted).map(|(_, holds)| *holds)
            }
            _ => Some(self.number().is_some_and(|number| order.holds(compare(&number, bound)))),
        }
    }

    pub fn as_borrowed(&self) -> Scalar<'_> {
        Scalar { text: Cow::Borrowed(&self.text), kind: self.kind.clone() }
    }

    pub fn into_owned(self) -> Scalar<'static> {
        Scalar { text: Cow::Owned(self.text.into_owned()), kind: self.kind }
    }
}

impl<'a> Content<'a> {
    /// The content of a piece of JSON that a parser has already found valid. An array is one value.
    pub fn from_json(json: &'a str) -> Content<'a> {
        match (Value::from_json(json), json.as_bytes().first()) {
            (Value::Text(text), Some(b'-' | b'0'..=b'9')) => {
                Content::One(Scalar::from_canonical_number(text))
            }
            (value, _) => value.into(),
        }
    }

    /// The list that a piece of valid JSON stands for in a trace file: `null` has no elements, an array has
    /// its own, and anything else is the only one.
    pub fn list_from_json(json: &str) -> Content<'static> {
        let elements = match json.as_bytes().first() {
            Some(b'n') => Vec::new(),
            Some(b'[') => match serde_json::from_str::<Vec<&RawValue>>(json) {
                Ok(elements) => elements.into_iter().map(RawValue::get).collect(),
                Err(_) => return Content::Unreadable,
            },
            _ => vec![json],
        };
        let element = |json| match Content::from_json(json) {
            Content::One(value) => Some(Some(value)),
            Content::Absent => Some(None),
            _ => None,
        };
        elements.into_iter().map(element).collect::<Option<List>>().map_or(Content::Unreadable, Content::from)
    }

    /// `None` is an absent element.
    pub fn list<'e>(elements: impl IntoIterator<Item = Option<Scalar<'e>>>) -> Content<'static> {
        List::from_iter(elements.into_iter().take(limits::LIST_ELEMENTS + 1)).into()
    }

    pub fn is_unreadable(&self) -> bool {
        matches!(self, Content::Unreadable | Content::Misspelled(_))
            || matches!(self, Content::List(list) if list.is_damaged)
    }

    /// How the message spells the field, if it has it only in another case.
    pub fn spelling(&self) -> Option<&Arc<str>> {
        match self {
            Content::Misspelled(path) => Some(path),
            Content::List(list) => list.spelling.as_ref(),
            _ => None,
        }
    }

    /// The values that are there: one, or those of a list.
    pub fn scalars(&self) -> impl Iterator<Item = Scalar<'_>> {
        let (one, list) = match self {
            Content::One(scalar) => (Some(scalar.as_borrowed()), None),
            Content::List(list) => (None, Some(list)),
            _ => (None, None),
        };
        one.into_iter().chain(list.into_iter().flat_map(|list| list.iter()).flatten())
    }

    /// A list has no text of its own, so it is absent.
    pub fn value(&self) -> Value<'_> {
        match self {
            Content::List(list) if list.is_damaged => Value::Unreadable,
            Content::Absent | Content::List(_) => Value::Absent,
            Content::Unreadable | Content::Misspelled(_) | Content::Unrecorded => Value::Unreadable,
            Content::One(scalar) => Value::borrowed(scalar.text()),
        }
    }

    /// Whether [`Content::value`] says all that there is to say.
    pub(crate) fn is_plain(&self) -> bool {
        matches!(self, Content::Absent | Content::Unreadable | Content::One(Scalar { kind: Kind::Text, .. }))
    }

    pub fn as_borrowed(&self) -> Content<'_> {
        match self {
            Content::One(scalar) => Content::One(scalar.as_borrowed()),
            other => other.clone(),
        }
    }

    pub fn into_owned(self) -> Content<'static> {
        match self {
            Content::Absent => Content::Absent,
            Content::Unreadable => Content::Unreadable,
            Content::Unrecorded => Content::Unrecorded,
            Content::Misspelled(path) => Content::Misspelled(path),
            Content::One(scalar) => Content::One(scalar.into_owned()),
            Content::List(elements) => Content::List(elements),
        }
    }
}

impl<'a> From<Value<'a>> for Content<'a> {
    fn from(value: Value<'a>) -> Content<'a> {
        match value {
            Value::Absent => Content::Absent,
            Value::Unreadable => Content::Unreadable,
            Value::Text(text) => Content::One(Scalar::from_text(text)),
        }
    }
}
