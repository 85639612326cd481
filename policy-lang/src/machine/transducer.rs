//! The transducer: from an event's letter to scope closings, scope openings and names.

use std::collections::BTreeMap;

use indexmap::IndexSet;

use super::alphabet::Label;
use super::expression::{Checked, Matches, NameUse, Scopes, Step};
use super::letters::Letters;
use super::nfa::{Candidate, Nfa, NodeId};
use super::table::{Edge, Table};
use super::{Budget, TooLarge};
use crate::limits;

type Set<T> = IndexSet<T, foldhash::fast::RandomState>;

pub(crate) struct Transducer {
    /// Inputs are letters, and outputs are places in `effects`.
    pub table: Table,
    pub effects: Vec<Effect>,
    pub states: Vec<State>,
}

/// What an event does to the registers.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Effect {
    pub keep: u8,
    /// The scopes that are open at the event.
    pub scopes: Scopes,
    pub names: Vec<NameUse>,
    /// A place among [`Checked::checks`]. They are made after the names.
    pub checks: Option<u32>,
}

#[derive(Default)]
pub(crate) struct State {
    pub scopes: Scopes,
    pub accepts: bool,
    /// For each label with conditions in a next step, one bit for each slot. Sorted.
    pub needs: Vec<(Label, u64)>,
    /// Those of them that may be unreadable on a failed return, since only `always` asks for them. Sorted.
    pub excused: Vec<(Label, u64)>,
    /// The steps that could come next, for messages.
    pub expected: Vec<u32>,
}

impl State {
    pub fn needs(&self, label: Label) -> u64 {
        self.needs.binary_search_by_key(&label, |&(label, _)| label).map_or(0, |at| self.needs[at].1)
    }

    /// The slots that make an event with `label` a violation if they are unreadable.
    pub fn must_read(&self, label: Label, is_ok: bool) -> u64 {
        let excused = self.excused.iter().find(|(own, _)| !is_ok && *own == label);
        self.needs(label) & !excused.map_or(0, |(_, slots)| *slots)
    }
}

pub(crate) enum Refusal {
    TooLarge(TooLarge),
    Ambiguous(Ambiguity),
}

impl From<TooLarge> for Refusal {
    fn from(limit: TooLarge) -> Refusal {
        Refusal::TooLarge(limit)
    }
}

/// Two steps that match one event but differ in effect.
pub(crate) struct Ambiguity {
    pub steps: [Candidate; 2],
    /// The letters of a shortest trace that ends in that event.
    pub trace: Vec<u32>,
}

impl Transducer {
    pub fn build(
        policy: &Checked,
        letters: &Letters,
        nfa: &mut Nfa,
        budget: &mut Budget,
    ) -> Result<Transducer, Refusal> {
        let mut powerset = Powerset::new(policy, letters, nfa.start);
        // Breadth first, so that the first ambiguity found has a shortest trace.
        let mut number = 0;
        while let Some(nodes) = powerset.subsets.get_index(number) {
            let closure = nfa.closure(nodes, powerset.states[number].scopes.depth, budget)?;
            powerset.states[number].accepts = closure.accepts;
            powerset.expand(number as u32, &closure.candidates, budget)?;
            number += 1;
        }
        Ok(powerset.minimise())
    }
}

struct Powerset<'a> {
    policy: &'a Checked,
    letters: &'a Letters,
    /// By step: its scopes, and a number that it shares with steps of the same scopes, set of names and checks.
    shapes: Vec<(Scopes, usize)>,
    subsets: Set<Vec<NodeId>>,
    states: Vec<State>,
    /// By state, the state and letter that first led to it.
    reached_by: Vec<(u32, u32)>,
    effects: Set<Effect>,
    edges: Vec<Edge>,
}

impl<'a> Powerset<'a> {
    fn new(policy: &'a Checked, letters: &'a Letters, start: NodeId) -> Powerset<'a> {
        let mut known = Set::default();
        let shapes = policy.steps.iter().map(|step| {
            let mut names: Vec<NameUse> = step.names.iter().map(|&(name, _)| name).collect();
            names.sort();
            names.dedup();
            let scopes = policy.scopes_of(step);
            (scopes, known.insert_full((scopes, names, step.checks)).0)
        });
        Powerset {
            policy,
            letters,
            shapes: shapes.collect(),
            subsets: Set::from_iter([vec![start]]),
            states: vec![State::default()],
            reached_by: vec![(0, 0)],
            effects: Set::default(),
            edges: Vec::new(),
        }
    }

    fn expand(&mut self, from: u32, candidates: &[Candidate], budget: &mut Budget) -> Result<(), Refusal> {
        let policy = self.policy;
        let mut by_label: BTreeMap<Label, Vec<Candidate>> = BTreeMap::new();
        for &candidate in candidates {
            let step = &policy.steps[candidate.step as usize];
            let mut add = |label| by_label.entry(label).or_default().push(candidate);
            if let Matches::One(label) = step.matches {
                add(label);
            } else {
                budget.spend(4 * policy.alphabet.labels().len())?;
                policy.alphabet.labels().filter(|&label| policy.accepts_label(step, label)).for_each(add);
            }
        }
        let state = &mut self.states[from as usize];
        state.expected = candidates.iter().map(|candidate| candidate.step).collect();
        state.expected.dedup();
        let slots = |steps: &[Candidate]| {
            steps.iter().fold(0, |mask, c| mask | policy.slots_of(&policy.steps[c.step as usize]))
        };
        state.needs =
            by_label.iter().map(|(&label, steps)| (label, slots(steps))).filter(|need| need.1 != 0).collect();
        let excused = |steps: &[Candidate]| {
            steps
                .iter()
                .fold(slots(steps), |mask, c| mask & !policy.strict_slots_of(&policy.steps[c.step as usize]))
        };
        state.excused = by_label
            .iter()
            .map(|(&label, steps)| (label, excused(steps)))
            .filter(|need| need.1 != 0)
            .collect();

        let mut matching = Vec::new();
        for (label, steps) in by_label {
            for letter in self.letters.of_label(label) {
                budget.spend(2 * steps.len())?;
                matching.clear();
                matching
                    .extend(steps.iter().filter(|step| self.letters.satisfies(letter, step.step as usize)));
                self.add_edge(from, letter, &matching, budget)?;
            }
        }
        Ok(())
    }

    fn add_edge(
        &mut self,
        from: u32,
        letter: u32,
        matching: &[Candidate],
        budget: &mut Budget,
    ) -> Result<(), Refusal> {
        let Some(&first) = matching.first() else { return Ok(()) };
        let effect_of = |candidate: &Candidate| (candidate.keep, self.shapes[candidate.step as usize].1);
        if let Some(&other) = matching.iter().find(|other| effect_of(other) != effect_of(&first)) {
            let way_back = std::iter::successors(Some((from, letter)), |&(state, _)| {
                (state != 0).then(|| self.reached_by[state as usize])
            });
            let mut trace: Vec<u32> = way_back.map(|(_, letter)| letter).collect();
            trace.reverse();
            return Err(Refusal::Ambiguous(Ambiguity { steps: [first, other], trace }));
        }
        let scopes = self.shapes[first.step as usize].0;
        let Step { names, checks, .. } = &self.policy.steps[first.step as usize];
        budget.spend(Budget::TRANSITION + 2 * names.len())?;
        let effect = Effect {
            keep: first.keep,
            scopes,
            names: names.iter().map(|&(name, _)| name).collect(),
            checks: *checks,
        };

        let mut nodes: Vec<NodeId> = matching.iter().map(|candidate| candidate.next).collect();
        nodes.sort_unstable();
        nodes.dedup();
        let (to, is_new) = self.subsets.insert_full(nodes);
        if is_new {
            if to >= limits::STATES {
                return Err(TooLarge(limits::STATES, "automaton states").into());
            }
            budget.spend(4 * Budget::TRANSITION)?;
            self.states.push(State { scopes, ..State::default() });
            self.reached_by.push((from, letter));
        }
        self.edges.push(Edge {
            from,
            input: letter,
            output: self.effects.insert_full(effect).0 as u32,
            to: to as u32,
        });
        Ok(())
    }

    fn minimise(self) -> Transducer {
        let kinds =
            self.states.iter().map(|state| (state.scopes, state.accepts, &state.needs, &state.excused));
        let (table, renamed) = Table::minimal(kinds, self.edges);
        let mut states: Vec<State> = (0..table.states()).map(|_| State::default()).collect();
        for (mut old, number) in self.states.into_iter().zip(renamed) {
            let merged = &mut states[number as usize];
            let mut expected = std::mem::take(&mut merged.expected);
            expected.append(&mut old.expected);
            *merged = State { expected, ..old };
        }
        for state in &mut states {
            state.expected.sort_unstable();
            state.expected.dedup();
        }
        Transducer { table, effects: self.effects.into_iter().collect(), states }
    }
}
