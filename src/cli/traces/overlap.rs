//! Repeats the check that a sidecar makes when a call begins: against only the siblings that have returned.

use std::collections::BTreeMap;
use std::ops::Range;

use policy_lang::{Fault, Judge, Program, Side};

use super::Step;

/// Events that the check of one trace may step, since it goes over some many times.
const MAX_WORK: usize = 5_000_000;
const MAX_DEPTH: usize = 200;

/// By the index of its event: the policies that a call violates only because a sibling was in flight.
pub type Overlaps = BTreeMap<usize, Vec<(usize, Fault)>>;

struct Search<'s> {
    steps: &'s [Step],
    /// For each call, the index after its return.
    ends: Vec<usize>,
    /// By policy.
    found: BTreeMap<usize, (usize, Fault)>,
    work: usize,
}

/// `steps` are one whole tree. `None` when it is too large to check.
pub fn violations(steps: &[Step], program: &Program) -> Option<Overlaps> {
    let mut overlaps = Overlaps::new();
    if steps.iter().all(|step| step.beside.is_empty()) {
        return Some(overlaps);
    }
    let (mut ends, mut open) = (vec![0; steps.len()], Vec::new());
    for (index, step) in steps.iter().enumerate() {
        match step.event.side {
            Side::Call => open.push(index),
            Side::Ret => ends[open.pop()?] = index + 1,
        }
    }
    let mut search = Search { steps, ends, found: BTreeMap::new(), work: 0 };
    search.subtree(0, &mut Judge::new(program), 0)?;
    // An execution has one violation, and the one in start order goes first.
    let mut in_order = Judge::new(program);
    steps
        .iter()
        .flat_map(|step| in_order.push(&step.event))
        .for_each(|finding| _ = search.found.remove(&finding.policy));
    search
        .found
        .into_iter()
        .for_each(|(policy, (index, fault))| overlaps.entry(index).or_default().push((policy, fault)));
    Some(overlaps)
}

impl Search<'_> {
    fn push(&mut self, judge: &mut Judge, events: Range<usize>, counts: bool) -> Option<()> {
        self.work += events.len();
        for index in events {
            for finding in judge
                .push(&self.steps[index].event)
                .into_iter()
                .filter(|_| counts && !self.steps[index].after_refusal)
            {
                if let Some(fault) = finding.fault {
                    self.found.entry(finding.policy).or_insert((index, fault));
                }
            }
        }
        (self.work <= MAX_WORK).then_some(())
    }

    /// Steps `judge` through the subtree of `call`, checking each child from where it really began.
    fn subtree(&mut self, call: usize, judge: &mut Judge, depth: usize) -> Option<()> {
        (depth < MAX_DEPTH).then_some(())?;
        self.push(judge, call..call + 1, true)?;
        // Each earlier child, and the judge as it was before that one.
        let (mut earlier, mut child) = (Vec::<(usize, Judge)>::new(), call + 1);
        while child + 1 < self.ends[call] {
            let (beside, before) = (&self.steps[child].beside, judge.clone());
            match beside
                .iter()
                .max()
                .and_then(|&oldest| earlier.len().checked_sub(oldest as usize))
                .filter(|&oldest| oldest < earlier.len())
            {
                None => self.subtree(child, judge, depth + 1)?,
                Some(oldest) => {
                    let mut view = earlier[oldest].1.clone();
                    for (place, &(sibling, _)) in earlier.iter().enumerate().skip(oldest) {
                        if !beside.contains(&((earlier.len() - place) as u64)) {
                            self.push(&mut view, sibling..self.ends[sibling], false)?;
                        }
                    }
                    self.subtree(child, &mut view, depth + 1)?;
                    self.push(judge, child..self.ends[child], false)?;
                }
            }
            earlier.push((child, before));
            child = self.ends[child];
        }
        self.push(judge, child..child + 1, true)
    }
}
