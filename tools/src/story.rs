//! Tells a trace as an indented call tree, with what each policy does at each event.

use std::collections::BTreeMap;
use std::fmt::Write;

use policy_lang::text::{printable, quoted};
use policy_lang::{Api, Content, Event, Fault, Finding, Judge, Note, Policy, Program, Scalar, Side};
use sidecar::extract::recorded::is_digest;

use super::output::{BAD, FAINT, NOTICE, Palette, STRONG, counted};
use super::traces::Step;

/// Deeper calls are not indented further, so that the text stays linear in the trace.
const MAX_INDENT: usize = 32;
const MAX_VALUE: usize = 48;
const MAX_ELEMENTS: usize = 8;

pub struct Story<'p> {
    program: &'p Program,
    palette: Palette,
    judge: Judge<'p>,
    depth: usize,
    /// By policy: the names in scope, and their values.
    scopes: BTreeMap<usize, Vec<(String, Option<String>)>>,
    pub is_violated: bool,
}

/// Why an execution of a recording cannot be judged.
pub const UNRECORDED: &str = "the recording says too little for this policy: record anew with it";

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

impl<'p> Story<'p> {
    pub fn new(program: &'p Program, palette: Palette) -> Story<'p> {
        Story {
            program,
            palette,
            judge: Judge::explaining(program),
            depth: 0,
            scopes: BTreeMap::new(),
            is_violated: false,
        }
    }

    /// The lines for the next event.
    pub fn tell(&mut self, event: &Event) -> String {
        self.tell_with(event, "", false, &[])
    }

    /// The same, with what a recording knows besides.
    pub fn tell_step(&mut self, step: &Step) -> String {
        let remark = match (step.after_refusal, step.beside.len()) {
            (true, _) => "  (after a refusal)".into(),
            (false, 0) => String::new(),
            (false, count) => format!("  (began beside {} in flight)", counted(count, "call")),
        };
        self.tell_with(&step.event, &remark, step.after_refusal, &step.overlap_faults)
    }

    fn tell_with(
        &mut self,
        event: &Event,
        remark: &str,
        is_unjudged: bool,
        more: &[(usize, Fault)],
    ) -> String {
        self.depth -= usize::from(event.side == Side::Ret);
        let indent = "  ".to_owned() + &"│ ".repeat(self.depth.min(MAX_INDENT));
        self.depth += usize::from(event.side == Side::Call);
        let inner = format!("{indent}{}   ", if event.side == Side::Call { "│" } else { " " });
        let mut written = self.written(event);
        if !event.undecided.is_empty() {
            let names = event.undecided.iter().map(|&api| self.program.apis()[api].name());
            written += &format!(", which may be any of {}", Vec::from_iter(names).join(", "));
        }
        let mut text = format!(
            "{indent}{}{}\n",
            self.palette.paint(STRONG, &written),
            self.palette.paint(FAINT, remark)
        );
        let mut faults = more.to_vec();
        for finding in self.judge.push(event).into_iter().filter(|_| !is_unjudged) {
            let policy = &self.program.policies()[finding.policy];
            let notes = self.notes(&finding, event);
            if !notes.is_empty() {
                let _ = writeln!(
                    text,
                    "{inner}{}",
                    self.palette.paint(FAINT, format_args!("{}: {}", policy.name(), notes.join(", ")))
                );
            }
            if finding.is_unjudged {
                let words = format!("? cannot judge {}: {UNRECORDED}", policy.name());
                let _ = writeln!(text, "{inner}{}", self.palette.paint(NOTICE, words));
            }
            faults.extend(finding.fault.map(|fault| (finding.policy, fault)));
        }
        for (policy, fault) in faults {
            self.is_violated = true;
            self.violation(&self.program.policies()[policy], &fault, &written)
                .iter()
                .for_each(|line| _ = writeln!(text, "{inner}{line}"));
        }
        text
    }

    fn field(&self, event: &Event, place: usize) -> Option<&'p str> {
        Some(&self.program.apis().get(event.api?).fields(event.side).get(place)?.name)
    }

    fn written(&self, event: &Event) -> String {
        let is_news = |(place, value): &(usize, Content)| {
            *value != Content::Absent && !(event.side == Side::Ret && *place == Api::OK && event.ok)
        };
        let values = (0..event.values.len())
            .map(|place| (place, event.content(place)))
            .filter(is_news)
            .filter_map(|(place, value)| {
                let is_built_in = event.side == Side::Ret && place <= Api::OK;
                let value = if is_built_in { shown(&value).replace('"', "") } else { shown(&value) };
                Some(format!("{} = {value}", self.field(event, place)?))
            });
        let values = values.collect::<Vec<_>>().join(", ");
        let name = self.program.apis().name_of(event.api);
        if values.is_empty() {
            format!("{} {name}", event.side)
        } else {
            format!("{} {name}({values})", event.side)
        }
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

    fn violation(&self, policy: &Policy, fault: &Fault, came: &str) -> Vec<String> {
        let (place, expected) = (policy.blame(fault), policy.expected(fault));
        let line: String = policy.source_line(place.line).trim().chars().take(160).collect();
        let head = format!("✗ violates {}: {} ({})", policy.name(), fault.reason, fault.reason.meaning());
        let mut lines =
            vec![self.palette.paint(BAD, head).to_string(), format!("  {place}: {}", printable(&line))];
        lines.extend(
            (!expected.is_empty()).then(|| format!("  expected: {}", printable(&expected.join(" | ")))),
        );
        lines.push(format!("  came:     {came}"));
        lines
    }
}
