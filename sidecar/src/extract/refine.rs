//! Applies the words after a source, such as `split`, `lower` and `of`, to a value or to each element of a list.

use std::sync::Arc;

use policy_lang::{Content, Field, List, Refinement, Scalar, Selection, TextPattern, limits};

use super::json::JsonRead;
use super::token::{Claim, Verifier};
use super::{form, list_of};

/// The refinements of one field, ready to apply.
pub struct Refiner(Vec<Step>);

enum Step {
    Split(Vec<u8>),
    Match(TextPattern),
    Matches(TextPattern),
    Lower,
    /// With whether the field is a list by then.
    Default(Scalar<'static>, bool),
    /// The same.
    Unreadable(Scalar<'static>, bool),
    Present,
    Json(JsonRead),
    Form(Selection, String),
    Claim(Claim),
    /// A refinement that this code does not know, or a claim whose issuer has no verifier. The value is unreadable.
    Unknown,
}

impl Refiner {
    pub fn new(field: &Field, verifiers: &[Arc<Verifier>]) -> Refiner {
        let mut is_list = field.selection != Selection::One;
        let steps = field.refinements.iter().map(|refinement| {
            is_list |= refinement.makes_list();
            match refinement {
                Refinement::Split(separator) => Step::Split(separator.clone().into_bytes()),
                Refinement::Match(pattern) => Step::Match(pattern.clone()),
                Refinement::Matches(pattern) => Step::Matches(pattern.clone()),
                Refinement::Lower => Step::Lower,
                Refinement::Default(value) => Step::Default(value.clone(), is_list),
                Refinement::Unreadable(value) => Step::Unreadable(value.clone(), is_list),
                Refinement::Present => Step::Present,
                Refinement::Json(selection, path) => Step::Json(JsonRead::new(path, *selection)),
                Refinement::Form(selection, name) => Step::Form(*selection, name.clone()),
                Refinement::Claim { selection, name, path, issuer } => match issuer
                    .map(|place| verifiers.get(place))
                {
                    Some(None) => Step::Unknown,
                    verifier => Step::Claim(Claim::new(name, path, *selection, verifier.flatten().cloned())),
                },
                _ => Step::Unknown,
            }
        });
        Refiner(steps.collect())
    }

    pub fn apply<'c>(&self, content: Content<'c>) -> Content<'c> {
        self.0.iter().fold(content, |content, step| step.apply(content))
    }

    /// The issuers that it verifies tokens of.
    pub fn verifiers(&self) -> impl Iterator<Item = &Arc<Verifier>> {
        self.0
            .iter()
            .filter_map(|step| if let Step::Claim(claim) = step { claim.verifier.as_ref() } else { None })
    }
}

impl Step {
    fn apply<'c>(&self, content: Content<'c>) -> Content<'c> {
        match (content, self) {
            (Content::Absent, Step::Default(value, is_list)) => stand_in(value, *is_list),
            (content, Step::Unreadable(value, is_list)) if content.is_unreadable() => {
                stand_in(value, *is_list)
            }
            (Content::One(value), _) => self.of_value(&value),
            (Content::List(elements), _) => self.of_list(&elements),
            (absent_or_unreadable, _) => absent_or_unreadable,
        }
    }

    fn of_list(&self, elements: &List) -> Content<'static> {
        let mut refined = List::default();
        refined.take_damage_of(elements);
        for element in elements.iter() {
            match (element.as_ref().map_or(Content::Absent, |value| self.of_value(value)), self) {
                (Content::Absent, Step::Present) => {}
                (Content::Absent, Step::Default(value, _)) => refined.push(Some(value)),
                (content, _) => refined.add(&content),
            }
            if refined.len() > limits::LIST_ELEMENTS {
                return Content::Unreadable;
            }
        }
        refined.into()
    }

    fn of_value(&self, value: &Scalar) -> Content<'static> {
        let text = value.text();
        let one = |text: Vec<u8>| Content::One(Scalar::from_text(text));
        match self {
            Step::Split(separator) => list_of(pieces(text, separator).filter(|piece| !piece.is_empty())),
            Step::Match(pattern) => pattern.first(text).map_or(Content::Absent, |found| one(found.to_vec())),
            Step::Matches(pattern) => list_of(pattern.all(text)),
            Step::Lower if !value.is_number() => one(str::from_utf8(text)
                .map_or_else(|_| text.to_ascii_lowercase(), |text| text.to_lowercase().into())),
            Step::Lower | Step::Default(..) | Step::Unreadable(..) | Step::Present => {
                Content::One(value.clone().into_owned())
            }
            Step::Json(path) => str::from_utf8(text).map_or(Content::Unreadable, |json| path.read(json)),
            Step::Form(Selection::One, name) => form::url_encoded(text, name).into_owned().into(),
            Step::Form(_, name) => form::each_url_encoded(text, name),
            Step::Claim(claim) => claim.read(text),
            Step::Unknown => Content::Unreadable,
        }
    }
}

fn stand_in(constant: &Scalar<'static>, is_list: bool) -> Content<'static> {
    if is_list { Content::list([Some(constant.clone())]) } else { Content::One(constant.clone()) }
}

fn pieces<'t>(text: &'t [u8], separator: &[u8]) -> impl Iterator<Item = &'t [u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let end = text.windows(separator.len()).position(|window| window == separator);
        rest = end.and_then(|end| text.get(end + separator.len()..));
        text.get(..end.unwrap_or(text.len()))
    })
}
