//! A matcher written straight from the definitions in `docs/language.md`. It tries every way through a
//! pattern at once, and keeps every name that was ever in scope.

use std::collections::BTreeSet;
use std::fmt;

pub const APIS: [&str; 4] = ["A", "B", "C", "D"];
/// The last one is a list.
pub const FIELDS: [&str; 3] = ["f", "g", "l"];
pub const LIST: usize = 2;

/// Whether it is a call, and the place of its API.
pub type Label = (bool, usize);

/// A value is written as in JSON: text has quotes, and a number has none.
pub type Value = &'static str;

#[derive(Clone, Debug)]
pub struct Event {
    pub label: Label,
    pub ok: bool,
    pub values: [Option<Value>; 2],
    pub list: Option<Vec<Option<Value>>>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operand {
    Any,
    Constant(Value),
    Constants(Vec<Value>),
    Name(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Comparison {
    /// `all`, `some`, `no`, or nothing.
    pub quantifier: &'static str,
    pub field: usize,
    pub operator: &'static str,
    pub operand: Operand,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Ok(bool),
    /// Joined by `or`.
    Field(Vec<Comparison>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pattern {
    Nothing,
    Event(Label, Vec<Condition>),
    Always(Vec<(Label, Vec<Condition>)>),
    Any,
    Unnamed,
    Except(Vec<Label>),
    Sequence(Box<Pattern>, Box<Pattern>),
    Choice(Box<Pattern>, Box<Pattern>),
    Both(Box<Pattern>, Box<Pattern>),
    /// At least, and at most.
    Repeat(Box<Pattern>, u32, Option<u32>),
    Scope {
        name: &'static str,
        /// `new`, `let` or `set`.
        kind: &'static str,
        body: Box<Pattern>,
    },
    /// What is left of a scope that has been entered, by its place among the names.
    Inside(usize, Box<Pattern>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    spelling: &'static str,
    kind: &'static str,
    outer: Option<usize>,
    values: Vec<Value>,
}

type Names = Vec<Name>;

fn enclosing(names: &Names, scope: Option<usize>) -> impl Iterator<Item = usize> {
    std::iter::successors(scope, |&scope| names[scope].outer)
}

fn text(value: Value) -> &'static str {
    value.trim_matches('"')
}

fn number(value: Value) -> Option<f64> {
    text(value).parse().ok()
}

fn equal(a: Value, b: Value) -> bool {
    let one_is_number = !a.starts_with('"') || !b.starts_with('"');
    text(a) == text(b) || (one_is_number && number(a).is_some() && number(a) == number(b))
}

fn named(spelling: &str, scope: Option<usize>, names: &Names) -> usize {
    enclosing(names, scope).find(|&name| names[name].spelling == spelling).unwrap()
}

impl Comparison {
    fn holds_for(&self, value: Option<Value>, scope: Option<usize>, names: &Names) -> bool {
        let others: Vec<Value> = match &self.operand {
            Operand::Any => Vec::from_iter(value),
            Operand::Constant(constant) => vec![constant],
            Operand::Constants(constants) => constants.clone(),
            Operand::Name(spelling) => names[named(spelling, scope, names)].values.clone(),
        };
        let is_equal = value.is_some_and(|value| {
            others.iter().any(|other| match self.operand {
                Operand::Name(_) => equal(value, other),
                // A constant in quotes is only ever that text, even to a number.
                _ => text(value) == text(other) || (!other.starts_with('"') && equal(value, other)),
            })
        });
        let numbers = value.and_then(number).zip(others.first().copied().and_then(number));
        match self.operator {
            "=" | "in" => is_equal,
            "!=" | "not in" => !is_equal,
            "<" => numbers.is_some_and(|(own, other)| own < other),
            "<=" => numbers.is_some_and(|(own, other)| own <= other),
            ">=" => numbers.is_some_and(|(own, other)| own >= other),
            _ => numbers.is_some_and(|(own, other)| own > other),
        }
    }

    fn holds(&self, event: &Event, scope: Option<usize>, names: &Names) -> bool {
        let holds = |value: &Option<Value>| self.holds_for(*value, scope, names);
        match (self.quantifier, &event.list) {
            ("", _) => holds(&event.values[self.field]),
            ("all", Some(list)) => list.iter().all(holds),
            ("some", Some(list)) => list.iter().any(holds),
            (_, Some(list)) => !list.iter().any(holds),
            (quantifier, None) => quantifier == "no",
        }
    }

    fn values(&self, event: &Event) -> Vec<Value> {
        match self.field {
            LIST => event.list.iter().flatten().flatten().copied().collect(),
            field => Vec::from_iter(event.values[field]),
        }
    }
}

/// Gives a name its value, unless that has to be new and is not.
fn bind(own: usize, value: Value, names: &mut Names) -> bool {
    let inside = |inner, outer| enclosing(names, Some(inner)).any(|name| name == outer);
    let clashes = |other: usize| {
        names[other].kind == "new"
            && names[other].values.iter().any(|known| equal(known, value))
            && (inside(own, other) || inside(other, own))
    };
    let is_allowed = names[own].kind != "new" || !(0..names.len()).any(clashes);
    names[own].values.push(value);
    is_allowed
}

fn holds(condition: &Condition, event: &Event, scope: Option<usize>, names: &mut Names) -> bool {
    let alternatives = match condition {
        Condition::Ok(ok) => return event.ok == *ok,
        Condition::Field(alternatives) => alternatives,
    };
    if let [only @ Comparison { operand: Operand::Name(spelling), quantifier: "", .. }] = &alternatives[..] {
        let (own, values) = (named(spelling, scope, names), only.values(event));
        match (only.operator, &values[..]) {
            ("into", _) => {
                names[own].values.extend(values);
                return true;
            }
            ("=", &[value]) if names[own].values.is_empty() => return bind(own, value, names),
            _ => {}
        }
    }
    alternatives.iter().any(|comparison| comparison.holds(event, scope, names))
}

/// The conditions of one step inside `always`.
fn hold_always(conditions: &[Condition], event: &Event, scope: Option<usize>, names: &mut Names) -> bool {
    if event.ok || conditions.iter().any(|condition| matches!(condition, Condition::Ok(_))) {
        return conditions.iter().all(|condition| holds(condition, event, scope, names));
    }
    let mut there = event.clone();
    there.list.take_if(|list| !list.is_empty() && list.iter().all(Option::is_none));
    there.list.iter_mut().for_each(|list| list.retain(Option::is_some));
    let is_there =
        |field: usize| if field == LIST { there.list.is_some() } else { there.values[field].is_some() };
    conditions.iter().all(|condition| match condition {
        Condition::Field(each) if each.iter().all(|one| one.operator == "into" || !is_there(one.field)) => {
            true
        }
        // A list of nothing but absent elements is still a list beside a field that is there.
        _ => holds(
            condition,
            &Event { list: there.list.clone().or(event.list.as_ref().map(|_| Vec::new())), ..there.clone() },
            scope,
            names,
        ),
    })
}

impl Pattern {
    fn may_end(&self) -> bool {
        match self {
            Pattern::Nothing | Pattern::Except(_) | Pattern::Always(_) => true,
            Pattern::Event(..) | Pattern::Any | Pattern::Unnamed => false,
            Pattern::Sequence(a, b) | Pattern::Both(a, b) => a.may_end() && b.may_end(),
            Pattern::Choice(a, b) => a.may_end() || b.may_end(),
            Pattern::Repeat(body, least, _) => *least == 0 || body.may_end(),
            Pattern::Scope { body, .. } | Pattern::Inside(_, body) => body.may_end(),
        }
    }

    fn labels(&self) -> Vec<Label> {
        match self {
            Pattern::Nothing | Pattern::Any | Pattern::Unnamed => Vec::new(),
            Pattern::Event(label, _) => vec![*label],
            Pattern::Except(labels) => labels.clone(),
            Pattern::Always(steps) => {
                steps.iter().flat_map(|((_, api), _)| [(true, *api), (false, *api)]).collect()
            }
            Pattern::Sequence(a, b) | Pattern::Both(a, b) | Pattern::Choice(a, b) => {
                [a.labels(), b.labels()].concat()
            }
            Pattern::Repeat(body, ..) | Pattern::Scope { body, .. } | Pattern::Inside(_, body) => {
                body.labels()
            }
        }
    }

    /// All that may be left after `event`.
    fn after(
        &self,
        event: &Event,
        named: &[Label],
        scope: Option<usize>,
        names: &Names,
    ) -> Vec<(Pattern, Names)> {
        let only_if = |matches: bool, rest, names| if matches { vec![(rest, names)] } else { Vec::new() };
        let within =
            |part: &Pattern, scope, names: &Names, rebuild: &dyn Fn(Box<Pattern>) -> Pattern| -> Vec<_> {
                part.after(event, named, scope, names)
                    .into_iter()
                    .map(|(rest, names)| (rebuild(Box::new(rest)), names))
                    .collect()
            };
        match self {
            Pattern::Nothing | Pattern::Repeat(_, _, Some(0)) => Vec::new(),
            Pattern::Event(label, conditions) => {
                let mut names = names.clone();
                let matches = *label == event.label
                    && conditions.iter().all(|condition| holds(condition, event, scope, &mut names));
                only_if(matches, Pattern::Nothing, names)
            }
            Pattern::Always(steps) => {
                let mut names = names.clone();
                let mut own = steps.iter().filter(|(label, _)| *label == event.label);
                let matches = self.labels().contains(&event.label)
                    && own.all(|(_, conditions)| hold_always(conditions, event, scope, &mut names));
                only_if(matches, self.clone(), names)
            }
            Pattern::Any => only_if(true, Pattern::Nothing, names.clone()),
            Pattern::Unnamed => only_if(!named.contains(&event.label), Pattern::Nothing, names.clone()),
            Pattern::Except(labels) => only_if(!labels.contains(&event.label), self.clone(), names.clone()),
            Pattern::Sequence(a, b) => {
                let skipping = if a.may_end() { b.after(event, named, scope, names) } else { Vec::new() };
                [within(a, scope, names, &|rest| Pattern::Sequence(rest, b.clone())), skipping].concat()
            }
            Pattern::Choice(a, b) => {
                [a, b].iter().flat_map(|side| side.after(event, named, scope, names)).collect()
            }
            Pattern::Both(a, b) => [
                within(a, scope, names, &|rest| Pattern::Both(rest, b.clone())),
                within(b, scope, names, &|rest| Pattern::Both(a.clone(), rest)),
            ]
            .concat(),
            Pattern::Repeat(body, least, most) => {
                let again = Pattern::Repeat(body.clone(), least.saturating_sub(1), most.map(|most| most - 1));
                within(body, scope, names, &|rest| Pattern::Sequence(rest, Box::new(again.clone())))
            }
            Pattern::Scope { name, kind, body } => {
                let entered =
                    [names.clone(), vec![Name { spelling: name, kind, outer: scope, values: Vec::new() }]]
                        .concat();
                within(body, Some(names.len()), &entered, &|rest| Pattern::Inside(names.len(), rest))
            }
            Pattern::Inside(own, body) => {
                within(body, Some(*own), names, &|rest| Pattern::Inside(*own, rest))
            }
        }
    }
}

/// One execution, from its first call on.
#[derive(Clone)]
pub struct Matcher {
    ways: BTreeSet<(Pattern, Names)>,
    named: Vec<Label>,
    over_all: bool,
    abortable: bool,
    is_aborted: bool,
}

impl Matcher {
    pub fn new(pattern: &Pattern, over_all: bool, abortable: bool) -> Matcher {
        Matcher {
            ways: [(pattern.clone(), Vec::new())].into(),
            named: pattern.labels(),
            over_all,
            abortable,
            is_aborted: false,
        }
    }

    /// `false` when `event` is the violation.
    pub fn accepts(&mut self, event: &Event, is_last: bool) -> bool {
        let (is_call, api) = event.label;
        if !self.over_all && !self.named.iter().any(|label| label.1 == api) {
            return true;
        }
        if self.is_aborted {
            return !(is_call || (is_last && event.ok));
        }
        self.ways =
            self.ways.iter().flat_map(|(rest, names)| rest.after(event, &self.named, None, names)).collect();
        let fits = self.ways.iter().any(|(rest, _)| !is_last || rest.may_end());
        self.is_aborted = !fits && self.abortable && !event.ok;
        fits || self.is_aborted
    }
}

fn written((is_call, api): Label) -> String {
    format!("{} {}", if is_call { "call" } else { "ret" }, APIS[api])
}

impl fmt::Display for Condition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Condition::Field(alternatives) = self else {
            return write!(f, "ok = {}", *self == Condition::Ok(true));
        };
        let written = |Comparison { quantifier, field, operator, operand }: &Comparison| {
            let operand = match operand {
                Operand::Any => "any".to_owned(),
                Operand::Constant(text) | Operand::Name(text) => (*text).to_owned(),
                Operand::Constants(constants) => format!("[{}]", constants.join(", ")),
            };
            format!("{quantifier} {} {operator} {operand}", FIELDS[*field])
        };
        f.write_str(&Vec::from_iter(alternatives.iter().map(written)).join(" or "))
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Pattern::Nothing | Pattern::Inside(..) => f.write_str("()"),
            Pattern::Event(label, conditions) if conditions.is_empty() => f.write_str(&written(*label)),
            Pattern::Event(label, conditions) => {
                write!(
                    f,
                    "{}({})",
                    written(*label),
                    conditions.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
                )
            }
            Pattern::Always(steps) => {
                let each = steps
                    .iter()
                    .map(|(label, conditions)| Pattern::Event(*label, conditions.clone()).to_string());
                write!(f, "always {{ {} }}", Vec::from_iter(each).join(" "))
            }
            Pattern::Any => f.write_str("any"),
            Pattern::Unnamed => f.write_str("_"),
            Pattern::Except(labels) => {
                write!(f, "!{{{}}}", labels.iter().copied().map(written).collect::<Vec<_>>().join(", "))
            }
            Pattern::Sequence(a, b) => write!(f, "{a} {b}"),
            Pattern::Choice(a, b) => write!(f, "({a} | {b})"),
            Pattern::Both(a, b) => write!(f, "({a} & {b})"),
            Pattern::Repeat(body, least, None) => {
                write!(f, "({body}){}", if *least == 0 { "*" } else { "+" })
            }
            Pattern::Repeat(body, least, Some(most)) => write!(f, "({body}){{{least},{most}}}"),
            Pattern::Scope { name, kind, body } => {
                write!(f, "{kind} {name} {{ {body} }}")
            }
        }
    }
}
