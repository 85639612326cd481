//! Imported protobuf schemas, and field paths checked against them.

use std::io;
use std::path::Path;
use std::sync::Arc;

use prost_reflect::{DescriptorPool, FieldDescriptor, Kind, MessageDescriptor, MethodDescriptor};

use super::protobuf::gaps::Gap;
use super::protobuf::{self, Failure};
use crate::diagnostic::Problem;
use crate::syntax::ast::Word;

/// How the compiler gets at imported files, since it does no I/O of its own.
pub trait Files {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>>;

    /// The schema `name` from the first `--proto-path` that has it. The folder `beside`, where its policy is, has not.
    fn read_on_proto_path(&self, name: &str, beside: &Path) -> io::Result<Vec<u8>> {
        let _ = (name, beside);
        Err(io::ErrorKind::NotFound.into())
    }
}

/// For policies that import nothing.
pub struct NoFiles;

impl Files for NoFiles {
    fn read(&self, _: &Path) -> io::Result<Vec<u8>> {
        Err(io::ErrorKind::NotFound.into())
    }
}

#[derive(Default)]
pub(crate) struct Schemas {
    /// Each import is a pool of its own, so that two of them may hold the same file.
    pools: Vec<DescriptorPool>,
    /// Whether release 0.1 would refuse one of them.
    pub need_later_release: bool,
}

impl Schemas {
    pub fn import(&mut self, files: &Arc<dyn Files>, importer: &str, import: &Word) -> Result<(), Problem> {
        let folder = Path::new(importer).parent().unwrap_or(Path::new(""));
        let schema = protobuf::load(&**files, folder, &import.text).map_err(|failure| {
            let path = folder.join(&import.text);
            let problem = Problem::error(import.span, format!("cannot import {}: {failure}", path.display()));
            match failure {
                Failure::Unreadable(_) => problem.help(
                    "name a .proto file or a descriptor set, relative to this file or to a --proto-path",
                ),
                Failure::NoDescriptorSet(_) => {
                    problem.help("a file not named .proto has to be a descriptor set")
                }
                Failure::Invalid(_) => problem,
            }
        })?;
        self.pools.push(schema.pool);
        self.need_later_release |= schema.needs_later_release;
        Ok(())
    }

    /// The method that `package.Service/Method` names.
    pub fn method(&self, route: &str) -> Option<MethodDescriptor> {
        let (service, method) = route.split_once('/')?;
        let mut services = self.pools.iter().filter_map(|pool| pool.get_service_by_name(service));
        services.find_map(|service| service.methods().find(|known| known.name() == method))
    }

    pub fn routes(&self) -> Vec<String> {
        let services = self.pools.iter().flat_map(DescriptorPool::services);
        let routes_of = |service: prost_reflect::ServiceDescriptor| -> Vec<String> {
            service.methods().map(|method| format!("{}/{}", service.full_name(), method.name())).collect()
        };
        services.flat_map(routes_of).collect()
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
                check_whole(&inside, path)?;
                let rest = [word].into_iter().chain(words).map(str::to_owned).collect();
                return Ok((ProtoPath { message, steps }, Some(rest)));
            }
            let field = holder.get_field_by_name(word).or_else(|| holder.get_field_by_json_name(word));
            if let (None, Some(gap)) = (&field, Gap::at(holder, word)) {
                return Err(needs_missing_file(&gap, path));
            }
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
        check_whole(&inside, path)?;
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

/// A message that is read as a whole must not lack a part unseen.
fn check_whole(kind: &Kind, path: &Word) -> Result<(), Problem> {
    match kind.as_message().and_then(Gap::within) {
        Some(gap) => Err(needs_missing_file(&gap, path)),
        None => Ok(()),
    }
}

fn needs_missing_file(gap: &Gap, path: &Word) -> Problem {
    Problem::error(
        path.span,
        format!("reading this needs the type `{}`, and its file is not found", gap.type_name),
    )
    .help(format!("give the folder that holds {} with --proto-path", gap.files))
}
