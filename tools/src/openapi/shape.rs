//! What a schema says that a value can have, one level deep.
//!
//! A policy asks only whether a path can lead somewhere. So `allOf`, `oneOf` and `anyOf` all mean the same here: a
//! value can have what any of their parts has.

use foldhash::{HashMap, HashSet};

use super::document::Node;

/// The schemas that one value may follow.
pub type Schemas<'d> = Vec<Node<'d>>;

#[derive(Default)]
pub struct Shape<'d> {
    /// In the document's order.
    pub properties: Vec<(&'d str, Schemas<'d>)>,
    /// Of the elements, if it can be an array.
    pub items: Option<Schemas<'d>>,
    /// Of the members that are not listed, if the document says that there are some.
    pub others: Option<Schemas<'d>>,
    pub is_scalar: bool,
    pub is_file: bool,
    /// A part of it is behind a reference that could not be followed.
    pub is_incomplete: bool,
}

impl<'d> Shape<'d> {
    pub fn of(schemas: &[Node<'d>]) -> Shape<'d> {
        let (mut shape, mut places) = (Shape::default(), HashMap::default());
        let (mut waiting, mut seen) = (Vec::from_iter(schemas.iter().rev().copied()), HashSet::default());
        while let Some(schema) = waiting.pop() {
            if !seen.insert(schema.identity()) {
                continue;
            }
            let mut parts = Vec::new();
            if let Some(reference) = schema.reference() {
                parts.extend(schema.follow(reference));
                shape.is_incomplete |= parts.is_empty();
            }
            parts.extend(["allOf", "oneOf", "anyOf"].into_iter().flat_map(|key| schema.items(key)));
            parts.extend(["then", "else"].into_iter().filter_map(|key| schema.written(key)));
            parts.extend(subtypes(schema));
            waiting.extend(parts.into_iter().rev());

            for (name, property) in schema.members("properties") {
                let place = *places.entry(name).or_insert(shape.properties.len());
                match shape.properties.get_mut(place) {
                    Some((_, known)) => known.push(property),
                    None => shape.properties.push((name, vec![property])),
                }
            }
            shape.add_kind(schema);
        }
        shape
    }

    fn add_kind(&mut self, schema: Node<'d>) {
        let mut types = schema.strings("type");
        types.extend(schema.value.get("type").and_then(|one| one.as_str()));
        self.is_scalar |= types.iter().any(|name| ["string", "number", "integer", "boolean"].contains(name));
        self.is_file |=
            types.contains(&"file") || schema.text("format").is_some_and(|format| format == "binary");

        let mut items: Schemas = schema.items("prefixItems").collect();
        match schema.written("items") {
            Some(each) if each.value.is_array() => items.extend(schema.items("items")),
            all => items.extend(all),
        }
        if types.contains(&"array") || !items.is_empty() {
            self.items.get_or_insert_default().extend(items);
        }
        let unlisted = schema.written("additionalProperties").filter(|others| others.value != false);
        for others in unlisted.into_iter().chain(schema.members("patternProperties").map(|(_, node)| node)) {
            self.others.get_or_insert_default().push(others);
        }
    }

    /// Whether the document says nothing about what is inside.
    pub fn is_free_form(&self) -> bool {
        self.properties.is_empty() && self.items.is_none() && self.others.is_none() && !self.is_scalar
    }

    pub fn property(&self, name: &str) -> Option<&Schemas<'d>> {
        self.properties.iter().find(|(own, _)| *own == name).map(|(_, schemas)| schemas)
    }
}

/// The schemas that a discriminator picks among, which are often named nowhere else.
fn subtypes<'d>(schema: Node<'d>) -> Schemas<'d> {
    let Some(discriminator) = schema.written("discriminator") else { return Vec::new() };
    let targets = discriminator.members("mapping").filter_map(|(_, target)| target.value.as_str());
    targets.filter(|target| target.starts_with("#/")).filter_map(|target| schema.follow(target)).collect()
}
