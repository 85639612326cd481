//! A comparison as text, with its examples as `test` blocks, or as JSON, with them as lines of a trace file.

use policy_lang::Side;
use policy_lang::text::quoted;
use serde_json::{Map, Value, json};

use super::compare::{Answer, Comparison, Verdict};
use super::doubt::Doubt;
use super::example::{Example, NamedEvent};
use super::pairing::{NEW, OLD};
use super::values::{Atom, Given};
use crate::output::{BAD, GOOD, NOTICE, Output, STRONG};

/// Deeper calls are not indented further, so that the text stays linear in the trace.
const MAX_INDENT: usize = 32;
const VERSIONS: [&str; 2] = ["old", "new"];

pub struct Entry {
    pub policy: String,
    pub verdict: Verdict,
    /// `None` when only one version has the policy.
    pub comparison: Option<Comparison>,
}

impl Verdict {
    pub fn word(self) -> &'static str {
        match self {
            Verdict::Same => "same",
            Verdict::Stricter => "stricter",
            Verdict::Looser => "looser",
            Verdict::Neither => "neither",
            Verdict::Added => "added",
            Verdict::Removed => "removed",
            Verdict::Undecided => "undecided",
        }
    }
}

impl Entry {
    pub fn print(&self, out: &mut Output) {
        let (style, words) = match self.verdict {
            Verdict::Same => (GOOD, "same"),
            Verdict::Stricter | Verdict::Added => (NOTICE, self.verdict.word()),
            Verdict::Looser | Verdict::Removed => (BAD, self.verdict.word()),
            Verdict::Neither => (BAD, "neither stricter nor looser"),
            Verdict::Undecided => (BAD, "cannot decide"),
        };
        out.line(format_args!(
            "{}: {}",
            out.palette.paint(STRONG, &self.policy),
            out.palette.paint(style, words)
        ));
        let Some(comparison) = &self.comparison else { return };
        for line in self.doubts().iter().chain(&comparison.changed_declarations).chain(&comparison.notes) {
            out.line(format_args!("  - {line}"));
        }
        if !comparison.changed_declarations.is_empty() {
            out.line(format_args!("  - apart from that: {}", comparison.verdict_on_events().word()));
        }
        for example in self.examples() {
            out.line("");
            for line in test_block(&self.policy, example, self.response(example)).lines() {
                out.line(format_args!("  {line}"));
            }
        }
        if self.examples().next().is_some() {
            out.line("");
        }
    }

    pub fn json(&self) -> Value {
        let example = |example: &Example| {
            json!({
                "refused_by": VERSIONS[example.refused_by],
                "reason": example.reason.as_str(),
                "event": example.at,
                "written_for": example.written_for.map(|version| VERSIONS[version]),
                "test": (example.written_for.is_some() && example.events.iter().all(fits_in_test)).then(|| test_block(&self.policy, example, self.response(example))),
                "trace": Vec::from_iter(example.events.iter().map(trace_line)),
            })
        };
        let comparison = self.comparison.as_ref();
        json!({
            "name": self.policy,
            "verdict": self.verdict,
            "verdict_on_events": comparison.map_or(self.verdict, Comparison::verdict_on_events),
            "doubts": self.doubts(),
            "declarations": comparison.map_or(&[][..], |it| &it.changed_declarations),
            "notes": comparison.map_or(&[][..], |it| &it.notes),
            "examples": Vec::from_iter(self.examples().map(example)),
        })
    }

    fn response(&self, example: &Example) -> &'static str {
        self.comparison.as_ref().map_or("refused", |comparison| comparison.response(example.refused_by))
    }

    fn examples(&self) -> impl Iterator<Item = &Example> {
        let answers = self.comparison.iter().flat_map(|comparison| &comparison.answers);
        answers.filter_map(|answer| if let Answer::Yes(example) = answer { Some(example) } else { None })
    }

    fn doubts(&self) -> Vec<String> {
        let Some(comparison) = &self.comparison else { return Vec::new() };
        let mut doubts = Vec::new();
        let action = if comparison.logs[NEW] { "logs" } else { "refuses" };
        for (version, change) in [
            (OLD, format!("passes something that it {}", comparison.response(OLD))),
            (NEW, format!("{action} something that it passed")),
        ] {
            if let Answer::Open(doubt) = comparison.answers[version] {
                doubts.push(format!("it is not known whether it now {change}: {doubt}"));
            }
        }
        if !comparison.changed_declarations.is_empty() {
            doubts.push(Doubt::Declarations.to_string());
        }
        doubts
    }
}

/// A test that holds for the version whose names it uses, and fails for the other.
fn test_block(policy: &str, example: &Example, response: &str) -> String {
    let title = if example.refused_by == NEW {
        format!("was passed, and is now {response}")
    } else {
        format!("was {response}, and now passes")
    };
    let expectation = match example.refused_by == example.written_for.unwrap_or(NEW) {
        true => format!("violates {policy} with {}", example.reason),
        false => "passes".to_owned(),
    };
    let mut text = String::new();
    if example.written_for.is_none() {
        text += "# This is only for reading: neither version declares all that it names.\n";
    } else if !example.events.iter().all(fits_in_test) {
        text += "# A test cannot state this trace. `--format json` gives it as lines for `safenom replay`.\n";
    } else if example.written_for == Some(OLD) {
        text += "# This test is for the old files. The new ones do not declare all that it names.\n";
    }
    text += &format!("test \"{policy}: this {title}\" {expectation} {{\n");
    let mut depth = 1;
    for (at, event) in example.events.iter().enumerate() {
        depth -= usize::from(event.side == Side::Ret);
        text += &format!("{}{} {}", "  ".repeat(depth.min(MAX_INDENT)), event.side, event.api);
        depth += usize::from(event.side == Side::Call);
        let fields =
            Vec::from_iter(event.fields.iter().map(|(name, value)| format!("{name} = {}", literal(value))));
        if !fields.is_empty() {
            text += &format!("({})", fields.join(", "));
        }
        if at == example.at {
            let cause = if event.is_undecided { ", as its `where` field is unreadable" } else { "" };
            text += &format!(" # {} for the {} version{cause}", example.reason, VERSIONS[example.refused_by]);
        }
        text += "\n";
    }
    text + "}\n"
}

fn is_unreadable(value: &Given) -> bool {
    matches!(value, Given::Unreadable | Given::Damaged(_))
}

fn fits_in_test(event: &NamedEvent) -> bool {
    event.api != policy_lang::UNDECLARED
        && !event.is_undecided
        && !event.fields.iter().any(|(_, it)| is_unreadable(it))
}

/// As both a test and JSON write it.
fn atom_literal(atom: Option<&Atom>) -> String {
    match atom {
        None => "null".to_owned(),
        Some(atom) if atom.is_number || matches!(&*atom.text, "true" | "false") => atom.text.to_string(),
        Some(atom) => quoted(&atom.text),
    }
}

fn literal(value: &Given) -> String {
    let listed =
        |elements: &[Option<Atom>]| Vec::from_iter(elements.iter().map(|it| atom_literal(it.as_ref())));
    match value {
        Given::Absent => atom_literal(None),
        Given::Unreadable => "unreadable".to_owned(),
        Given::One(atom) => atom_literal(Some(atom)),
        Given::List(elements) => format!("[{}]", listed(elements).join(", ")),
        Given::Damaged(elements) => {
            format!("[{}]", [listed(elements), vec!["unreadable".to_owned()]].concat().join(", "))
        }
    }
}

fn trace_line(event: &NamedEvent) -> Value {
    let atom = |atom: &Atom| match atom.is_number {
        true => serde_json::from_str(&atom.text).unwrap_or_default(),
        false => Value::from(&*atom.text),
    };
    let (mut fields, mut unreadable) = (Map::new(), Vec::new());
    for (name, value) in &event.fields {
        match value {
            Given::One(one) => _ = fields.insert(name.clone(), atom(one)),
            Given::List(elements) | Given::Damaged(elements) => {
                fields.insert(
                    name.clone(),
                    elements.iter().map(|it| it.as_ref().map_or(Value::Null, atom)).collect(),
                );
            }
            Given::Absent | Given::Unreadable => {}
        }
        if is_unreadable(value) {
            unreadable.push(name);
        }
    }
    let mut line = json!({event.side.to_string(): event.api, "fields": fields});
    if !unreadable.is_empty() {
        line["unreadable"] = json!(unreadable);
    }
    if event.is_undecided {
        line["undecided"] = json!([event.api]);
    }
    line
}
