//! The call: which policies count it here, whether they need its body, and their step.

use std::sync::Arc;

use http::Request;
use http::header::EXPECT;
use policy_lang::{Entry, Fault, Reason, Run, Side, Slots};
use smallvec::SmallVec;

use super::exchange::{Duty, Exchange};
use super::reading::{Message, Parsed, Sighting};
use super::tape::{Circumstances, Span};
use super::violation::Violation;
use crate::extract::Head;
use crate::extract::capture::Sender;
use crate::metrics::Limit;
use crate::net::answer::is_grpc;
use crate::net::{Body, Direction, Failure};
use crate::wire::seal::Heading;
use crate::wire::state::{ExecutionId, State, Track, Witness};
use crate::wire::trace_id::Ids;

/// What a call may mean to each policy that sees it.
pub struct Plan {
    tasks: SmallVec<[(Sighting, Task); 1]>,
    /// The caller's egress has taken it for the same API.
    was_counted: bool,
    /// What egress may find the request by.
    pub ids: Ids,
}

#[derive(Clone, Copy)]
enum Task {
    /// It is an event of the execution at this place among the tracks.
    Step(usize),
    /// The caller's egress says that it has counted it for that execution.
    Confirm(usize, Witness),
    /// It is outside any execution of the policy, and may start one.
    Enter,
    /// It starts one, which may be violated at once.
    Start(Option<Fault>),
    /// It violates `strict`.
    Stray,
}

impl Task {
    /// The fields that the next decision takes.
    fn needs(self, seen: &Sighting, state: &State) -> Slots {
        match self {
            Task::Step(place) => {
                state.tracks.get(place).map_or_else(Slots::default, |track| track.needs(seen.label))
            }
            Task::Confirm(_, witness) => witness.slots,
            Task::Enter => seen.policy.get().entry_needs(seen.label),
            Task::Start(None) => Run::default().needs(seen.policy.get(), seen.label),
            Task::Start(Some(_)) | Task::Stray => Slots::default(),
        }
    }

    /// Makes the decisions that come before a step. `None` when nothing is left to do.
    fn settle(self, seen: &Sighting, state: &State, message: Message) -> Option<Task> {
        match self {
            Task::Confirm(place, witness) => {
                let call = message.observe(seen, witness.slots, state.tracks.get(place));
                (Witness::of(&call.observation, witness.slots) != witness).then(|| counted_again(seen, place))
            }
            Task::Enter => {
                let call = message.observe(seen, self.needs(seen, state), None);
                match seen.policy.get().entry(&call.observation) {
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
fn counted_again(seen: &Sighting, place: usize) -> Task {
    let (policy, api) = (seen.policy.get().name(), seen.policy.rules.api_name(seen.found));
    tracing::warn!(
        policy,
        api,
        "the caller's sidecar counted another API or other values: this call counts too, inside that one"
    );
    Task::Step(place)
}

impl Plan {
    pub fn new(exchange: &mut Exchange, request: &Request<Body>, hosts: &[&str], ids: Ids) -> Plan {
        let (site, state) = (&exchange.site, &mut exchange.state);
        let (counted, strays) = (state.counted.take(), std::mem::take(&mut state.strays));
        let was_counted = counted == Some(site.rules.api(site.found).name);
        let mut tasks = SmallVec::new();
        for (place, track) in state.tracks.iter_mut().enumerate() {
            let (Some(policy), witness) = (track.policy.clone(), track.witness.take()) else { continue };
            let found = match Arc::ptr_eq(&policy.rules, &site.rules) {
                true => site.found,
                false => policy.rules.program.apis().recognise(
                    request.method().as_str(),
                    hosts,
                    request.uri().path(),
                ),
            };
            let Some(seen) = Sighting::new(policy, found) else { continue };
            let task = match witness.filter(|_| track.run().is_some()) {
                None => Task::Step(place),
                Some(_) if found.is_none() => continue,
                Some(witness) if witness.label == seen.label.number() => Task::Confirm(place, witness),
                Some(_) => counted_again(&seen, place),
            };
            tasks.push((seen, task));
        }
        let outside = site
            .rules
            .watching(site.found)
            .filter(|policy| !state.foreign && !state.has_policy(policy.name_hash()));
        for seen in outside.filter_map(|policy| Sighting::new(policy, site.found)) {
            let is_judged =
                (was_counted || site.found.is_none()) && strays.contains(&seen.policy.name_hash());
            if seen.policy.get().can_start_at(seen.label) {
                let task = if seen.policy.get().has_when() { Task::Enter } else { Task::Start(None) };
                tasks.push((seen, task));
            } else if seen.policy.get().is_strict(seen.label) && !is_judged {
                tasks.push((seen, Task::Stray));
            }
        }
        Plan { tasks, ids, was_counted: was_counted || (counted.is_some() && site.found.is_none()) }
    }

    /// Decides all that the request's head can decide.
    pub fn waits_for_body(&mut self, exchange: &Exchange, request: &Request<Body>) -> bool {
        if exchange.refusal.is_some() {
            return false;
        }
        self.settle(&exchange.state, message(request, Parsed::nothing()), false);
        self.tasks.iter().any(|(seen, task)| seen.reads_body(Side::Call, task.needs(seen, &exchange.state)))
    }

    fn settle(&mut self, state: &State, message: Message, has_body: bool) {
        self.tasks.retain_mut(|(seen, task)| {
            let must_wait = !has_body && seen.reads_body(Side::Call, task.needs(seen, state));
            must_wait || task.settle(seen, state, message).map(|settled| *task = settled).is_some()
        });
    }
}

impl Exchange {
    /// Steps every policy that counts the call here. Afterwards `refusal` says whether it may go on.
    pub fn call(&mut self, request: &mut Request<Body>, plan: Plan, body: &Parsed) -> Result<(), Failure> {
        if self.refusal.is_some() {
            return Ok(());
        }
        let will_hold =
            || self.inherited > 0 || plan.tasks.iter().any(|(_, task)| matches!(task, Task::Start(_)));
        if self.site.direction == Direction::Ingress && self.site.monitor.is_at_held_limit() && will_hold() {
            self.site.monitor.metrics.refused(Limit::HeldRequests);
            return Err(Failure::Overloaded("--max-held"));
        }
        self.span = Span::new(&self.site, &self.state, plan.was_counted);
        let is_orphan = self.count_orphan(plan.was_counted);
        let (stray_ids, after_refusal) =
            self.step_call(plan, message(request, body), self.span.is_some() || is_orphan);
        if self.span.is_some() {
            self.record_call(request, body, stray_ids, after_refusal);
        }
        Ok(())
    }

    #[cold]
    fn record_call(
        &mut self,
        request: &mut Request<Body>,
        body: &Parsed,
        stray_ids: Vec<ExecutionId>,
        after_refusal: bool,
    ) {
        let is_grpc = self.is_grpc_route() && is_grpc(request.headers());
        let Some(span) = &mut self.span else { return };
        let started = self.state.tracks.iter().skip(self.inherited).map(|track| track.execution);
        let executions = started.chain(stray_ids).collect();
        let beside = self.parent.as_ref().map_or(&[][..], |child| &child.beside);
        let circumstances = Circumstances { executions, beside, after_refusal };
        span.enter(&mut self.state, message(request, body).head, circumstances);
        let mut body = std::mem::take(request.body_mut());
        span.watch(Side::Call, request.headers(), &mut body, is_grpc);
        *request.body_mut() = body;
    }

    pub async fn read_request(
        &mut self,
        request: &mut Request<Body>,
        plan: &mut Plan,
    ) -> Result<Parsed, Failure> {
        let (monitor, own) = (&self.site.monitor, (&self.site.rules, self.site.found));
        let subjects = || plan.tasks.iter().map(|(seen, _)| seen.subject()).chain([own]);
        let (mut body, stall) = (std::mem::take(request.body_mut()), monitor.settings.stall);
        let is_framed =
            subjects().any(|(rules, found)| found.is_some_and(|found| rules.program.apis().is_grpc(found)));
        let headers = std::mem::take(request.headers_mut());
        let captured = match is_framed && is_grpc(&headers) {
            true => monitor.capturer.first_message(&mut body, Sender::StreamingClient(stall)).await,
            false => monitor.capturer.whole(&headers, &mut body, Sender::Client(stall)).await,
        };
        let parsed = captured.map(|captured| {
            Parsed::new(subjects(), (Side::Call, &headers), &captured, monitor.capturer.limit)
        });
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        // Reading has told the client to go on.
        request.headers_mut().remove(EXPECT);
        parsed.inspect(|body| plan.settle(&self.state, message(request, body), true))
    }

    /// Returns whether the callee's sidecar has to be told, so that it does not count it again.
    fn count_orphan(&self, was_counted: bool) -> bool {
        let Some(orphans) = &self.site.rules.api(self.site.found).orphans else { return false };
        // Undeclared requests at ingress are probes and the like.
        let is_probe = self.site.found.is_none() && self.site.direction == Direction::Ingress;
        if self.inherited > 0 || self.state.foreign || was_counted || is_probe {
            return false;
        }
        orphans.inc();
        self.site.found.is_some()
    }

    /// Returns the ids that `strict` violations got, and whether an execution had been refused before.
    fn step_call(&mut self, plan: Plan, message: Message, tell_callee: bool) -> (Vec<ExecutionId>, bool) {
        let (site, state) = (&self.site, &mut self.state);
        let is_egress = site.direction == Direction::Egress;
        // Held all through, so that two siblings cannot both report the execution's one violation.
        let mut parent = self.parent.as_ref().map(|child| child.parent.frame.lock());
        parent.iter().for_each(|parent| state.share_fate(&parent.state));
        let is_refused = |task: &Task| match task {
            Task::Step(place) => state.tracks.get(*place).is_some_and(|track| track.refused),
            _ => false,
        };
        let (mut violations, mut stray_ids) = (Vec::new(), Vec::new());
        let after_refusal = state.blame.is_some();
        if plan.tasks.iter().any(|(_, task)| is_refused(task)) {
            self.refusal = state.blame.clone();
        }
        for (seen, task) in plan.tasks.into_iter().filter(|_| self.refusal.is_none()) {
            let (place, fault) = match task {
                Task::Step(place) => (place, None),
                Task::Start(fault) => {
                    state.tracks.reserve_exact(1);
                    state
                        .tracks
                        .push(Track::start(seen.policy.clone(), site.monitor.keys.load().sealing.clone()));
                    (state.tracks.len() - 1, fault)
                }
                Task::Stray => {
                    state.strays.extend(is_egress.then(|| seen.policy.name_hash()));
                    violations
                        .push(Violation::stray(seen.policy, Fault::outside(Reason::NoExecution, seen.label)));
                    stray_ids.extend(violations.last().map(|violation| violation.execution));
                    continue;
                }
                Task::Confirm(..) | Task::Enter => continue,
            };
            let Some(track) = state.tracks.get_mut(place) else { continue };
            if let Some(fault) = fault {
                let call = message.observe(&seen, seen.policy.get().entry_needs(seen.label), None);
                violations.push(Violation::in_event(track, fault, &call));
            } else if track.run().is_some() {
                let slots = track.needs(seen.label);
                let call = message.observe(&seen, slots, Some(track));
                track.witness = is_egress.then(|| Witness::of(&call.observation, slots));
                violations.extend(
                    track.step(&call, false).err().map(|fault| Violation::in_event(track, fault, &call)),
                );
            }
            self.duties.push(Duty { track: place, seen, outcome: None });
        }
        if is_egress && (tell_callee || !state.is_empty() || !state.strays.is_empty()) {
            state.counted = Some(site.rules.api(site.found).name);
        }
        self.refusal = self
            .refusal
            .take()
            .or(site.rule(state, violations))
            .or_else(|| site.fit(state, Heading::ToCallee));
        self.refusal.iter().for_each(|blame| state.refuse(blame));
        parent.iter_mut().for_each(|parent| parent.state.share_fate(state));
        (stray_ids, after_refusal)
    }
}

fn message<'m>(request: &'m Request<Body>, body: &'m Parsed) -> Message<'m> {
    Message { head: Head::Call { uri: request.uri(), headers: request.headers() }, body }
}
