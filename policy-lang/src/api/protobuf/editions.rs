//! Turns a file of edition 2023 or 2024 into proto3 that is read in the same way, since our parser knows no editions.
//!
//! Two features change what a field reads as. With explicit presence, the default, a field that is not on the wire is
//! absent, as an `optional` one of proto3 is. With delimited encoding a message is sent as a group. Whether a list
//! is packed does not matter, since every decoder takes both forms.

use prost_reflect::prost::Message;
use prost_reflect::prost_types::field_descriptor_proto::{Label, Type};
use prost_reflect::prost_types::uninterpreted_option::NamePart;
use prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, EnumValueDescriptorProto, FieldDescriptorProto,
    FileDescriptorProto, FileDescriptorSet, UninterpretedOption,
};
use prost_reflect::{DescriptorPool, DynamicMessage, ReflectMessage, Value};

use super::names::{TypeKind, Types, inside, is_map_entry};
use super::tokens::{Token, tokens};

/// What a descriptor has as its syntax.
pub const SYNTAX: &str = "editions";
const EDITIONS: [&str; 2] = ["2023", "2024"];
/// The same in `google.protobuf.Edition`.
const LATEST_EDITION: i32 = 1001;

pub fn is_edition(file: &FileDescriptorProto) -> bool {
    file.syntax() == SYNTAX
}

/// The text of an edition in words that a parser of proto3 takes, with every line in its place. `None` for other files.
pub fn as_proto3(source: &str) -> Result<Option<String>, String> {
    if tokens(source).next().is_none_or(|first| first.text != "edition") {
        return Ok(None);
    }
    let all: Vec<Token> = tokens(source).collect();
    let edition = all.get(2).map_or("", |token| token.text.trim_matches(['"', '\'']));
    if !EDITIONS.contains(&edition) {
        return Err(format!("edition {edition:?} is not known: only {} are", EDITIONS.join(" and ")));
    }
    let word = |place: usize| all.get(place).map_or("", |token| token.text);
    let (mut respelled, mut copied, mut statement) = (String::new(), 0, 0);
    for (place, token) in all.iter().enumerate() {
        let is_first = place == statement;
        let replacement = match token.text {
            _ if place == 0 => Some("syntax".to_owned()),
            _ if place == 2 => Some("\"proto3\"".to_owned()),
            "export" | "local" if is_first && matches!(word(place + 1), "message" | "enum") => {
                Some(String::new())
            }
            "option" if word(statement) == "import" => Some(String::new()),
            // A default is never read: a field that has one is absent until it is on the wire.
            "default" if matches!(word(place - 1), "[" | ",") && word(place + 1) == "=" => {
                Some("DEFAULT".to_owned())
            }
            name if word(statement) == "reserved" && !is_first && token.is_word() => {
                let is_name =
                    matches!(word(place - 1), "reserved" | ",") && matches!(word(place + 1), "," | ";");
                is_name.then(|| format!("\"{name}\""))
            }
            _ => None,
        };
        if let Some(replacement) = replacement {
            respelled.extend([&source[copied..token.start], &replacement]);
            copied = token.end();
        }
        if matches!(token.text, ";" | "{" | "}") {
            statement = place + 1;
        }
    }
    Ok(Some(respelled + &source[copied..]))
}

/// The features that a file or a field has, set there or inherited.
#[derive(Clone, Copy, Default)]
struct Features {
    has_implicit_presence: bool,
    is_delimited: bool,
}

impl Features {
    /// Takes both `features.name = VALUE` and `features = { name: VALUE }`.
    fn with<'o>(mut self, options: impl IntoIterator<Item = &'o UninterpretedOption>) -> Features {
        for option in options {
            let names = option.name.iter().map(|part| if part.is_extension { "" } else { &part.name_part });
            match Vec::from_iter(names)[..] {
                ["features", name] => self.set(name, option.identifier_value()),
                ["features"] => {
                    let words: Vec<Token> =
                        tokens(option.aggregate_value()).filter(|token| token.is_word()).collect();
                    for pair in words.windows(2) {
                        self.set(pair[0].text, pair[1].text);
                    }
                }
                _ => {}
            }
        }
        self
    }

    fn set(&mut self, name: &str, value: &str) {
        match name {
            "field_presence" => self.has_implicit_presence = value == "IMPLICIT",
            "message_encoding" => self.is_delimited = value == "DELIMITED",
            _ => {}
        }
    }
}

pub fn lower(file: &mut FileDescriptorProto, types: &Types) {
    file.syntax = Some("proto3".to_owned());
    let features = Features::default().with(file.options.iter().flat_map(|it| &it.uninterpreted_option));
    let package = file.package().to_owned();
    let lowering = Lowering { types, features };
    lowering.fields(&package, &mut file.extension);
    lowering.types(&package, &mut file.message_type, &mut file.enum_type);
}

struct Lowering<'t> {
    types: &'t Types,
    /// Of the file. A message cannot set these two.
    features: Features,
}

impl Lowering<'_> {
    fn types(&self, scope: &str, messages: &mut [DescriptorProto], enums: &mut [EnumDescriptorProto]) {
        for one in enums {
            begin_with_zero(one);
        }
        for message in messages.iter_mut().filter(|message| !is_map_entry(message)) {
            let scope = inside(scope, message.name());
            self.fields(&scope, &mut message.field);
            self.fields(&scope, &mut message.extension);
            self.types(&scope, &mut message.nested_type, &mut message.enum_type);
        }
    }

    fn fields(&self, scope: &str, fields: &mut [FieldDescriptorProto]) {
        for field in fields {
            let features = self.features.with(field.options.iter().flat_map(|it| &it.uninterpreted_option));
            let kind = field
                .type_name
                .as_ref()
                .and_then(|name| self.types.find(scope, name))
                .map(|found| found.kind);
            if features.is_delimited && kind == Some(TypeKind::Message) {
                field.set_type(Type::Group);
            }
            if field.label() != Label::Repeated && !features.has_implicit_presence {
                field.proto3_optional = Some(true);
            }
            field.default_value = None;
        }
    }
}

/// proto3 requires that, and a closed enum does not. Such an enum's fields have presence, so its order means nothing.
fn begin_with_zero(one: &mut EnumDescriptorProto) {
    let zero = match one.value.iter().position(|value| value.number() == 0) {
        Some(place) => one.value.remove(place),
        None => {
            let name = Some(format!("{}_UNLISTED_0", one.name()));
            EnumValueDescriptorProto { name, number: Some(0), options: None }
        }
    };
    one.value.insert(0, zero);
}

/// The files of a descriptor set, with their features as the parser of text gives them.
pub fn decode_set(bytes: &[u8]) -> Result<Vec<FileDescriptorProto>, String> {
    let descriptor = DescriptorPool::global().get_message_by_name("google.protobuf.FileDescriptorSet");
    let descriptor = descriptor.ok_or("descriptor sets are not known")?;
    let mut set = DynamicMessage::decode(descriptor, bytes).map_err(|error| error.to_string())?;
    spell_out_features(&mut set)?;
    Ok(FileDescriptorSet::decode(&*set.encode_to_vec()).map_err(|error| error.to_string())?.file)
}

/// The generated types have no `features`, so each is put beside them as an option that is not interpreted yet.
fn spell_out_features(message: &mut DynamicMessage) -> Result<(), String> {
    let edition = message.get_field_by_name("edition").and_then(|edition| edition.as_enum_number());
    if message.descriptor().name() == "FileDescriptorProto" && edition > Some(LATEST_EDITION) {
        return Err(format!("it has a later edition than {}", EDITIONS.join(" and ")));
    }
    let mut options = Vec::new();
    if let Some(Value::Message(features)) = message.take_field_by_name("features") {
        for (feature, value) in features.fields() {
            let value = feature.kind().as_enum().and_then(|kind| kind.get_value(value.as_enum_number()?));
            let part = |name: &str| NamePart { name_part: name.to_owned(), is_extension: false };
            let option = UninterpretedOption {
                name: vec![part("features"), part(feature.name())],
                identifier_value: value.map(|value| value.name().to_owned()),
                ..UninterpretedOption::default()
            };
            options.push(Value::Message(option.transcode_to_dynamic()));
        }
        return message
            .try_set_field_by_name("uninterpreted_option", Value::List(options))
            .map_err(|it| it.to_string());
    }
    for (_, value) in message.fields_mut() {
        let items = match value {
            Value::List(items) => &mut items[..],
            one => std::slice::from_mut(one),
        };
        for inner in items.iter_mut().filter_map(Value::as_message_mut) {
            spell_out_features(inner)?;
        }
    }
    Ok(())
}
