//! Repeats the check that a sidecar makes when a call begins: against only the siblings that have returned.

use std::collections::BTreeMap;

use policy_lang::{Additions, Entry, Fault, Judge, Policy, Program, Reason, Runs, Side};
use sidecar::judge::{CallId, Conflict, Progress, Siblings, Status};

use super::Step;

const MAX_DEPTH: usize = 200;

/// By the index of its event: the policies that a call violates only because a sibling was in flight.
pub type Overlaps = BTreeMap<usize, Vec<(usize, Fault)>>;

/// The way of one policy through a tree.
struct Walk<'s> {
    policy: &'s Policy,
    steps: &'s [Step],
    /// For each call, the index after its return.
    ends: &'s [usize],
}

/// A call after its return, and what it added to sets before that.
struct Walked {
    progress: Progress,
    added: Vec<Additions>,
}

/// Why a walk has ended early.
enum Stop {
    Violation(usize, Fault),
    /// What it came to shows in start order too, or the recording cannot tell.
    Otherwise,
    TooDeep,
}

/// `steps` are one whole tree. `None` when it is too deep to check.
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
    // An execution has one violation, and the one in start order goes first.
    let mut judge = Judge::new(program);
    let in_order: Vec<_> =
        steps.iter().flat_map(|step| judge.push(&step.event)).map(|finding| finding.policy).collect();
    for (place, policy) in
        program.policies().iter().enumerate().filter(|(place, _)| !in_order.contains(place))
    {
        match (Walk { policy, steps, ends: &ends }).all_executions() {
            Err(Stop::Violation(index, fault)) => overlaps.entry(index).or_default().push((place, fault)),
            Err(Stop::TooDeep) => return None,
            Ok(()) | Err(Stop::Otherwise) => {}
        }
    }
    Some(overlaps)
}

impl Walk<'_> {
    fn all_executions(&self) -> Result<(), Stop> {
        let mut index = 0;
        while let Some(step) = self.steps.get(index) {
            let call = step.event.evidence(self.policy).filter(|_| step.event.side == Side::Call);
            if call.is_some_and(|call| self.policy.entry(&call.observation) == Ok(Entry::Starts)) {
                match self.subtree(index, Progress::default(), &[], 0) {
                    Ok(_) | Err(Stop::Otherwise) => index = self.ends[index],
                    Err(stop) => return Err(stop),
                }
            } else {
                index += 1;
            }
        }
        Ok(())
    }

    fn take(
        &self,
        index: usize,
        progress: &mut Progress,
        beside: &[&Additions],
    ) -> Result<Option<Additions>, Stop> {
        let step = &self.steps[index];
        let Some(event) = step.event.evidence(self.policy) else { return Ok(None) };
        if progress.runs().is_none_or(|runs| event.is_unrecorded(runs.needs(self.policy, event.label()))) {
            return Err(Stop::Otherwise);
        }
        let taken = match step.event.side {
            Side::Call => progress.take_call(self.policy, &event, beside),
            Side::Ret => progress.take(self.policy, &event).map(|()| None),
        };
        taken.map_err(|fault| match step.after_refusal || fault.is_unrecorded() {
            true => Stop::Otherwise,
            false => Stop::Violation(index, fault),
        })
    }

    /// Takes `call`, its own calls as they overlapped, and its return.
    fn subtree(
        &self,
        call: usize,
        mut progress: Progress,
        beside: &[&Additions],
        depth: usize,
    ) -> Result<Walked, Stop> {
        if depth == MAX_DEPTH {
            return Err(Stop::TooDeep);
        }
        let added = self.take(call, &mut progress, beside)?;
        let (mut siblings, mut in_flight) = (Siblings::default(), Vec::<(CallId, Walked)>::new());
        let (mut child, ret) = (call + 1, self.ends[call] - 1);
        for number in 1.. {
            let has_returned =
                |(id, _): &mut (CallId, _)| !self.steps[child].beside.contains(&(number - id.number));
            for (id, returned) in in_flight.extract_if(.., has_returned) {
                siblings
                    .end(self.policy, (id, returned.progress), None, &mut progress)
                    .map_err(|conflict| self.stop_at(child, &conflict))?;
            }
            if child == ret || progress.status == Status::Unchecked {
                break;
            }
            let id = CallId { number, lost_after: 0 };
            let beside: Vec<_> = in_flight.iter().flat_map(|(_, sibling)| &sibling.added).collect();
            let walked = self.subtree(child, siblings.begin(id, &progress), &beside, depth + 1)?;
            in_flight.push((id, walked));
            child = self.ends[child];
        }
        // A recording does not say which messages of a stream had come when a sibling began, so all count.
        let stream = progress.runs().and_then(Runs::only).zip(self.steps[ret].event.evidence(self.policy));
        let streamed = stream.and_then(|(run, ret)| Additions::of_stream(self.policy, run, &ret));
        self.take(ret, &mut progress, &[])?;
        Ok(Walked { progress, added: added.into_iter().chain(streamed).collect() })
    }

    fn stop_at(&self, index: usize, conflict: &Conflict) -> Stop {
        match (conflict, self.steps[index].event.evidence(self.policy)) {
            (Conflict::PastLimit, Some(event)) => {
                Stop::Violation(index, Fault::outside(Reason::LimitExceeded, event.label()))
            }
            _ => Stop::Otherwise,
        }
    }
}
