//! Reads the values of fields out of HTTP and gRPC messages.

pub mod capture;
mod decode;
mod form;
mod head;
mod json;
mod proto;
pub mod recorded;
mod tee;

use std::borrow::Cow;

use http::HeaderMap;
use policy_lang::{Content, Field, FieldSource, Value};

use self::capture::Captured;
pub use self::head::Head;

/// How the body fields of one call or one return are read. Each format is parsed once for all of them.
pub struct BodyReader {
    fields: Vec<Field>,
    json: json::Paths,
}

impl BodyReader {
    pub fn new(fields: &[Field]) -> BodyReader {
        let mut json = json::Paths::default();
        for (place, field) in fields.iter().enumerate() {
            if let FieldSource::Json(path) = &field.source {
                json.add(path, place);
            }
        }
        BodyReader { fields: fields.to_vec(), json }
    }

    pub fn has_fields(&self) -> bool {
        self.fields.iter().any(|field| field.source.reads_body())
    }

    /// The values by their place among the API's fields. Those of the head are left absent.
    pub fn read(&self, headers: &HeaderMap, captured: &Captured, limit: usize) -> Vec<Content<'static>> {
        let mut values = vec![Content::Absent; self.fields.len()];
        let decoded = match captured {
            Captured::Nothing => return values,
            Captured::TooLarge => None,
            Captured::Whole(bytes) => decode::content(headers, bytes, limit),
            Captured::Message(frame) => decode::grpc_message(headers, frame, limit),
        };
        let is_message = matches!(captured, Captured::Message(_));
        let Some(body) = decoded else { return vec![Content::Unreadable; self.fields.len()] };
        if body.is_empty() && !is_message {
            return values;
        }
        self.json.read_body(headers, &body, &mut values);
        let (mut form, mut message) = (None, None);
        for (field, value) in self.fields.iter().zip(&mut values) {
            *value = match &field.source {
                FieldSource::Body if !body.is_empty() => Value::owned(&*body).into(),
                FieldSource::Form(name) => {
                    let value = form.get_or_insert_with(|| form::Form::parse(headers, &body)).value(name);
                    match (&body, captured) {
                        (Cow::Owned(_), Captured::Whole(packed))
                            if form::hides_other(headers, packed, name, &value) =>
                        {
                            Content::Unreadable
                        }
                        _ => value.into(),
                    }
                }
                FieldSource::Proto(_) if !is_message => Content::Unreadable,
                FieldSource::Proto(path) => proto::value(
                    message.get_or_insert_with(|| proto::parse(headers, path, &body)),
                    path,
                    &body,
                ),
                _ => continue,
            };
        }
        values
    }
}

/// The media type, if the message has one. `Err` when it has two.
fn media_type(headers: &HeaderMap) -> Result<Option<mime::Mime>, Conflict> {
    let mut lines = headers.get_all(http::header::CONTENT_TYPE).into_iter();
    let first = lines.next();
    if lines.any(|other| Some(other) != first) {
        return Err(Conflict);
    }
    Ok(first.and_then(|line| line.to_str().ok()?.trim_end_matches([';', ' ']).parse().ok()))
}

struct Conflict;
