//! Reads the values of fields out of HTTP and gRPC messages.

pub mod capture;
mod decode;
mod form;
mod gate;
mod head;
mod json;
mod json_list;
mod list_path;
pub mod messages;
pub mod observed;
mod proto;
mod reader;
pub mod recorded;
mod refine;
mod scan;
pub mod seen;
mod tee;
mod token;
pub mod vocabulary;

use std::borrow::Cow;

use http::HeaderMap;
use policy_lang::{Content, Scalar};

pub use self::head::Head;
pub use self::reader::FieldReader;
pub use self::refine::Refiner;
pub use self::token::Verifier;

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

fn list_of<'t>(texts: impl Iterator<Item = impl Into<Cow<'t, [u8]>>>) -> Content<'static> {
    Content::list(texts.map(|text| Some(Scalar::from_text(text))))
}

/// The same for a parameter or a header that may be repeated. One that never comes is absent.
fn occurrences<'t>(texts: impl Iterator<Item = impl Into<Cow<'t, [u8]>>>) -> Content<'static> {
    let mut texts = texts.peekable();
    if texts.peek().is_none() { Content::Absent } else { list_of(texts) }
}
