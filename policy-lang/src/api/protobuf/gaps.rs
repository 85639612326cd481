//! Lets a schema load although some of its imports are missing, without ever reading a message wrongly.
//!
//! A field whose type is in none of the files is left out of its message, so a decoder skips it. The message keeps a
//! note of each such [`Gap`], and a policy that would read one does not compile.

use foldhash::HashSet;
use prost_reflect::prost_types::{DescriptorProto, FieldDescriptorProto, FileDescriptorProto};
use prost_reflect::{Kind, MessageDescriptor};

use super::names::{Types, inside, is_map_entry};

/// Stands for all fields of a method's message that is itself unknown.
const ALL_FIELDS: &str = "*";

/// A field that was left out. It is noted among its message's reserved names, in words that no field can have.
pub(crate) struct Gap {
    field: String,
    pub type_name: String,
    /// The missing imports that may define the type.
    pub files: String,
}

impl Gap {
    fn note(&self) -> String {
        format!("{} {} {}", self.field, self.type_name, self.files)
    }

    fn all_of(message: &MessageDescriptor) -> impl Iterator<Item = Gap> {
        message.reserved_names().filter_map(|note| {
            let [field, type_name, files] =
                Vec::from_iter(note.splitn(3, ' ').map(str::to_owned)).try_into().ok()?;
            Some(Gap { field, type_name, files })
        })
    }

    /// The gap where `message` would have the field `name`, which may be its JSON name.
    pub fn at(message: &MessageDescriptor, name: &str) -> Option<Gap> {
        let bare = |name: &str| name.replace('_', "").to_lowercase();
        Gap::all_of(message).find(|gap| gap.field == ALL_FIELDS || bare(&gap.field) == bare(name))
    }

    /// Any gap in `message`, however deep.
    pub fn within(message: &MessageDescriptor) -> Option<Gap> {
        let (mut waiting, mut seen) = (vec![message.clone()], HashSet::default());
        while let Some(next) = waiting.pop() {
            if let Some(gap) = Gap::all_of(&next).next() {
                return Some(gap);
            }
            for field in next.fields() {
                if let Kind::Message(inner) = field.kind()
                    && seen.insert(inner.full_name().to_owned())
                {
                    waiting.push(inner);
                }
            }
        }
        None
    }
}

/// Takes the `missing` imports out of `file`, and all that needs them.
pub(super) fn leave_out(file: &mut FileDescriptorProto, types: &Types, missing: &[String]) {
    let package = file.package().to_owned();
    let own = drop_imports(file, missing);
    let pruner = Pruner {
        types,
        package: &package,
        lacks_imports: !own.is_empty(),
        missing: if own.is_empty() { missing } else { &own },
    };
    pruner.drop_extensions(&package, &mut file.extension);
    for message in &mut file.message_type {
        pruner.prune(&package, message);
    }
    for service in &mut file.service {
        for method in &mut service.method {
            let stem = format!("Unknown_{}_{}", service.name.as_deref().unwrap_or_default(), method.name());
            for (side, name) in [("Request", &mut method.input_type), ("Reply", &mut method.output_type)] {
                let Some(unknown) = name.take_if(|name| !pruner.knows(&package, name)) else { continue };
                *name = Some(format!("{stem}_{side}"));
                let reserved_name = vec![pruner.gap(ALL_FIELDS, &unknown).note()];
                file.message_type.push(DescriptorProto {
                    name: name.clone(),
                    reserved_name,
                    ..Default::default()
                });
            }
        }
    }
}

/// Gives those that it had.
fn drop_imports(file: &mut FileDescriptorProto, missing: &[String]) -> Vec<String> {
    let all = std::mem::take(&mut file.dependency);
    let (public, mut dropped) = (std::mem::take(&mut file.public_dependency), Vec::new());
    file.weak_dependency.clear();
    for (place, name) in all.into_iter().enumerate() {
        if missing.contains(&name) {
            dropped.push(name);
            continue;
        }
        if public.contains(&(place as i32)) {
            file.public_dependency.push(file.dependency.len() as i32);
        }
        file.dependency.push(name);
    }
    dropped
}

struct Pruner<'p> {
    types: &'p Types,
    package: &'p str,
    lacks_imports: bool,
    missing: &'p [String],
}

impl Pruner<'_> {
    /// A bare name that is only found in an outer package may mean a type of this package in a missing file.
    fn knows(&self, scope: &str, name: &str) -> bool {
        let may_be_hidden = self.lacks_imports && !name.contains('.');
        self.types.find(scope, name).is_some_and(|found| !may_be_hidden || found.package == self.package)
    }

    fn unknown_type<'f>(&self, scope: &str, field: &'f FieldDescriptorProto) -> Option<&'f str> {
        field.type_name.as_deref().filter(|name| !self.knows(scope, name))
    }

    fn gap(&self, field: &str, type_name: &str) -> Gap {
        let type_name = type_name.trim_start_matches('.');
        let folder =
            type_name.rsplit_once('.').map_or(String::new(), |(package, _)| package.replace('.', "/"));
        let mut files: Vec<&str> = self.missing.iter().map(String::as_str).collect();
        if files.iter().any(|file| file.contains(&folder)) {
            files.retain(|file| file.contains(&folder));
        }
        Gap { field: field.to_owned(), type_name: type_name.to_owned(), files: files.join(", ") }
    }

    fn drop_extensions(&self, scope: &str, extensions: &mut Vec<FieldDescriptorProto>) {
        extensions
            .retain(|field| self.unknown_type(scope, field).is_none() && self.knows(scope, field.extendee()));
    }

    fn prune(&self, outer: &str, message: &mut DescriptorProto) {
        let scope = inside(outer, message.name());
        self.drop_extensions(&scope, &mut message.extension);
        let unknown_value = |entry: &DescriptorProto| {
            let value = entry.field.get(1).filter(|_| is_map_entry(entry))?;
            self.unknown_type(&scope, value).map(str::to_owned)
        };
        let own_gap = |field: &FieldDescriptorProto| {
            let last_word = field.type_name().rsplit('.').next();
            let entry = message.nested_type.iter().find(|nested| Some(nested.name()) == last_word);
            self.unknown_type(&scope, field).map(str::to_owned).or_else(|| unknown_value(entry?))
        };
        let own_gaps: Vec<Option<String>> = message.field.iter().map(own_gap).collect();
        let mut kept = Vec::new();
        for (field, own) in message.field.iter().zip(&own_gaps) {
            // A member of a `oneof` clears the others, so none of them can be read without it.
            let mut rivals = message.field.iter().zip(&own_gaps);
            let mut of_rival = || {
                rivals
                    .find_map(|(other, gap)| gap.as_ref().filter(|_| other.oneof_index == field.oneof_index))
            };
            match own.as_ref().or_else(|| field.oneof_index.and_then(|_| of_rival())) {
                Some(type_name) => message.reserved_name.push(self.gap(field.name(), type_name).note()),
                None => kept.push(field.clone()),
            }
        }
        message.field = kept;
        message.nested_type.retain(|nested| unknown_value(nested).is_none());
        for nested in &mut message.nested_type {
            self.prune(&scope, nested);
        }
    }
}
