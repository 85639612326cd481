//! The calls that a service makes while it serves a request.
//!
//! A call's state stays with the request that it is made for, from its beginning to its end. So the request can
//! give a call up, or answer before it has returned, without asking the task that carries the call.

use policy_lang::{Content, Label, Slots, Unseen};

use super::checked::{Checked, Concluded, Ending};
use super::message::{FailedReturn, Message};
use super::open_reply::OpenReply;
use super::order::{Conflict, Siblings};
use super::progress::{Progress, after_assumed_return};
use super::served::Served;
use super::state::{Execution, State};
use super::verdict::{Cause, Reporter, Violation, enforce};

/// Siblings that a recording names as in flight.
const MAX_BESIDE: usize = 64;

/// Rises with each call of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct CallId {
    pub number: u64,
    /// Lost calls take a place in the order without shifting the numbers, which a recording has.
    pub lost_after: u64,
}

/// What is known of a call's destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Callee {
    /// In `--mesh`: its own calls matter.
    Meshed,
    /// Its own calls count if it has a sidecar. If it returns no state, it made none.
    Unknown,
    /// In `--outside`: it gets no state.
    Outside,
}

/// What a reply says about the state.
pub enum Returned {
    State(State),
    Nothing,
}

pub(super) struct Call {
    pub checked: Checked,
    phase: Phase,
    /// The `status` of its return if it is given up.
    gone_status: u16,
    /// The state as it was sent, while a sequel to the one that came back is expected.
    pub before_sequel: Option<State>,
}

#[derive(Clone, Copy)]
enum Phase {
    /// Its body is being read, and its step is yet to come.
    Begun,
    Stepped,
    Sent(Callee),
    /// The callee has answered, so what it did is known as well as it ever will be.
    Answered(Callee),
}

impl Call {
    pub fn callee(&self) -> Option<Callee> {
        match self.phase {
            Phase::Sent(callee) | Phase::Answered(callee) => Some(callee),
            Phase::Begun | Phase::Stepped => None,
        }
    }

    /// The sequel will never come.
    fn lose_late_calls(&mut self, cause: Cause) {
        self.lose_calls_of_callee(cause, |_| true);
        self.checked.state.leave_gap_in_recording();
    }

    #[cold]
    fn lose_calls_of_callee(&mut self, cause: Cause, picks: impl Fn(&Execution) -> bool) {
        let unseen = if self.checked.has_messages() { Unseen::BehindStream } else { Unseen::Lost };
        let picked = self.checked.state.executions.iter_mut().filter(|execution| picks(execution));
        for (policy, progress) in picked.filter_map(Execution::checkable) {
            progress.miss_calls(policy, cause, unseen);
        }
    }

    /// Whether a policy could be about what the callee does, for all that is known of it.
    fn hides_calls_from(&self, execution: &Execution) -> bool {
        match self.phase {
            Phase::Sent(Callee::Meshed) => true,
            Phase::Sent(Callee::Unknown) | Phase::Answered(Callee::Meshed | Callee::Unknown) => {
                self.checked.return_of(execution.id).is_some()
            }
            _ => false,
        }
    }

    /// What the call would have come to for `execution` if its return fitted, and the return that its journal
    /// then lacks.
    #[cold]
    pub fn assumed_end(&self, execution: &Execution) -> Option<(Progress, Option<Label>)> {
        let mut own = self.checked.state.get(execution.id)?.clone();
        let ret = self.checked.return_of(own.id).map(|ret| ret.view.label.ret());
        if matches!(self.phase, Phase::Begun | Phase::Sent(Callee::Meshed)) {
            own.lose_calls(Cause::CallInFlight);
        }
        let (Some(ret), Some((policy, progress))) = (ret, own.checkable()) else {
            return Some((own.progress, None));
        };
        if !policy.has_conditions_on(ret) {
            let plain = policy.examine((ret, true), Slots::default(), |_| Content::Absent, |_| [0; 16]);
            let mut after = progress.clone();
            if after.take(policy, &plain).is_ok() {
                return Some((after, None));
            }
        }
        let runs = progress.runs().and_then(|runs| after_assumed_return(runs, policy, ret));
        progress.move_to(runs, Cause::CallInFlight);
        Some((own.progress, Some(ret)))
    }
}

impl Served {
    /// Takes a call's place among its siblings. `None` once the request has been answered.
    pub fn begin_call(&mut self, gone_status: u16) -> Option<CallId> {
        if self.is_answered {
            return None;
        }
        self.has_used_egress = true;
        self.latest = CallId { number: self.latest.number + 1, lost_after: 0 };
        let (id, parent) = (self.latest, &mut self.request.state);
        let state = parent.for_call(|execution| self.order.of(execution.id).begin(id, &execution.progress));
        if let Some(place) = &mut parent.recording {
            place.children = place.children.saturating_add(1);
        }
        let mut checked = Checked::new(state);
        if checked
            .state
            .executions
            .iter()
            .any(|it| it.policy.as_ref().is_some_and(|policy| policy.get().has_sets()))
        {
            checked.beside = self.calls.values().flat_map(|call| call.checked.additions()).collect();
        }
        let call = Call { checked, phase: Phase::Begun, gone_status, before_sequel: None };
        self.calls.insert(id, Box::new(call));
        Some(id)
    }

    /// For a recording: how many calls before `id` each sibling began that is still in flight.
    pub fn beside(&self, id: CallId) -> Vec<u64> {
        let earlier = self.calls.range(..id).take(MAX_BESIDE);
        earlier.map(|(other, _)| id.number - other.number).collect()
    }

    /// `None` once the call has ended or has been given up.
    pub fn call(&mut self, id: CallId) -> Option<&mut Checked> {
        self.calls.get_mut(&id).map(|call| &mut call.checked)
    }

    /// Whether it makes a difference to some execution if call `id` has been given up.
    pub fn matters(&self, id: CallId) -> bool {
        self.calls.get(&id).is_some_and(|call| {
            let is_unseen = call.checked.returns.is_empty()
                && !matches!(call.phase, Phase::Begun | Phase::Sent(Callee::Meshed));
            !is_unseen && !call.checked.state.executions.is_empty()
        })
    }

    /// Lets `work` check call `id`. The call first learns of its siblings' violations, and they of its own
    /// afterwards, so that an execution's one violation is reported once.
    pub fn check_call<T>(&mut self, id: CallId, work: impl FnOnce(&mut Checked) -> T) -> Option<T> {
        let call = self.calls.get_mut(&id)?;
        call.checked.state.inherit_violations(&self.request.state);
        let result = work(&mut call.checked);
        if let Some(blame) = &call.checked.refusal {
            call.checked.state.refuse(blame);
        }
        self.request.state.inherit_violations(&call.checked.state);
        if matches!(call.phase, Phase::Begun) {
            call.phase = Phase::Stepped;
            // The calls whose bodies are still being read may be duplicates of this one.
            let added = Vec::from_iter(call.checked.additions());
            let others = if added.is_empty() { None } else { Some(self.calls.values_mut()) };
            for other in others.into_iter().flatten().filter(|other| matches!(other.phase, Phase::Begun)) {
                other.checked.beside.extend(added.iter().cloned());
            }
        }
        Some(result)
    }

    /// Notes that the call leaves, and gives the state that goes with it.
    pub fn send_call(&mut self, id: CallId, callee: Callee) -> Option<&mut State> {
        let call = self.calls.get_mut(&id)?;
        call.phase = Phase::Sent(callee);
        Some(&mut call.checked.state)
    }

    /// Takes in what the callee has done. If its state has a sequel, that may come next, and replaces it.
    pub fn take_back(&mut self, id: CallId, returned: Returned) {
        let Some(call) = self.calls.get_mut(&id) else { return };
        let (Some(callee), state) = (call.callee(), &mut call.checked.state) else { return };
        match (returned, call.before_sequel.take()) {
            (Returned::State(returned), before_sequel) => {
                if let Some(before) = before_sequel {
                    *state = before;
                }
                call.before_sequel = returned.has_sequel.then(|| state.clone());
                state.absorb(returned);
            }
            (Returned::Nothing, Some(_)) => call.lose_late_calls(Cause::LateCalls),
            (Returned::Nothing, None) if matches!(call.phase, Phase::Answered(_)) => {}
            (Returned::Nothing, None) if callee == Callee::Meshed => state.lose_calls(Cause::NoState),
            (Returned::Nothing, None) => {
                for execution in &mut state.executions {
                    execution.had_stateless_reply |= callee == Callee::Unknown;
                }
            }
        }
        call.phase = Phase::Answered(callee);
    }

    pub fn expects_sequel(&self, id: CallId) -> bool {
        self.calls.get(&id).is_some_and(|call| call.before_sequel.is_some())
    }

    /// The callee may have acted, and will never say what it did.
    #[cold]
    pub fn lose_callee(&mut self, id: CallId) {
        // A message that was refused would have been so whatever calls were made.
        let Some(call) = self.calls.get_mut(&id).filter(|call| !call.checked.has_refused_message) else {
            return;
        };
        if call.before_sequel.take().is_some() {
            return call.lose_late_calls(Cause::CallFailed);
        }
        let executions = &call.checked.state.executions;
        let affected: Vec<_> =
            executions.iter().filter(|it| call.hides_calls_from(it)).map(|it| it.id).collect();
        call.lose_calls_of_callee(Cause::CallFailed, |execution| affected.contains(&execution.id));
        if matches!(call.phase, Phase::Sent(Callee::Meshed | Callee::Unknown)) {
            call.checked.state.leave_gap_in_recording();
        }
    }

    /// Takes the return of a call whose reply is complete, or has failed.
    pub fn end_call(
        &mut self,
        id: CallId,
        message: &dyn Message,
        reporter: &dyn Reporter,
    ) -> Option<Concluded> {
        self.finish_call(id, message, Ending::Awaited, reporter)
    }

    /// Takes the return of a call whose reply has only begun. [`Served::end_reply`] has to follow.
    pub fn end_call_at_head(
        &mut self,
        id: CallId,
        message: &dyn Message,
        reporter: &dyn Reporter,
    ) -> Option<Concluded> {
        let at_head = self.calls.get(&id)?.checked.state.clone();
        self.check_call(id, |call| call.take_return(message, Ending::Awaited, reporter))?;
        let mut call = self.calls.remove(&id)?;
        let reply = OpenReply::new(&mut call, at_head);
        self.open_replies.push((id, reply));
        Some(self.put_in_order(id, call.checked, reporter))
    }

    /// The service has stopped waiting for this call, which makes its return a failure.
    #[cold]
    pub fn give_up_call(&mut self, id: CallId, reporter: &dyn Reporter) -> Option<Concluded> {
        let call = self.calls.get(&id)?;
        let status = call.gone_status;
        // A callee that has sent its only state ahead of its messages has said all that it did.
        let is_known = matches!(call.phase, Phase::Answered(_)) && call.before_sequel.is_none();
        if !(is_known && call.checked.has_messages()) {
            self.lose_callee(id);
        }
        self.finish_call(id, &FailedReturn(status), Ending::CallerGone, reporter)
    }

    /// The callee says that it never took the call up, so the service may send it again as if for the first time.
    #[cold]
    pub fn withdraw_call(&mut self, id: CallId, reporter: &dyn Reporter) -> Option<Concluded> {
        let mut call = self.calls.remove(&id)?.checked;
        for execution in &mut call.state.executions {
            execution.progress = execution.progress.for_call();
        }
        Some(self.put_in_order(id, call, reporter))
    }

    fn finish_call(
        &mut self,
        id: CallId,
        message: &dyn Message,
        ending: Ending,
        reporter: &dyn Reporter,
    ) -> Option<Concluded> {
        self.check_call(id, |call| call.take_return(message, ending, reporter))?;
        let mut call = self.calls.remove(&id)?.checked;
        call.give_verdicts(ending, reporter);
        Some(self.put_in_order(id, call, reporter))
    }

    /// Doing so may show violations, for which the call's reply is refused.
    fn put_in_order(&mut self, id: CallId, call: Checked, reporter: &dyn Reporter) -> Concluded {
        let Checked { mut state, refusal, .. } = call;
        let (parent, mut violations) = (&mut self.request.state, Vec::new());
        parent.context = parent.context.max(state.context);
        for child in state.executions.drain(..).filter(|_| !self.is_answered) {
            let Some(execution) = parent.get_mut(child.id) else { continue };
            execution.had_stateless_reply |= child.had_stateless_reply;
            let siblings = self.order.of(child.id);
            violations.extend(end_sibling(siblings, execution, (id, child.progress), None));
        }
        let blame = enforce(violations, parent, reporter);
        Concluded { state, refusal: refusal.or(blame) }
    }
}

/// Ends one of `execution`'s calls, and gives the violation if it does not fit among the others.
pub(super) fn end_sibling(
    siblings: &mut Siblings,
    execution: &mut Execution,
    call: (CallId, Progress),
    assumed_return: Option<Label>,
) -> Option<Violation> {
    let (policy, progress) = execution.checkable()?;
    match siblings.end(policy, call, assumed_return, progress).err()? {
        Conflict::Fault(fault) => Some(Violation::at(execution, fault, None)),
        Conflict::PastLimit => Some(Violation::of(execution, policy_lang::Reason::LimitExceeded)),
    }
}
