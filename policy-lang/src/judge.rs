//! Judges whole traces in one place, by the same machines that the sidecars step.

use std::collections::BTreeMap;

use crate::coverage::{Coverage, Place};
use crate::policy::{Digest, Entry, Evidence, Fault, Note, Policy, Reason, Run, Slots};
use crate::{Event, Program, Side};

/// What one event meant to one policy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// The policy's place in its program.
    pub policy: usize,
    pub starts: bool,
    pub notes: Vec<Note>,
    pub fault: Option<Fault>,
    /// The event is from a recording that says too little about it, so this execution is judged no further.
    pub is_unjudged: bool,
}

impl Finding {
    fn of(policy: usize) -> Finding {
        Finding { policy, starts: false, notes: Vec::new(), fault: None, is_unjudged: false }
    }
}

/// Follows every policy of a program through one trace of whole call trees.
#[derive(Clone)]
pub struct Judge<'p> {
    program: &'p Program,
    explains: bool,
    live: BTreeMap<usize, Execution>,
}

#[derive(Clone)]
struct Execution {
    /// `None` once it is violated, or cannot be judged.
    run: Option<Run>,
    open_calls: usize,
    /// Kept up only for a [`Coverage`].
    covered: Place,
}

impl<'p> Judge<'p> {
    /// A judge that reports only violations.
    pub fn new(program: &'p Program) -> Judge<'p> {
        Judge { program, explains: false, live: BTreeMap::new() }
    }

    /// A judge that reports every step.
    pub fn explaining(program: &'p Program) -> Judge<'p> {
        Judge { explains: true, ..Judge::new(program) }
    }

    /// Takes the next event, which [`Nesting`] has to have accepted.
    pub fn push(&mut self, event: &Event) -> Vec<Finding> {
        self.push_with(event, None)
    }

    /// The same, and adds the event to `coverage`, which has to be of the same program.
    pub fn push_counting(&mut self, event: &Event, coverage: &mut Coverage) -> Vec<Finding> {
        coverage.see(event);
        self.push_with(event, Some(coverage))
    }

    /// Shows the event to the policy at `place` alone.
    pub(crate) fn push_to(&mut self, place: usize, event: &Event) -> Option<Finding> {
        let policy = &self.program.policies()[place];
        self.judge(place, policy, &event.evidence(policy)?, None)
    }

    fn push_with(&mut self, event: &Event, mut coverage: Option<&mut Coverage>) -> Vec<Finding> {
        let program = self.program;
        let mut undecided = self.judge_undecided(event);
        undecided.extend(self.give_up_on_newer_apis(event, &undecided));
        let findings = program.watching(event.api).iter().filter_map(|&place| {
            let policy = &program.policies()[place];
            let is_given_up = undecided.iter().any(|earlier| earlier.policy == place && earlier.is_unjudged);
            let coverage = coverage.as_deref_mut().filter(|_| !is_given_up);
            let finding = self.judge(place, policy, &event.evidence(policy)?, coverage)?;
            let is_news = self.explains || finding.fault.is_some() || finding.is_unjudged;
            (is_news && undecided.iter().all(|earlier| earlier.policy != place)).then_some(finding)
        });
        let mut findings: Vec<Finding> = findings.collect();
        for finding in &undecided {
            // Such a call may have started an execution just now.
            self.live.entry(finding.policy).and_modify(|execution| execution.run = None);
        }
        findings.extend(undecided);
        findings
    }

    /// A call that may be any of several APIs violates each policy that names one of them.
    fn judge_undecided(&self, event: &Event) -> Vec<Finding> {
        let policies = if event.undecided.is_empty() { &[] } else { self.program.policies() };
        let is_checked = |place: &usize| self.live.get(place).is_none_or(|execution| execution.run.is_some());
        let finding = |place: usize| {
            let fault = Fault::outside(Reason::UnreadableValue, policies[place].names(&event.undecided)?);
            Some(Finding { fault: Some(fault), ..Finding::of(place) })
        };
        (0..policies.len()).filter(is_checked).filter_map(finding).collect()
    }

    /// A call that may be an API which the recording did not know cannot be judged by the policies to which that matters.
    fn give_up_on_newer_apis(&self, event: &Event, violated: &[Finding]) -> Vec<Finding> {
        let is_in_doubt = event.may_be_undeclared || !event.may_be.is_empty();
        let policies = if is_in_doubt { self.program.policies() } else { &[] };
        let matters = |place: &usize| {
            let policy = &policies[*place];
            let apis = event.may_be.iter().copied().map(Some).chain(event.may_be_undeclared.then_some(None));
            let labels = apis.map(|api| policy.label(Side::Call, api));
            let recorded = policy.label(Side::Call, event.api);
            let mut differing =
                labels.filter(|label| *label != recorded).flat_map(|label| [label, recorded]).flatten();
            match self.live.get(place) {
                Some(execution) => execution.run.is_some() && differing.next().is_some(),
                None => differing.any(|label| policy.can_start_at(label) || policy.is_strict(label)),
            }
        };
        let places = (0..policies.len())
            .filter(matters)
            .filter(|place| violated.iter().all(|one| one.policy != *place));
        places.map(|place| Finding { is_unjudged: true, ..Finding::of(place) }).collect()
    }

    fn judge(
        &mut self,
        place: usize,
        policy: &Policy,
        event: &Evidence,
        mut coverage: Option<&mut Coverage>,
    ) -> Option<Finding> {
        let mut finding = Finding::of(place);
        let is_call = event.label().side() == Side::Call;
        if is_call && !self.live.contains_key(&place) {
            match policy.entry(&event.observation) {
                Ok(Entry::Stray) if policy.is_strict(event.label()) => {
                    return Some(Finding {
                        fault: Some(Fault::outside(Reason::NoExecution, event.label())),
                        ..finding
                    });
                }
                Ok(Entry::Stray | Entry::Exempt) => return None,
                _ if event.is_unrecorded(policy.entry_needs(event.label())) => finding.is_unjudged = true,
                entry => finding.fault = entry.err(),
            }
            finding.starts = true;
            let run = finding.fault.is_none().then(Run::default);
            self.live.insert(place, Execution { run, open_calls: 0, covered: Place::default() });
            if let Some(coverage) = coverage.as_deref_mut() {
                coverage.start(place);
            }
        }
        let execution = self.live.get_mut(&place)?;
        execution.open_calls = if is_call { execution.open_calls + 1 } else { execution.open_calls - 1 };
        let needs = execution.run.as_ref().map(|run| run.needs(policy, event.label()));
        finding.is_unjudged |= needs.is_some_and(|needs| event.is_unrecorded(needs));
        if let Some(run) = execution.run.as_mut().filter(|_| !finding.is_unjudged) {
            let notes = self.explains.then_some(&mut finding.notes);
            finding.fault = match execution.open_calls {
                0 => run.finish_noting(policy, event, notes).err(),
                _ => run.step_noting(policy, event, notes).err(),
            };
            let (.., is_aborted) = run.position();
            if let Some(coverage) = coverage.filter(|_| finding.fault.is_none() && !is_aborted) {
                execution.covered = coverage.take(place, execution.covered, event).unwrap_or_default();
            }
        }
        finding.is_unjudged |= finding.fault.take_if(|fault| fault.is_unrecorded).is_some();
        if finding.fault.is_some() || finding.is_unjudged {
            execution.run = None;
        }
        if execution.open_calls == 0 {
            self.live.remove(&place);
        }
        Some(finding)
    }
}

impl Event {
    /// All that `policy` can make of it. `None` when it does not see the event.
    pub fn evidence(&self, policy: &Policy) -> Option<Evidence> {
        let label = policy.label(self.side, self.api)?;
        Some(policy.examine((label, self.ok), Slots::ALL, |field| self.content(field), digest))
    }
}

/// Nothing leaves the process here, so no key is needed.
fn digest(value: &[u8]) -> Digest {
    std::array::from_fn({
        let hash = blake3::hash(value);
        move |index| hash.as_bytes()[index]
    })
}
