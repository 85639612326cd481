//! Puts the parallel calls of one request in the order in which they began.
//!
//! A call starts from the state after the calls that have returned. If a sibling is in flight then, it keeps
//! a journal. Whenever a call returns, those that began after it and are back already are replayed on top
//! of it. A fault in a replay waits for the earlier siblings, unless nothing that they do could mend it.
//! A service that makes one call at a time keeps no journal and replays nothing.

use std::collections::VecDeque;

use policy_lang::{Fault, Reason, Run};
use smallvec::SmallVec;

use super::violation::Violation;
use crate::wire::state::{Journal, State, Status, Track};

/// Calls that have had events and wait for an earlier sibling to return.
const MAX_WAITING: usize = 10_000;
/// Siblings that a recording names as in flight, and that are looked at to settle a fault early.
const MAX_CONSIDERED: usize = 64;

#[derive(Default)]
pub struct Siblings {
    begun: u64,
    /// By track, the state before the first of `calls`.
    base: SmallVec<[Run; 1]>,
    /// In the order they began. The first is always in flight.
    calls: VecDeque<Call>,
}

struct Call {
    number: u64,
    has_returned: bool,
    /// By track.
    legs: SmallVec<[Leg; 1]>,
}

/// What one call's subtree did to one execution.
#[derive(Default)]
struct Leg {
    before: Run,
    after: Run,
    journal: Journal,
    /// From its last replay, which then left the state as it was.
    fault: Option<Box<Fault>>,
}

fn run_of(track: &Track) -> Run {
    track.run().cloned().unwrap_or_default()
}

impl Siblings {
    pub fn is_empty(&self) -> bool {
        self.calls.is_empty()
    }

    /// How many calls back those in flight are, for a call that would begin now.
    pub fn in_flight(&self) -> Vec<u64> {
        self.calls
            .iter()
            .filter(|call| !call.has_returned)
            .take(MAX_CONSIDERED)
            .map(|call| self.begun + 1 - call.number)
            .collect()
    }

    /// Notes a call that starts from `child`, and returns its number.
    pub fn begin(&mut self, child: &mut State) -> u64 {
        if self.calls.is_empty() {
            self.base = child.tracks.iter().map(run_of).collect();
        } else {
            child.tracks.iter_mut().for_each(|track| track.journal = Journal::On(Vec::new()));
        }
        self.begun += 1;
        let legs = child.tracks.iter().map(|track| Leg { before: run_of(track), ..Leg::default() }).collect();
        self.calls.push_back(Call { number: self.begun, has_returned: false, legs });
        self.begun
    }

    /// Takes the state that call `number` ended in, and brings `view` up to date.
    pub fn end(&mut self, number: u64, child: State, view: &mut State) -> Vec<Violation> {
        let Ok(place) = self.calls.binary_search_by_key(&number, |call| call.number) else {
            return Vec::new();
        };
        let Some(call) = self.calls.get_mut(place) else { return Vec::new() };
        let mut matters = false;
        call.has_returned = true;
        for ((leg, track), parent) in call.legs.iter_mut().zip(child.tracks).zip(&mut view.tracks) {
            parent.lost |= track.lost;
            parent.moved |= track.moved;
            matters |= track.moved && parent.run().is_some();
            leg.journal = track.journal;
            if let Status::Running(run) = track.status {
                leg.after = run;
            }
        }
        let mut violations = Vec::new();
        if matters {
            for (index, track) in view.tracks.iter_mut().enumerate() {
                violations.extend(self.replay_from(place, index, track));
            }
        } else {
            self.calls.remove(place);
        }
        while let Some(call) = self.calls.pop_front_if(|call| call.has_returned) {
            for ((leg, base), track) in call.legs.into_iter().zip(&mut self.base).zip(&mut view.tracks) {
                violations.extend(
                    leg.fault.filter(|_| track.run().is_some()).map(|fault| Violation::at(track, *fault)),
                );
                *base = leg.after;
                track.journal.append(leg.journal);
            }
        }
        if matters
            && self.calls.len() > MAX_WAITING
            && self.calls.iter().filter(|call| call.has_returned).count() > MAX_WAITING
        {
            violations.extend(Violation::of_all(view, Reason::LimitExceeded, None));
        }
        violations
    }

    /// Goes through the returned calls from `place` on, for one track.
    fn replay_from(&mut self, place: usize, index: usize, track: &mut Track) -> Option<Violation> {
        track.run()?;
        let policy = track.policy.clone()?;
        let earlier = self.calls.range(..place).rev().find(|call| call.has_returned);
        let mut current =
            earlier.map_or(self.base.get(index), |call| Some(&call.legs.get(index)?.after))?.clone();
        let mut is_view_changed = true;
        for (nth, call) in self.calls.range_mut(place..).filter(|call| call.has_returned).enumerate() {
            let leg = call.legs.get_mut(index)?;
            if leg.before == current && nth > 0 {
                is_view_changed = false;
                break;
            }
            if leg.before != current {
                let Journal::On(events) = &leg.journal else {
                    return Some(Violation::of(track, Reason::LimitExceeded, None));
                };
                leg.before = current.clone();
                leg.fault =
                    events.iter().try_for_each(|event| current.take(policy.get(), event)).err().map(Box::new);
                leg.after = if leg.fault.is_some() { leg.before.clone() } else { current };
            }
            current = leg.after.clone();
        }
        if is_view_changed {
            track.status = Status::Running(current);
        }
        let legs = || {
            self.calls
                .iter()
                .filter(|call| call.has_returned)
                .filter_map(|call| call.legs.get(index))
                .take(MAX_CONSIDERED)
        };
        let fault = *legs().find_map(|leg| leg.fault.as_deref())?;
        let journals = legs()
            .filter_map(|leg| if let Journal::On(events) = &leg.journal { Some(&events[..]) } else { None });
        // Under `abortable`, a failed return that does not fit is no fault.
        let journals = journals.take_while(|events| {
            !policy.get().options().abortable || events.iter().all(|event| event.is_ok())
        });
        (!self.base.get(index)?.could_follow(policy.get(), journals)).then(|| Violation::at(track, fault))
    }

    /// The request has been answered while calls are in flight. Gives the faults that were waiting for them.
    #[cold]
    pub fn abandon(self, view: &mut State) -> Vec<Violation> {
        view.mark_lost();
        let mut violations = Vec::new();
        for call in self.calls.into_iter().filter(|call| call.has_returned) {
            for (leg, track) in call.legs.into_iter().zip(&mut view.tracks) {
                violations.extend(
                    leg.fault.filter(|_| track.run().is_some()).map(|fault| Violation::at(track, *fault)),
                );
                track.journal.append(leg.journal);
            }
        }
        violations
    }
}
