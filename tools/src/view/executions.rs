//! Follows the executions of one trace to their verdicts.
//!
//! The judge tells what each event did, and `safenom replay` reports only the violations among that. The page also
//! needs to know how the other executions ended.

use std::collections::BTreeMap;

use policy_lang::{Fault, Judge, Note, Program, Side};

use crate::traces::Step;

/// The later of two outweighs the earlier.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Satisfied,
    Aborted,
    Unjudged,
    Violated,
}

pub struct Violation {
    pub policy: usize,
    pub fault: Fault,
}

pub struct Ended {
    pub policy: usize,
    pub verdict: Verdict,
}

/// What one step has brought.
#[derive(Default)]
pub struct Judged {
    pub violations: Vec<Violation>,
    pub ended: Vec<Ended>,
}

struct Live {
    /// The calls that were open before it started.
    depth: usize,
    /// If it ended now.
    verdict: Verdict,
}

pub struct Executions<'p> {
    judge: Judge<'p>,
    /// From the first event that is only suspect, a second judge finds the verdicts that rest on it.
    wary: Option<Judge<'p>>,
    /// By policy.
    live: BTreeMap<usize, Live>,
    open_calls: usize,
}

impl<'p> Executions<'p> {
    pub fn new(program: &'p Program) -> Executions<'p> {
        Executions { judge: Judge::explaining(program), wary: None, live: BTreeMap::new(), open_calls: 0 }
    }

    pub fn is_between_trees(&self) -> bool {
        self.open_calls == 0
    }

    pub fn take(&mut self, step: &Step) -> Judged {
        let mut judged = Judged::default();
        if step.suspect.is_some() && self.wary.is_none() {
            self.wary = Some(self.judge.clone());
        }
        for finding in self.judge.push(&step.event) {
            let policy = finding.policy;
            if finding.starts {
                self.live.insert(policy, Live { depth: self.open_calls, verdict: Verdict::Satisfied });
            }
            if step.after_refusal || finding.notes.contains(&Note::Aborted) {
                self.worsen(policy, Verdict::Aborted);
            } else if let Some(fault) = finding.fault {
                judged.violations.push(Violation { policy, fault });
            } else if finding.is_unjudged {
                self.worsen(policy, Verdict::Unjudged);
            }
        }
        if let Some(wary) = &mut self.wary {
            for doubt in wary.push(step.suspect.as_deref().unwrap_or(&step.event)) {
                if doubt.is_unjudged && !step.after_refusal {
                    self.worsen(doubt.policy, Verdict::Unjudged);
                }
            }
        }
        judged
            .violations
            .extend(step.overlap_faults.iter().map(|&(policy, fault)| Violation { policy, fault }));
        for &Violation { policy, .. } in &judged.violations {
            self.worsen(policy, Verdict::Violated);
            // A call outside any execution can violate a `strict` policy. It counts as one by itself.
            if !self.live.contains_key(&policy) {
                judged.ended.push(Ended { policy, verdict: Verdict::Violated });
            }
        }
        if step.event.side == Side::Call {
            self.open_calls += 1;
        } else {
            self.open_calls -= 1;
            let returned = self.live.extract_if(.., |_, live| live.depth == self.open_calls);
            judged.ended.extend(returned.map(|(policy, live)| Ended { policy, verdict: live.verdict }));
        }
        judged
    }

    fn worsen(&mut self, policy: usize, verdict: Verdict) {
        if let Some(live) = self.live.get_mut(&policy) {
            live.verdict = live.verdict.max(verdict);
        }
    }
}
