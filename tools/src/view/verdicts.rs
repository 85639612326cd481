//! Judges the traces as `safenom replay` does, and sums up what the policies found.
//!
//! Every execution and every violation is counted. Violations of one policy at one line, by one event and for
//! one reason are of one **kind**, and only the first few of each kind keep their call tree.

use std::collections::BTreeMap;
use std::path::PathBuf;

use policy_lang::{Event, Policy, Program};
use serde::Serialize;

use super::excerpt::Excerpt;
use super::executions::{Executions, Verdict, Violation};
use super::tree::Tree;
use super::{label, shortened};
use crate::traces::{self, Step, Trace};

const MAX_KINDS: usize = 500;
const MAX_EXAMPLES_OF_KIND: usize = 20;
/// Past this many in all, only a new kind gets one.
const MAX_EXAMPLES: usize = 1_000;
/// Events of one tree that are held for its examples. No recorded tree has more.
const MAX_HELD_EVENTS: usize = 1_000_000;
/// Ids of executions that an example can be found by.
const MAX_EXECUTION_IDS: usize = 8;
const MAX_EXPECTED_LENGTH: usize = 400;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Verdicts {
    policies: Vec<PolicyVerdicts>,
    /// The most frequent first.
    violations: Vec<Kind>,
    /// Violations of the kinds past [`MAX_KINDS`].
    more_violations: usize,
    gaps: Vec<Gap>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct PolicyVerdicts {
    name: String,
    file: String,
    line: usize,
    is_log: bool,
    source: Excerpt,
    satisfied: usize,
    aborted: usize,
    unjudged: usize,
    violated: usize,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize)]
struct KindKey {
    policy: usize,
    line: usize,
    side: String,
    api: String,
    field: Option<String>,
    reason: &'static str,
}

#[derive(Serialize)]
struct Kind {
    #[serde(flatten)]
    key: KindKey,
    meaning: &'static str,
    source: Excerpt,
    count: usize,
    examples: Vec<Example>,
}

#[derive(Serialize)]
struct Example {
    trace: String,
    executions: Vec<String>,
    expected: Vec<String>,
    #[serde(flatten)]
    tree: Tree,
}

/// The traces that are not whole for one cause.
#[derive(Serialize)]
struct Gap {
    cause: &'static str,
    traces: usize,
    example: String,
}

/// A violation that is to be an example, once its tree is whole.
struct Pending {
    violation: Violation,
    kind: usize,
    step: usize,
}

struct Tally<'p> {
    program: &'p Program,
    verdicts: Verdicts,
    kinds: BTreeMap<KindKey, usize>,
    examples: usize,
}

impl Verdicts {
    pub fn read(paths: &[PathBuf], program: &Program) -> anyhow::Result<Verdicts> {
        let policies = program.policies().iter().map(PolicyVerdicts::new).collect();
        let mut tally = Tally {
            program,
            verdicts: Verdicts { policies, ..Verdicts::default() },
            kinds: BTreeMap::new(),
            examples: 0,
        };
        traces::read(paths, program, |trace| {
            tally.add_trace(trace);
            Ok(())
        })?;
        tally.verdicts.violations.sort_by(|a, b| b.count.cmp(&a.count).then_with(|| a.key.cmp(&b.key)));
        Ok(tally.verdicts)
    }

    fn add_gap(&mut self, cause: &'static str, trace: &Trace) {
        match self.gaps.iter_mut().find(|gap| gap.cause == cause) {
            Some(gap) => gap.traces += 1,
            None => self.gaps.push(Gap { cause, traces: 1, example: label(&trace.name()) }),
        }
    }
}

impl PolicyVerdicts {
    fn new(policy: &Policy) -> PolicyVerdicts {
        let place = policy.location();
        PolicyVerdicts {
            name: policy.name().to_owned(),
            file: label(&place.file),
            line: place.line,
            is_log: policy.options().log,
            source: Excerpt::whole(policy),
            satisfied: 0,
            aborted: 0,
            unjudged: 0,
            violated: 0,
        }
    }

    fn count(&mut self, verdict: Verdict) {
        match verdict {
            Verdict::Satisfied => self.satisfied += 1,
            Verdict::Aborted => self.aborted += 1,
            Verdict::Unjudged => self.unjudged += 1,
            Verdict::Violated => self.violated += 1,
        }
    }
}

impl Tally<'_> {
    fn add_trace(&mut self, trace: &mut Trace) {
        if let Some(cause) = trace.gap {
            return self.verdicts.add_gap(cause, trace);
        }
        let mut executions = Executions::new(self.program);
        let (mut tree, mut pending) = (Vec::new(), Vec::<Pending>::new());
        while let Some(step) = trace.next() {
            let is_held = tree.len() < MAX_HELD_EVENTS;
            let judged = executions.take(&step);
            for ended in judged.ended {
                self.verdicts.policies[ended.policy].count(ended.verdict);
            }
            for violation in judged.violations {
                let Some(kind) = self.count_violation(&violation, &step.event) else { continue };
                let count = self.verdicts.violations[kind].count;
                let has_room = count == 1 || (count <= MAX_EXAMPLES_OF_KIND && self.examples < MAX_EXAMPLES);
                if is_held && has_room {
                    self.examples += 1;
                    pending.push(Pending { violation, kind, step: tree.len() });
                }
            }
            if is_held {
                tree.push(step);
            }
            // A trace that was written by hand may hold one tree after another.
            if executions.is_between_trees() {
                for example in pending.drain(..) {
                    self.add_example(&example, &tree, trace);
                }
                tree.clear();
            }
        }
    }

    /// Returns the place of the violation's kind, unless there are too many kinds.
    fn count_violation(&mut self, violation: &Violation, event: &Event) -> Option<usize> {
        let (policy, fault) = (&self.program.policies()[violation.policy], &violation.fault);
        let key = KindKey {
            policy: violation.policy,
            line: policy.blame(fault).line,
            side: event.side.to_string(),
            api: self.program.apis().name_of(event.api).to_owned(),
            field: policy.failed_field(fault).map(str::to_owned),
            reason: fault.reason.as_str(),
        };
        let kinds = &mut self.verdicts.violations;
        if let Some(&place) = self.kinds.get(&key) {
            kinds[place].count += 1;
            return Some(place);
        }
        if kinds.len() == MAX_KINDS {
            self.verdicts.more_violations += 1;
            return None;
        }
        self.kinds.insert(key.clone(), kinds.len());
        let source = Excerpt::around(policy, key.line);
        kinds.push(Kind { key, meaning: fault.reason.meaning(), source, count: 1, examples: Vec::new() });
        Some(kinds.len() - 1)
    }

    fn add_example(&mut self, pending: &Pending, tree: &[Step], trace: &Trace) {
        let Violation { policy, fault } = pending.violation;
        let expected = self.program.policies()[policy].expected(&fault);
        self.verdicts.violations[pending.kind].examples.push(Example {
            trace: label(&trace.name()),
            executions: trace.executions.iter().take(MAX_EXECUTION_IDS).map(|id| label(id)).collect(),
            expected: expected.iter().map(|step| shortened(step, MAX_EXPECTED_LENGTH)).collect(),
            tree: Tree::of(tree, pending.step, policy, self.program),
        });
    }
}
