//! The fields that an operation's request and response offer, the nearest to the top first.

use policy_lang::limits;
use policy_lang::text::quoted;

use super::leaves::{Leaf, Leaves, Step};
use super::operations::{Body, Credential, Operation, Parameter, Style, style_of};
use super::shape::{Schemas, Shape};
use super::template::Template;

pub struct Field {
    /// In the document's words.
    pub name: String,
    /// Goes before the name if that is taken.
    pub place: String,
    pub source: String,
}

/// What one side of an operation offers.
#[derive(Default)]
pub struct Offer {
    pub fields: Vec<Field>,
    /// There are more than were looked for.
    pub is_cut: bool,
    /// What no source can read, in words for a comment.
    pub left_out: Vec<String>,
}

/// How many values a parameter has, and how they are written.
#[derive(Clone, Copy)]
enum Count {
    One,
    Repeated,
    Joined(char),
}

impl Offer {
    /// `route` is the template whose names the API's route has.
    pub fn add_request(&mut self, operation: &Operation, route: &Template) {
        for variable in &operation.templates[0].variables {
            let Some(segment) = route.segment_of(variable).map(quoted) else { continue };
            match &variable.pattern {
                Some(pattern) => {
                    self.add(&variable.name, "path", format!("path {segment} match {}", quoted(pattern)))
                }
                None => self.add(&variable.name, "path", format!("path {segment}")),
            }
        }
        for credential in &operation.credentials {
            match credential {
                Credential::Bearer { is_jwt: true } => self.add("user", "claim", "claim \"sub\"".to_owned()),
                Credential::Bearer { is_jwt: false } => self.add("token", "bearer", "bearer".to_owned()),
                Credential::Key { place, name } => self.add_named(place, name, Count::One),
            }
        }
        for parameter in operation.parameters.iter().filter(|parameter| parameter.place != "path") {
            self.add_parameter(parameter);
        }
        self.add_bodies(&Vec::from_iter(&operation.bodies));
    }

    /// Takes the responses that mean success.
    pub fn add_responses(&mut self, operation: &Operation) {
        let has_success = operation.responses.iter().any(|response| response.status.starts_with('2'));
        let start = if has_success { "2" } else { "default" };
        let has_body = operation.method != "HEAD";
        let good = || operation.responses.iter().filter(|response| response.status.starts_with(start));
        self.add_bodies(
            &good()
                .flat_map(|response| &response.bodies)
                .filter(|body| has_body && !body.is_form())
                .collect::<Vec<_>>(),
        );
        for header in good().flat_map(|response| &response.headers) {
            self.add_named("header", header, Count::One);
        }
    }

    pub fn add(&mut self, name: &str, place: &str, source: String) {
        if self.fields.len() == limits::FIELDS {
            self.is_cut = true;
        } else if self.fields.iter().all(|field| field.source != source) {
            self.fields.push(Field { name: name.to_owned(), place: place.to_owned(), source });
        }
    }

    /// The source that reads a parameter, as in `query "id"`. Without one, the parameter is left out.
    fn source_of(&mut self, place: &str, name: &str) -> Option<String> {
        let is_header_name = name.len() <= limits::NAME_BYTES && http::HeaderName::try_from(name).is_ok();
        match place {
            "header" if is_header_name => Some(format!("header {}", quoted(&name.to_ascii_lowercase()))),
            "query" | "cookie" | "form" if !name.is_empty() => Some(format!("{place} {}", quoted(name))),
            _ => {
                self.leave_out(format!("the parameter {} in {}", quoted(name), quoted(place)));
                None
            }
        }
    }

    fn add_named(&mut self, place: &str, name: &str, count: Count) {
        let Some(plain) = self.source_of(place, name) else { return };
        let each = if place == "cookie" { "" } else { "each " };
        let source = match count {
            Count::One => plain,
            Count::Repeated => format!("{each}{plain}"),
            Count::Joined(sign) => format!("{each}{plain} split {}", quoted(&sign.to_string())),
        };
        let label = name.strip_prefix("x-").or(name.strip_prefix("X-")).filter(|_| place == "header");
        self.add(label.unwrap_or(name), place, source);
    }

    fn leave_out(&mut self, what: String) {
        if !self.left_out.contains(&what) {
            self.left_out.push(what);
        }
    }

    fn add_parameter(&mut self, Parameter { name, place, schemas, style }: &Parameter) {
        for leaf in self.leaves(schemas) {
            let keys = leaf.keys();
            let is_list = leaf.steps.last() == Some(&Step::Element) && keys.len() + 1 == leaf.steps.len();
            let is_plain = keys.len() == leaf.steps.len();
            match (style, &keys[..]) {
                _ if leaf.is_file => self.leave_out(format!("the file {}", quoted(name))),
                (_, []) if is_plain => self.add_named(place, name, Count::One),
                (Style::Json, _) => {
                    let Some(whole) = self.source_of(place, name) else { return };
                    self.add(
                        &format!("{name} {}", keys.join(" ")),
                        place,
                        format!("{} of {whole}", leaf.json_source()),
                    );
                }
                (_, []) if is_list && place == "header" => self.add_named(place, name, Count::Repeated),
                (Style::Joined(sign), []) if is_list => self.add_named(place, name, Count::Joined(*sign)),
                (Style::Exploded, []) if is_list => self.add_named(place, name, Count::Repeated),
                (Style::Exploded, [key]) if is_plain => self.add_named(place, key, Count::One),
                (Style::Exploded, [key]) if is_list => self.add_named(place, key, Count::Repeated),
                (Style::Brackets, _) if is_plain => {
                    self.add_named(place, &format!("{name}[{}]", keys.join("][")), Count::One);
                }
                _ => self.leave_out(format!("parts of {}", quoted(name))),
            }
        }
    }

    /// JSON goes first where there is a choice.
    fn add_bodies(&mut self, bodies: &[&Body]) {
        let json: Schemas =
            bodies.iter().filter(|body| body.is_json()).flat_map(|body| body.schemas.clone()).collect();
        if !json.is_empty() {
            for leaf in self.leaves(&json).iter().filter(|leaf| !leaf.steps.is_empty()) {
                let name = if leaf.keys().is_empty() { "items".to_owned() } else { leaf.keys().join(" ") };
                self.add(&name, "body", leaf.json_source());
            }
        } else if let Some(form) = bodies.iter().find(|body| body.is_form()) {
            for parameter in form_fields(form) {
                self.add_parameter(&parameter);
            }
        } else if let Some(other) = bodies.iter().find(|body| !body.is_json()) {
            self.leave_out(format!("the body of type {}", quoted(&other.media_type)));
        }
    }

    fn leaves<'d>(&mut self, schemas: &Schemas<'d>) -> Vec<Leaf<'d>> {
        let found = Leaves::of(schemas);
        self.is_cut |= found.is_cut;
        found.list
    }
}

/// The fields of a form of version 3, which are written as parameters are.
pub fn form_fields<'d>(form: &Body<'d>) -> Vec<Parameter<'d>> {
    let field = |(name, schemas): (&str, Schemas<'d>)| {
        let is_object = !Shape::of(&schemas).properties.is_empty();
        let style = match form.node.get("encoding").and_then(|all| all.get(name)) {
            _ if is_object && form.media_type.starts_with("multipart/") => Style::Json,
            Some(encoding) if encoding.text("contentType").is_some_and(|own| own.contains("json")) => {
                Style::Json
            }
            Some(encoding) => style_of(encoding, true),
            None => Style::Exploded,
        };
        Parameter { name: name.to_owned(), place: "form".to_owned(), schemas, style }
    };
    Shape::of(&form.schemas).properties.into_iter().map(field).collect()
}
