//! Turns gRPC messages that are written as JSON into the bytes that a client or a service would send.

use anyhow::Context;
use http::HeaderMap;
use policy_lang::{Apis, Field, FieldSource, Side};
use prost_reflect::prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor};
use serde_json::value::RawValue;

pub const CONTENT_TYPE: &str = "application/grpc";

/// Whether a gRPC body is written as JSON. On the wire it begins with a 0 or a 1.
pub fn is_json(headers: &HeaderMap, body: &[u8]) -> bool {
    !headers.contains_key(http::header::CONTENT_ENCODING) && body.trim_ascii_start().starts_with(b"{")
}

/// The message that a `where` or the fields of the request's API read.
pub fn request_type(apis: &Apis, hosts: &[&str], path: &str) -> Option<MessageDescriptor> {
    let selectors = apis.selectors_for("POST", hosts, path);
    if let Some(message) = type_read_by(selectors.iter().map(|&place| &apis.selectors()[place])) {
        return Some(message);
    }
    let found = apis.recognise("POST", hosts, path).map(|found| found.api);
    // With all fields unreadable, every API on the route is undecided. They share their method.
    let unreadable = vec![policy_lang::Content::Unreadable; apis.selectors().len()];
    let on_route = apis.dispatch("POST", hosts, path, &unreadable).undecided;
    type_read_by(found.into_iter().chain(on_route).flat_map(|api| apis[api].fields(Side::Call)))
}

pub fn type_read_by<'f>(fields: impl IntoIterator<Item = &'f Field>) -> Option<MessageDescriptor> {
    fields.into_iter().find_map(|field| match &field.source {
        FieldSource::Proto(path) => Some(path.message.clone()),
        _ => None,
    })
}

/// A frame for each JSON value of `json`. Without a `message` no field reads protobuf, and the JSON stays as it is.
pub fn frames(message: Option<MessageDescriptor>, json: &[u8]) -> anyhow::Result<Vec<u8>> {
    let mut body = Vec::new();
    for written in serde_json::Deserializer::from_slice(json).into_iter::<&RawValue>() {
        let written = written.context("the gRPC message is not JSON")?.get();
        let bytes = match &message {
            Some(message) => {
                DynamicMessage::deserialize(message.clone(), &mut serde_json::Deserializer::from_str(written))
                    .with_context(|| format!("the JSON is no `{}`", message.full_name()))?
                    .encode_to_vec()
            }
            None => written.as_bytes().to_vec(),
        };
        body.push(0);
        body.extend(u32::try_from(bytes.len())?.to_be_bytes());
        body.extend(bytes);
    }
    Ok(body)
}
