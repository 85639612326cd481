//! A request that a service is working on. It owns the state of its executions, and that of its calls.
//!
//! Its calls count as coming before its return, even those that the service makes after it has sent the head
//! of its response. So the return is only foreseen at the head, and is taken when the response ends.

use std::collections::BTreeMap;

use policy_lang::{Side, Slots, Unseen};

use super::call::{Call, CallId, end_sibling};
use super::checked::{Checked, Concluded, Ending, Return, Role};
use super::message::Message;
use super::open_reply::OpenReply;
use super::order::Siblings;
use super::progress::Status;
use super::state::{Execution, ExecutionId, State};
use super::verdict::{Cause, Reporter, Violation};

/// The default is no request at all, for a call that belongs to none.
#[derive(Default)]
pub struct Served {
    /// Its state has the calls that have returned so far.
    pub request: Checked,
    pub(super) order: Order,
    /// Those that have not returned.
    pub(super) calls: BTreeMap<CallId, Box<Call>>,
    pub(super) open_replies: Vec<(CallId, OpenReply)>,
    pub(super) latest: CallId,
    pub(super) is_answered: bool,
    pub(super) has_used_egress: bool,
}

/// The calls of each execution that are not yet in their final order.
#[derive(Default)]
pub(super) struct Order(Vec<(ExecutionId, Siblings)>);

impl Order {
    #[expect(clippy::indexing_slicing, reason = "the place has just been found or made")]
    pub fn of(&mut self, id: ExecutionId) -> &mut Siblings {
        let place = self.0.iter().position(|(own, _)| *own == id).unwrap_or_else(|| {
            self.0.push((id, Siblings::default()));
            self.0.len() - 1
        });
        &mut self.0[place].1
    }

    fn get(&self, id: ExecutionId) -> Option<&Siblings> {
        self.0.iter().find(|(own, _)| *own == id).map(|(_, siblings)| siblings)
    }

    pub fn has_calls(&self, id: ExecutionId) -> bool {
        self.get(id).is_some_and(|siblings| !siblings.is_empty())
    }
}

/// What would become of a return if the response ended now, from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outlook {
    Fits,
    /// It would be a violation that only gets logged, and later calls may mend it.
    MendableUnblocked,
    /// It would be refused, but later calls may mend it.
    Mendable,
    NeedsBody,
    Refused,
}

impl Served {
    pub fn new(request: Checked) -> Served {
        Served { request, ..Served::default() }
    }

    /// The service may just have made calls that nobody has seen. They count for the executions that `picks`.
    #[cold]
    pub fn lose_calls(&mut self, cause: Cause, picks: impl Fn(&Execution) -> bool, reporter: &dyn Reporter) {
        self.latest.lost_after += 1;
        let (id, mut violations) = (self.latest, Vec::new());
        for execution in self.request.state.executions.iter_mut().filter(|it| picks(it)) {
            let siblings = self.order.of(execution.id);
            let Some((policy, progress)) = execution.checkable() else { continue };
            let mut lost = siblings.begin(id, progress);
            lost.lose_calls(policy, cause);
            violations.extend(end_sibling(siblings, execution, (id, lost), None));
        }
        self.request.report(violations, reporter);
    }

    /// The service has broken off. One that uses egress has shown all its calls, but one that carries the state
    /// itself has taken them along.
    #[cold]
    pub fn lose_service(&mut self) {
        // A message that was refused would have been so whatever calls were made.
        if !self.has_used_egress && !self.request.has_refused_message {
            self.request.state.lose_calls(Cause::ServiceFailed);
        }
    }

    /// Takes in state that the service has carried through calls of its own.
    #[cold]
    pub fn absorb_threaded(&mut self, mut threaded: State) {
        if self.has_used_egress {
            // The order of the two kinds of call is not known.
            for execution in threaded.executions.iter_mut().filter(|execution| execution.progress.moved) {
                execution.progress.give_up(Cause::MixedContext);
            }
            let has_made_none = threaded.recording.is_some_and(|place| place.children == 0);
            threaded.recording = self.request.state.recording.clone().filter(|_| has_made_none);
        }
        self.request.state.absorb(threaded);
    }

    /// The same, when the state comes to egress with a call.
    #[cold]
    pub fn absorb_threaded_at_egress(&mut self, threaded: State) {
        self.has_used_egress = true;
        self.absorb_threaded(threaded);
    }

    /// Ends, for `execution`, all that is still open, as well as can be known.
    #[cold]
    fn assume_open_calls(&self, execution: &mut Execution) -> Option<Violation> {
        let mut siblings = self.order.get(execution.id).cloned().unwrap_or_default();
        for (&id, call) in &self.calls {
            let Some((progress, ret)) = call.assumed_end(execution) else { continue };
            if let Some(violation) = end_sibling(&mut siblings, execution, (id, progress), ret) {
                return Some(violation);
            }
        }
        None
    }

    /// Whether a refusal has come about that has to stop a response which is on its way.
    pub fn is_refused(&self, reporter: &dyn Reporter) -> bool {
        self.request.state.blame.is_some() && self.request.may_refuse(reporter)
    }

    pub fn outlook(&self, message: &dyn Message, reporter: &dyn Reporter) -> Outlook {
        let of_return = |ret: &Return| self.outlook_of(ret, message, reporter);
        let is_refused = self.request.refusal.is_some();
        self.request
            .returns
            .iter()
            .map(of_return)
            .chain(is_refused.then_some(Outlook::Refused))
            .max()
            .unwrap_or(Outlook::Fits)
    }

    fn outlook_of(&self, ret: &Return, message: &dyn Message, reporter: &dyn Reporter) -> Outlook {
        let Some(mut execution) = self.request.state.get(ret.execution).cloned() else {
            return Outlook::Fits;
        };
        let (is_counted, blocks) = (ret.role != Role::Foresees, reporter.blocks(Some(&ret.view.policy)));
        let refused = if blocks && is_counted { Outlook::Refused } else { Outlook::Fits };
        if execution.refused {
            return if self.request.may_refuse(reporter) { Outlook::Refused } else { Outlook::Fits };
        }
        if !self.calls.is_empty() && self.assume_open_calls(&mut execution).is_some() {
            return refused;
        }
        // The caller's egress reads such a reply to its end, and so gets the sequel before it takes the return.
        let needs_body = if is_counted { Outlook::NeedsBody } else { Outlook::Fits };
        let (progress, is_unread) = (&execution.progress, !message.is_read());
        let Some(runs) = progress.runs() else { return Outlook::Fits };
        if is_unread && ret.needs_body(progress) {
            return needs_body;
        }
        if ret.take(&ret.examine(message, &execution, progress), &mut progress.for_call()).is_ok() {
            return Outlook::Fits;
        }
        if ret.view.get().awaits_messages(ret.view.label.ret()) {
            return Outlook::Fits;
        }
        if is_unread && is_counted && ret.view.reads_body(Side::Ret, Slots::ALL) {
            return needs_body;
        }
        let is_mendable = runs.after_unseen_calls(ret.view.get(), Unseen::ToCome).is_none_or(|later| {
            let mut mended = progress.for_call();
            mended.status = Status::Running(later);
            let event = ret.examine(message, &execution, &mended);
            (is_unread && ret.needs_body(&mended)) || ret.take(&event, &mut mended).is_ok()
        });
        match (is_mendable, blocks) {
            (true, true) => Outlook::Mendable,
            (true, false) => Outlook::MendableUnblocked,
            (false, _) => refused,
        }
    }

    /// The state for the head of a response that is still going on. With `has_sequel`, the caller will hear what
    /// the service does after it.
    #[cold]
    pub fn state_at_head(&self, message: &dyn Message, has_sequel: bool) -> State {
        let mut state = self.request.state.clone();
        state.executions.retain(|execution| self.request.started().all(|own| own != execution.id));
        for execution in &mut state.executions {
            let known_doubt = execution.progress.doubt;
            if self.assume_open_calls(execution).is_some() {
                // That violation is reported when the response ends, if it still stands then.
                execution.progress.status = Status::Unchecked;
                execution.progress.cast_doubt(Cause::LateCalls);
            } else if has_sequel
                && execution.runs().is_some_and(|runs| runs.only().is_some())
                && execution.progress.journal.events().is_none()
            {
                // The calls in flight have left one place to go on from, and the sequel will say how they
                // ended. So they are no cause for doubt yet.
                execution.progress.doubt = known_doubt;
            }
            if !has_sequel {
                execution.lose_calls(Cause::LateCalls);
            }
            if let Some(ret) = self.request.return_of(execution.id) {
                foresee_return(ret, execution, message);
            }
        }
        if !has_sequel {
            state.leave_gap_in_recording();
        }
        State { has_sequel, ..state }
    }

    /// Takes the request's return. A call that is still in flight counts, and its return is taken to fit.
    pub fn answer(&mut self, message: &dyn Message, ending: Ending, reporter: &dyn Reporter) -> Concluded {
        if !self.calls.is_empty() || !self.open_replies.is_empty() {
            self.close_open_calls(reporter);
        }
        self.is_answered = true;
        self.request.take_return(message, ending, reporter);
        // The calls in flight learn of a refusal from what stays behind.
        let mut request =
            if self.calls.is_empty() { std::mem::take(&mut self.request) } else { self.request.clone() };
        request.give_verdicts(ending, reporter);
        Concluded { state: request.state, refusal: request.refusal }
    }

    #[cold]
    fn close_open_calls(&mut self, reporter: &dyn Reporter) {
        let (mut executions, mut violations) =
            (std::mem::take(&mut self.request.state.executions), Vec::new());
        for execution in &mut executions {
            for (_, reply) in self.open_replies.iter().filter(|(_, reply)| reply.expects_sequel()) {
                reply.amend(execution, None, self.order.has_calls(execution.id), Cause::LateCalls);
            }
            violations.extend(self.assume_open_calls(execution));
        }
        self.request.state.executions = executions;
        self.request.report(violations, reporter);
    }
}

/// Makes a state that goes back early one from which the caller can go on without a false violation.
fn foresee_return(ret: &Return, execution: &mut Execution, message: &dyn Message) {
    if execution.runs().is_none() || (ret.role == Role::Foresees && ret.needs_body(&execution.progress)) {
        return;
    }
    match (ret.role, ret.view.flows(Side::Ret)) {
        (_, false) => {}
        (Role::Foresees, true) => return,
        // The return has the lists of messages that are yet to come.
        (_, true) => return execution.progress.give_up(Cause::LateCalls),
    }
    let mut after = execution.progress.clone();
    let fits = ret.take(&ret.examine(message, execution, &after), &mut after).is_ok();
    match (ret.role, fits) {
        (Role::Foresees, true) => {}
        (Role::Foresees, false) => execution.lose_calls(Cause::LateCalls),
        (_, true) => execution.progress = after,
        (_, false) => execution.progress.give_up(Cause::LateCalls),
    }
}
