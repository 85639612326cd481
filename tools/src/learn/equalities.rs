//! Finds the fields that always carry the same value, each in the widest scope where that is so.

use std::collections::BTreeSet;

use foldhash::HashMap;
use policy_lang::text::quoted;
use policy_lang::{Api, Apis, Field, FieldSource, Refinement, Scalar, Side};

use super::Absence;
use super::shape::{Model, Node};
use crate::traffic::Encoding;
use crate::traffic::names::unused;

/// Traces that have to show an equality, unless there are fewer in all. Less may well be chance.
const MIN_SUPPORT: usize = 3;

pub struct Condition {
    pub side: Side,
    pub field: usize,
    /// As it is written, such as `owner = user`.
    pub text: String,
}

pub struct Variable {
    pub name: String,
    pub form: Form,
    /// In the order of their events.
    pub members: Vec<Member>,
    /// The traces in which the value came at least twice.
    pub support: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Form {
    Name,
    /// The value is sometimes absent. A name cannot hold that, but a set can be empty.
    Set,
    /// A parameter of the request, which a client may leave out. It gets a policy of its own, which then does not apply.
    Parameter,
}

#[derive(Clone, Copy)]
pub struct Member {
    pub node: usize,
    pub side: Side,
    pub field: usize,
    /// Whether some event lacked it.
    pub has_lacked: bool,
}

/// Two fields that nearly always agree.
pub struct NearMiss {
    pub members: [Member; 2],
    pub agreed: usize,
    pub differed: usize,
}

/// A field's one value in one pass through a scope.
#[derive(Clone, Copy)]
struct Cell<'t> {
    value: &'t [u8],
    count: usize,
    trace: usize,
}

/// By pass. A pass in which the field is absent has no cell.
type Column<'t> = HashMap<usize, Cell<'t>>;

struct Class<'t> {
    members: Vec<Member>,
    column: Column<'t>,
    encoding: Encoding,
}

/// `None` when the field has two values in one pass. Failed returns are left out. Also tells whether it is ever absent.
fn column<'t>(
    node: &Node<'t>,
    (side, field): (Side, usize),
    depth: usize,
    apis: &Apis,
) -> Option<(Column<'t>, bool)> {
    let (mut column, mut has_lacked) = (Column::default(), false);
    let default = default_of(&apis[node.api].fields(side)[field]).map(Scalar::text);
    for (call, passes) in node.calls.iter().filter(|(call, _)| side == Side::Call || call.ret.ok) {
        let event = if side == Side::Call { &call.call } else { &call.ret };
        let value = event.values.get(field).and_then(|value| value.text());
        let Some(value) = value.filter(|&value| Some(value) != default) else {
            if event.content(field).is_unreadable() {
                return None;
            }
            has_lacked = true;
            continue;
        };
        let cell = column.entry(passes[depth]).or_insert(Cell { value, count: 0, trace: passes[0] });
        if cell.value != value {
            return None;
        }
        cell.count += 1;
    }
    Some((column, has_lacked))
}

fn default_of(field: &Field) -> Option<&Scalar<'static>> {
    field
        .refinements
        .iter()
        .find_map(|word| if let Refinement::Default(value) = word { Some(value) } else { None })
}

/// The condition that a message has the field, or with `is_there` false that it lacks it.
pub fn presence(field: &Field, is_there: bool) -> String {
    let Some(default) = default_of(field) else {
        return format!("{} {} any", field.name, if is_there { "=" } else { "!=" });
    };
    let text = String::from_utf8_lossy(default.text());
    let constant = if default.is_number() { text.into_owned() } else { quoted(&text) };
    format!("{} {} {constant}", field.name, if is_there { "!=" } else { "=" })
}

/// The traces that `cells` are from. Two empty values are no evidence.
fn traces<'c, 't: 'c>(cells: impl Iterator<Item = &'c Cell<'t>>) -> usize {
    cells.filter(|cell| !cell.value.is_empty()).map(|cell| cell.trace).collect::<BTreeSet<_>>().len()
}

impl Member {
    pub fn declared<'a>(&self, model: &Model, apis: &'a Apis) -> &'a Field {
        &apis[model.nodes[self.node].api].fields(self.side)[self.field]
    }

    /// `relation` is as in `= user`.
    pub fn condition(&self, field: &Field, relation: &str) -> String {
        let holds = format!("{} {relation}", field.name);
        if self.has_lacked { format!("{holds} or {}", presence(field, false)) } else { holds }
    }
}

pub fn find(model: &mut Model, apis: &Apis, absence: Absence) {
    let needed = MIN_SUPPORT.min(model.nodes[0].calls.len());
    let mut names = BTreeSet::new();
    // Scopes are numbered outside in.
    for scope in 0..model.variables.len() {
        let classes = classes(model, scope, apis, (needed, absence));
        if scope == 0 {
            model.near_misses = near_misses(&classes);
        }
        for class in classes {
            let support = traces(class.column.values().filter(|cell| cell.count > 1));
            if support < needed {
                continue;
            }
            let form = if absence == Absence::IsAllowed { form_of(&class, model, apis) } else { Form::Name };
            let name = unused(&class.members[0].declared(model, apis).name, &mut names);
            for (place, member) in class.members.iter().enumerate() {
                let field = member.declared(model, apis);
                let text = match form {
                    Form::Name => format!("{} = {name}", field.name),
                    Form::Set if place == 0 => format!("{} into {name}", field.name),
                    Form::Set => member.condition(field, &format!("in {name}")),
                    Form::Parameter => continue,
                };
                model.nodes[member.node].conditions.push(Condition {
                    side: member.side,
                    field: member.field,
                    text,
                });
            }
            model.variables[scope].push(Variable { name, form, members: class.members, support });
        }
    }
}

/// The pairs of classes that agree in nine passes out of ten or more, and so would be one but for a few traces.
fn near_misses(classes: &[Class]) -> Vec<NearMiss> {
    let mut found = Vec::new();
    for (place, one) in classes.iter().enumerate() {
        for other in classes[place + 1..].iter().filter(|other| other.encoding == one.encoding) {
            let shared =
                one.column.iter().filter_map(|(pass, own)| Some((own.value, other.column.get(pass)?.value)));
            let (agreed, differed): (Vec<_>, Vec<_>) = shared.partition(|(own, other)| own == other);
            if !differed.is_empty() && agreed.len() >= 9 * differed.len() {
                let members = [one.members[0], other.members[0]];
                found.push(NearMiss { members, agreed: agreed.len(), differed: differed.len() });
            }
        }
    }
    found
}

fn form_of(class: &Class, model: &Model, apis: &Apis) -> Form {
    let first = class.members[0];
    if first.node == 0 && first.side == Side::Call {
        let own =
            column(&model.nodes[0], (Side::Call, first.field), 0, apis).map_or(0, |(column, _)| column.len());
        let has_had_default = own < class.column.len();
        let mut in_request =
            class.members.iter().filter(|member| member.node == 0 && member.side == Side::Call);
        let is_parameter = |member: &Member| {
            matches!(member.declared(model, apis).source, FieldSource::Query(_) | FieldSource::Form(_))
        };
        if has_had_default || in_request.all(is_parameter) {
            return Form::Parameter;
        }
    }
    if class.members.iter().any(|member| member.has_lacked) { Form::Set } else { Form::Name }
}

/// Each field that has no variable yet, as a class of its own.
fn candidates<'t>(model: &Model<'t>, scope: usize, apis: &Apis, absence: Absence) -> Vec<Class<'t>> {
    let members = model.variables.iter().flatten().flat_map(|variable| &variable.members);
    let taken: BTreeSet<_> = members.map(|member| (member.node, member.side, member.field)).collect();
    let mut candidates = Vec::new();
    for (place, node) in model.nodes.iter().enumerate() {
        let Some(depth) = node.scopes.iter().position(|&own| own == scope) else { continue };
        let fields = |side, from| (from..apis[node.api].fields(side).len()).map(move |field| (side, field));
        for (side, field) in fields(Side::Call, 0).chain(fields(Side::Ret, Api::OK + 1)) {
            if !taken.contains(&(place, side, field))
                && let Some((column, has_lacked)) = column(node, (side, field), depth, apis)
                && (!has_lacked || absence == Absence::IsAllowed)
            {
                let encoding = Encoding::of(&apis[node.api].fields(side)[field]);
                candidates.push(Class {
                    members: vec![Member { node: place, side, field, has_lacked }],
                    column,
                    encoding,
                });
            }
        }
    }
    // The fields that come most often go first: two that never meet can both agree with such a one.
    candidates.sort_by_key(|class| std::cmp::Reverse(class.column.len()));
    candidates
}

fn classes<'t>(
    model: &Model<'t>,
    scope: usize,
    apis: &Apis,
    (needed, absence): (usize, Absence),
) -> Vec<Class<'t>> {
    let mut classes: Vec<Class> = Vec::new();
    for candidate in candidates(model, scope, apis, absence) {
        // A 32-bit float agrees with its text only as long as that has few digits.
        let fits = |class: &&mut Class| {
            let shared =
                || candidate.column.iter().filter_map(|(pass, own)| Some((own, class.column.get(pass)?)));
            class.encoding == candidate.encoding
                && shared().all(|(own, other)| own.value == other.value)
                && traces(shared().map(|(own, _)| own)) >= needed
        };
        let Some(class) = classes.iter_mut().find(fits) else {
            classes.push(candidate);
            continue;
        };
        class.members.extend(candidate.members);
        // In the order of the events, since the first one names the variable.
        class.members.sort_by_key(|&Member { node, side, field, .. }| match side {
            Side::Call => (node, usize::MAX, field),
            Side::Ret => (model.nodes[node].end, model.nodes.len() - node, field),
        });
        for (pass, cell) in candidate.column {
            class.column.entry(pass).or_insert(Cell { count: 0, ..cell }).count += cell.count;
        }
    }
    classes
}
