//! One request at one sidecar: its state, and the executions that wait for its return.

use policy_lang::{Additions, Evidence, Outcome, Reason, Side, Slots, Tally};
use smallvec::SmallVec;

use super::message::{Message, PolicyView};
use super::progress::{Progress, Status, after_assumed_return};
use super::state::{BeforeReturn, Blame, Execution, ExecutionId, State};
use super::streams::Upload;
use super::verdict::{Cause, Reporter, Verdict, Violation, enforce};
use crate::metrics::NO_POLICY;

#[derive(Clone, Default)]
pub struct Checked {
    pub state: State,
    pub(super) returns: SmallVec<[Return; 1]>,
    /// Set once the request, or its response, has to be refused.
    pub refusal: Option<Box<Blame>>,
    /// For a call that has yet to be stepped: what the calls beside it have put into sets.
    pub(super) beside: Vec<(ExecutionId, Additions)>,
    /// The request's stream has yet to be checked for these. The monitor takes them out.
    pub uploads: Vec<Upload>,
    /// The refusal is for a message of the reply, which is a part of the return.
    pub(super) has_refused_message: bool,
}

/// An execution that sees the request.
#[derive(Clone)]
pub(super) struct Return {
    pub execution: ExecutionId,
    pub view: PolicyView,
    pub role: Role,
    outcome: Option<Outcome>,
    /// What the call has put into sets.
    pub added: Option<Box<Additions>>,
    /// The messages of the reply so far, if the policy is about them.
    pub tally: Option<Box<Tally>>,
}

/// What this sidecar does with the return.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    /// The execution started at this request, so it ends at its return.
    Ends,
    Counts,
    /// The caller's egress counts it. Here it only decides when the response may leave.
    Foresees,
}

/// Whether anybody waits for a return.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Awaited,
    CallerGone,
}

/// What a request has come to.
pub struct Concluded {
    /// Without the executions that have ended.
    pub state: State,
    pub refusal: Option<Box<Blame>>,
}

impl Return {
    pub fn new(execution: ExecutionId, view: PolicyView, role: Role) -> Return {
        Return { execution, view, role, outcome: None, added: None, tally: None }
    }

    pub fn examine(&self, message: &dyn Message, execution: &Execution, progress: &Progress) -> Evidence {
        let policy = self.view.get();
        let mut event =
            self.view.examine(message, progress.needs(policy, self.view.label.ret()), Some(execution));
        if let Some(tally) = &self.tally {
            tally.complete(policy, &mut event);
        }
        event
    }

    pub fn needs_body(&self, progress: &Progress) -> bool {
        self.view.reads_body(Side::Ret, progress.needs(self.view.get(), self.view.label.ret()))
    }

    /// Steps `progress` by the return.
    pub fn take(
        &self,
        event: &Evidence,
        progress: &mut Progress,
    ) -> Result<Option<Outcome>, policy_lang::Fault> {
        match self.role {
            Role::Ends => progress.take_last(self.view.get(), event),
            Role::Counts | Role::Foresees => progress.take(self.view.get(), event).map(|()| None),
        }
    }
}

impl Checked {
    pub fn new(state: State) -> Checked {
        Checked { state, ..Checked::default() }
    }

    pub(super) fn counted(&self) -> impl Iterator<Item = &Return> {
        self.returns.iter().filter(|ret| ret.role != Role::Foresees)
    }

    /// How the policies that count the return here see the request.
    pub fn views(&self) -> impl Iterator<Item = &PolicyView> {
        self.counted().map(|ret| &ret.view)
    }

    /// The executions that have started at this request.
    pub fn started(&self) -> impl Iterator<Item = ExecutionId> {
        self.returns.iter().filter(|ret| ret.role == Role::Ends).map(|ret| ret.execution)
    }

    /// Whether any of its state has come from a caller.
    pub fn has_inherited(&self) -> bool {
        let state = &self.state;
        state.executions.len() > self.started().count()
            || state.recording.is_some()
            || state.context != super::Context::Known
    }

    /// Whether a call of the service's could change what becomes of the return.
    pub fn allows_inner_calls(&self) -> bool {
        self.returns.iter().any(|ret| ret.view.get().has_inner_calls())
    }

    /// What the call, and the messages of its reply so far, have put into sets.
    pub(super) fn additions(&self) -> impl Iterator<Item = (ExecutionId, Additions)> {
        self.returns.iter().flat_map(|ret| {
            let streamed = ret.tally.as_ref().and_then(|tally| tally.additions());
            ret.added.as_deref().into_iter().chain(streamed).map(|added| (ret.execution, added.clone()))
        })
    }

    pub(super) fn return_of(&self, id: ExecutionId) -> Option<&Return> {
        self.returns.iter().find(|ret| ret.execution == id)
    }

    /// Whether this sidecar blocks for any of the executions. If not, it refuses nothing, whatever others have.
    pub fn may_refuse(&self, reporter: &dyn Reporter) -> bool {
        self.state.executions.iter().any(|execution| reporter.blocks(execution.policy.as_ref()))
    }

    /// Whether some step, here or elsewhere in a pattern, has a condition on the response's body.
    pub fn may_need_body(&self) -> bool {
        self.views().any(|view| view.reads_body(Side::Ret, Slots::ALL))
    }

    /// Whether the return needs the response's body as things stand.
    pub fn needs_body(&self) -> bool {
        let running = |ret: &Return| self.state.get(ret.execution).filter(|execution| !execution.refused);
        self.counted().any(|ret| running(ret).is_some_and(|execution| ret.needs_body(&execution.progress)))
    }

    pub fn report(&mut self, violations: Vec<Violation>, reporter: &dyn Reporter) {
        let blame = enforce(violations, &mut self.state, reporter);
        self.refusal = self.refusal.take().or(blame);
    }

    /// The state on the response is forged or damaged, as `cause` says.
    #[cold]
    pub fn got_bad_state(&mut self, cause: &str, reporter: &dyn Reporter) {
        let mut violations = self.state.violate_all(Reason::BadState);
        for violation in &mut violations {
            violation.cause = Some(cause.to_owned());
        }
        self.report(violations, reporter);
    }

    /// A sidecar further on has not accepted the state, and has counted that if it was a violation. Anyone can
    /// claim so, which is why checking goes on unless the call was blocked.
    #[cold]
    pub fn was_rejected(&mut self, was_blocked: bool, reporter: &dyn Reporter) {
        self.state.lose_calls(Cause::StateRejected);
        let mut blame = None;
        for execution in &mut self.state.executions {
            if was_blocked && reporter.blocks(execution.policy.as_ref()) {
                execution.progress.status = Status::Violated;
                blame.get_or_insert(Blame {
                    policy: NO_POLICY.into(),
                    reason: Reason::BadState,
                    execution: execution.id,
                });
            }
        }
        if let Some(blame) = blame {
            self.state.refuse(&blame);
        }
    }

    /// Refuses the response if an execution that sees it has been refused. That is not left to the caller's egress,
    /// since a cache on the way there would keep the body.
    pub(super) fn inherit_refusal(&mut self, reporter: &dyn Reporter) {
        let is_refused =
            |ret: &Return| self.state.get(ret.execution).is_some_and(|execution| execution.refused);
        if self.refusal.is_none() && self.returns.iter().any(is_refused) && self.may_refuse(reporter) {
            self.refusal = self.state.blame.clone();
        }
    }

    /// Refuses the first message of a stream if a condition on it rules out a good return. The return itself
    /// comes only with the trailers, which may still bring what the headers lack.
    pub fn check_first_message(&mut self, message: &dyn Message, reporter: &dyn Reporter) {
        self.inherit_refusal(reporter);
        let mut violations = Vec::new();
        for Return { execution, view, .. } in self.returns.iter().filter(|ret| ret.role != Role::Foresees) {
            let Some(execution) = self.state.get_mut(*execution) else { continue };
            let Some(runs) = execution.runs().filter(|_| reporter.blocks(Some(&view.policy))) else {
                continue;
            };
            let event = view.examine(message, Slots::ALL, Some(execution));
            if let Some(fault) =
                runs.certain_fault(view.get(), &event).filter(|it| view.get().is_decided_by_body(it))
            {
                violations.push(Violation::at(execution, fault, Some(&event)));
            }
        }
        self.report_message(violations, reporter);
    }

    /// Reports the violations of one message of the reply.
    pub(super) fn report_message(&mut self, violations: Vec<Violation>, reporter: &dyn Reporter) {
        let was_refused = self.state.blame.is_some();
        self.report(violations, reporter);
        self.has_refused_message |= !was_refused && self.state.blame.is_some();
    }

    /// Steps the executions that count the return here.
    pub(super) fn take_return(&mut self, message: &dyn Message, ending: Ending, reporter: &dyn Reporter) {
        self.inherit_refusal(reporter);
        if let Some(blame) = &self.refusal {
            self.state.refuse(blame);
        }
        if let Some(mut place) = self.state.recording.take() {
            let was_refused = self.state.blame.is_some() && !self.has_refused_message;
            let has_failed = |ret: &Return| ret.tally.as_ref().is_some_and(|tally| !tally.is_ok());
            let was_cut_while_ok = self.has_refused_message && !self.returns.iter().any(has_failed);
            place.before_return =
                BeforeReturn { numbers: self.state.numbers(), was_refused, was_cut_while_ok };
            self.state.recording = Some(place);
        }
        let mut violations = Vec::new();
        for ret in &mut self.returns {
            let is_skipped =
                ret.role == Role::Foresees || (ret.role == Role::Ends && ending == Ending::CallerGone);
            let Some(execution) = self.state.get_mut(ret.execution).filter(|_| !is_skipped) else { continue };
            let Some(runs) = execution.runs() else { continue };
            if !message.is_read() && ret.needs_body(&execution.progress) {
                let runs = after_assumed_return(runs, ret.view.get(), ret.view.label.ret());
                execution.progress.move_to(runs, Cause::UnreadBody);
                execution.progress.journal = super::Journal::Overflowed;
                continue;
            }
            let event = match &ret.tally {
                // A service that stops reading a stream has had a good reply for as long as it wanted one.
                Some(tally) if ending == Ending::CallerGone => tally.so_far(ret.view.get()),
                _ => ret.examine(message, execution, &execution.progress),
            };
            match ret.take(&event, &mut execution.progress) {
                Ok(outcome) => {
                    ret.outcome = outcome;
                    reporter.step(execution, &event);
                }
                Err(fault) => violations.push(Violation::at(execution, fault, Some(&event))),
            }
        }
        self.report(violations, reporter);
    }

    /// Reports the executions that started here, and takes them out of the state.
    pub(super) fn give_verdicts(&mut self, ending: Ending, reporter: &dyn Reporter) {
        for ret in self.returns.iter().filter(|ret| ret.role == Role::Ends) {
            let Some(place) = self.state.executions.iter().position(|it| it.id == ret.execution) else {
                continue;
            };
            let execution = self.state.executions.remove(place);
            let was_cut_short = execution.refused && ret.outcome.is_none();
            let verdict = match (&execution.progress.status, execution.progress.doubt) {
                (Status::Violated, _) => Verdict::Violated,
                _ if ending == Ending::CallerGone => Verdict::Cancelled,
                (Status::Unchecked, cause) => Verdict::Unverifiable(cause.unwrap_or(Cause::UnknownPolicy)),
                (_, Some(cause)) if !was_cut_short => Verdict::Unverifiable(cause),
                _ if ret.outcome == Some(Outcome::Satisfied) => Verdict::Satisfied,
                _ => Verdict::Aborted,
            };
            reporter.verdict(&execution, verdict);
        }
    }
}
