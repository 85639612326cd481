//! Turns the keys under which values were recorded into fields: each with a name, a source and what was seen of it.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use policy_lang::{Field, FieldSource, Program, Refinement, Side};
use prost_reflect::{
    DescriptorPool, FieldDescriptor, Kind as ProtoKind, MessageDescriptor, MethodDescriptor,
};
use serde_json::json;

use super::names::{is_about_identity, plural, snake_case, unused};
use super::routes::{Route, Segment};
use super::trees::{Forest, Kind, Value, Weight};
use super::{ApiSummary, Flow};
use crate::traces::observed::reading;

pub struct FieldSummary {
    pub api: usize,
    pub side: Side,
    pub name: String,
    /// As in `each json "rows.*.owner"`.
    pub source: String,
    pub is_list: bool,
    /// The events that have it.
    pub seen: usize,
    pub standing: Standing,
    pub place: Place,
    pub blank: Blank,
    pub encoding: Encoding,
    /// Whether it has had more than one value.
    pub varies: bool,
    pub has_absent_elements: bool,
    /// It is in a gRPC stream, of which only the first message is recorded.
    pub is_streamed: bool,
    /// The name of what holds it, to tell it from another field of its name.
    holder: Option<String>,
}

/// Whether a policy can use a field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Standing {
    Declared,
    /// Its API is yet to be declared, and so can be given any field.
    New,
    /// Its API is declared without it.
    Undeclared,
    /// It is a protobuf field whose name is not known.
    NeedsSchema,
}

/// Where in a message a field is. The earlier ones say more about who is asking.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Place {
    Claim,
    /// The bearer token, or a header that is named like a user or a tenant.
    Identity,
    Cookie,
    Path,
    Header,
    Query,
    Body,
}

/// What a field reads as when the message lacks it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Blank {
    Absent,
    EmptyText,
    Zero,
    /// A repeated protobuf field.
    EmptyList,
}

/// A value changes its text when it goes from one of these to another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Plain,
    /// It keeps about seven digits.
    Float32,
    /// It reads as base64.
    Bytes,
}

impl Encoding {
    pub fn of(field: &Field) -> Encoding {
        match &field.source {
            FieldSource::Proto(path) => {
                path.steps.last().map_or(Encoding::Plain, |(last, _)| Encoding::of_proto(last))
            }
            _ => Encoding::Plain,
        }
    }

    fn of_proto(field: &FieldDescriptor) -> Encoding {
        match field.kind() {
            ProtoKind::Float => Encoding::Float32,
            ProtoKind::Bytes => Encoding::Bytes,
            _ => Encoding::Plain,
        }
    }
}

impl Blank {
    fn of_proto(field: &FieldDescriptor) -> Blank {
        match field.kind() {
            _ if field.supports_presence() || field.is_list() => Blank::Absent,
            ProtoKind::String | ProtoKind::Bytes => Blank::EmptyText,
            _ => Blank::Zero,
        }
    }
}

impl FieldSummary {
    fn new(name: &str, word: &str, argument: Option<&str>, place: Place) -> FieldSummary {
        FieldSummary {
            api: 0,
            side: Side::Call,
            name: snake_case(name),
            source: argument.map_or_else(|| word.into(), |argument| format!("{word} {}", json!(argument))),
            is_list: false,
            seen: 0,
            standing: Standing::New,
            place,
            blank: Blank::Absent,
            encoding: Encoding::Plain,
            varies: false,
            has_absent_elements: false,
            is_streamed: false,
            holder: Some(word.into()),
        }
    }

    fn of_declared(field: &Field) -> FieldSummary {
        let (word, argument, place) = match &field.source {
            _ if field.is_peer() => ("peer", None, Place::Identity),
            FieldSource::Header(name) => ("header", Some(name.clone()), place_of_header(name)),
            FieldSource::Query(name) => ("query", Some(name.clone()), Place::Query),
            FieldSource::Path(name) => ("path", Some(name.clone()), Place::Path),
            FieldSource::Cookie(name) => ("cookie", Some(name.clone()), Place::Cookie),
            FieldSource::Form(name) => ("form", Some(name.clone()), Place::Body),
            FieldSource::Json(path) => ("json", Some(path.join(".")), Place::Body),
            FieldSource::Claim { name, .. } => ("claim", Some(name.clone()), Place::Claim),
            FieldSource::Bearer => ("bearer", None, Place::Identity),
            FieldSource::Proto(path) => (
                "proto",
                Some(Vec::from_iter(path.steps.iter().map(|(step, _)| step.name())).join(".")),
                Place::Body,
            ),
            _ => ("body", None, Place::Body),
        };
        let is_empty_default =
            |word: &Refinement| matches!(word, Refinement::Default(value) if value.text().is_empty());
        let blank = match &field.source {
            _ if field.refinements.iter().any(is_empty_default) => Blank::EmptyText,
            FieldSource::Proto(path) => {
                path.steps.last().map_or(Blank::Absent, |(last, _)| Blank::of_proto(last))
            }
            _ => Blank::Absent,
        };
        FieldSummary {
            name: field.name.clone(),
            is_list: field.is_list(),
            standing: Standing::Declared,
            blank,
            encoding: Encoding::of(field),
            ..FieldSummary::new("", word, argument.as_deref(), place)
        }
    }

    /// `None` for a key that is no field, such as a literal segment.
    fn of_key(
        (key, side): (&str, Side),
        route: Option<&Route>,
        method: Option<MethodDescriptor>,
    ) -> Option<FieldSummary> {
        let (word, name) = key.split_once(' ').unwrap_or((key, ""));
        let named =
            |place| FieldSummary::new(name.strip_prefix("x-").unwrap_or(name), word, Some(name), place);
        Some(match word {
            "bearer" | "claim" | "query" | "path" if side == Side::Ret => return None,
            "bearer" => FieldSummary::new("token", word, None, Place::Identity),
            "header" => named(place_of_header(name)),
            "cookie" => named(Place::Cookie),
            "query" => named(Place::Query),
            "form" => named(Place::Body),
            "field" => FieldSummary { standing: Standing::Undeclared, ..named(Place::Body) },
            "path" => match route?.segments.get(name.parse::<usize>().ok()?)? {
                Segment::Parameter(name) => FieldSummary::new(name, word, Some(name), Place::Path),
                _ => return None,
            },
            "json" | "claim" => FieldSummary::of_pointer(word, name)?,
            "proto" => match method {
                Some(method) => {
                    let (message, is_streamed) = match side {
                        Side::Call => (method.input(), method.is_client_streaming()),
                        Side::Ret => (method.output(), method.is_server_streaming()),
                    };
                    FieldSummary { is_streamed, ..FieldSummary::of_numbers(name, message)? }
                }
                None => FieldSummary {
                    standing: Standing::NeedsSchema,
                    encoding: if name.ends_with(" float") { Encoding::Float32 } else { Encoding::Plain },
                    ..FieldSummary::new(&format!("field {name}"), word, Some(name), Place::Body)
                },
            },
            _ => return None,
        })
    }

    fn of_pointer(word: &str, pointer: &str) -> Option<FieldSummary> {
        let steps: Vec<String> =
            pointer.split('/').skip(1).map(|it| it.replace("~1", "/").replace("~0", "~")).collect();
        let is_word = |word: &str| {
            word.starts_with(char::is_alphanumeric)
                && word.chars().all(|c| c.is_alphanumeric() || "_-:".contains(c))
        };
        let is_dotted = steps.iter().all(|step| step == "*" || is_word(step));
        let argument = match (word, &steps[..]) {
            _ if is_dotted => steps.join("."),
            ("json", _) => pointer.to_owned(),
            // A claim that is named by a URL.
            (_, [whole]) if whole.replace("://", "/").split(['.', '/']).all(is_word) => whole.clone(),
            _ => return None,
        };
        let place = if word == "claim" { Place::Claim } else { Place::Body };
        Some(FieldSummary::of_steps(word, &argument, &steps, place))
    }

    fn of_steps(word: &str, argument: &str, steps: &[String], place: Place) -> FieldSummary {
        let mut named = steps.iter().rev().filter(|step| *step != "*");
        let last = named.next().map_or("item", String::as_str);
        let mut field =
            FieldSummary::new(if last == "sub" { "user" } else { last }, word, Some(argument), place);
        field.holder = named.next().map(|holder| snake_case(holder)).or(field.holder);
        field.is_list = steps.iter().any(|step| step == "*");
        field
    }

    /// `numbers` is a path such as `1.2 float`. `None` if the schema has no field there that reads that way.
    fn of_numbers(numbers: &str, message: MessageDescriptor) -> Option<FieldSummary> {
        let path = numbers.split(' ').next()?;
        let (mut holder, mut steps, mut last) = (Some(message), Vec::new(), None);
        for number in path.split('.') {
            let field = holder?.get_field(number.parse().ok()?).filter(|field| !field.is_map())?;
            steps.push(field.name().to_owned());
            if field.is_list() {
                steps.push("*".into());
            }
            holder = field.kind().as_message().cloned();
            last = Some(field);
        }
        let last = last.filter(|last| reading(last) == Some(&numbers[path.len()..]))?;
        let field = FieldSummary::of_steps("proto", &steps.join("."), &steps, Place::Body);
        let is_repeated =
            steps.get(1).is_some_and(|step| step == "*") && (steps.len() == 2 || !last.supports_presence());
        let blank = if is_repeated { Blank::EmptyList } else { Blank::of_proto(&last) };
        Some(FieldSummary { blank, encoding: Encoding::of_proto(&last), ..field })
    }
}

fn place_of_header(name: &str) -> Place {
    if is_about_identity(name) { Place::Identity } else { Place::Header }
}

fn method_of(api: &ApiSummary, schemas: &[DescriptorPool]) -> Option<MethodDescriptor> {
    let (service, method) = api.route.strip_prefix("grpc ")?.trim_start_matches('/').split_once('/')?;
    let services = schemas.iter().flat_map(DescriptorPool::services);
    let mut services = services.filter(|known| known.full_name().eq_ignore_ascii_case(service));
    services.find_map(|known| known.methods().find(|known| known.name().eq_ignore_ascii_case(method)))
}

/// Lists the fields, and makes each value of `forest` name its field in place of its key.
pub fn describe(
    forest: &mut Forest,
    apis: &[ApiSummary],
    program: &Program,
    schemas: &[DescriptorPool],
) -> Vec<FieldSummary> {
    let Forest { trees, keys, targets, .. } = forest;
    let mut fields: Vec<FieldSummary> = Vec::new();
    let mut places: HashMap<(usize, Side, u32), Option<usize>> = HashMap::default();
    // For the values that can be compared between trees.
    let mut first_digests: HashMap<usize, u64> = HashMap::default();
    let mut first_segments: HashMap<usize, &String> = HashMap::default();
    for call in trees.iter_mut().flat_map(|tree| &mut tree.calls) {
        let Some(api) = call.api else {
            call.values = Default::default();
            continue;
        };
        for side in [Side::Call, Side::Ret] {
            let mut previous = None;
            call.values[side as usize].retain_mut(|value: &mut Value| {
                let key = &keys[value.place as usize];
                let place = *places.entry((api, side, value.place)).or_insert_with(|| {
                    let field = match (call.kind, key.strip_prefix("field ")) {
                        (Kind::Declared(declared), Some(name)) => {
                            let declared = &program.apis()[declared];
                            FieldSummary::of_declared(
                                &declared.fields(side)[declared.field(side, name).ok()?],
                            )
                        }
                        _ => FieldSummary::of_key(
                            (key, side),
                            apis[api].new_route.as_ref(),
                            method_of(&apis[api], schemas),
                        )?,
                    };
                    let is_beside_declared = apis[api].is_declared && field.standing == Standing::New;
                    let standing = if is_beside_declared { Standing::Undeclared } else { field.standing };
                    fields.push(FieldSummary { api, side, standing, ..field });
                    Some(fields.len() - 1)
                });
                let Some(place) = place else { return false };
                let field = &mut fields[place];
                field.varies |=
                    match (call.kind, key.strip_prefix("path ").and_then(|it| it.parse::<usize>().ok())) {
                        (Kind::Undeclared(target), Some(segment)) => targets[target]
                            .segments
                            .get(segment)
                            .is_some_and(|own| *first_segments.entry(place).or_insert(own) != own),
                        _ if value.weight <= Weight::Empty => false,
                        _ if value.is_clear => {
                            *first_digests.entry(place).or_insert(value.digest) != value.digest
                        }
                        _ => !value.is_same,
                    };
                field.is_list |= value.is_in_list;
                field.seen += usize::from(previous.replace(place) != Some(place));
                value.place = place as u32;
                is_kept(field, value)
            });
        }
    }
    for field in fields.iter_mut().filter(|field| field.is_list) {
        field.source.insert_str(0, "each ");
        if matches!(field.standing, Standing::New | Standing::Undeclared) {
            field.name = plural(&field.name);
        }
    }
    fields
}

/// An empty value counts as none. An absent element counts against a flow, unless `present` can be declared.
fn is_kept(field: &mut FieldSummary, value: &Value) -> bool {
    match value.weight {
        Weight::Empty => value.is_in_list,
        Weight::AbsentElement if field.standing != Standing::Declared && field.blank == Blank::Absent => {
            field.has_absent_elements = true;
            false
        }
        // A repeated field that is not on the wire has no elements, and a scalar has its default.
        Weight::AbsentElement if field.blank == Blank::EmptyList => !field.source.ends_with("*\""),
        _ => true,
    }
}

/// The fields that are in a flow choose first, since policies will name them.
pub fn make_names_unique(fields: &mut [FieldSummary], flows: &[Flow]) {
    let in_flow: BTreeSet<usize> = flows.iter().flat_map(|flow| [flow.from, flow.to]).collect();
    let mut order: Vec<usize> = (0..fields.len()).collect();
    order.sort_by_key(|place| (fields[*place].standing != Standing::Declared, !in_flow.contains(place)));
    let mut taken: BTreeMap<(usize, Side), BTreeSet<String>> = BTreeMap::new();
    for place in order {
        let field = &mut fields[place];
        let built_in = || {
            if field.side == Side::Ret { ["status", "ok"].map(String::from).into() } else { BTreeSet::new() }
        };
        let taken = taken.entry((field.api, field.side)).or_insert_with(built_in);
        if field.standing == Standing::Declared {
            taken.insert(field.name.clone());
            continue;
        }
        if let Some(holder) = field.holder.as_ref().filter(|_| taken.contains(&field.name)) {
            field.name = format!("{holder}_{}", field.name);
        }
        field.name = unused(&field.name, taken);
    }
}
