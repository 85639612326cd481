//! A matcher written straight from the definitions in `docs/language.md`. It tries every way through a
//! pattern at once, and keeps every name that was ever in scope.

use std::collections::BTreeSet;
use std::fmt;

pub const APIS: [&str; 4] = ["A", "B", "C", "D"];
pub const FIELDS: [&str; 2] = ["f", "g"];

/// Whether it is a call, and the place of its API.
pub type Label = (bool, usize);

#[derive(Clone, Debug)]
pub struct Event {
    pub label: Label,
    pub ok: bool,
    pub values: [Option<String>; 2],
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Operand {
    Any,
    Constant(&'static str),
    Name(&'static str),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Ok(bool),
    Field { field: usize, negated: bool, operand: Operand },
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Pattern {
    Nothing,
    Event(Label, Vec<Condition>),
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
        fresh: bool,
        body: Box<Pattern>,
    },
    /// What is left of a scope that has been entered, by its place among the names.
    Inside(usize, Box<Pattern>),
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    spelling: &'static str,
    fresh: bool,
    outer: Option<usize>,
    value: Option<String>,
}

type Names = Vec<Name>;

fn enclosing(names: &Names, scope: Option<usize>) -> impl Iterator<Item = usize> {
    std::iter::successors(scope, |&scope| names[scope].outer)
}

fn holds(condition: &Condition, event: &Event, scope: Option<usize>, names: &mut Names) -> bool {
    let (value, negated, operand) = match condition {
        Condition::Ok(ok) => return event.ok == *ok,
        Condition::Field { field, negated, operand } => (&event.values[*field], *negated, operand),
    };
    let is_equal = match operand {
        _ if value.is_none() => false,
        Operand::Any => true,
        Operand::Constant(constant) => value.as_deref() == Some(constant),
        Operand::Name(spelling) => {
            let own = enclosing(names, scope).find(|&name| names[name].spelling == *spelling).unwrap();
            if names[own].value.is_none() && !negated {
                let inside = |inner, outer| enclosing(names, Some(inner)).any(|name| name == outer);
                let clashes = |other: usize| {
                    names[other].fresh
                        && names[other].value == *value
                        && (inside(own, other) || inside(other, own))
                };
                if names[own].fresh && (0..names.len()).any(clashes) {
                    return false;
                }
                names[own].value = value.clone();
            }
            names[own].value == *value
        }
    };
    is_equal != negated
}

impl Pattern {
    fn may_end(&self) -> bool {
        match self {
            Pattern::Nothing | Pattern::Except(_) => true,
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
            Pattern::Scope { name, fresh, body } => {
                let entered =
                    [names.clone(), vec![Name { spelling: name, fresh: *fresh, outer: scope, value: None }]]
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
        let Condition::Field { field, negated, operand } = self else {
            return write!(f, "ok = {}", *self == Condition::Ok(true));
        };
        write!(f, "{} {} ", FIELDS[*field], if *negated { "!=" } else { "=" })?;
        match operand {
            Operand::Any => f.write_str("any"),
            Operand::Constant(constant) => write!(f, "{constant:?}"),
            Operand::Name(name) => f.write_str(name),
        }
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
            Pattern::Scope { name, fresh, body } => {
                write!(f, "{} {name} {{ {body} }}", if *fresh { "new" } else { "let" })
            }
        }
    }
}
