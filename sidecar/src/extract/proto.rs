//! Fields of a protobuf message.

use std::borrow::Cow;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use foldhash::HashMap;
use http::HeaderMap;
use policy_lang::{Content, List, ProtoPath, Value};
use prost_reflect::prost::encoding::{WireType, decode_key, decode_varint, skip_field};
use prost_reflect::{
    DynamicMessage, FieldDescriptor, Kind, MapKey, ReflectMessage, SerializeOptions, Value as Proto,
};

type Steps = [(FieldDescriptor, Option<String>)];

/// `None` when it does not parse, or when the content type names another codec.
pub fn parse(headers: &HeaderMap, path: &ProtoPath, message: &[u8]) -> Option<DynamicMessage> {
    let codec = headers.get(http::header::CONTENT_TYPE)?.as_bytes().get("application/grpc".len()..)?;
    let codec = codec.split(|&byte| byte == b';').next()?.trim_ascii();
    let is_protobuf = codec.is_empty() || codec.eq_ignore_ascii_case(b"+proto");
    is_protobuf.then(|| DynamicMessage::decode(path.message.clone(), message).ok())?
}

/// With `is_list`, a `*` in the path is every item or entry, and so is a list or a map at its end.
pub fn read(
    parsed: Option<&DynamicMessage>,
    path: &ProtoPath,
    is_list: bool,
    wire: &[u8],
) -> Content<'static> {
    let Some(message) = parsed.filter(|_| is_given_once(wire, &path.steps) == Some(true)) else {
        return Content::Unreadable;
    };
    if !is_list {
        return follow(message, &path.steps).unwrap_or_default();
    }
    let mut found = Found::default();
    match found.gather(message, &path.steps) {
        _ if found.is_unreadable => Content::Unreadable,
        Some(()) => found.elements.into(),
        None => Content::Absent,
    }
}

/// `None` when the field is absent.
fn follow(message: &DynamicMessage, steps: &Steps) -> Option<Content<'static>> {
    let ((field, selector), rest) = steps.split_first()?;
    let whole = get(message, field)?;
    let picked = pick(&whole, selector.as_deref())?;
    if rest.is_empty() {
        Some(content(picked, &kind_of_item(field)))
    } else {
        follow(picked.as_message()?, rest)
    }
}

fn get<'m>(message: &'m DynamicMessage, field: &FieldDescriptor) -> Option<Cow<'m, Proto>> {
    (!field.supports_presence() || message.has_field(field)).then(|| message.get_field(field))
}

fn pick<'v>(whole: &'v Proto, selector: Option<&str>) -> Option<&'v Proto> {
    match (whole, selector) {
        (Proto::List(items), Some(index)) => items.get(index.parse::<usize>().ok()?),
        (Proto::Map(entries), Some(key)) => Some(entries.iter().find(|(known, _)| key_text(known) == key)?.1),
        _ => Some(whole),
    }
}

fn kind_of_item(field: &FieldDescriptor) -> Kind {
    match field.kind() {
        Kind::Message(entry) if field.is_map() => entry.map_entry_value_field().kind(),
        kind => kind,
    }
}

fn content(value: &Proto, kind: &Kind) -> Content<'static> {
    match value {
        Proto::String(text) => Value::owned(text.as_str()).into(),
        other => to_json(other, kind)
            .map_or(Content::Unreadable, |json| Content::from_json(&json.to_string()).into_owned()),
    }
}

/// The elements of a list field.
#[derive(Default)]
struct Found {
    elements: List,
    is_unreadable: bool,
}

impl Found {
    /// `None` when `message` lacks the path before any wildcard.
    fn gather(&mut self, message: &DynamicMessage, steps: &Steps) -> Option<()> {
        let Some(((field, selector), rest)) = steps.split_first() else {
            self.add(&Proto::Message(message.clone()), &Kind::Message(message.descriptor()));
            return Some(());
        };
        let (whole, kind) = (get(message, field)?, kind_of_item(field));
        match (&*whole, selector.as_deref()) {
            (Proto::List(items), None | Some("*")) => {
                items.iter().for_each(|item| self.take(item, &kind, rest))
            }
            (Proto::Map(entries), None | Some("*")) => {
                entries.values().for_each(|item| self.take(item, &kind, rest))
            }
            (whole, selector) if rest.is_empty() => self.add(pick(whole, selector)?, &kind),
            (whole, selector) => self.gather(pick(whole, selector)?.as_message()?, rest)?,
        }
        Some(())
    }

    /// An item that lacks the `rest` of the path is an absent element.
    fn take(&mut self, item: &Proto, kind: &Kind, rest: &Steps) {
        if rest.is_empty() {
            self.add(item, kind);
        } else if item.as_message().and_then(|item| self.gather(item, rest)).is_none() {
            self.elements.push(None);
        }
    }

    fn add(&mut self, value: &Proto, kind: &Kind) {
        let element = match value {
            Proto::String(text) => Value::borrowed(text).into(),
            other => content(other, kind),
        };
        self.is_unreadable |= element.is_unreadable();
        self.elements.push(element.scalars().next().as_ref());
    }
}

fn key_text(key: &MapKey) -> String {
    match key {
        MapKey::Bool(key) => key.to_string(),
        MapKey::I32(key) => key.to_string(),
        MapKey::I64(key) => key.to_string(),
        MapKey::U32(key) => key.to_string(),
        MapKey::U64(key) => key.to_string(),
        MapKey::String(key) => key.clone(),
    }
}

fn to_json(value: &Proto, kind: &Kind) -> Option<serde_json::Value> {
    // By way of its shortest spelling, so that the float 0.1 equals the JSON 0.1.
    let float = |text: String| {
        text.parse::<serde_json::Number>().map_or_else(|_| text.replace("inf", "Infinity").into(), Into::into)
    };
    Some(match value {
        Proto::Bool(value) => (*value).into(),
        Proto::I32(value) => (*value).into(),
        Proto::I64(value) => (*value).into(),
        Proto::U32(value) => (*value).into(),
        Proto::U64(value) => (*value).into(),
        Proto::F32(value) => float(value.to_string()),
        Proto::F64(value) => float(value.to_string()),
        Proto::String(text) => text.as_str().into(),
        Proto::Bytes(bytes) => STANDARD.encode(bytes).into(),
        Proto::EnumNumber(number) => {
            kind.as_enum()?.get_value(*number).map_or_else(|| (*number).into(), |known| known.name().into())
        }
        Proto::List(items) => items.iter().map(|item| to_json(item, kind)).collect::<Option<_>>()?,
        Proto::Map(entries) => entries
            .iter()
            .map(|(key, item)| Some((key_text(key), to_json(item, kind)?)))
            .collect::<Option<_>>()?,
        Proto::Message(message) => {
            let options = SerializeOptions::new().stringify_64_bit_integers(false).use_proto_field_name(true);
            message.serialize_with_options(serde_json::value::Serializer, &options).ok()?
        }
    })
}

/// Whether the field at `steps` has one value on the wire. A decoder keeps the last and hides the others.
fn is_given_once(wire: &[u8], steps: &Steps) -> Option<bool> {
    let Some(((field, selector), rest)) = steps.split_first() else { return Some(true) };
    let found = occurrences(wire, field.number())?;
    if field.is_map() {
        let mut entries = HashMap::default();
        for entry in found {
            let key = occurrences(entry, 1)?.pop().unwrap_or_default();
            if *entries.entry(key).or_insert(entry) != entry {
                return Some(false);
            }
        }
        return Some(true);
    }
    match (field.is_list(), rest.is_empty()) {
        (true, true) => Some(true),
        (true, false) if selector.as_deref() == Some("*") => {
            found.iter().try_fold(true, |all, item| Some(all && is_given_once(item, rest)?))
        }
        (true, false) => found
            .get(selector.as_ref()?.parse::<usize>().ok()?)
            .map_or(Some(true), |item| is_given_once(item, rest)),
        (false, true) => Some(found.iter().all(|other| Some(other) == found.first())),
        // Occurrences of a message are merged, which is what joining their bytes does.
        (false, false) => is_given_once(&found.concat(), rest),
    }
}

/// The bytes of each occurrence of field `number`.
fn occurrences(mut wire: &[u8], number: u32) -> Option<Vec<&[u8]>> {
    let mut found = Vec::new();
    while !wire.is_empty() {
        let (tag, wire_type) = decode_key(&mut wire).ok()?;
        let len = match wire_type {
            WireType::Varint => 1 + wire.iter().position(|byte| byte & 0x80 == 0)?,
            WireType::ThirtyTwoBit => 4,
            WireType::SixtyFourBit => 8,
            WireType::LengthDelimited => usize::try_from(decode_varint(&mut wire).ok()?).ok()?,
            WireType::StartGroup => {
                let whole = wire;
                skip_field(wire_type, tag, &mut wire, Default::default()).ok()?;
                let group = whole.get(..whole.len() - wire.len())?;
                if tag == number {
                    found.push(without_end_key(group)?);
                }
                continue;
            }
            WireType::EndGroup => return None,
        };
        let (payload, rest) = wire.split_at_checked(len)?;
        found.extend((tag == number).then_some(payload));
        wire = rest;
    }
    Some(found)
}

/// The fields of a group. The key that ends it may be padded, so its length is found by reading up to it.
fn without_end_key(group: &[u8]) -> Option<&[u8]> {
    let mut rest = group;
    loop {
        let fields = group.get(..group.len() - rest.len());
        match decode_key(&mut rest).ok()? {
            (_, WireType::EndGroup) => return fields,
            (tag, wire_type) => skip_field(wire_type, tag, &mut rest, Default::default()).ok()?,
        }
    }
}
