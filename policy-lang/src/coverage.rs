//! Counts how much of each policy some traces have exercised.
//!
//! The machines that judge are minimised, so two steps of the text can be one transition there. To tell them apart, this
//! follows each execution through the pattern's own graph as well.

use foldhash::HashMap;
use indexmap::IndexSet;

use crate::machine::Budget;
use crate::machine::expression::Matches;
use crate::machine::nfa::{Nfa, NodeId};
use crate::policy::{Evidence, Policy};
use crate::syntax::ast::{self, Operand, Quantifier};
use crate::{Api, Event, Location, Program, Side};

/// What the traces so far have done with each policy of a program. [`Judge::push_counting`](crate::Judge) adds to it.
pub struct Coverage<'p> {
    program: &'p Program,
    policies: Vec<Counts>,
    /// By API and side, one bit for each field that some event had a value for.
    fields_seen: Vec<[u64; 2]>,
}

/// The same for one policy, ready to show.
#[derive(Debug)]
#[non_exhaustive]
pub struct PolicyCoverage {
    pub started: usize,
    /// The steps that its text has.
    pub steps: usize,
    pub steps_never_taken: Vec<NeverTaken>,
    /// The fields that its conditions are about, and that no event had a value for, as in `call Rows.owner`.
    pub fields_never_seen: Vec<String>,
    /// Those of them of which the policy asks only that they are absent.
    pub fields_rightly_absent: Vec<String>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct NeverTaken {
    /// As the policy writes it.
    pub step: String,
    pub location: Location,
}

/// Where in its pattern an execution may be.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Place(usize);

#[derive(Default)]
struct Counts {
    started: usize,
    /// By step.
    is_taken: Vec<bool>,
    /// Built when the first execution starts.
    nfa: Option<Nfa>,
    /// The nodes of each [`Place`], and the scopes that are open there.
    places: IndexSet<(Vec<NodeId>, u8)>,
    /// By place and letter. A way that is here has had its steps marked.
    ways: HashMap<(Place, u32), Place>,
}

impl<'p> Coverage<'p> {
    pub fn new(program: &'p Program) -> Coverage<'p> {
        let policies = program.policies().iter().map(|_| Counts::default()).collect();
        Coverage { program, policies, fields_seen: vec![[0; 2]; program.apis().iter().len()] }
    }

    pub(crate) fn see(&mut self, event: &Event) {
        let Some(api) = event.api else { return };
        let seen = &mut self.fields_seen[api.index()][event.side as usize];
        for place in 0..event.values.len().min(crate::limits::FIELDS) {
            if *seen >> place & 1 == 0 && event.content(place).scalars().next().is_some() {
                *seen |= 1 << place;
            }
        }
    }

    pub(crate) fn start(&mut self, policy: usize) {
        self.policies[policy].started += 1;
    }

    /// Marks the steps that `event` has matched at `from`. `None` only if the pattern is past a limit that it has kept before.
    pub(crate) fn take(&mut self, policy: usize, from: Place, event: &Evidence) -> Option<Place> {
        let (counts, policy) = (&mut self.policies[policy], &self.program.policies()[policy]);
        let (checked, letter) = (policy.checked(), policy.letter_of(event));
        if let Some(&known) = counts.ways.get(&(from, letter)) {
            return Some(known);
        }
        let mut budget = Budget(usize::MAX);
        if counts.nfa.is_none() {
            let nfa = counts.nfa.insert(Nfa::build(&checked.expression, &mut budget).ok()?);
            counts.places.insert((vec![nfa.start], 0));
            counts.is_taken = vec![false; checked.steps.len()];
        }
        let (nodes, depth) = counts.places.get_index(from.0)?;
        let (mut next, mut next_depth) = (Vec::new(), 0);
        for candidate in counts.nfa.as_mut()?.closure(nodes, *depth, &mut budget).ok()?.candidates {
            let step = candidate.step as usize;
            if policy.matches(step, letter) {
                counts.is_taken[step] = true;
                next.push(candidate.next);
                next_depth = checked.scopes_of(&checked.steps[step]).depth;
            }
        }
        next.sort_unstable();
        next.dedup();
        let to = Place(counts.places.insert_full((next, next_depth)).0);
        counts.ways.insert((from, letter), to);
        Some(to)
    }

    /// `policy` is a place among the program's policies.
    pub fn of(&self, policy: usize) -> PolicyCoverage {
        let wanted_absent = &self.program.wanted_absent[policy];
        let (counts, policy) = (&self.policies[policy], &self.program.policies()[policy]);
        let fields_never_seen = self.fields_never_seen(policy);
        let rightly_absent = fields_never_seen.iter().filter(|field| wanted_absent.contains(field));
        // `always { call A }` also has a step for `ret A`, which nobody wrote. A wildcard asks for nothing.
        let steps = policy.checked().steps.iter().enumerate();
        let mut written: Vec<_> = steps
            .filter(|(_, step)| !step.written.is_empty() && matches!(step.matches, Matches::One(_)))
            .collect();
        written.sort_by_key(|(_, step)| step.span);
        let never_taken = written.iter().filter(|(number, _)| counts.is_taken.get(*number) != Some(&true));
        PolicyCoverage {
            started: counts.started,
            steps: written.len(),
            steps_never_taken: never_taken
                .map(|(_, step)| NeverTaken {
                    step: policy.step_text(step),
                    location: policy.locate(step.span),
                })
                .collect(),
            fields_rightly_absent: rightly_absent.cloned().collect(),
            fields_never_seen,
        }
    }

    fn fields_never_seen(&self, policy: &Policy) -> Vec<String> {
        let (alphabet, mut fields) = (&policy.checked().alphabet, Vec::new());
        for (api, name) in &alphabet.apis {
            for side in [Side::Call, Side::Ret] {
                let seen = self.fields_seen[api.index()][side as usize];
                let slots = alphabet.label(side, Some(*api)).map_or(&[][..], |label| alphabet.slots(label));
                let declared = slots.iter().filter(|slot| side == Side::Call || slot.field > Api::OK);
                let unseen = declared.filter(|slot| seen >> slot.field & 1 == 0);
                fields.extend(unseen.map(|slot| format!("{side} {name}.{}", slot.name)));
            }
        }
        fields
    }
}

/// The fields of which `policy` asks nothing but `f != any` or `no f = any`, as in `ret Rows.ssn`.
pub(crate) fn wanted_absent(policy: &ast::Policy) -> Vec<String> {
    let mut fields: HashMap<String, bool> = HashMap::default();
    for event in crate::lint::events_of(policy) {
        for one in event.comparisons() {
            let is_denied = one.operator.is_negated() != (one.quantifier == Some(Quantifier::No));
            // A ban names what it does not want.
            let asks_absence = matches!(one.operand, Operand::Any) && is_denied != policy.is_ban;
            let name = format!("{} {}.{}", event.side, event.api.text, one.field.text);
            *fields.entry(name).or_insert(true) &= asks_absence;
        }
    }
    fields.into_iter().filter(|(_, is_only_absence)| *is_only_absence).map(|(name, _)| name).collect()
}
