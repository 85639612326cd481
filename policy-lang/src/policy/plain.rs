//! The calls that take a plain [`Observation`], in which every value is text. Programs written for release
//! 0.1 use them. Each has a twin that takes [`Evidence`], and only those know numbers and lists.

use super::{Digest, Evidence, Fault, Observation, Outcome, Policy, Run, Slots};
use crate::Value;
use crate::machine::alphabet::Label;

impl Policy {
    /// [`Policy::examine`] for fields that are text.
    pub fn observe<'v>(
        &self,
        event: (Label, bool),
        slots: Slots,
        mut read: impl FnMut(usize) -> Value<'v>,
        digest: impl Fn(&[u8]) -> Digest,
    ) -> Observation {
        self.examine(event, slots, |field| read(field).into(), digest).observation
    }
}

impl Run {
    /// [`Run::take`] for fields that are text.
    pub fn step(&mut self, policy: &Policy, event: &Observation) -> Result<(), Fault> {
        self.take(policy, &event.clone().into())
    }

    /// [`Run::take_last`] for fields that are text.
    pub fn finish(&mut self, policy: &Policy, event: &Observation) -> Result<Outcome, Fault> {
        self.take_last(policy, &event.clone().into())
    }

    /// [`Run::could_follow`] for fields that are text.
    pub fn could_take<'e>(
        &self,
        policy: &Policy,
        stretches: impl Iterator<Item = &'e [Observation]>,
    ) -> bool {
        let stretches: Vec<Vec<Evidence>> =
            stretches.map(|stretch| stretch.iter().cloned().map(Evidence::from).collect()).collect();
        self.could_follow(policy, stretches.iter().map(Vec::as_slice))
    }

    /// [`Run::certain_fault`] for fields that are text.
    pub fn foresee(&self, policy: &Policy, event: &Observation) -> Option<Fault> {
        self.certain_fault(policy, &event.clone().into())
    }
}
