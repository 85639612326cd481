//! Loads a `.proto` file with its imports, or a descriptor set, as teams keep them.
//!
//! Reading a field needs only its number, its type and its presence. So options are dropped unread, and the files
//! that define them, such as `google/api/annotations.proto`, need not be there. [`gaps`] makes sure that nothing is
//! read through a type that was in such a file, and [`editions`] turns editions into proto3.

mod editions;
pub(crate) mod gaps;
mod names;
mod tokens;

use std::io;
use std::path::{Path, PathBuf};

use foldhash::HashSet;
use prost_reflect::DescriptorPool;
use prost_reflect::prost_types::{
    DescriptorProto, EnumDescriptorProto, FieldDescriptorProto, FileDescriptorProto, UninterpretedOption,
};
use protox::file::{File, FileResolver, GoogleFileResolver};

use self::names::Types;
use super::Files;
use crate::{limits, text};

/// Files that one schema imports, directly or not.
const MAX_FILES: usize = 10_000;
/// The options that decide what is valid, or how it is sent.
const KEPT_OPTIONS: [&str; 3] = ["allow_alias", "message_set_wire_format", "packed"];

pub(crate) struct Schema {
    pub pool: DescriptorPool,
    /// Whether release 0.1 would refuse it, for an edition or for an import that is missing.
    pub needs_later_release: bool,
}

pub(crate) enum Failure {
    Unreadable(io::Error),
    NoDescriptorSet(String),
    Invalid(String),
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Failure::Unreadable(error) => error.fmt(f),
            Failure::NoDescriptorSet(cause) | Failure::Invalid(cause) => f.write_str(cause),
        }
    }
}

/// The `.proto` file or descriptor set at `path`, as `import` loads it. Fields of unknown types are left out.
pub fn load_schema(files: &dyn Files, path: &Path) -> Result<DescriptorPool, String> {
    // The root of its tree may be any folder above it.
    let folder = path.ancestors().last().unwrap_or(Path::new(""));
    let name = path.strip_prefix(folder).unwrap_or(path).to_string_lossy();
    load(files, folder, &name).map(|schema| schema.pool).map_err(|failure| failure.to_string())
}

/// Loads `import "name"` for a policy in `folder`.
pub(crate) fn load(files: &dyn Files, folder: &Path, name: &str) -> Result<Schema, Failure> {
    let path = folder.join(name);
    let bytes = match files.read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => files
            .read_on_proto_path(name, folder)
            .map_err(|later| if is_absent(&later) { error } else { later }),
        read => read,
    };
    let bytes = bytes.map_err(Failure::Unreadable)?;
    if !path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("proto")) {
        return load_set(&bytes).map_err(Failure::NoDescriptorSet);
    }
    // A schema's own imports are written from the root of its tree, which is some folder above it.
    let roots = path.ancestors().skip(1).take_while(|root| *root != folder).chain([folder]);
    let mut tree = Tree::new(Some(Place { files, folder, roots: roots.map(Path::to_owned).collect() }));
    let file = parse(&path.file_name().unwrap_or_default().to_string_lossy(), &bytes);
    file.and_then(|file| tree.add(file)).and_then(|()| tree.link()).map_err(Failure::Invalid)
}

fn load_set(bytes: &[u8]) -> Result<Schema, String> {
    let (files, mut tree) = (editions::decode_set(bytes)?, Tree::new(None));
    // A pool panics at a syntax that it does not know.
    let is_known = |syntax: &str| ["proto2", "proto3", editions::SYNTAX].contains(&syntax);
    if let Some(file) = files.iter().find(|file| !file.syntax.as_deref().is_none_or(is_known)) {
        return Err(format!("{} has the unknown syntax {:?}", file.name(), file.syntax()));
    }
    // The global pool has the well-known types, which a set made without its imports lacks.
    let mut pool = DescriptorPool::global();
    if !files.iter().any(editions::is_edition) && pool.decode_file_descriptor_set(bytes).is_ok() {
        return Ok(Schema { pool, needs_later_release: false });
    }
    tree.seen.extend(files.iter().map(|file| file.name().to_owned()));
    for file in files {
        tree.add(file)?;
    }
    Ok(Schema { needs_later_release: true, ..tree.link()? })
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Where the imports of a `.proto` file are looked for.
struct Place<'f> {
    files: &'f dyn Files,
    folder: &'f Path,
    roots: Vec<PathBuf>,
}

impl Place<'_> {
    /// `None` when no folder has it. One that cannot be read must not pass for missing.
    fn read(&self, name: &str) -> Result<Option<Vec<u8>>, String> {
        let beside = self.roots.iter().map(|root| self.files.read(&root.join(name)));
        let on_path = std::iter::once_with(|| self.files.read_on_proto_path(name, self.folder));
        let mut failure = None;
        for read in beside.chain(on_path) {
            match read {
                Ok(bytes) => return Ok(Some(bytes)),
                Err(error) if is_absent(&error) => {}
                Err(error) => failure = Some(format!("{name}: {error}")),
            }
        }
        failure.map_or(Ok(None), Err)
    }
}

/// A file and all that it imports.
struct Tree<'f> {
    /// `None` for a descriptor set, which has to bring its imports.
    place: Option<Place<'f>>,
    files: Vec<FileDescriptorProto>,
    seen: HashSet<String>,
    /// The files whose imports are being added, the outermost first.
    open: Vec<String>,
    missing: Vec<String>,
}

impl<'f> Tree<'f> {
    fn new(place: Option<Place<'f>>) -> Tree<'f> {
        Tree { place, files: Vec::new(), seen: HashSet::default(), open: Vec::new(), missing: Vec::new() }
    }

    fn add(&mut self, file: FileDescriptorProto) -> Result<(), String> {
        if self.open.len() == limits::NESTING {
            return Err(format!("{} is past the limit of {} imports in a row", file.name(), limits::NESTING));
        } else if self.seen.len() > MAX_FILES {
            return Err(format!("it is past the limit of {MAX_FILES} imported files"));
        }
        self.open.push(file.name().to_owned());
        for name in &file.dependency {
            if self.open.contains(name) {
                return Err(format!("the files import each other: {} -> {name}", self.open.join(" -> ")));
            } else if self.seen.insert(name.clone()) {
                match self.find(name)? {
                    Some(imported) => self.add(imported)?,
                    None => self.missing.push(name.clone()),
                }
            }
        }
        self.open.pop();
        self.files.push(file);
        Ok(())
    }

    fn find(&self, name: &str) -> Result<Option<FileDescriptorProto>, String> {
        if let Ok(well_known) = GoogleFileResolver::new().open_file(name) {
            return Ok(Some(well_known.into()));
        }
        let Some(place) = &self.place else { return Ok(None) };
        place.read(name)?.map(|bytes| parse(name, &bytes)).transpose()
    }

    fn link(mut self) -> Result<Schema, String> {
        let types = Types::of(&self.files);
        let needs_later_release = !self.missing.is_empty() || self.files.iter().any(editions::is_edition);
        for file in &mut self.files {
            if editions::is_edition(file) {
                editions::lower(file, &types);
            }
            drop_options(file);
            if !self.missing.is_empty() {
                gaps::leave_out(file, &types, &self.missing);
            }
        }
        let mut pool = DescriptorPool::new();
        pool.add_file_descriptor_protos(self.files).map_err(|error| format!("{error:?}"))?;
        Ok(Schema { pool, needs_later_release })
    }
}

fn parse(name: &str, bytes: &[u8]) -> Result<FileDescriptorProto, String> {
    let source = text::decode(bytes).map_err(|error| format!("{name}: {error}"))?;
    // The schema parser recurses, so the depth is checked before it runs.
    if tokens::depth(&source) > limits::NESTING {
        return Err(format!("{name} is past the limit of {} levels of nesting", limits::NESTING));
    }
    let respelled = editions::as_proto3(&source).map_err(|cause| format!("{name}: {cause}"))?;
    let parsed = File::from_source(name, respelled.as_ref().unwrap_or(&source));
    let mut file = FileDescriptorProto::from(parsed.map_err(|error| format!("{error:?}"))?);
    if respelled.is_some() {
        file.syntax = Some(editions::SYNTAX.to_owned());
    }
    Ok(file)
}

fn drop_options(file: &mut FileDescriptorProto) {
    file.options = None;
    for service in &mut file.service {
        service.options = None;
        for method in &mut service.method {
            method.options = None;
        }
    }
    drop_inner_options(&mut file.message_type, &mut file.enum_type, &mut file.extension);
}

fn drop_inner_options(
    messages: &mut [DescriptorProto],
    enums: &mut [EnumDescriptorProto],
    fields: &mut [FieldDescriptorProto],
) {
    let is_kept = |option: &UninterpretedOption| matches!(&option.name[..], [only] if !only.is_extension && KEPT_OPTIONS.contains(&&*only.name_part));
    for options in fields.iter_mut().filter_map(|field| field.options.as_mut()) {
        options.uninterpreted_option.retain(is_kept);
    }
    for one in enums {
        if let Some(options) = &mut one.options {
            options.uninterpreted_option.retain(is_kept);
        }
        for value in &mut one.value {
            value.options = None;
        }
    }
    for message in messages {
        if let Some(options) = &mut message.options {
            options.uninterpreted_option.retain(is_kept);
        }
        for oneof in &mut message.oneof_decl {
            oneof.options = None;
        }
        for range in &mut message.extension_range {
            range.options = None;
        }
        drop_inner_options(&mut message.nested_type, &mut message.enum_type, &mut message.field);
        drop_inner_options(&mut [], &mut [], &mut message.extension);
    }
}
