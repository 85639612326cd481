//! Whether operations have the place that a field reads.
//!
//! An object counts as having only the properties that it lists, unless it lists none or says that it has others.
//! That is stricter than JSON Schema, under which no misspelling could ever be found.

use policy_lang::text::quoted;
use policy_lang::{Field, FieldSource, Selection, Side};

use super::fields::form_fields;
use super::operations::{Body, Credential, Operation, Parameter, Style};
use super::shape::{Schemas, Shape};
use crate::matching::misses::are_alike;

/// HTTP and proxies add these, and documents do not list them.
const USUAL_HEADERS: &str = "accept accept-encoding accept-language authorization baggage cache-control \
    content-encoding content-length content-type cookie date etag forwarded host location origin referer set-cookie \
    traceparent tracestate user-agent x-forwarded-for x-forwarded-host x-forwarded-proto x-real-ip x-request-id";
const MOST_LISTED: usize = 12;

/// The operations that an API stands for. A field needs its place in one of them.
#[derive(Default)]
pub struct Described<'o, 'd> {
    pub operations: Vec<&'o Operation<'d>>,
    /// Whether their document says anything about tokens.
    pub has_security: bool,
}

pub struct Lack {
    pub message: String,
    pub help: Option<String>,
}

impl<'d> Described<'_, 'd> {
    pub fn lack(&self, side: Side, field: &Field) -> Option<Lack> {
        let is_incomplete = |one: &&Operation| match side {
            Side::Call => one.is_incomplete,
            Side::Ret => one.responses.iter().any(|response| response.is_incomplete),
        };
        match (&field.source, side) {
            _ if field.is_peer() || self.operations.iter().any(is_incomplete) => None,
            (FieldSource::Json(path), _) => self.lack_in_json(side, path, field.selection),
            (FieldSource::Header(name), _) if USUAL_HEADERS.split(' ').any(|usual| usual == name) => None,
            (FieldSource::Header(name), Side::Ret) => {
                let responses = self.operations.iter().flat_map(|one| &one.responses);
                let known =
                    responses.flat_map(|response| &response.headers).map(|own| own.to_ascii_lowercase());
                self.lack_among(side, "header", name, known.collect())
            }
            (FieldSource::Header(name), Side::Call) => self.lack_of_parameter("header", name),
            (FieldSource::Query(name), _) => self.lack_of_parameter("query", name),
            (FieldSource::Cookie(name), Side::Call) => self.lack_of_parameter("cookie", name),
            (FieldSource::Form(name), Side::Call) => self.lack_of_parameter("form", name),
            (FieldSource::Bearer | FieldSource::Claim { .. }, Side::Call) => self.lack_of_token(),
            _ => None,
        }
    }

    /// Whether `field` takes as one value what the document says is an array.
    pub fn is_whole_array(&self, side: Side, field: &Field) -> bool {
        let FieldSource::Json(path) = &field.source else { return false };
        let bodies = self.bodies(side).filter(|body| body.is_json());
        let mut shape = Shape::of(&Schemas::from_iter(bodies.flat_map(|body| body.schemas.clone())));
        for key in path {
            let element = shape.items.as_ref().filter(|_| key.parse::<usize>().is_ok());
            let Some(inner) = shape.property(key).or(element).or(shape.others.as_ref()) else { return false };
            shape = Shape::of(inner);
        }
        field.is_plain() && shape.items.is_some() && !shape.is_scalar
    }

    /// As in `the request of GET /pets`.
    fn whose(&self, side: Side) -> String {
        let message = if side == Side::Call { "request" } else { "response" };
        match &self.operations[..] {
            [only] => format!("in the document, the {message} of `{} {}`", only.method, only.path),
            _ => format!("in the document, the {message} of each operation on this route"),
        }
    }

    fn lack_among(&self, side: Side, place: &str, name: &str, known: Vec<String>) -> Option<Lack> {
        let what = if place == "query" {
            "query parameter"
        } else if place == "form" {
            "form field"
        } else {
            place
        };
        let message = format!("{} has no {what} {}", self.whose(side), quoted(name));
        known.iter().all(|own| own != name).then(|| Lack { message, help: suggestion(name, &known) })
    }

    fn lack_of_parameter(&self, place: &str, name: &str) -> Option<Lack> {
        let forms: Vec<&Body> =
            self.bodies(Side::Call).filter(|body| place == "form" && body.is_form()).collect();
        if forms.iter().any(|form| is_open(&Shape::of(&form.schemas))) {
            return None;
        }
        let in_forms: Vec<Parameter> = forms.iter().flat_map(|form| form_fields(form)).collect();
        let parameters = self.operations.iter().flat_map(|one| &one.parameters).chain(&in_forms);
        let mut known = Vec::new();
        for parameter in parameters.filter(|parameter| parameter.place == place) {
            let shape = Shape::of(&parameter.schemas);
            let is_inside = name.strip_prefix(&parameter.name).is_some_and(|rest| rest.starts_with('['));
            if is_inside || (parameter.style == Style::Exploded && shape.others.is_some()) {
                return None;
            } else if parameter.style == Style::Exploded {
                known.extend(shape.properties.iter().map(|(key, _)| (*key).to_owned()));
            }
            known.push(parameter.name.clone());
        }
        for credential in self.operations.iter().flat_map(|one| &one.credentials) {
            if let Credential::Key { place: own, name } = credential
                && own == place
            {
                known.push(name.clone());
            }
        }
        if place == "header" {
            known = known.iter().map(|own| own.to_ascii_lowercase()).collect();
        }
        self.lack_among(Side::Call, place, name, known)
    }

    fn lack_of_token(&self) -> Option<Lack> {
        let is_token = |credential: &Credential| match credential {
            Credential::Bearer { .. } => true,
            Credential::Key { name, .. } => name.eq_ignore_ascii_case("authorization"),
        };
        let has_token = |one: &&Operation| {
            one.credentials.iter().any(is_token)
                || one.parameters.iter().any(|it| it.name.eq_ignore_ascii_case("authorization"))
        };
        let message = format!("{} has no bearer token", self.whose(Side::Call));
        (self.has_security && !self.operations.iter().any(has_token)).then_some(Lack { message, help: None })
    }

    fn bodies(&self, side: Side) -> impl Iterator<Item = &Body<'d>> {
        let requests = self.operations.iter().flat_map(|one| &one.bodies);
        let responses =
            self.operations.iter().flat_map(|one| &one.responses).flat_map(|response| &response.bodies);
        requests.filter(move |_| side == Side::Call).chain(responses.filter(move |_| side == Side::Ret))
    }

    fn lack_in_json(&self, side: Side, path: &[String], selection: Selection) -> Option<Lack> {
        let is_stream = selection == Selection::Stream;
        let bodies: Vec<&Body> = self.bodies(side).filter(|body| body.is_json() || is_stream).collect();
        if bodies.is_empty() {
            let help =
                self.bodies(side).next().map(|other| format!("its body is {}", quoted(&other.media_type)));
            return Some(Lack { message: format!("{} has no JSON body", self.whose(side)), help });
        }
        let mut schemas: Schemas = bodies.iter().flat_map(|body| body.schemas.clone()).collect();
        if is_stream {
            // A stream is described by one of its messages, or as an array of them.
            schemas.extend(Shape::of(&schemas).items.unwrap_or_default());
        }
        for (place, key) in path.iter().enumerate() {
            let shape = Shape::of(&schemas);
            let is_wildcard = key == "*" && selection != Selection::One;
            if shape.is_free_form() || shape.is_incomplete || (key == "**" && selection != Selection::One) {
                return None;
            }
            let inner = match shape.property(key) {
                _ if is_wildcard => children(&shape),
                Some(own) => Some(own.clone()),
                None if key.parse::<usize>().is_ok() && shape.items.is_some() => shape.items.clone(),
                None => shape.others.clone(),
            };
            let Some(inner) = inner else {
                let message = format!("{} has no {}", self.whose(side), quoted(&path[..=place].join(".")));
                return Some(Lack { message, help: help_inside(&shape, &path[..place], key) });
            };
            schemas = inner;
        }
        None
    }
}

fn is_open(shape: &Shape) -> bool {
    shape.is_free_form() || shape.is_incomplete || shape.others.is_some()
}

/// What `*` leads to.
fn children<'d>(shape: &Shape<'d>) -> Option<Schemas<'d>> {
    let all: Vec<&Schemas> =
        shape.properties.iter().map(|(_, own)| own).chain(&shape.items).chain(&shape.others).collect();
    (!all.is_empty()).then(|| all.into_iter().flatten().copied().collect())
}

fn help_inside(shape: &Shape, outer: &[String], key: &str) -> Option<String> {
    let outer_name = if outer.is_empty() { "the body".to_owned() } else { quoted(&outer.join(".")) };
    let known: Vec<String> = shape.properties.iter().map(|(own, _)| (*own).to_owned()).collect();
    if shape.items.is_some() && (known.is_empty() || Shape::of(shape.items.as_ref()?).property(key).is_some())
    {
        Some(format!("{outer_name} is an array: put `*` before {}, and `each` before `json`", quoted(key)))
    } else if known.is_empty() {
        Some(format!("{outer_name} is one value"))
    } else {
        suggestion(key, &known)
    }
}

fn suggestion(name: &str, known: &[String]) -> Option<String> {
    let bare = |text: &str| text.replace(['_', '-'], "").to_lowercase();
    let same = known.iter().find(|own| bare(own) == bare(name));
    if let Some(near) = same.or_else(|| known.iter().find(|own| are_alike(&bare(own), &bare(name)))) {
        return Some(format!("did you mean {}?", quoted(near)));
    }
    let more = if known.len() > MOST_LISTED { ", …" } else { "" };
    let listed = Vec::from_iter(known.iter().take(MOST_LISTED).map(|own| quoted(own))).join(", ");
    (!known.is_empty()).then(|| format!("it has {listed}{more}"))
}
