//! One violation, as the call tree that it happened in.
//!
//! A tree can have a million events, so only those that explain the violation are kept: its neighbours, the
//! calls that it is inside, and the steps that gave the policy's names their values.

use policy_lang::{Judge, Note, Program, Side};
use serde::Serialize;

use super::{label, shortened};
use crate::commentary::{self, Commentary};
use crate::traces::Step;

const EVENTS_BEFORE: usize = 24;
const EVENTS_AFTER: usize = 12;
/// Of the enclosing calls, and of the steps that bind a name, the nearest this many each.
const MAX_LANDMARKS: usize = 12;
const MAX_FIELDS: usize = 12;
const MAX_NOTES_LENGTH: usize = 600;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Tree {
    rows: Vec<Row>,
    events_after: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Row {
    /// Those that are left out between the row above and this one.
    events_before: usize,
    depth: usize,
    side: String,
    api: String,
    fields: Vec<Field>,
    more_fields: usize,
    /// What the violated policy did here.
    notes: String,
    remark: Option<String>,
    is_offending: bool,
}

#[derive(Serialize)]
struct Field {
    name: String,
    value: String,
}

impl Tree {
    /// `steps` begin with the call at the tree's root, and the one at `offending` violates `policy`.
    pub fn of(steps: &[Step], offending: usize, policy: usize, program: &Program) -> Tree {
        let landmarks = landmarks(&steps[..offending], policy, program);
        let neighbours = offending.saturating_sub(EVENTS_BEFORE)..=offending + EVENTS_AFTER;
        let mut commentary = Commentary::new(program);
        let (mut rows, mut open_calls, mut left_out) = (Vec::new(), 0, 0);
        for (index, step) in steps.iter().enumerate().take(neighbours.end() + 1) {
            let comments = commentary.on(&step.event);
            let depth = if step.event.side == Side::Call { open_calls } else { open_calls - 1 };
            open_calls = if step.event.side == Side::Call { depth + 1 } else { depth };
            if !neighbours.contains(&index) && !landmarks.contains(&index) {
                left_out += 1;
                continue;
            }
            let comment = comments.iter().find(|comment| comment.finding.policy == policy);
            let notes = comment.filter(|_| !step.after_refusal).map(|comment| comment.notes.join(", "));
            let fields = commentary.fields(&step.event);
            rows.push(Row {
                events_before: std::mem::take(&mut left_out),
                depth,
                side: step.event.side.to_string(),
                api: name_of(step, program),
                more_fields: fields.len().saturating_sub(MAX_FIELDS),
                fields: (fields.into_iter().take(MAX_FIELDS))
                    .map(|field| Field { name: field.name.to_owned(), value: field.value })
                    .collect(),
                notes: shortened(&notes.unwrap_or_default(), MAX_NOTES_LENGTH),
                remark: commentary::remark(step),
                is_offending: index == offending,
            });
        }
        Tree { rows, events_after: steps.len().saturating_sub(neighbours.end() + 1) }
    }
}

/// An undeclared request goes by its method and path, if the recording has them.
fn name_of(step: &Step, program: &Program) -> String {
    match (step.event.api, &step.observed) {
        (None, Some(observed)) => label(&format!("{} {}", observed.target.method, observed.target.path)),
        (api, _) => program.apis().name_of(api).to_owned(),
    }
}

/// The places of the root, of the calls that are open after `steps`, and of the steps that bind a name.
fn landmarks(steps: &[Step], policy: usize, program: &Program) -> Vec<usize> {
    let mut judge = Judge::explaining(program);
    let (mut open_calls, mut bindings) = (Vec::new(), Vec::new());
    for (index, step) in steps.iter().enumerate() {
        match step.event.side {
            Side::Call => open_calls.push(index),
            Side::Ret => _ = open_calls.pop(),
        }
        let findings = judge.push(&step.event);
        let mut notes = findings.iter().filter(|finding| finding.policy == policy).flat_map(|own| &own.notes);
        if notes.any(|note| matches!(note, Note::Bound { .. } | Note::Added { .. })) {
            bindings.push(index);
        }
    }
    let nearest = |places: Vec<usize>| places.into_iter().rev().take(MAX_LANDMARKS);
    nearest(open_calls).chain(nearest(bindings)).chain([0]).collect()
}
