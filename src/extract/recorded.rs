//! The fields of one recorded event, as a sidecar writes them and as `replay` reads them back.
//!
//! A value is written as a digest, so the line has to say apart from it what a digest cannot show.

use policy_lang::{Content, Recorded, Scalar};
use serde::Deserialize;
use serde_json::{Map, Value as Json};

/// Collects the keys `fields`, `numbers` and `unreadable` of a line.
#[derive(Default)]
pub struct RecordedFields {
    fields: Map<String, Json>,
    numbers: Map<String, Json>,
    unreadable: Vec<String>,
}

/// What `numbers` says about one value.
#[derive(Default, Deserialize)]
pub struct NumberNote {
    #[serde(default)]
    number: bool,
    spells: Option<String>,
}

impl RecordedFields {
    /// Adds `status` or `ok`, which hold no secret.
    pub fn add_public(&mut self, name: &str, text: &[u8]) {
        self.fields.insert(name.to_owned(), String::from_utf8_lossy(text).into());
    }

    /// `hide` gives a text as the recording writes it.
    pub fn add(&mut self, name: &str, content: &Content, hide: impl Fn(&[u8]) -> String) {
        if content.is_unreadable() {
            return self.unreadable.push(name.to_owned());
        }
        let Content::One(value) = content else { return };
        self.fields.insert(name.to_owned(), hide(value.text()).into());
        let note = match value.respelled() {
            Some(number) => ("spells".to_owned(), hide(&number).into()),
            None if value.is_number() => ("number".to_owned(), true.into()),
            None => return,
        };
        self.numbers.insert(name.to_owned(), Map::from_iter([note]).into());
    }

    pub fn write_into(self, line: &mut Map<String, Json>) {
        line.insert("fields".into(), self.fields.into());
        if !self.numbers.is_empty() {
            line.insert("numbers".into(), self.numbers.into());
        }
        if !self.unreadable.is_empty() {
            line.insert("unreadable".into(), self.unreadable.into());
        }
    }
}

impl NumberNote {
    /// `value` with what this note says of it.
    pub fn apply(&self, value: &Scalar) -> Scalar<'static> {
        let mut facts = Recorded::default();
        (facts.is_number, facts.spells) = (self.number, self.spells.clone());
        Scalar::recorded(value.text().to_vec(), facts)
    }
}
