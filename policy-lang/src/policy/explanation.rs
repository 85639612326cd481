//! Says in the policy's own words why an event is a violation.

use super::{Cell, Evidence, Fault, Policy, Reason};
use crate::machine::alphabet::Label;
use crate::machine::ambiguity;
use crate::machine::expression::{Matches, Step};
use crate::source::{Location, Span};

/// Steps listed as expected in one message.
const MAX_EXPECTED: usize = 12;

impl Policy {
    fn expected_steps(&self, fault: &Fault) -> impl Iterator<Item = &Step> {
        let expected = fault.state.map_or(&[][..], |state| &self.transducer.states[state as usize].expected);
        expected.iter().map(|&step| &self.checked.steps[step as usize])
    }

    pub(crate) fn step_text(&self, step: &Step) -> String {
        match (&step.written[..], &step.matches) {
            ([], Matches::One(label)) => self.checked.alphabet.describe(*label),
            (written, _) => Vec::from_iter(written.iter().map(|&span| self.text_at(span))).join(" "),
        }
    }

    pub(crate) fn locate(&self, span: Span) -> Location {
        self.source.locate(span.range().start)
    }

    pub(super) fn text_at(&self, span: Span) -> String {
        ambiguity::one_line(&self.source.text()[span.range()])
    }

    /// The steps that could have come instead, as the policy writes them.
    pub fn expected(&self, fault: &Fault) -> Vec<String> {
        let mut texts = Vec::new();
        for text in self.expected_steps(fault).take(4 * MAX_EXPECTED).map(|step| self.step_text(step)) {
            if !texts.contains(&text) && texts.len() < MAX_EXPECTED {
                texts.push(text);
            }
        }
        texts
    }

    /// The place in the policy that best explains `fault`.
    pub fn blame(&self, fault: &Fault) -> Location {
        let same_label = |step: &&Step| matches!(step.matches, Matches::One(label) if label == fault.label);
        let same_field =
            |step: &&Step| fault.slot.is_none_or(|slot| self.checked.slots_of(step) >> slot & 1 == 1);
        let step = (self.expected_steps(fault).filter(same_label).find(same_field))
            .or_else(|| self.expected_steps(fault).next())
            .or(self.checked.when.as_ref().filter(|_| fault.slot.is_some()));
        step.map_or_else(|| self.location(), |step| self.locate(step.span))
    }

    /// An event with `label`, as in `call Orders`.
    pub fn describe(&self, label: Label) -> String {
        self.checked.alphabet.describe(label)
    }

    /// The API of the event that `fault` is about. `None` for one that only `over all` makes visible.
    pub fn failed_api(&self, fault: &Fault) -> Option<&str> {
        self.checked.alphabet.api_name(fault.label)
    }

    /// The field whose condition failed, if one did.
    pub fn failed_field(&self, fault: &Fault) -> Option<&str> {
        Some(&self.checked.alphabet.slots(fault.label).get(fault.slot?)?.name)
    }

    /// The field of `event` whose absence is the cause of `fault`, if that is the cause.
    pub(crate) fn lacked_field(&self, fault: &Fault, event: &Evidence) -> Option<&str> {
        let is_absent = |slot: usize| event.observation.cells.get(slot) == Some(&Cell::Absent);
        let slot = match (fault.reason, fault.slot) {
            (Reason::MissingValue, slot) => slot?,
            (Reason::UnexpectedEvent, Some(slot)) => Some(slot).filter(|&slot| is_absent(slot))?,
            // An error page has no fields, and a test of an outage is right to give none.
            (Reason::UnexpectedEvent, None) if event.is_ok() => {
                let lacked = |step: &Step| {
                    let mut failed = step
                        .guard
                        .tests
                        .iter()
                        .filter(|test| !test.holds(event.observation.class(test.slot)));
                    let first = failed.next()?.slot;
                    (is_absent(first) && failed.all(|test| is_absent(test.slot))).then_some(first)
                };
                let same_label =
                    |step: &&Step| matches!(step.matches, Matches::One(label) if label == fault.label);
                self.expected_steps(fault).filter(same_label).find_map(lacked)?
            }
            _ => return None,
        };
        Some(&self.checked.alphabet.slots(fault.label).get(slot)?.name)
    }

    /// The text of a line of this policy's file.
    pub fn source_line(&self, line: usize) -> &str {
        self.source.line(line)
    }
}
