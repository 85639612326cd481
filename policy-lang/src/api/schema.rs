//! Imported protobuf schemas, and field paths checked against them.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use prost_reflect::{DescriptorPool, FieldDescriptor, Kind, MessageDescriptor, MethodDescriptor};
use protox::file::{ChainFileResolver, File, FileResolver, GoogleFileResolver};

use crate::diagnostic::Problem;
use crate::syntax::ast::Word;
use crate::{limits, text};

/// How the compiler gets at imported files, since it does no I/O of its own.
pub trait Files {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;
}

/// For policies that import nothing.
pub struct NoFiles;

impl Files for NoFiles {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }
}

/// Each import is a pool of its own, so that two of them may hold the same file.
#[derive(Default)]
pub(crate) struct Schemas(Vec<DescriptorPool>);

impl Schemas {
    pub fn import(&mut self, files: &Arc<dyn Files>, importer: &str, import: &Word) -> Result<(), Problem> {
        let folder = Path::new(importer).parent().unwrap_or(Path::new(""));
        let path = folder.join(&import.text);
        let failed =
            |cause: String| Problem::error(import.span, format!("cannot import {}: {cause}", path.display()));
        let bytes = files.read(&path).map_err(|error| {
            failed(error.to_string()).help("name a .proto file or a descriptor set, relative to this file")
        })?;
        let pool = if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("proto")) {
            compile_proto(files, folder, &path).map_err(|error| failed(format!("{error:?}")))?
        } else {
            // The global pool has the well-known types, which a set made without its imports lacks.
            let mut pool = DescriptorPool::global();
            pool.decode_file_descriptor_set(bytes.as_slice()).map_err(|error| {
                failed(error.to_string())
                    .help("a file not named .proto has to be a descriptor set with its imports")
            })?;
            pool
        };
        self.0.push(pool);
        Ok(())
    }

    /// The method that `package.Service/Method` names.
    pub fn method(&self, route: &str) -> Option<MethodDescriptor> {
        let (service, method) = route.split_once('/')?;
        let mut services = self.0.iter().filter_map(|pool| pool.get_service_by_name(service));
        services.find_map(|service| service.methods().find(|known| known.name() == method))
    }

    pub fn routes(&self) -> Vec<String> {
        let services = self.0.iter().flat_map(DescriptorPool::services);
        let routes_of = |service: prost_reflect::ServiceDescriptor| -> Vec<String> {
            service.methods().map(|method| format!("{}/{}", service.full_name(), method.name())).collect()
        };
        services.flat_map(routes_of).collect()
    }
}

fn compile_proto(
    files: &Arc<dyn Files>,
    folder: &Path,
    path: &Path,
) -> Result<DescriptorPool, protox::Error> {
    // A schema's own imports are written from the root of its tree, which is some folder above it.
    let roots = path.ancestors().skip(1).take_while(|root| *root != folder).chain([folder]);
    let mut resolver = ChainFileResolver::new();
    resolver.add(GoogleFileResolver::new());
    resolver.add(Resolver { files: files.clone(), roots: roots.map(Path::to_owned).collect() });
    let mut compiler = protox::Compiler::with_file_resolver(resolver);
    Ok(compiler.open_file(path.file_name().unwrap_or_default())?.descriptor_pool())
}

struct Resolver {
    files: Arc<dyn Files>,
    roots: Vec<PathBuf>,
}

impl FileResolver for Resolver {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        let found = self.roots.iter().find_map(|root| self.files.read(&root.join(name)).ok());
        let bytes = found.ok_or_else(|| protox::Error::file_not_found(name))?;
        let source = text::decode(&bytes).map_err(|error| protox::Error::new(format!("{name}: {error}")))?;
        // The schema parser recurses, so the depth is checked before it runs.
        let mut depths = source.bytes().scan(0usize, |depth, byte| {
            *depth = (*depth + usize::from(byte == b'{')).saturating_sub(usize::from(byte == b'}'));
            Some(*depth)
        });
        if depths.any(|depth| depth > limits::NESTING) {
            let message = format!("{name} is past the limit of {} levels of nesting", limits::NESTING);
            return Err(protox::Error::new(message));
        }
        File::from_source(name, &source)
    }
}

/// A way into a protobuf message.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ProtoPath {
    pub message: MessageDescriptor,
    /// Each field on the way, with the list index or map key that follows it. For a list field, that can be `*`.
    pub steps: Vec<(FieldDescriptor, Option<String>)>,
}

impl ProtoPath {
    /// With `has_wildcards`, the path ends before a `**` or before a `*` for the fields of a message. What is
    /// left of it then comes second, as a path into that message's JSON.
    pub(crate) fn resolve(
        message: MessageDescriptor,
        path: &Word,
        has_wildcards: bool,
    ) -> Result<(ProtoPath, Option<Vec<String>>), Problem> {
        let wrong = |message: String| Problem::error(path.span, message);
        let mut steps: Vec<(FieldDescriptor, Option<String>)> = Vec::new();
        let mut inside = Kind::Message(message.clone());
        let mut words = path.text.split('.').peekable();
        while let Some(word) = words.next() {
            let Kind::Message(holder) = &inside else {
                return Err(
                    wrong(format!("what comes before `{word}` is not a message")).help("end the path there")
                );
            };
            if has_wildcards && matches!(word, "*" | "**") {
                let rest = [word].into_iter().chain(words).map(str::to_owned).collect();
                return Ok((ProtoPath { message, steps }, Some(rest)));
            }
            let field = holder.get_field_by_name(word).or_else(|| holder.get_field_by_json_name(word));
            let field = field.ok_or_else(|| {
                let names: Vec<String> = holder.fields().map(|field| field.name().to_owned()).collect();
                let listed = format!("its fields are: {}", names.join(", "));
                let problem = wrong(format!("`{}` has no field `{word}`", holder.full_name()));
                problem.suggest(word, names.iter().map(String::as_str), listed)
            })?;
            let selector = match words.peek() {
                _ if !field.is_list() && !field.is_map() => None,
                Some(&"**") if has_wildcards => Some("*"),
                _ => words.next(),
            };
            let is_wildcard = has_wildcards && selector == Some("*");
            if field.is_list()
                && !is_wildcard
                && selector.is_some_and(|index| index.parse::<usize>().is_err())
            {
                let help = match has_wildcards {
                    true => format!("write `{word}.*` for every item"),
                    false => format!("pick an item, as in `{word}.0`, or put `each` before `proto`"),
                };
                return Err(wrong(format!("`{word}` is a list")).help(help));
            }
            inside = match field.kind() {
                Kind::Message(entry) if field.is_map() => entry.map_entry_value_field().kind(),
                kind => kind,
            };
            steps.push((field, selector.map(str::to_owned)));
            // A scalar is all that lies below itself.
            words.next_if(|&word| has_wildcards && word == "**" && !matches!(inside, Kind::Message(_)));
        }
        Ok((ProtoPath { message, steps }, None))
    }

    pub(crate) fn canonical(&self) -> Vec<String> {
        let step = |(field, selector): &(FieldDescriptor, Option<String>)| {
            format!(
                "{} {} {}",
                field.number(),
                field.field_descriptor_proto().r#type() as i32,
                selector.as_deref().unwrap_or("")
            )
        };
        self.steps.iter().map(step).collect()
    }
}
