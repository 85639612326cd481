//! Sets across calls: those that run in parallel, and those that go to another sidecar.

use super::hashed::{Member, ValueSet};
use super::{Evidence, Fault, Policy, Run};
use crate::machine::transducer::Effect;

/// Where the values of a set are that this sidecar does not have.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Rest {
    /// The caller has kept some, and adds them again when the call returns.
    pub at_caller: bool,
    /// A callee has kept some, and they never come back.
    pub at_callee: bool,
    /// An event that nobody has seen may have added any value.
    pub is_unseen: bool,
}

impl Rest {
    pub fn is_elsewhere(self) -> bool {
        self.at_caller || self.at_callee
    }
}

/// Which way a run is sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Toward {
    Callee,
    Caller,
}

/// What a call that is still in flight has put into sets. Calls that begin beside it see that already.
#[derive(Clone, Debug)]
pub struct Additions {
    /// The transducer's state after the call.
    state: u32,
    /// How many of its registers were open before the call.
    kept: u8,
    /// By register.
    sets: Vec<(u8, ValueSet)>,
}

impl Additions {
    pub(super) fn new(state: u32, kept: u8) -> Additions {
        Additions { state, kept, sets: Vec::new() }
    }

    pub(super) fn add(&mut self, register: u8, members: impl Iterator<Item = Member>) {
        match self.sets.iter_mut().find(|(own, _)| *own == register) {
            Some((_, set)) => set.extend(members),
            None => self.sets.push((register, members.collect())),
        }
    }

    /// Adds them to those sets of `run` that are the same ones. `run` has just opened the scopes of `effect`.
    pub(super) fn add_to(&self, run: &mut Run, policy: &Policy, letter: u32, effect: &Effect) {
        // A set that both calls found open is one set. So is one that the earlier call has opened, if the
        // pattern has no way to close it before the later call.
        let mut shared = self.kept.min(effect.keep);
        if self.sets.iter().any(|(register, _)| *register >= shared) {
            let ways = policy.reachable(self.state).into_iter().filter_map(|(state, kept)| {
                Some(kept.min(policy.effect_of(policy.transducer.table.get(state, letter)?).keep))
            });
            shared = shared.max(ways.min().unwrap_or(0));
        }
        for (register, added) in self.sets.iter().filter(|(register, _)| *register < shared) {
            if let Some(register) = run.store.registers.get_mut(usize::from(*register)) {
                register.set.unite(added.clone());
            }
        }
    }
}

impl Run {
    /// [`Run::take`] for a call that begins while others are in flight. Returns what this one adds to sets.
    pub fn begin_call<'a>(
        &mut self,
        policy: &Policy,
        call: &Evidence,
        in_flight: impl Iterator<Item = &'a Additions>,
    ) -> Result<Option<Additions>, Fault> {
        if !policy.has_sets() || self.aborted {
            return self.take(policy, call).map(|()| None);
        }
        let effect = self.advance(policy, call, &Vec::from_iter(in_flight), None)?;
        let additions = policy.checked.checks_of(effect.checks).iter().filter_map(|check| check.addition());
        let sets: Vec<_> = additions.map(|into| (into.register, call.members(into.slot).collect())).collect();
        Ok((!sets.is_empty()).then_some(Additions { state: self.transducer, kept: effect.keep, sets }))
    }

    /// How many values the largest set has here.
    pub fn largest_set(&self) -> usize {
        self.store.registers.iter().map(|register| register.set.len()).max().unwrap_or(0)
    }

    /// The run to send in place of this one, when no set of more than `most` values may travel. `None` when
    /// it can go as it is. Asking such a set about a value that it may lack is `limit_exceeded`.
    pub fn without_large_sets(&self, most: usize, toward: Toward) -> Option<Run> {
        // A value is at most two members, so only a set near the limit has to be counted.
        let is_large = |set: &ValueSet| set.len() > 2 * most || (set.len() > most && set.values() > most);
        if !self.store.registers.iter().any(|register| is_large(&register.set)) {
            return None;
        }
        let mut light = self.clone();
        for register in light.store.registers.iter_mut().filter(|register| is_large(&register.set)) {
            register.set = ValueSet::default();
            register.rest.at_caller |= toward == Toward::Callee;
            register.rest.at_callee |= toward == Toward::Caller;
        }
        Some(light)
    }

    /// For a run that has come back from a callee: adds the values that stayed behind in `kept`.
    pub fn rejoin(&mut self, kept: &Run) {
        for (register, own) in self.store.registers.iter_mut().zip(&kept.store.registers) {
            // A scope that the callee has opened anew does not have this mark.
            if register.rest.at_caller {
                register.set.unite(own.set.clone());
                register.rest.at_caller = own.rest.at_caller;
            }
        }
    }
}
