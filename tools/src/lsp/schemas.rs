//! The protobuf schemas that a project imports, and where their methods and fields are written.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use policy_lang::inspect::Imports;
use policy_lang::{Files, Side};
use prost_reflect::{FieldDescriptor, FileDescriptor, Kind, MessageDescriptor, MethodDescriptor};
use serde_json::{Value, json};
use sidecar::load;

use super::positions::{Lines, uri_of};
use super::workspace::{Buffers, Project, normalised};
use crate::outline::LinkKind;

/// Notes which files the compiler reads, since a descriptor has only the name that a file is imported by.
struct Noting {
    files: Arc<Buffers>,
    read: Mutex<Vec<PathBuf>>,
}

impl Files for Noting {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let bytes = self.files.read(path)?;
        self.read.lock().push(normalised(path));
        Ok(bytes)
    }

    fn read_on_proto_path(&self, name: &str, _: &Path) -> io::Result<Vec<u8>> {
        load::search_proto_path(name, self)
    }
}

pub struct Schemas {
    imports: Imports,
    files: Arc<Noting>,
}

/// How far a protobuf path has come.
pub struct Reached {
    /// The last field that it names.
    pub field: Option<FieldDescriptor>,
    /// The message whose fields can come next.
    pub inside: Option<MessageDescriptor>,
    /// An index, a key or `*` has to come first.
    pub wants_selector: bool,
}

impl Schemas {
    pub fn of(project: &Project) -> Schemas {
        let files = Arc::new(Noting { files: project.files.clone(), read: Mutex::default() });
        let mut imports = Imports::default();
        for document in &project.documents {
            for link in document.outline.links.iter().filter(|link| link.kind == LinkKind::Import) {
                imports.add(&(files.clone() as Arc<dyn Files>), &document.name(), &link.text);
            }
        }
        Schemas { imports, files }
    }

    pub fn routes(&self) -> Vec<String> {
        self.imports.routes()
    }

    pub fn method(&self, route: &str) -> Option<MethodDescriptor> {
        self.imports.method(route.trim_start_matches('/'))
    }

    /// Follows the `segments` of a path into the request or the reply of `method`.
    pub fn follow(&self, method: &str, side: Side, segments: &[&str]) -> Option<Reached> {
        let method = self.method(method)?;
        let message = if side == Side::Call { method.input() } else { method.output() };
        let mut reached = Reached { field: None, inside: Some(message), wants_selector: false };
        for segment in segments {
            if std::mem::take(&mut reached.wants_selector) {
                continue;
            }
            let holder = reached.inside?;
            let field =
                holder.get_field_by_name(segment).or_else(|| holder.get_field_by_json_name(segment))?;
            let (inside, wants_selector) =
                (element_kind(&field).as_message().cloned(), field.is_list() || field.is_map());
            reached = Reached { field: Some(field), inside, wants_selector };
        }
        Some(reached)
    }

    /// Where the `.proto` file declares the thing with this full name. `None` for a descriptor set.
    pub fn location(&self, file: &FileDescriptor, full_name: &str) -> Option<Value> {
        let path = self.files.read.lock().iter().find(|path| path.ends_with(file.name()))?.clone();
        let text = load::text(&path, &*self.files.files).ok()?;
        let inside_package = full_name.strip_prefix(file.package_name())?.trim_start_matches('.');
        let range = find_declaration(&text, &Vec::from_iter(inside_package.split('.'))).unwrap_or(0..0);
        Some(json!({"uri": uri_of(&path), "range": Lines::of(&text).extent(&range)}))
    }
}

fn element_kind(field: &FieldDescriptor) -> Kind {
    match field.kind() {
        Kind::Message(entry) if field.is_map() => entry.map_entry_value_field().kind(),
        kind => kind,
    }
}

/// The field's type, much as a `.proto` file writes it.
pub fn type_of(field: &FieldDescriptor) -> String {
    let element = match element_kind(field) {
        Kind::Message(message) => message.full_name().to_owned(),
        Kind::Enum(choices) => choices.full_name().to_owned(),
        scalar => format!("{scalar:?}").to_lowercase(),
    };
    match (field.is_map(), field.is_list()) {
        (true, _) => format!("map of {element}"),
        (_, true) => format!("repeated {element}"),
        _ => element,
    }
}

/// Where the last of `names` is declared, inside the messages or the service that the others name.
fn find_declaration(text: &str, names: &[&str]) -> Option<Range<usize>> {
    let (wanted, around) = names.split_last()?;
    let words = proto_tokens(text);
    let word = |index: usize| words.get(index).map_or("", |range| &text[range.clone()]);
    // A block such as `oneof` adds nothing to a full name.
    let mut blocks: Vec<Option<&str>> = Vec::new();
    for (index, range) in words.iter().enumerate().skip(2) {
        match word(index) {
            "{" => blocks
                .push(matches!(word(index - 2), "message" | "service" | "enum").then(|| word(index - 1))),
            "}" => _ = blocks.pop(),
            name if name == *wanted
                && matches!(word(index + 1), "=" | "(")
                && blocks.iter().flatten().eq(around) =>
            {
                return Some(range.clone());
            }
            _ => {}
        }
    }
    None
}

/// The words, strings and signs of a `.proto` file.
fn proto_tokens(text: &str) -> Vec<Range<usize>> {
    let (mut tokens, mut at) = (Vec::new(), 0);
    while let Some(first) = text[at..].chars().next() {
        let rest = &text[at..];
        let through = |end: &str| rest[1..].find(end).map_or(rest.len(), |found| 1 + found + end.len());
        let is_comment = rest.starts_with("//") || rest.starts_with("/*");
        let length = match first {
            _ if is_comment => through(if rest.starts_with("//") { "\n" } else { "*/" }),
            '"' | '\'' => through(&first.to_string()),
            _ => rest
                .find(|c: char| !c.is_alphanumeric() && c != '_')
                .unwrap_or(rest.len())
                .max(first.len_utf8()),
        };
        if !is_comment && !first.is_whitespace() {
            tokens.push(at..at + length);
        }
        at += length;
    }
    tokens
}
