//! Judges an event before its time, going by every way that the pattern may still take.
//!
//! A streamed reply is delivered long before its return counts. What is certain to violate the policy by then
//! must not be delivered, and what may still turn out right must not be refused.

use foldhash::HashSet;

use super::store::Register;
use super::{Evidence, Fault, Policy, Reason, Run, Slots};
use crate::machine::expression::NameUse;
use crate::machine::table::Edge;
use crate::machine::transducer::Effect;

impl Policy {
    pub(super) fn effect_of(&self, edge: &Edge) -> &Effect {
        &self.transducer.effects[edge.output as usize]
    }

    pub(super) fn depth_at(&self, state: u32) -> u8 {
        self.transducer.states[state as usize].scopes.depth
    }

    /// The states that `event` leads to from any of `states`.
    pub(super) fn states_after(&self, states: &HashSet<u32>, event: &Evidence) -> HashSet<u32> {
        let letter = self.letters.find(event.label(), |slot| event.observation.class(slot));
        states.iter().filter_map(|&state| Some(self.transducer.table.get(state, letter)?.to)).collect()
    }

    /// Each state that may follow `start`, with how many of its registers are still the same ones there.
    pub(super) fn reachable(&self, start: u32) -> Vec<(u32, u8)> {
        let start = (start, self.depth_at(start));
        let (mut seen, mut waiting, mut found) = (HashSet::from_iter([start]), vec![start], Vec::new());
        while let Some((state, kept)) = waiting.pop() {
            found.push((state, kept));
            let next = self
                .transducer
                .table
                .row(state)
                .iter()
                .map(|edge| (edge.to, kept.min(self.effect_of(edge).keep)));
            waiting.extend(next.filter(|&next| seen.insert(next)));
        }
        found
    }
}

impl Run {
    /// Whether `stretches` could come in this order with any events before and between them, names aside.
    pub fn could_follow<'e>(&self, policy: &Policy, stretches: impl Iterator<Item = &'e [Evidence]>) -> bool {
        let table = &policy.transducer.table;
        let mut states = HashSet::from_iter([self.transducer]);
        for stretch in stretches {
            let mut waiting = Vec::from_iter(states.iter().copied());
            while let Some(state) = waiting.pop() {
                waiting.extend(table.row(state).iter().map(|edge| edge.to).filter(|&to| states.insert(to)));
            }
            for event in stretch {
                states = policy.states_after(&states, event);
            }
        }
        !states.is_empty()
    }

    /// The fault that `event` will have whatever happens before it, going only by its own conditions.
    /// This judges the first message of a stream. Its `stream` fields are left to a [`Tally`](super::Tally).
    pub fn certain_fault(&self, policy: &Policy, event: &Evidence) -> Option<Fault> {
        let (label, flowing) = (event.label(), policy.flowing(event.label()));
        let letters = policy
            .letters
            .find_all(label, |slot, class| flowing.has(slot) || class == event.observation.class(slot));
        let (start, _, is_aborted) = self.position();
        let mut fault = None;
        for (state, kept) in if is_aborted { Vec::new() } else { policy.reachable(start) } {
            let failed = |reason, slot| Fault { state: Some(state), slot, ..Fault::outside(reason, label) };
            let needs = policy.transducer.states[state as usize].must_read(label, event.is_ok());
            if let Some(slot) = event.observation.first_unreadable(Slots(needs)) {
                fault = fault.or(Some(failed(Reason::UnreadableValue, Some(slot))));
                continue;
            }
            let mut here = (needs != 0).then(|| failed(Reason::UnexpectedEvent, None));
            for edge in letters.iter().filter_map(|&letter| policy.transducer.table.get(state, letter)) {
                let (reason, slot) =
                    self.failure_ahead(policy, event, policy.effect_of(edge), kept, flowing)?;
                here = Some(failed(reason, Some(slot.into())));
            }
            fault = fault.or(here);
        }
        fault
    }

    /// The registers that `effect` will find, as far as they are known: the first `kept` of today's, and what
    /// the event itself gives to the others. The known sets are only those among the first `kept`.
    pub(super) fn registers_ahead(&self, event: &Evidence, effect: &Effect, kept: u8) -> Vec<Register> {
        let mut registers: Vec<Register> =
            self.store.registers.iter().take(kept.min(effect.keep).into()).cloned().collect();
        let unknown = Register {
            rest: super::sets::Rest { at_caller: true, at_callee: true, is_unseen: false },
            ..Register::default()
        };
        registers.resize(effect.scopes.depth.into(), unknown);
        for name in effect.names.iter().filter(|name| !name.negated) {
            let register =
                registers.get_mut(usize::from(name.register)).filter(|register| register.value.is_none());
            if let (Some(register), Some(item)) = (register, event.item(name.slot)) {
                (register.value, register.number) = (Some(item.value), item.number);
            }
        }
        registers
    }

    /// The first condition of `effect` that is known to fail, leaving out those on the `skipped` slots.
    fn failure_ahead(
        &self,
        policy: &Policy,
        event: &Evidence,
        effect: &Effect,
        kept: u8,
        skipped: Slots,
    ) -> Option<(Reason, u8)> {
        let registers = self.registers_ahead(event, effect, kept);
        let name_failure = |name: &NameUse| {
            let held = registers.get(usize::from(name.register)).and_then(|register| register.value);
            let reason = match (event.hashed(name.slot), held, name.negated) {
                (None, _, false) => Reason::MissingValue,
                (Some(own), Some(held), false) if !own.equals(&held) => Reason::NotEqual,
                (Some(own), Some(held), true) if own.equals(&held) => Reason::ForbiddenValue,
                _ => return None,
            };
            Some((reason, name.slot))
        };
        if let Some(failure) = effect.names.iter().find_map(name_failure) {
            return Some(failure);
        }
        // After an `into`, what a set holds is no longer known.
        let checks =
            policy.checked.checks_of(effect.checks).iter().take_while(|check| check.addition().is_none());
        checks.filter(|check| check.slots() & skipped.0 == 0).find_map(|check| {
            let (failure, slot) = check.decide(event, &registers).err()?;
            let is_known = check.registers().all(|register| register < kept.min(effect.keep));
            (is_known || failure.is_violation()).then(|| (failure.reason(), slot))
        })
    }
}
