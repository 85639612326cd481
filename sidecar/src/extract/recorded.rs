//! The fields of one recorded event, as a sidecar writes them and as `replay` reads them back.
//!
//! A value is written as a digest, so the line has to say apart from it what a digest cannot show: that the
//! value is a number or spells one, and how each comparison of its size came out.

use std::collections::BTreeMap;

use policy_lang::{Content, Recorded, Scalar};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json, json};

/// Collects the keys `fields`, `numbers`, `unreadable` and `unrecorded` of a line.
#[derive(Default)]
pub struct RecordedFields {
    fields: Map<String, Json>,
    numbers: BTreeMap<String, NumberNotes>,
    unreadable: Vec<String>,
    unrecorded: Vec<String>,
}

/// What `numbers` says about one field.
#[derive(Serialize, Deserialize)]
#[serde(untagged)]
pub enum NumberNotes {
    /// By element.
    List(Vec<NumberNote>),
    One(NumberNote),
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
pub struct NumberNote {
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    number: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    spells: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcomes: Option<BTreeMap<String, bool>>,
}

impl RecordedFields {
    /// Adds `status` or `ok`, which hold no secret.
    pub fn add_public(&mut self, name: &str, text: &[u8]) {
        self.fields.insert(name.to_owned(), String::from_utf8_lossy(text).into());
    }

    /// `hide` gives a text as the recording writes it. `outcomes` gives `None` if no policy asks about its size.
    pub fn add(
        &mut self,
        name: &str,
        content: &Content,
        hide: impl Fn(&[u8]) -> String,
        outcomes: impl Fn(&Scalar) -> Option<Vec<(String, bool)>>,
    ) {
        let note = |value: &Scalar| {
            let outcomes = outcomes(value).map(BTreeMap::from_iter);
            let spelled = if outcomes.is_some() { value.number() } else { value.respelled() };
            let spells = spelled.filter(|_| !value.is_number()).map(|number| hide(&number));
            NumberNote { number: value.is_number(), spells, outcomes }
        };
        let (written, notes) = match content {
            Content::Absent => return,
            Content::One(value) => (json!(hide(value.text())), NumberNotes::One(note(value))),
            Content::List(elements) => {
                let written = elements.iter().map(|element| element.as_ref().map(|value| hide(value.text())));
                let notes = elements.iter().map(|element| element.as_ref().map(note).unwrap_or_default());
                (Json::from_iter(written), NumberNotes::List(notes.collect()))
            }
            Content::Unrecorded => return self.unrecorded.push(name.to_owned()),
            _ => return self.unreadable.push(name.to_owned()),
        };
        self.fields.insert(name.to_owned(), written);
        self.unreadable.extend(content.is_unreadable().then(|| name.to_owned()));
        if notes.each().iter().any(|note| *note != NumberNote::default()) {
            self.numbers.insert(name.to_owned(), notes);
        }
    }

    pub fn write_into(self, line: &mut Map<String, Json>) {
        line.insert("fields".into(), self.fields.into());
        if !self.numbers.is_empty() {
            line.insert("numbers".into(), json!(self.numbers));
        }
        for (key, names) in [("unreadable", self.unreadable), ("unrecorded", self.unrecorded)] {
            line.extend((!names.is_empty()).then(|| (key.to_owned(), names.into())));
        }
    }
}

impl NumberNotes {
    fn each(&self) -> &[NumberNote] {
        match self {
            NumberNotes::List(notes) => notes,
            NumberNotes::One(note) => std::slice::from_ref(note),
        }
    }
}

/// Whether `text` is a digest, as a recording writes it.
pub fn is_digest(text: &[u8]) -> bool {
    matches!(text, [b'#', digits @ ..] if digits.len() == 32 && digits.iter().all(u8::is_ascii_hexdigit))
}

/// A field of a recorded line, with what the line's `notes` say of it.
pub fn annotated(content: Content<'static>, notes: Option<&NumberNotes>) -> Content<'static> {
    let annotate = |place: usize, value: &Scalar| {
        let note = notes.and_then(|notes| notes.each().get(place));
        if note.is_none_or(|note| *note == NumberNote::default()) && !is_digest(value.text()) {
            return value.clone().into_owned();
        }
        let mut facts = Recorded::default();
        if let Some(note) = note {
            (facts.is_number, facts.spells) = (note.number, note.spells.clone());
            facts.outcomes = note.outcomes.clone().map(Vec::from_iter);
        }
        Scalar::recorded(value.text().to_vec(), facts)
    };
    match content {
        Content::One(value) => Content::One(annotate(0, &value)),
        Content::List(elements) => {
            let each = elements.iter().enumerate();
            Content::list(each.map(|(place, element)| Some(annotate(place, &element?))))
        }
        other => other,
    }
}
