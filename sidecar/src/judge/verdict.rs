//! What the judge finds, and to whom it says so.

use policy_lang::{Evidence, Fault, Reason};

use super::state::{Blame, Execution, ExecutionId, State};
use crate::catalog::PolicyRef;
use crate::metrics::NO_POLICY;

/// How an execution ended, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Satisfied,
    Aborted,
    Cancelled,
    Unverifiable(Cause),
    Violated,
}

impl Verdict {
    pub const NAMES: [&str; 5] = ["satisfied", "aborted", "cancelled", "unverifiable", "violated"];

    /// Its place among [`Verdict::NAMES`].
    pub fn index(self) -> usize {
        match self {
            Verdict::Satisfied => 0,
            Verdict::Aborted => 1,
            Verdict::Cancelled => 2,
            Verdict::Unverifiable(_) => 3,
            Verdict::Violated => 4,
        }
    }

    pub fn as_str(self) -> &'static str {
        Verdict::NAMES.get(self.index()).copied().unwrap_or_default()
    }
}

/// Why not all of an execution's events were seen. The order is part of the state format: add only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Cause {
    OlderSidecar,
    OrphanCall,
    NoState,
    CallFailed,
    CallInFlight,
    LateCalls,
    StateRejected,
    UnknownPolicy,
    MixedContext,
    ServiceFailed,
    UnreadBody,
    Limit,
}

impl Cause {
    pub const ALL: [Cause; 12] = {
        use Cause::*;
        [
            OlderSidecar,
            OrphanCall,
            NoState,
            CallFailed,
            CallInFlight,
            LateCalls,
            StateRejected,
            UnknownPolicy,
            MixedContext,
            ServiceFailed,
            UnreadBody,
            Limit,
        ]
    };

    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Cause::OlderSidecar => {
                ("older_sidecar", "a sidecar of an earlier release lost calls, and gave no cause")
            }
            Cause::OrphanCall => {
                ("orphan_call", "a service made a call without context, perhaps for this request")
            }
            Cause::NoState => {
                ("no_state", "a callee in --mesh returned no state, so its own calls are unknown")
            }
            Cause::CallFailed => {
                ("call_failed", "a call broke off or was given up, so its own calls are unknown")
            }
            Cause::CallInFlight => {
                ("call_in_flight", "a service answered before one of its calls had returned")
            }
            Cause::LateCalls => {
                ("late_calls", "a callee may have made calls after it had sent its state back")
            }
            Cause::StateRejected => ("state_rejected", "a callee's sidecar has another key, or --edge"),
            Cause::UnknownPolicy => ("unknown_policy", "a callee's sidecar lacks this version of the policy"),
            Cause::MixedContext => {
                ("mixed_context", "a service both carried the state itself and used egress")
            }
            Cause::ServiceFailed => ("service_failed", "a service that may carry the state itself broke off"),
            Cause::UnreadBody => {
                ("unread_body", "a condition turned out to need a body that had been passed on")
            }
            Cause::Limit => ("limit", "a sidecar was at a limit, and checked the execution no further"),
        }
    }
}

pub struct Violation {
    /// `None` when the state that would name one cannot be trusted.
    pub policy: Option<PolicyRef>,
    pub execution: ExecutionId,
    pub reason: Reason,
    pub fault: Option<Fault>,
    /// What led to it, for the log.
    pub cause: Option<String>,
    /// How the message spells a field that it has only in another case.
    pub spelling: Option<String>,
}

impl Violation {
    /// One that belongs to no execution. It gets an id all the same, to tie its answer to its log line.
    #[cold]
    pub fn outside(policy: Option<PolicyRef>, reason: Reason) -> Violation {
        Violation { policy, execution: rand::random(), reason, fault: None, cause: None, spelling: None }
    }

    /// Ends the checking of `execution`, which has at most one violation.
    #[cold]
    pub fn of(execution: &mut Execution, reason: Reason) -> Violation {
        execution.progress.status = super::Status::Violated;
        let misses_calls = matches!(reason, Reason::UnexpectedEvent | Reason::Incomplete);
        let cause = (misses_calls && execution.had_stateless_reply).then(|| {
            "a callee returned no state, and so counts as having made no calls: if it has no sidecar yet, name it in --mesh".into()
        });
        Violation { execution: execution.id, cause, ..Violation::outside(execution.policy.clone(), reason) }
    }

    #[cold]
    pub fn at(execution: &mut Execution, fault: Fault, event: Option<&Evidence>) -> Violation {
        let spelling = event.and_then(|event| event.spelling(&fault)).map(str::to_owned);
        Violation { fault: Some(fault), spelling, ..Violation::of(execution, fault.reason) }
    }

    pub fn policy_name(&self) -> &str {
        self.policy.as_ref().map_or(NO_POLICY, |policy| policy.get().name())
    }
}

/// The sidecar's part in judging: its mode, its limit on state, and its log and metrics.
pub trait Reporter {
    /// Whether a violation of `policy`, or one that belongs to no policy, is refused here.
    fn blocks(&self, policy: Option<&PolicyRef>) -> bool;

    fn violation(&self, violation: &Violation, is_blocked: bool);

    fn verdict(&self, execution: &Execution, verdict: Verdict);

    /// `execution` has taken an event.
    fn step(&self, execution: &Execution, event: &Evidence);
}

/// Reports `violations`. If one is blocked, all executions of `state` are refused from here on, and this
/// says why.
#[inline]
pub fn enforce(violations: Vec<Violation>, state: &mut State, reporter: &dyn Reporter) -> Option<Box<Blame>> {
    let mut blame = None;
    for violation in violations {
        let is_blocked = reporter.blocks(violation.policy.as_ref());
        reporter.violation(&violation, is_blocked);
        if is_blocked && blame.is_none() {
            let policy = violation.policy_name().to_owned();
            blame =
                Some(Box::new(Blame { policy, reason: violation.reason, execution: violation.execution }));
        }
    }
    blame.inspect(|blame| state.refuse(blame))
}
