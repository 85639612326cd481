//! Both versions of a policy as one machine, which steps their real runs side by side.

use std::cell::Cell;

use policy_lang::{Content, Entry, Evidence, Run, Side, Slots};

use super::doubt::{Budget, Doubt};
use super::pairing::{NEW, OLD, Pair};
use super::sorts::Sorts;
use super::state::{Digests, Key, Standing, State};
use super::values::{Atom, Given, Variety};

/// What a search is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It covers every trace, and perhaps some that cannot happen.
    Proof,
    /// Every trace that it finds can happen.
    Example(Variety),
}

pub struct Product<'p> {
    pub pair: &'p Pair<'p>,
    pub sorts: &'p Sorts,
    pub purpose: Purpose,
    pub digests: Digests,
}

/// An event without its values.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Move {
    /// A place among [`Pair::requests`].
    pub request: usize,
    pub side: Side,
    /// For each version, whether this is the last return of its execution.
    pub ends: [bool; 2],
}

/// An event in the words of both versions.
#[derive(Clone)]
pub struct SharedEvent {
    pub request: usize,
    pub side: Side,
    pub ok: bool,
    /// Each with its place among [`Pair::fields`]. The other fields are absent.
    pub values: Vec<(usize, Given)>,
}

impl Product<'_> {
    pub fn variety(&self) -> Variety {
        match self.purpose {
            Purpose::Proof => Variety::All,
            Purpose::Example(variety) => variety,
        }
    }

    pub fn key(&self, state: &State) -> Key {
        state.key(self.sorts, &self.digests)
    }

    /// The fields that either version would look at, with lists last.
    pub fn needed_fields(&self, state: &State, step: Move) -> Vec<usize> {
        let slots = [OLD, NEW].map(|version| {
            let policy = self.pair.policies[version];
            match (self.pair.label(version, step.request, step.side), &state.standings[version]) {
                (Some(label), Standing::Running(run)) => run.needs(policy, label).0,
                (Some(label), Standing::Outside) if policy.can_start_at(label) => {
                    policy.entry_needs(label).0 | Run::default().needs(policy, label).0
                }
                _ => 0,
            }
        });
        let mut needed = Vec::new();
        for (place, field) in self.pair.fields.iter().enumerate() {
            let is_read =
                |version: usize| field.uses[version].iter().any(|(slot, _)| slots[version] >> slot & 1 == 1);
            if (field.request, field.side) == (step.request, step.side) && (is_read(OLD) || is_read(NEW)) {
                needed.push(place);
            }
        }
        needed.sort_by_key(|&place| self.pair.fields[place].is_list);
        needed
    }

    /// What a version makes of an event. `None` when it does not see it.
    pub fn evidence(&self, version: usize, event: &SharedEvent) -> Option<Evidence> {
        let label = self.pair.label(version, event.request, event.side)?;
        // The policy digests each field right after it has read it.
        let sort_being_read = Cell::new(0);
        let read = |place: usize| {
            let mut values = event.values.iter();
            let found = values.find(|(field, _)| self.pair.fields[*field].places[version].contains(&place));
            let Some((field, given)) = found else { return Content::Absent };
            sort_being_read.set(self.sorts.of_field[*field]);
            given.content()
        };
        let digest = |text: &[u8]| self.digests.of(sort_being_read.get(), text);
        Some(self.pair.policies[version].examine((label, event.ok), Slots::ALL, read, digest))
    }

    /// The state after `event`, by the rules of [`policy_lang::Judge`].
    pub fn step(
        &self,
        mut state: State,
        step: Move,
        event: &SharedEvent,
        budget: &mut Budget,
    ) -> Result<State, Doubt> {
        // A value that no event has is put in each overlap, to see what becomes of it as scopes close.
        for (index, (sort, places)) in std::mem::take(&mut state.overlaps).iter().enumerate() {
            state.assume(*sort, &Atom::word(&format!("\0overlap {index}")), places, &self.digests);
        }
        for version in [OLD, NEW] {
            if state.is_violated(version) {
                continue;
            }
            if let Some(evidence) = self.evidence(version, event) {
                let standing = std::mem::replace(&mut state.standings[version], Standing::Violated);
                state.standings[version] = self.step_one(version, standing, step, &evidence);
            }
        }
        if self.purpose == Purpose::Proof {
            state.forget_sets(&self.digests, budget)?;
        }
        Ok(state)
    }

    fn step_one(&self, version: usize, standing: Standing, step: Move, event: &Evidence) -> Standing {
        let policy = self.pair.policies[version];
        let mut run = match standing {
            Standing::Running(run) => run,
            Standing::Outside if step.side == Side::Call => match policy.entry(&event.observation) {
                Ok(Entry::Starts) => Run::default(),
                Ok(Entry::Stray) if policy.is_strict(event.label()) => return Standing::Violated,
                Ok(Entry::Stray | Entry::Exempt) => return Standing::Outside,
                Err(_) => return Standing::Violated,
            },
            unchanged => return unchanged,
        };
        let taken = match step.ends[version] {
            true => run.take_last(policy, event).map(|_| Standing::Outside),
            false => run.take(policy, event).map(|()| Standing::Running(run)),
        };
        taken.unwrap_or(Standing::Violated)
    }
}
