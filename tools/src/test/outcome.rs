//! Runs one test.

use std::borrow::Cow;

use policy_lang::{Coverage, Diagnostic, Event, Judge, Program, Reason, Test};

use super::messages::{self, Read};
use crate::message::Reader;
use crate::output::{NOTICE, Palette};
use crate::story::Story;

pub struct Outcome<'p> {
    pub test: &'p Test,
    /// Why it fails, in one line.
    pub failure: Option<String>,
    /// About a test with messages. The compiler has warned of the others.
    pub warning: Option<Diagnostic>,
    /// Up to a message that is not what the test says.
    events: Cow<'p, [Event]>,
    /// What reading its messages has brought to light.
    notes: Vec<String>,
}

impl<'p> Outcome<'p> {
    pub fn of(test: &'p Test, reader: &Reader, coverage: &mut Coverage) -> Outcome<'p> {
        let program = reader.program();
        let Some(script) = &test.script else {
            let failure =
                failure(test.violates, test.reason, &violations(&test.events, program, coverage), program);
            return Outcome {
                test,
                failure,
                warning: None,
                events: Cow::Borrowed(&test.events),
                notes: Vec::new(),
            };
        };
        let Read { events, notes, mismatch } = messages::read(script, reader);
        let warning = if mismatch.is_none() { program.warning_for_script(test, &events) } else { None };
        let failure = mismatch.or_else(|| {
            failure(script.violates, test.reason, &violations(&events, program, coverage), program)
        });
        Outcome { test, failure, warning, events: Cow::Owned(events), notes }
    }

    /// Its events as a call tree, with what each policy has made of them.
    pub fn explanation(&self, program: &Program, palette: Palette) -> String {
        let mut story = Story::new(program, palette);
        let told = self.events.iter().map(|event| story.tell(event));
        told.chain(self.notes.iter().map(|note| format!("  {}\n", palette.paint(NOTICE, note)))).collect()
    }
}

struct Violation {
    policy: usize,
    reason: Reason,
}

fn violations(events: &[Event], program: &Program, coverage: &mut Coverage) -> Vec<Violation> {
    let mut judge = Judge::new(program);
    let findings = events.iter().flat_map(|event| judge.push_counting(event, coverage));
    findings
        .filter_map(|finding| Some(Violation { policy: finding.policy, reason: finding.fault?.reason }))
        .collect()
}

fn failure(
    violates: Option<usize>,
    reason: Option<Reason>,
    found: &[Violation],
    program: &Program,
) -> Option<String> {
    let name = |place: usize| program.policies()[place].name();
    let Some(place) = violates else {
        return found
            .first()
            .map(|violation| format!("it should pass, but violates {}", name(violation.policy)));
    };
    let reasons: Vec<Reason> = found.iter().filter(|one| one.policy == place).map(|one| one.reason).collect();
    match (reasons.first(), reason) {
        (None, _) => Some(format!("it should violate {}, but does not", name(place))),
        (Some(actual), Some(wanted)) if !reasons.contains(&wanted) => {
            Some(format!("it should violate {} with {wanted}, but does with {actual}", name(place)))
        }
        _ => None,
    }
}
