//! Puts the parallel calls of one request in the order in which they began, for one execution.
//!
//! A call starts from the state after the calls that have returned. If a sibling is in flight then, it keeps
//! a journal. Whenever a call returns, those that began after it and are back already are replayed on top of
//! it. A fault in a replay waits for the earlier siblings, unless nothing that they do could mend it. A
//! service that makes one call at a time keeps no journal and replays nothing.

use std::collections::VecDeque;

use policy_lang::{Evidence, Fault, Label, Policy, Runs, Unseen};

use super::call::CallId;
use super::journal::Journal;
use super::progress::{Progress, Status, after_assumed_return};
use super::verdict::Cause;

/// Calls that have had events and wait for an earlier sibling to return.
const MAX_WAITING: usize = 10_000;
/// Siblings that are looked at to settle a fault early.
const MAX_CONSIDERED: usize = 64;

#[derive(Clone, Default)]
pub struct Siblings {
    /// The state before the first of `calls`.
    base: Runs,
    /// In the order they began. The first is always in flight.
    calls: VecDeque<Sibling>,
}

#[derive(Clone)]
struct Sibling {
    id: CallId,
    /// The state that it was last checked from.
    before: Runs,
    /// `None` while it is in flight.
    effect: Option<Effect>,
}

/// What a call and all that it called have done to the execution.
#[derive(Clone)]
struct Effect {
    after: Runs,
    journal: Journal,
    /// Calls may be missing anywhere in the journal.
    has_gaps: bool,
    /// The journal lacks this return, which is taken to fit.
    assumed_return: Option<Label>,
    /// From its last replay, which then left the state as it was.
    fault: Option<Box<Fault>>,
}

/// Why calls that passed one by one do not pass together.
pub enum Conflict {
    Fault(Fault),
    /// A journal that had to be replayed has overflowed, or too many calls wait.
    PastLimit,
}

impl Siblings {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// Notes a call, and gives what it starts from. Ids have to rise.
    pub fn begin(&mut self, id: CallId, parent: &Progress) -> Progress {
        let mut child = parent.for_call();
        let Some(runs) = parent.runs() else { return child };
        if self.calls.is_empty() {
            self.base = runs.clone();
        } else {
            child.journal = Journal::On(Vec::new());
        }
        self.calls.push_back(Sibling { id, before: runs.clone(), effect: None });
        child
    }

    /// Takes what call `id` has come to, and brings `parent` up to date.
    pub fn end(
        &mut self,
        policy: &Policy,
        (id, child): (CallId, Progress),
        assumed_return: Option<Label>,
        parent: &mut Progress,
    ) -> Result<(), Conflict> {
        parent.inherit_end(&child);
        parent.doubt = parent.doubt.or(child.doubt);
        let (Status::Running(after), Some(_)) = (child.status, parent.runs()) else {
            self.calls.clear();
            return Ok(());
        };
        let Ok(place) = self.calls.binary_search_by_key(&id, |call| call.id) else { return Ok(()) };
        let has_gaps = child.doubt.is_some();
        if !child.moved && !has_gaps {
            self.calls.remove(place);
            return self.retire(policy, parent);
        }
        if let Some(call) = self.calls.get_mut(place) {
            call.effect =
                Some(Effect { after, journal: child.journal, has_gaps, assumed_return, fault: None });
        }
        parent.moved = true;
        self.replay_from(place, policy, parent)?;
        self.retire(policy, parent)?;
        self.check_waiting(policy)
    }

    fn effects(&self) -> impl Iterator<Item = &Effect> + Clone {
        self.calls.iter().filter_map(|call| call.effect.as_ref())
    }

    /// Goes through the returned calls from `place` on.
    fn replay_from(&mut self, place: usize, policy: &Policy, parent: &mut Progress) -> Result<(), Conflict> {
        let earlier = self.calls.range(..place).rev().find_map(|call| call.effect.as_ref());
        let mut current = earlier.map_or(&self.base, |effect| &effect.after).clone();
        for (nth, Sibling { before, effect, .. }) in self.calls.range_mut(place..).enumerate() {
            let Some(effect) = effect else { continue };
            if *before != current {
                if !effect.replay(policy, &current)? {
                    parent.give_up(Cause::Limit);
                    return Ok(());
                }
                *before = current;
            } else if nth > 0 {
                // It and all later calls were checked from the right state already.
                return Ok(());
            }
            current = effect.after.clone();
        }
        parent.status = Status::Running(current);
        Ok(())
    }

    /// Lets go of the calls that no longer have an earlier sibling in flight.
    fn retire(&mut self, policy: &Policy, parent: &mut Progress) -> Result<(), Conflict> {
        while let Some(call) = self.calls.pop_front_if(|call| call.effect.is_some()) {
            let Some(effect) = call.effect.filter(|_| parent.runs().is_some()) else { continue };
            if let Some(fault) = effect.fault {
                return Err(Conflict::Fault(*fault));
            }
            match effect.assumed_return {
                // Half a call would spoil the journal. The doubt on it covers the whole call.
                Some(_) => {}
                None if parent.journal != Journal::Off && call.before == effect.after => {
                    parent.journal.append_idle_call(policy, effect.journal);
                }
                None => parent.journal.append(effect.journal),
            }
            self.base = effect.after;
        }
        Ok(())
    }

    /// Settles a fault now if no call that is in flight could mend it.
    fn check_waiting(&self, policy: &Policy) -> Result<(), Conflict> {
        if self.calls.len() > MAX_WAITING && self.effects().count() > MAX_WAITING {
            return Err(Conflict::PastLimit);
        }
        let effects = self.effects().take(MAX_CONSIDERED);
        let Some(fault) = effects.clone().find_map(|effect| effect.fault.as_deref()) else { return Ok(()) };
        // Under `abortable`, a failed return that does not fit is no fault.
        let is_plain =
            |events: &&[Evidence]| !policy.options().abortable || events.iter().all(Evidence::is_ok);
        let journals = effects.filter(|effect| !effect.has_gaps).filter_map(|effect| effect.journal.events());
        let journals = journals.take_while(is_plain);
        if self.base.iter().any(|run| run.could_follow(policy, journals.clone())) {
            return Ok(());
        }
        Err(Conflict::Fault(*fault))
    }
}

impl Effect {
    /// Works out anew what the call does from `start`. `false` when its gaps leave too many possibilities.
    #[cold]
    fn replay(&mut self, policy: &Policy, start: &Runs) -> Result<bool, Conflict> {
        let events = self.journal.events().ok_or(Conflict::PastLimit)?;
        let with_gap = |runs: Runs| {
            if self.has_gaps { runs.after_unseen_calls(policy, Unseen::Lost) } else { Some(runs) }
        };
        let mut runs = with_gap(start.clone());
        for event in events {
            let Some(mut next) = runs else { break };
            if let Err(fault) = next.take(policy, event) {
                (self.after, self.fault) = (start.clone(), Some(Box::new(fault)));
                return Ok(true);
            }
            runs = with_gap(next);
        }
        if let Some(ret) = self.assumed_return {
            runs = runs.and_then(|runs| after_assumed_return(&runs, policy, ret));
        }
        let Some(after) = runs else { return Ok(false) };
        (self.after, self.fault) = (after, None);
        Ok(true)
    }
}
