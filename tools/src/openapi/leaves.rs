//! The values inside a schema that a field can read, the nearest to the top first.
//!
//! Schemas refer to each other without end, so a walk stops at a schema that it is already inside, and once it has
//! found more than a message can declare.

use std::collections::VecDeque;

use policy_lang::limits;
use policy_lang::text::quoted;

use super::shape::{Schemas, Shape};

/// Keys on the way to a field.
const MAX_DEPTH: usize = 12;
/// Places in one body that are looked at.
const MAX_VISITS: usize = 2000;

pub struct Leaves<'d> {
    pub list: Vec<Leaf<'d>>,
    /// There are more than were looked for.
    pub is_cut: bool,
}

/// A value inside a schema.
pub struct Leaf<'d> {
    pub steps: Vec<Step<'d>>,
    pub is_file: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Step<'d> {
    Key(&'d str),
    Element,
    Member,
}

impl<'d> Leaves<'d> {
    pub fn of(schemas: &Schemas<'d>) -> Leaves<'d> {
        let (mut leaves, mut visits) = (Vec::new(), 0);
        let mut waiting = VecDeque::from([(Vec::new(), schemas.clone(), Vec::new())]);
        while let Some((steps, schemas, mut inside)) = waiting.pop_front() {
            visits += 1;
            if leaves.len() > limits::FIELDS || visits > MAX_VISITS || steps.len() > MAX_DEPTH {
                return Leaves { list: leaves, is_cut: true };
            }
            let shape = Shape::of(&schemas);
            // Its first property tells a schema from others, through whatever references it was reached.
            let first = shape
                .properties
                .first()
                .map(|(_, own)| own)
                .or(shape.items.as_ref())
                .or(shape.others.as_ref());
            let identity = first.and_then(|own| own.first()).map(|node| node.identity());
            let is_repeated = identity.is_some_and(|own| inside.contains(&own));
            inside.extend(identity);
            let is_opaque_map = shape.properties.is_empty()
                && shape.items.is_none()
                && shape.others.as_ref().is_some_and(|own| Shape::of(own).is_free_form());
            if shape.is_scalar || shape.is_free_form() || is_opaque_map || is_repeated {
                leaves.push(Leaf { steps: steps.clone(), is_file: shape.is_file });
            }
            if is_repeated || is_opaque_map {
                continue;
            }
            let is_map = shape.properties.is_empty();
            // In a path, `*` is always a wildcard.
            let keys = shape.properties.into_iter().filter(|(key, _)| !matches!(*key, "*" | "**"));
            let children = (keys.map(|(key, own)| (Step::Key(key), own)))
                .chain(shape.items.map(|own| (Step::Element, own)))
                .chain(shape.others.filter(|_| is_map).map(|own| (Step::Member, own)));
            for (step, schemas) in children.take(MAX_VISITS.saturating_sub(waiting.len())) {
                let child = ([&steps[..], &[step]].concat(), schemas, inside.clone());
                // An array's elements are as near to the top as the array is.
                if step == Step::Element { waiting.push_front(child) } else { waiting.push_back(child) }
            }
        }
        Leaves { list: leaves, is_cut: false }
    }
}

impl<'d> Leaf<'d> {
    pub fn keys(&self) -> Vec<&'d str> {
        self.steps
            .iter()
            .filter_map(|step| if let Step::Key(key) = step { Some(*key) } else { None })
            .collect()
    }

    pub fn json_source(&self) -> String {
        let segments: Vec<&str> =
            self.steps.iter().map(|step| if let Step::Key(key) = step { *key } else { "*" }).collect();
        let is_word = |key: &&str| {
            !matches!(*key, "" | "_") && key.chars().all(|c| c.is_alphanumeric() || "_-".contains(c))
        };
        let path = match self.keys().iter().all(is_word) {
            true => segments.join("."),
            false => {
                segments.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect()
            }
        };
        let each = if self.keys().len() < segments.len() { "each " } else { "" };
        format!("{each}json {}", quoted(&path))
    }
}
