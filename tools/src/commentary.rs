//! Puts into words what each policy does at each event of a trace.
//!
//! `safenom explain` lays these words out as text and `safenom view` as a page, so the two always agree.

use std::collections::BTreeMap;

use policy_lang::text::{printable, quoted};
use policy_lang::{Api, Content, Event, Finding, Judge, Note, Program, Scalar, Side};
use sidecar::extract::recorded::is_digest;

use super::output::counted;
use super::traces::Step;

const MAX_VALUE: usize = 48;
const MAX_ELEMENTS: usize = 8;

/// Follows one trace from its first event.
pub struct Commentary<'p> {
    program: &'p Program,
    judge: Judge<'p>,
    /// By policy: the names in scope, and their values.
    scopes: BTreeMap<usize, Vec<(String, Option<String>)>>,
}

/// What one policy made of one event.
pub struct Comment {
    pub finding: Finding,
    /// Such as `binds u to "ann"`.
    pub notes: Vec<String>,
}

/// A field of an event, with its value as people read it.
pub struct ShownField<'p> {
    pub name: &'p str,
    pub value: String,
}

/// What a recording knows of a step besides its event.
pub fn remark(step: &Step) -> Option<String> {
    match (step.after_refusal, step.beside.len()) {
        (true, _) => Some("after a refusal".into()),
        (false, 0) => None,
        (false, count) => Some(format!("began beside {} in flight", counted(count, "call"))),
    }
}

fn shown(content: &Content) -> String {
    match content {
        Content::Absent => "absent".into(),
        _ if content.is_unreadable() && content.scalars().next().is_none() => "unreadable".into(),
        Content::One(value) => shown_value(value),
        Content::List(elements) => {
            let first = elements
                .iter()
                .take(MAX_ELEMENTS)
                .map(|element| element.as_ref().map_or("null".into(), shown_value));
            let more = (elements.len() > MAX_ELEMENTS)
                .then(|| format!("and {} more", elements.len() - MAX_ELEMENTS));
            let damage = content.is_unreadable().then(|| "and an unreadable part".to_owned());
            format!("[{}]", Vec::from_iter(first.chain(more).chain(damage)).join(", "))
        }
        Content::Unrecorded => "unrecorded".into(),
        _ => "unreadable".into(),
    }
}

fn shown_value(value: &Scalar) -> String {
    let text = String::from_utf8_lossy(value.text());
    if is_digest(value.text()) {
        return text[..9].to_owned();
    }
    let start: String = text.chars().take(MAX_VALUE).collect();
    quoted(&start) + if start.len() < text.len() { "…" } else { "" }
}

impl<'p> Commentary<'p> {
    pub fn new(program: &'p Program) -> Commentary<'p> {
        Commentary { program, judge: Judge::explaining(program), scopes: BTreeMap::new() }
    }

    /// Takes the next event, and gives a comment for each policy that sees it.
    pub fn on(&mut self, event: &Event) -> Vec<Comment> {
        let findings = self.judge.push(event).into_iter();
        findings.map(|finding| Comment { notes: self.notes(&finding, event), finding }).collect()
    }

    /// The fields that are worth showing: not the absent ones, and not the `ok` of a good return.
    pub fn fields(&self, event: &Event) -> Vec<ShownField<'p>> {
        let mut fields = Vec::new();
        for place in 0..event.values.len() {
            let (content, is_return) = (event.content(place), event.side == Side::Ret);
            if content == Content::Absent || (is_return && place == Api::OK && event.ok) {
                continue;
            }
            let Some(name) = self.field(event, place) else { continue };
            let is_built_in = is_return && place <= Api::OK;
            let value = if is_built_in { shown(&content).replace('"', "") } else { shown(&content) };
            fields.push(ShownField { name, value });
        }
        fields
    }

    fn field(&self, event: &Event, place: usize) -> Option<&'p str> {
        Some(&self.program.apis().get(event.api?).fields(event.side).get(place)?.name)
    }

    fn notes(&mut self, finding: &Finding, event: &Event) -> Vec<String> {
        let mut scopes = self.scopes.remove(&finding.policy).filter(|_| !finding.starts).unwrap_or_default();
        let mut words: Vec<String> = finding.starts.then(|| "starts".to_owned()).into_iter().collect();
        let value = |field: usize| shown(&event.content(field));
        for note in &finding.notes {
            words.extend(match *note {
                Note::Closed => scopes.pop().map(|(name, _)| format!("closes {name}")),
                Note::Opened { ref name, fresh } => {
                    scopes.push((name.clone(), None));
                    Some(format!("opens {} {name}", if fresh { "new" } else { "let" }))
                }
                Note::Bound { register, field } => scopes
                    .get_mut(register)
                    .map(|(name, held)| format!("binds {name} to {}", held.insert(value(field)))),
                Note::Compared { register, field, negated, holds } => {
                    scopes.get(register).map(|(name, held)| {
                        let (field_name, sign) =
                            (self.field(event, field).unwrap_or_default(), if negated { "!=" } else { "=" });
                        match (holds, held) {
                            (true, _) => format!("{field_name} {sign} {name} holds"),
                            (false, Some(held)) => format!(
                                "{field_name} {sign} {name} fails: {field_name} is {} and {name} is {held}",
                                value(field)
                            ),
                            (false, None) => {
                                format!("{name} cannot take {field_name}, which is {}", value(field))
                            }
                        }
                    })
                }
                Note::OpenedSet { ref name } => {
                    scopes.push((name.clone(), Some(counted(0, "value"))));
                    Some(format!("opens set {name}"))
                }
                Note::Added { register, field, size } => scopes.get_mut(register).map(|(name, held)| {
                    let field_name = self.field(event, field).unwrap_or_default();
                    format!("{field_name} into {name} leaves {}", held.insert(counted(size, "value")))
                }),
                Note::Checked { ref condition, holds: true, .. } => {
                    Some(format!("{} holds", printable(condition)))
                }
                Note::Checked { ref condition, field, register, .. } => {
                    let field_name = self.field(event, field).unwrap_or_default();
                    let other = register.and_then(|register| scopes.get(register));
                    let other =
                        other.and_then(|(name, held)| Some(format!(" and {name} has {}", held.as_ref()?)));
                    let (condition, other) = (printable(condition), other.unwrap_or_default());
                    Some(format!("{condition} fails: {field_name} is {}{other}", value(field)))
                }
                Note::Aborted => Some("is aborted by the error".into()),
                _ => None,
            });
        }
        self.scopes.insert(finding.policy, scopes);
        words
    }
}
