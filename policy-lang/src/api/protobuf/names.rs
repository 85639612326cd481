//! Finds the type that a name stands for, by protobuf's rule: in the innermost scope that has it.

use foldhash::HashMap;
use prost_reflect::prost_types::{DescriptorProto, EnumDescriptorProto, FileDescriptorProto};

/// All messages and enums of some files, by their full names.
pub struct Types(HashMap<String, Type>);

pub struct Type {
    pub kind: TypeKind,
    pub package: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TypeKind {
    Message,
    MapEntry,
    Enum,
}

pub fn inside(scope: &str, name: &str) -> String {
    if scope.is_empty() { name.to_owned() } else { format!("{scope}.{name}") }
}

pub fn is_map_entry(message: &DescriptorProto) -> bool {
    message.options.as_ref().is_some_and(|options| options.map_entry())
}

impl Types {
    pub fn of(files: &[FileDescriptorProto]) -> Types {
        let mut types = Types(HashMap::default());
        for file in files {
            types.add(file.package(), file.package(), &file.message_type, &file.enum_type);
        }
        types
    }

    fn add(
        &mut self,
        package: &str,
        scope: &str,
        messages: &[DescriptorProto],
        enums: &[EnumDescriptorProto],
    ) {
        for one in enums {
            self.0.insert(
                inside(scope, one.name()),
                Type { kind: TypeKind::Enum, package: package.to_owned() },
            );
        }
        for message in messages {
            let name = inside(scope, message.name());
            let kind = if is_map_entry(message) { TypeKind::MapEntry } else { TypeKind::Message };
            self.add(package, &name, &message.nested_type, &message.enum_type);
            self.0.insert(name, Type { kind, package: package.to_owned() });
        }
    }

    /// `scope` is the full name of the message or package in which `name` is written.
    pub fn find(&self, mut scope: &str, name: &str) -> Option<&Type> {
        if let Some(full) = name.strip_prefix('.') {
            return self.0.get(full);
        }
        loop {
            match self.0.get(&inside(scope, name)) {
                None if !scope.is_empty() => scope = scope.rsplit_once('.').map_or("", |(outer, _)| outer),
                found => return found,
            }
        }
    }
}
