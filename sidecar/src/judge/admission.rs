//! A request's call: which policies count it at this sidecar, whether they need its body, and their step.
//!
//! A call is counted once, by the first sidecar that recognises it. That is mostly the caller's egress, whose
//! state then carries a [`Witness`] of what it counted.

use std::sync::Arc;

use policy_lang::{ApiId, Entry, Fault, Reason, Recognised, Run, Side, Slots};
use smallvec::SmallVec;

use super::checked::{Checked, Return, Role};
use super::message::{Message, PolicyView, Subject};
use super::state::{Execution, ExecutionId, State, Witness};
use super::streams::Upload;
use super::verdict::{Cause, Reporter, Violation, enforce};
use crate::catalog::{NameHash, Rules};
use crate::net::Direction;
use crate::wire::keys::Key;

/// What a call may mean to each policy that sees it.
pub struct Admission {
    tasks: SmallVec<[(PolicyView, Task); 1]>,
    /// The caller's egress has taken it for the same API.
    pub was_counted: bool,
    /// The policies that the caller's egress has found it to violate outside any execution.
    judged_strays: Vec<NameHash>,
}

#[derive(Clone, Copy)]
enum Task {
    /// It is an event of this execution.
    Step(ExecutionId),
    /// The caller's egress says that it has counted it for this execution.
    Confirm(ExecutionId, Witness),
    /// And that is so.
    Confirmed(ExecutionId),
    /// It is outside any execution of the policy, and `when` decides whether it starts one.
    MayStart,
    /// It starts one, which may be violated at once.
    Start(Option<Fault>),
    /// It violates `strict`.
    Stray,
    /// It could be any of several APIs, of which the policy names one. It may be inside this execution.
    Undecided(Option<ExecutionId>),
}

impl Task {
    /// The fields that the next decision takes.
    fn needs(self, view: &PolicyView, state: &State) -> Slots {
        match self {
            Task::Step(id) => {
                state.get(id).map_or_else(Slots::default, |execution| execution.needs(view.label))
            }
            Task::Confirm(_, witness) => witness.slots,
            Task::MayStart => view.get().entry_needs(view.label),
            Task::Start(None) => Run::default().needs(view.get(), view.label),
            Task::Confirmed(_) | Task::Start(Some(_)) | Task::Stray | Task::Undecided(_) => Slots::default(),
        }
    }

    fn needs_body(self, view: &PolicyView, state: &State) -> bool {
        view.reads_body(Side::Call, self.needs(view, state))
    }

    /// Makes the decisions that come before a step. `None` when nothing is left to do.
    fn decide(self, view: &PolicyView, state: &State, message: &dyn Message) -> Option<Task> {
        match self {
            Task::Confirm(id, witness) => {
                let call = view.examine(message, witness.slots, state.get(id));
                let is_same = Witness::of(&call.observation, witness.slots) == witness;
                Some(if is_same { Task::Confirmed(id) } else { counted_again(view, id) })
            }
            Task::MayStart => {
                match view.get().entry(&view.examine(message, self.needs(view, state), None).observation) {
                    Ok(Entry::Starts) => Some(Task::Start(None)),
                    Ok(Entry::Stray | Entry::Exempt) => None,
                    Err(fault) => Some(Task::Start(Some(fault))),
                }
            }
            _ => Some(self),
        }
    }
}

#[cold]
fn counted_again(view: &PolicyView, id: ExecutionId) -> Task {
    let (policy, api) = (view.get().name(), view.policy.rules.api_name(view.found));
    tracing::warn!(
        policy,
        api,
        "the caller's sidecar counted another API or other values: this call counts too, inside that one"
    );
    Task::Step(id)
}

impl Admission {
    /// `recognise` tells which API the request is under the declarations of an older execution.
    pub fn new(
        state: &mut State,
        subject: &Subject,
        recognise: impl Fn(&Rules) -> Option<Recognised>,
    ) -> Admission {
        let (counted, judged_strays) = (state.counted.take(), std::mem::take(&mut state.strays));
        let is_same_api = counted == Some(subject.rules.api(subject.found).name);
        let mut tasks = SmallVec::new();
        for execution in &mut state.executions {
            let (Some(policy), witness) = (execution.policy.clone(), execution.witness.take()) else {
                continue;
            };
            let found = if Arc::ptr_eq(&policy.rules, &subject.rules) {
                subject.found
            } else {
                recognise(&policy.rules)
            };
            let Some(view) = PolicyView::new(policy, found) else { continue };
            let task = match witness.filter(|_| execution.runs().is_some()) {
                None => Task::Step(execution.id),
                Some(_) if found.is_none() => continue,
                Some(witness) if witness.label == view.label.number() => Task::Confirm(execution.id, witness),
                Some(_) => counted_again(&view, execution.id),
            };
            tasks.push((view, task));
        }
        for view in subject.policies_without_execution(state) {
            let is_judged =
                (is_same_api || subject.found.is_none()) && judged_strays.contains(&view.policy.name_hash());
            if view.get().can_start_at(view.label) {
                let task = if view.get().has_when() { Task::MayStart } else { Task::Start(None) };
                tasks.push((view, task));
            } else if view.get().is_strict(view.label) && !is_judged {
                tasks.push((view, Task::Stray));
            }
        }
        let was_counted = is_same_api || (counted.is_some() && subject.found.is_none());
        Admission { tasks, was_counted, judged_strays }
    }

    /// The field after a `where` is unreadable. `apis` gives those on the route, under each set of declarations.
    /// Every policy that names one of them is violated, whatever else the call would have meant to it.
    #[cold]
    pub fn note_undecided(&mut self, state: &State, rules: &Arc<Rules>, apis: impl Fn(&Rules) -> Vec<ApiId>) {
        let inside = state.executions.iter().filter_map(|it| Some((it.policy.clone()?, Some(it.id))));
        let outside = rules.policies().filter(|policy| !state.has_policy(policy.name_hash()));
        let current = apis(rules);
        for (policy, id) in inside.chain(outside.map(|policy| (policy, None))) {
            let older = (!Arc::ptr_eq(&policy.rules, rules)).then(|| apis(&policy.rules));
            let Some(label) = policy.get().names(older.as_ref().unwrap_or(&current)) else { continue };
            self.tasks.retain(|(view, _)| view.policy.name_hash() != policy.name_hash());
            if !self.judged_strays.contains(&policy.name_hash()) {
                self.tasks.push((PolicyView { policy, found: None, label }, Task::Undecided(id)));
            }
        }
    }

    pub fn views(&self) -> impl Iterator<Item = &PolicyView> {
        self.tasks.iter().map(|(view, _)| view)
    }

    /// Whether this sidecar blocks for any policy that sees the call.
    pub fn may_refuse(&self, reporter: &dyn Reporter) -> bool {
        self.views().any(|view| reporter.blocks(Some(&view.policy)))
    }

    pub fn starts_execution(&self) -> bool {
        self.tasks.iter().any(|(_, task)| matches!(task, Task::Start(_)))
    }

    /// Decides all that `message` can decide, and tells whether the rest needs the body.
    pub fn waits_for_body(&mut self, state: &State, message: &dyn Message) -> bool {
        let lacks = |view: &PolicyView, task: &Task| !message.is_read() && task.needs_body(view, state);
        self.tasks.retain_mut(|(view, task)| {
            lacks(view, task) || task.decide(view, state, message).map(|decided| *task = decided).is_some()
        });
        self.tasks.iter().any(|(view, task)| lacks(view, task))
    }

    /// Steps every execution that counts the call here, and starts those that it starts. At egress, the state
    /// keeps what the callee's sidecar needs in order not to count the call again. Gives the ids under which
    /// violations of `strict` were reported.
    pub fn step(
        self,
        request: &mut Checked,
        message: &dyn Message,
        (key, direction): (&Arc<Key>, Direction),
        reporter: &dyn Reporter,
    ) -> Vec<ExecutionId> {
        let (is_egress, mut stray_ids) = (direction == Direction::Egress, Vec::new());
        let state = &request.state;
        let is_refused = |(_, task): &(PolicyView, Task)| match *task {
            Task::Step(id) | Task::Undecided(Some(id)) => {
                state.get(id).is_some_and(|execution| execution.refused)
            }
            _ => false,
        };
        if request.refusal.is_none() && self.tasks.iter().any(is_refused) && request.may_refuse(reporter) {
            request.refusal = request.state.blame.clone();
        }
        if request.refusal.is_some() {
            return stray_ids;
        }
        let (state, mut violations) = (&mut request.state, Vec::new());
        for (view, task) in self.tasks {
            let is_unread = !message.is_read() && task.needs_body(&view, state);
            let (id, role) = match task {
                Task::Step(id) => (id, Role::Counts),
                Task::Confirm(id, _) | Task::Confirmed(id) => {
                    request.returns.push(Return::new(id, view, Role::Foresees));
                    continue;
                }
                Task::MayStart | Task::Start(_) => {
                    let execution = Execution::start(view.policy.clone(), key.clone());
                    let id = execution.id;
                    state.executions.reserve_exact(1);
                    state.executions.push(execution);
                    (id, Role::Ends)
                }
                Task::Undecided(Some(id)) => {
                    let fault = Fault::outside(Reason::UnreadableValue, view.label);
                    let running = state.get_mut(id).filter(|execution| execution.runs().is_some());
                    violations
                        .extend(running.map(|execution| undecided(Violation::at(execution, fault, None))));
                    continue;
                }
                Task::Undecided(None) => {
                    let reason = Reason::UnreadableValue;
                    violations.push(undecided(stray(
                        &view,
                        reason,
                        &mut state.strays,
                        &mut stray_ids,
                        is_egress,
                    )));
                    continue;
                }
                Task::Stray => {
                    violations.push(stray(
                        &view,
                        Reason::NoExecution,
                        &mut state.strays,
                        &mut stray_ids,
                        is_egress,
                    ));
                    continue;
                }
            };
            let Some(execution) = state.get_mut(id) else { continue };
            let mut added = None;
            if let Task::Start(Some(fault)) = task {
                let call = view.examine(message, view.get().entry_needs(view.label), None);
                violations.push(Violation::at(execution, fault, Some(&call)));
            } else if is_unread {
                execution.progress.give_up(Cause::Limit);
            } else if execution.runs().is_some() {
                let slots = execution.needs(view.label);
                let call = view.examine(message, slots, Some(execution));
                execution.witness = is_egress.then(|| Witness::of(&call.observation, slots));
                let upload = Upload::new(&view, execution, &call);
                let beside = request.beside.iter().filter(|(own, _)| *own == id).map(|(_, added)| added);
                match execution.progress.take_call(view.get(), &call, &Vec::from_iter(beside)) {
                    Ok(own) => {
                        added = own.map(Box::new);
                        request.uploads.extend(upload);
                        reporter.step(execution, &call);
                    }
                    Err(fault) => violations.push(Violation::at(execution, fault, Some(&call))),
                }
            }
            let mut ret = Return::new(id, view, role);
            ret.added = added;
            request.returns.push(ret);
        }
        request.beside = Vec::new();
        request.refusal = enforce(violations, state, reporter);
        stray_ids
    }
}

#[cold]
fn undecided(violation: Violation) -> Violation {
    let cause = "the field after `where` is unreadable, the body is a batch, or two `where` hold";
    Violation { cause: Some(cause.into()), ..violation }
}

#[cold]
fn stray(
    view: &PolicyView,
    reason: Reason,
    judged: &mut Vec<NameHash>,
    ids: &mut Vec<ExecutionId>,
    is_egress: bool,
) -> Violation {
    let fault = Some(Fault::outside(reason, view.label));
    let violation = Violation { fault, ..Violation::outside(Some(view.policy.clone()), reason) };
    if is_egress {
        judged.push(view.policy.name_hash());
    }
    ids.push(violation.execution);
    violation
}
