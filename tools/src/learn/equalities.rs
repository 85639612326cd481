//! Finds the fields that always carry the same value, each in the widest scope where that is so.

use std::collections::BTreeSet;

use foldhash::HashMap;
use policy_lang::{Api, Apis, Side};

use super::draft::unused_name;
use super::shape::{Model, Node};

/// Traces that have to show an equality, unless there are fewer in all. Less may well be chance.
const MIN_SUPPORT: usize = 3;

pub struct Condition {
    pub side: Side,
    pub field: usize,
    pub variable: String,
}

pub struct Variable {
    pub name: String,
    /// The fields, as `call Api.field`.
    pub fields: Vec<String>,
    /// The traces in which the value came at least twice.
    pub support: usize,
}

/// By pass through a scope: the one value, how often it came, and the trace that the pass is in.
type Column<'t> = HashMap<usize, (&'t [u8], usize, usize)>;

struct Class<'t> {
    /// Node, side and field.
    members: Vec<(usize, Side, usize)>,
    column: Column<'t>,
}

/// `None` when the field is ever missing, or has two values in one pass. Failed returns are left out.
fn column<'t>(node: &Node<'t>, (side, field): (Side, usize), depth: usize) -> Option<Column<'t>> {
    let mut column = Column::default();
    for (call, passes) in node.calls.iter().filter(|(call, _)| side == Side::Call || call.ret.ok) {
        let value = if side == Side::Call { &call.call } else { &call.ret }.values.get(field)?.text()?;
        let (known, count, _) = column.entry(passes[depth]).or_insert((value, 0, passes[0]));
        (*known == value).then(|| *count += 1)?;
    }
    Some(column)
}

fn traces(passes: impl Iterator<Item = usize>) -> usize {
    passes.collect::<BTreeSet<_>>().len()
}

pub fn find(model: &mut Model, apis: &Apis) {
    let needed = MIN_SUPPORT.min(model.nodes[0].calls.len());
    let mut names = BTreeSet::new();
    // Scopes are numbered outside in.
    for scope in 0..model.variables.len() {
        for Class { members, column } in classes(model, scope, apis, needed) {
            let support =
                traces(column.values().filter(|(_, count, _)| *count > 1).map(|&(_, _, trace)| trace));
            if support < needed {
                continue;
            }
            let api_of = |node: usize| &apis[model.nodes[node].api];
            let field_of =
                |&(node, side, field): &(usize, Side, usize)| &api_of(node).fields(side)[field].name;
            let fields = members
                .iter()
                .map(|member| format!("{} {}.{}", member.1, api_of(member.0).name(), field_of(member)))
                .collect();
            let name = unused_name(field_of(&members[0]), &mut names);
            for (node, side, field) in members {
                model.nodes[node].conditions.push(Condition { side, field, variable: name.clone() });
            }
            model.variables[scope].push(Variable { name, fields, support });
        }
    }
}

fn classes<'t>(model: &Model<'t>, scope: usize, apis: &Apis, needed: usize) -> Vec<Class<'t>> {
    let mut candidates = Vec::new();
    for (place, node) in model.nodes.iter().enumerate() {
        let Some(depth) = node.scopes.iter().position(|&own| own == scope) else { continue };
        let fields = |side, from| (from..apis[node.api].fields(side).len()).map(move |field| (side, field));
        let is_free = |site: &(Side, usize)| {
            !node.conditions.iter().any(|condition| (condition.side, condition.field) == *site)
        };
        for (side, field) in fields(Side::Call, 0).chain(fields(Side::Ret, Api::OK + 1)).filter(is_free) {
            candidates.extend(
                column(node, (side, field), depth)
                    .map(|column| Class { members: vec![(place, side, field)], column }),
            );
        }
    }
    // The fields that come most often go first: two that never meet can both agree with such a one.
    candidates.sort_by_key(|class| std::cmp::Reverse(class.column.len()));
    let mut classes: Vec<Class> = Vec::new();
    for candidate in candidates {
        let fits = |class: &&mut Class| {
            let shared =
                || candidate.column.iter().filter_map(|(pass, own)| Some((own, class.column.get(pass)?)));
            shared().all(|(own, other)| own.0 == other.0) && traces(shared().map(|(own, _)| own.2)) >= needed
        };
        match classes.iter_mut().find(fits) {
            Some(class) => {
                class.members.extend(candidate.members);
                // In the order of the events, since the first one names the variable.
                class.members.sort_by_key(|&(node, side, field)| match side {
                    Side::Call => (node, usize::MAX, field),
                    Side::Ret => (model.nodes[node].end, model.nodes.len() - node, field),
                });
                for (pass, (value, count, trace)) in candidate.column {
                    class.column.entry(pass).or_insert((value, 0, trace)).1 += count;
                }
            }
            None => classes.push(candidate),
        }
    }
    classes
}
