//! Repeats the check that a sidecar makes when a call begins: against only the siblings that have returned.

use std::collections::BTreeMap;
use std::ops::Range;

use policy_lang::{Fault, Finding, InFlight, Judge, Program, Side};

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
    search.subtree(0, &mut Judge::new(program), &[], 0)?;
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

/// A call whose subtree has been checked.
struct Sibling<'p> {
    call: usize,
    /// The judge as it was before it.
    before: Judge<'p>,
    added: InFlight,
}

impl Search<'_> {
    /// Steps over events that are checked elsewhere.
    fn pass(&mut self, judge: &mut Judge, events: Range<usize>) -> Option<()> {
        self.work += events.len();
        events.for_each(|index| drop(judge.push(&self.steps[index].event)));
        (self.work <= MAX_WORK).then_some(())
    }

    fn note(&mut self, index: usize, findings: Vec<Finding>) {
        self.work += 1;
        for finding in findings.into_iter().filter(|_| !self.steps[index].after_refusal) {
            if let Some(fault) = finding.fault {
                self.found.entry(finding.policy).or_insert((index, fault));
            }
        }
    }

    /// Steps `judge` through the subtree of `call`, checking each child from where it really began.
    fn subtree(
        &mut self,
        call: usize,
        judge: &mut Judge,
        in_flight: &[&InFlight],
        depth: usize,
    ) -> Option<InFlight> {
        (depth < MAX_DEPTH && self.work <= MAX_WORK).then_some(())?;
        let (findings, added) = judge.begin(&self.steps[call].event, in_flight);
        self.note(call, findings);
        let (mut earlier, mut child) = (Vec::<Sibling>::new(), call + 1);
        while child + 1 < self.ends[call] {
            let (beside, before) = (&self.steps[child].beside, judge.clone());
            let oldest = beside.iter().max().and_then(|&oldest| earlier.len().checked_sub(oldest as usize));
            let added = match oldest.filter(|&oldest| oldest < earlier.len()) {
                None => self.subtree(child, judge, &[], depth + 1)?,
                Some(oldest) => {
                    let (mut view, mut in_flight) = (earlier[oldest].before.clone(), Vec::new());
                    for (place, sibling) in earlier.iter().enumerate().skip(oldest) {
                        if beside.contains(&((earlier.len() - place) as u64)) {
                            in_flight.push(&sibling.added);
                        } else {
                            self.pass(&mut view, sibling.call..self.ends[sibling.call])?;
                        }
                    }
                    self.pass(judge, child..self.ends[child])?;
                    self.subtree(child, &mut view, &in_flight, depth + 1)?
                }
            };
            earlier.push(Sibling { call: child, before, added });
            child = self.ends[child];
        }
        self.note(child, judge.push(&self.steps[child].event));
        Some(added)
    }
}
