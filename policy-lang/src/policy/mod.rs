//! A compiled policy, and one execution's way through it.

mod ahead;
mod checks;
mod evidence;
mod explanation;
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
use crate::diagnostic::Report;
use crate::machine::alphabet::Label;
use crate::machine::automaton::Automaton;
use crate::machine::expression::{Checked, Options};
use crate::machine::letters::Letters;
use crate::machine::nfa::Nfa;
use crate::machine::reach::Compiled;
use crate::machine::rewrite::Clash;
use crate::machine::transducer::{Refusal, Transducer};
use crate::machine::{Budget, TooLarge, ambiguity, lints};
use crate::source::{Location, Source};
use crate::syntax::ast;

/// The part of the budget that one search for a hint or a warning may take.
const ADVICE_WORK: usize = 2_000_000;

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
        let starters = lints::check_pattern((&checked, source.text()), &mut nfa, budget, report)?;
        lints::check_strict(&checked, &starters, report);
        let granted = advice.0.min(ADVICE_WORK);
        let mut search = Budget(granted);
        let transducer = match Transducer::build(&checked, &letters, &mut nfa, budget) {
            Ok(transducer) => {
                let (text, starters) = (source.text(), &starters);
                Compiled {
                    written,
                    checked: &checked,
                    letters: &letters,
                    transducer: &transducer,
                    starters,
                    text,
                }
                .check(&mut search, report);
                Some(transducer)
            }
            Err(Refusal::TooLarge(limit)) => return Err(limit),
            Err(Refusal::Ambiguous(found)) => {
                let clash = Clash {
                    text: source.text(),
                    written,
                    checked: &checked,
                    letters: &letters,
                    ambiguity: &found,
                };
                report.add(ambiguity::explain(&clash, &starters, apis, &mut search));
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

    /// The constants that the field at `place` of an event with `label` is compared with.
    pub fn constants_of(&self, label: Label, place: usize) -> &[String] {
        let slot = self.checked.alphabet.slots(label).iter().find(|slot| slot.field == place && !slot.is_ok);
        slot.map_or(&[], |slot| &slot.constants)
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

    pub(crate) fn checked(&self) -> &Checked {
        &self.checked
    }

    pub(crate) fn letter_of(&self, event: &Evidence) -> u32 {
        self.letters.find(event.label(), |slot| event.observation.class(slot))
    }

    /// Whether the events of `letter` match the step of that number, names aside.
    pub(crate) fn matches(&self, step: usize, letter: u32) -> bool {
        self.checked.accepts_label(&self.checked.steps[step], self.letters.label(letter))
            && self.letters.satisfies(letter, step)
    }
}
