//! A reply whose head has been passed to the service while its body is still coming.
//!
//! Its return has been taken, since the service may act on the head. But the callee can go on making calls until
//! the body ends. Its sidecar then sends a second state in the trailers, the **sequel**. If that differs from the
//! first, the return was taken too early, and the execution cannot end `satisfied`.

use policy_lang::{Runs, Unseen};

use super::call::{Call, CallId, Callee};
use super::checked::{Checked, Ending};
use super::progress::after_assumed_return;
use super::served::Served;
use super::state::{Execution, State};
use super::verdict::{Cause, Reporter};

pub enum ReplyEnd {
    /// With the sequel, if the trailers had one.
    Whole(Option<State>),
    Broken,
    /// The service has stopped reading.
    Dropped,
}

pub(super) struct OpenReply {
    /// The call after its return. The executions that started at it wait here for their verdicts.
    returned: Checked,
    callee: Option<Callee>,
    /// The state just before the return.
    at_head: State,
    /// The state as it was sent, if a sequel is expected.
    before_sequel: Option<State>,
}

impl OpenReply {
    pub fn new(call: &mut Call, at_head: State) -> OpenReply {
        let (returned, callee) = (call.checked.clone(), call.callee());
        OpenReply { returned, callee, at_head, before_sequel: call.before_sequel.take() }
    }

    pub fn expects_sequel(&self) -> bool {
        self.before_sequel.is_some()
    }

    /// The callee's calls have not all been seen in time. `sequel` is the state after them, if it is known.
    #[cold]
    pub fn amend(
        &self,
        execution: &mut Execution,
        sequel: Option<&Execution>,
        has_siblings: bool,
        cause: Cause,
    ) {
        let (at_head, returned) = (self.at_head.get(execution.id), self.returned.state.get(execution.id));
        let ret = self.returned.return_of(execution.id).map(|ret| ret.view.label.ret());
        let Some((policy, progress)) = execution.checkable() else { return };
        progress.cast_doubt(sequel.and_then(|sequel| sequel.progress.doubt).unwrap_or(cause));
        let before_return = match sequel {
            Some(sequel) => sequel.runs().cloned(),
            None => at_head.and_then(|it| it.runs()?.after_unseen_calls(policy, Unseen::Lost)),
        };
        let possible = match ret {
            Some(ret) => before_return.and_then(|runs| after_assumed_return(&runs, policy, ret)),
            None => before_return,
        };
        let (Some(possible), Some(taken)) = (possible, returned.and_then(Execution::runs)) else {
            return progress.give_up(cause);
        };
        if possible.iter().all(|run| taken.contains(run)) {
            return;
        }
        // Once other calls have been checked from the wrong state, the right one can no longer be worked out.
        let is_latest = !has_siblings && progress.runs() == Some(taken);
        progress.move_to(Runs::of(taken.iter().chain(possible.iter()).cloned()).filter(|_| is_latest), cause);
    }

    /// Whether the callee has done anything to `execution` since it sent its head.
    fn has_news(&self, sequel: &Execution) -> bool {
        self.at_head.get(sequel.id).is_none_or(|earlier| {
            let (earlier, later) = (&earlier.progress, &sequel.progress);
            (&earlier.status, &earlier.journal, earlier.doubt) != (&later.status, &later.journal, later.doubt)
        })
    }
}

impl Served {
    /// Takes the end of the reply to call `id`, and gives the state that the callee ended in, if it sent one.
    pub fn end_reply(&mut self, id: CallId, end: ReplyEnd, reporter: &dyn Reporter) -> Option<State> {
        let place = self.open_replies.iter().position(|(own, _)| *own == id)?;
        let (_, mut reply) = self.open_replies.swap_remove(place);
        let is_broken = matches!(end, ReplyEnd::Broken);
        let cause = if is_broken { Cause::CallFailed } else { Cause::LateCalls };
        let sequel = match (end, reply.before_sequel.clone()) {
            (ReplyEnd::Whole(Some(returned)), Some(mut sent)) => {
                sent.absorb(returned);
                Some(sent)
            }
            _ => None,
        };
        let mut own: Vec<_> =
            reply.returned.started().filter_map(|id| reply.returned.state.get(id).cloned()).collect();
        let parent = &mut self.request.state;
        if let Some(sequel) = &sequel {
            parent.inherit_violations(sequel);
            parent.context = parent.context.max(sequel.context);
        }
        let of_parent = parent.executions.iter_mut().filter(|_| !self.is_answered);
        for execution in of_parent.chain(&mut own) {
            let has_siblings = self.order.has_calls(execution.id);
            match sequel.as_ref().and_then(|sequel| sequel.get(execution.id)) {
                Some(later) if reply.has_news(later) => {
                    execution.progress.inherit_end(&later.progress);
                    reply.amend(execution, Some(later), has_siblings, cause);
                }
                Some(_) => {}
                None if reply.expects_sequel() => reply.amend(execution, None, has_siblings, cause),
                None => {
                    let is_seen = reply.returned.return_of(execution.id).is_some();
                    if is_broken && (is_seen || reply.callee == Some(Callee::Meshed)) {
                        execution.progress.cast_doubt(cause);
                    }
                }
            }
        }
        reply.returned.state.executions = own;
        reply.returned.give_verdicts(Ending::Awaited, reporter);
        sequel
    }
}
