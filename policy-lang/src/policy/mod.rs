//! A compiled policy, and one execution's way through it.

mod ahead;
mod checks;
mod evidence;
mod extras;
mod fingerprint;
mod gap;
mod graph;
mod hashed;
mod idle;
pub(crate) mod inspect;
mod magnitude;
mod observation;
mod plain;
mod reason;
mod run;
mod sets;
mod store;
mod stream;

pub use self::evidence::{Evidence, Orders};
pub use self::gap::{Runs, Unseen};
pub use self::graph::{Graph, GraphEdge, GraphNode, Size};
pub use self::observation::{Cell, Digest, Observation, Slots};
pub use self::reason::Reason;
pub use self::run::{Fault, Note, Outcome, Run};
pub use self::sets::{Additions, Toward};
pub use self::store::Stored;
pub use self::stream::Tally;
use crate::api::{ApiId, Apis, Side};
use crate::diagnostic::{Problem, Report, Warning};
use crate::machine::alphabet::Label;
use crate::machine::automaton::Automaton;
use crate::machine::expression::{Checked, Matches, Options, Step};
use crate::machine::letters::Letters;
use crate::machine::nfa::Nfa;
use crate::machine::transducer::{Refusal, Transducer};
use crate::machine::{Budget, TooLarge, ambiguity, lints};
use crate::source::{Location, Source, Span};
use crate::syntax::ast;

/// The part of the budget that one search for a hint or a warning may take.
const ADVICE_WORK: usize = 2_000_000;
/// Steps listed as expected in one message.
const MAX_EXPECTED: usize = 12;

/// One policy, compiled.
pub struct Policy {
    checked: Checked,
    letters: Letters,
    transducer: Transducer,
    automaton: Automaton,
    /// The labels that start an execution, sorted.
    starters: Vec<Label>,
    /// By label: see [`Policy::flowing`].
    flowing: Vec<u64>,
    keeps_numbers: bool,
    fingerprint: [u8; 8],
    source: Source,
}

/// What a call outside any execution means to a policy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Entry {
    /// It starts an execution.
    Starts,
    /// Its API starts executions, but `when` is not met.
    Exempt,
    /// Its API belongs inside executions only. It is a violation if [`Policy::is_strict`] says so.
    Stray,
}

impl Policy {
    /// `Ok(None)` when the policy has errors, which are in `report`. `advice` pays for hints and warnings.
    pub(crate) fn build(
        (checked, written, source): (Checked, &ast::Policy, &Source),
        apis: &Apis,
        (budget, advice): (&mut Budget, &mut Budget),
        report: &mut Report,
    ) -> Result<Option<Policy>, TooLarge> {
        let letters = Letters::build(&checked, budget)?;
        let mut nfa = Nfa::build(&checked.expression, budget)?;
        let starters = lints::check_pattern(&checked, &mut nfa, budget, report)?;
        lints::check_strict(&checked, &starters, report);
        let granted = advice.0.min(ADVICE_WORK);
        let mut search = Budget(granted);
        let transducer = match Transducer::build(&checked, &letters, &mut nfa, budget) {
            Ok(transducer) => {
                if !written.is_ban
                    && lints::matches_some_tree(&transducer, &letters, &starters, &mut search) == Some(false)
                {
                    let problem = Problem::warning(
                        Warning::NoMatch,
                        checked.span,
                        format!("no call tree can match policy `{}`", checked.name),
                    );
                    report.add(problem.help(
                        "an execution is one call up to its own `ret`, with the calls it made nested inside",
                    ));
                }
                Some(transducer)
            }
            Err(Refusal::TooLarge(limit)) => return Err(limit),
            Err(Refusal::Ambiguous(found)) => {
                report.add(ambiguity::explain(
                    (&checked, written, source),
                    (&letters, &found),
                    apis,
                    &mut search,
                ));
                None
            }
        };
        advice.0 -= granted - search.0;
        let Some(transducer) = transducer else { return Ok(None) };
        let automaton = Automaton::build(&transducer, budget)?;
        let (source, flowing) = (source.clone(), stream::flowing_slots(&checked, &transducer));
        let keeps_numbers = checked
            .alphabet
            .labels()
            .flat_map(|label| checked.alphabet.slots(label))
            .any(|slot| slot.keeps_number);
        let mut policy = Policy {
            checked,
            letters,
            transducer,
            automaton,
            starters,
            flowing,
            keeps_numbers,
            fingerprint: [0; 8],
            source,
        };
        policy.fingerprint = fingerprint::of(&policy, apis);
        Ok(Some(policy))
    }

    pub fn name(&self) -> &str {
        &self.checked.name
    }

    pub fn options(&self) -> Options {
        self.checked.options
    }

    /// Depends on the policy's name and meaning, and not on comments, layout or other policies.
    pub fn fingerprint(&self) -> [u8; 8] {
        self.fingerprint
    }

    pub fn location(&self) -> Location {
        self.source.locate(self.checked.span.range().start)
    }

    /// `None` when the event is invisible to this policy. An undeclared request has no `api`.
    pub fn label(&self, side: Side, api: Option<ApiId>) -> Option<Label> {
        self.checked.alphabet.label(side, api)
    }

    /// The label of a call of the first of `apis` that the policy names. `over all` names none.
    pub fn names(&self, apis: &[ApiId]) -> Option<Label> {
        let labels = apis.iter().filter_map(|&api| self.label(Side::Call, Some(api)));
        labels.into_iter().find(|&label| self.checked.alphabet.api_name(label).is_some())
    }

    pub fn has_sets(&self) -> bool {
        self.checked.binders.iter().any(|binder| binder.kind == ast::ScopeKind::Set)
    }

    /// The inverse of [`Label::number`].
    pub fn numbered_label(&self, number: u16) -> Option<Label> {
        self.checked.alphabet.numbered(number)
    }

    /// Every constant that a condition names.
    pub fn constants(&self) -> impl Iterator<Item = &str> {
        let slots = self.checked.alphabet.labels().flat_map(|label| self.checked.alphabet.slots(label));
        slots.filter(|slot| !slot.is_ok).flat_map(|slot| &slot.constants).map(String::as_str)
    }

    pub fn can_start_at(&self, label: Label) -> bool {
        self.starters.binary_search(&label).is_ok()
    }

    /// Whether a call with `label` is a violation when it is outside any execution and starts none.
    pub fn is_strict(&self, label: Label) -> bool {
        let listed = &self.checked.strict;
        self.checked.options.strict && (listed.is_empty() || listed.contains(&label))
    }

    /// Without a `when`, every call that can start an execution does.
    pub fn has_when(&self) -> bool {
        self.checked.when.is_some()
    }

    /// The fields that [`Policy::entry`] looks at.
    pub fn entry_needs(&self, label: Label) -> Slots {
        Slots(
            self.checked
                .when
                .as_ref()
                .filter(|_| self.can_start_at(label))
                .map_or(0, |when| self.checked.slots_of(when)),
        )
    }

    /// Fails when `when` has a condition on an unreadable field: that starts an execution and violates it.
    pub fn entry(&self, call: &Observation) -> Result<Entry, Fault> {
        if !self.can_start_at(call.label) {
            return Ok(Entry::Stray);
        }
        let Some(when) = &self.checked.when else { return Ok(Entry::Starts) };
        if let Some(slot) = call.first_unreadable(Slots(self.checked.slots_of(when))) {
            return Err(Fault { slot: Some(slot), ..Fault::outside(Reason::UnreadableValue, call.label) });
        }
        Ok(if when.guard.holds(|slot| call.class(slot)) { Entry::Starts } else { Entry::Exempt })
    }

    fn expected_steps(&self, fault: &Fault) -> impl Iterator<Item = &Step> {
        let expected = fault.state.map_or(&[][..], |state| &self.transducer.states[state as usize].expected);
        expected.iter().map(|&step| &self.checked.steps[step as usize])
    }

    fn step_text(&self, step: &Step) -> String {
        match (&step.written[..], &step.matches) {
            ([], Matches::One(label)) => self.checked.alphabet.describe(*label),
            (written, _) => Vec::from_iter(written.iter().map(|&span| self.text_at(span))).join(" "),
        }
    }

    fn text_at(&self, span: Span) -> String {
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
        step.map_or_else(|| self.location(), |step| self.source.locate(step.span.range().start))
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

    /// The text of a line of this policy's file.
    pub fn source_line(&self, line: usize) -> &str {
        self.source.line(line)
    }
}
