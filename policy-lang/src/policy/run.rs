//! Steps the transducer and the automaton in lockstep.

use std::fmt;

use foldhash::HashSet;

use super::store::{Store, Stored};
use super::{Evidence, Policy, Slots};
use crate::api::Side;
use crate::machine::alphabet::Label;
use crate::machine::automaton::Token;
use crate::machine::expression::{NameUse, Scopes};
use crate::machine::transducer::Effect;

/// Why an event violates a policy. The order is part of the state format: add only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    UnexpectedEvent,
    MissingValue,
    NotEqual,
    NotFresh,
    ForbiddenValue,
    UnreadableValue,
    Incomplete,
    AfterAbort,
    NoExecution,
    BadState,
    AmbiguousContext,
    LimitExceeded,
}

impl Reason {
    pub const ALL: &[Reason] = {
        use Reason::*;
        &[
            UnexpectedEvent,
            MissingValue,
            NotEqual,
            NotFresh,
            ForbiddenValue,
            UnreadableValue,
            Incomplete,
            AfterAbort,
            NoExecution,
            BadState,
            AmbiguousContext,
            LimitExceeded,
        ]
    };

    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    /// The reason in a plain sentence.
    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Reason::UnexpectedEvent => ("unexpected_event", "no step of the policy allows this event here"),
            Reason::MissingValue => ("missing_value", "a field that the policy compares is absent"),
            Reason::NotEqual => ("not_equal", "a value differs from the one seen earlier"),
            Reason::NotFresh => ("not_fresh", "a value that has to be new was seen before"),
            Reason::ForbiddenValue => ("forbidden_value", "a value equals one that it must differ from"),
            Reason::UnreadableValue => ("unreadable_value", "a field that the policy checks cannot be read"),
            Reason::Incomplete => ("incomplete", "the request ended before the policy's required steps"),
            Reason::AfterAbort => ("after_abort", "the work went on after an error had cut it short"),
            Reason::NoExecution => ("no_execution", "this call is allowed only as part of another request"),
            Reason::BadState => ("bad_state", "the state headers are forged, damaged or expired"),
            Reason::AmbiguousContext => {
                ("ambiguous_context", "the call's trace id belongs to several requests in flight")
            }
            Reason::LimitExceeded => ("limit_exceeded", "the execution's state grew past its size limit"),
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// A violation, with what [`Policy::blame`] and [`Policy::expected`] need to explain it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub reason: Reason,
    pub(super) label: Label,
    pub(super) state: Option<u32>,
    pub(super) slot: Option<usize>,
}

impl Fault {
    /// A violation at an event with `label` that no step of the pattern is to blame for.
    pub fn outside(reason: Reason, label: Label) -> Fault {
        Fault { reason, label, state: None, slot: None }
    }

    /// Whether it is about a call or a return.
    pub fn side(&self) -> Side {
        self.label.side()
    }
}

/// How an execution without a violation ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Satisfied,
    Aborted,
}

/// One thing that an event did, for explaining a trace. Fields go by their place in their API.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Note {
    Closed,
    Opened { name: String, fresh: bool },
    Bound { register: usize, field: usize },
    Compared { register: usize, field: usize, negated: bool, holds: bool },
    Aborted,
}

/// Where one execution stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Run {
    transducer: u32,
    automaton: u32,
    pub(super) store: Store,
    aborted: bool,
}

impl Run {
    /// The transducer's state, the automaton's, and whether an error has aborted the execution.
    pub fn position(&self) -> (u32, u32, bool) {
        (self.transducer, self.automaton, self.aborted)
    }

    pub fn values(&self) -> impl Iterator<Item = Stored> {
        self.store.values().map(|(stored, _)| stored)
    }

    /// How many [`Run::values`] there are.
    pub fn value_count(&self) -> usize {
        self.store.values().count()
    }

    /// The inverse of [`Run::position`] and [`Run::values`]. `None` when `policy` has no such state.
    pub fn restore(
        policy: &Policy,
        position: (u32, u32, bool),
        values: impl Iterator<Item = Stored>,
    ) -> Option<Run> {
        Run::at(policy, position, values.map(|stored| (stored, false)))
    }

    /// Each of `values` comes with whether it is a number.
    pub(super) fn at(
        policy: &Policy,
        position: (u32, u32, bool),
        values: impl Iterator<Item = (Stored, bool)>,
    ) -> Option<Run> {
        let (transducer, automaton, aborted) = position;
        let scopes = policy.transducer.states.get(transducer as usize)?.scopes;
        let store = Store::restore(scopes.depth, values)?;
        (policy.automaton.states.get(automaton as usize)?.scopes == scopes).then_some(Run {
            transducer,
            automaton,
            store,
            aborted,
        })
    }

    /// The fields that a next step with `label` has a condition on.
    pub fn needs(&self, policy: &Policy, label: Label) -> Slots {
        Slots(if self.aborted { 0 } else { policy.transducer.states[self.transducer as usize].needs(label) })
    }

    /// Takes one event. After a fault the run is of no further use.
    pub fn take(&mut self, policy: &Policy, event: &Evidence) -> Result<(), Fault> {
        self.step_noting(policy, event, None)
    }

    /// Takes the execution's last return.
    pub fn take_last(&mut self, policy: &Policy, event: &Evidence) -> Result<Outcome, Fault> {
        self.finish_noting(policy, event, None)
    }

    pub(crate) fn step_noting(
        &mut self,
        policy: &Policy,
        event: &Evidence,
        mut notes: Option<&mut Vec<Note>>,
    ) -> Result<(), Fault> {
        match (self.aborted, event.label().side()) {
            (true, Side::Call) => Err(Fault::outside(Reason::AfterAbort, event.label())),
            (true, Side::Ret) => Ok(()),
            (false, _) => (self.advance(policy, event, notes.as_deref_mut()))
                .or_else(|fault| self.abort(policy, event, fault, notes)),
        }
    }

    pub(crate) fn finish_noting(
        &mut self,
        policy: &Policy,
        event: &Evidence,
        mut notes: Option<&mut Vec<Note>>,
    ) -> Result<Outcome, Fault> {
        let before = self.transducer;
        self.step_noting(policy, event, notes.as_deref_mut())?;
        if self.aborted {
            return if event.is_ok() {
                Err(Fault::outside(Reason::AfterAbort, event.label()))
            } else {
                Ok(Outcome::Aborted)
            };
        }
        let automaton = &policy.automaton;
        let depth = automaton.states[self.automaton as usize].scopes.depth;
        let end = (0..depth).try_fold(self.automaton, |state, _| automaton.next(state, Token::Close));
        if end.is_some_and(|end| automaton.states[end as usize].accepts) {
            notes.into_iter().for_each(|notes| notes.extend((0..depth).map(|_| Note::Closed)));
            return Ok(Outcome::Satisfied);
        }
        let fault = Fault { state: Some(before), ..Fault::outside(Reason::Incomplete, event.label()) };
        self.abort(policy, event, fault, notes).map(|()| Outcome::Aborted)
    }

    #[cold]
    fn abort(
        &mut self,
        policy: &Policy,
        event: &Evidence,
        fault: Fault,
        notes: Option<&mut Vec<Note>>,
    ) -> Result<(), Fault> {
        if !policy.options().abortable || event.is_ok() {
            return Err(fault);
        }
        *self = Run { aborted: true, ..Run::default() };
        notes.into_iter().for_each(|notes| notes.push(Note::Aborted));
        Ok(())
    }

    fn advance(
        &mut self,
        policy: &Policy,
        event: &Evidence,
        mut notes: Option<&mut Vec<Note>>,
    ) -> Result<(), Fault> {
        let (label, state) = (event.label(), Some(self.transducer));
        let fault = |reason, slot| Fault { reason, label, state, slot };
        let unexpected = fault(Reason::UnexpectedEvent, None);
        if let Some(slot) = event.observation.first_unreadable(self.needs(policy, label)) {
            return Err(fault(Reason::UnreadableValue, Some(slot)));
        }
        let letter = policy.letters.find(label, |slot| event.observation.class(slot));
        let edge = policy.transducer.table.get(self.transducer, letter).ok_or(unexpected)?;
        let effect = &policy.transducer.effects[edge.output as usize];
        let automaton = &policy.automaton;
        let depth = automaton.states[self.automaton as usize].scopes.depth;
        if let Some(notes) = &mut notes {
            self.note_scopes(policy, letter, effect, depth, notes);
        }

        for _ in effect.keep..depth {
            self.store.close(automaton.states[self.automaton as usize].scopes);
            self.automaton = automaton.next(self.automaton, Token::Close).ok_or(unexpected)?;
        }
        for register in effect.keep..effect.scopes.depth {
            self.store.open();
            let token = Token::Open { fresh: effect.scopes.is_fresh(register.into()) };
            self.automaton = automaton.next(self.automaton, token).ok_or(unexpected)?;
        }
        self.automaton = automaton.next(self.automaton, Token::Letter(letter)).ok_or(unexpected)?;
        for &name in &effect.names {
            let result = self.check_name(name, event, effect.scopes);
            if let Some(notes) = &mut notes {
                let (register, field) = (
                    name.register.into(),
                    policy.checked.alphabet.slots(label)[usize::from(name.slot)].field,
                );
                notes.push(match result {
                    Ok(true) => Note::Bound { register, field },
                    _ => Note::Compared { register, field, negated: name.negated, holds: result.is_ok() },
                });
            }
            result.map_err(|reason| fault(reason, Some(name.slot.into())))?;
            self.automaton = automaton.next(self.automaton, name.into()).ok_or(unexpected)?;
        }
        self.store.prune(&automaton.states[self.automaton as usize]);
        self.transducer = edge.to;
        Ok(())
    }

    /// Returns whether the name got its value here.
    fn check_name(&mut self, name: NameUse, event: &Evidence, scopes: Scopes) -> Result<bool, Reason> {
        match (event.hashed(name.slot), name.negated) {
            (Some(value), false) => self.store.equate(name.register, &value, scopes),
            (None, false) => Err(Reason::MissingValue),
            (Some(value), true)
                if self.store.value(name.register).is_some_and(|held| held.equals(&value)) =>
            {
                Err(Reason::ForbiddenValue)
            }
            (_, true) => Ok(false),
        }
    }

    #[cold]
    fn note_scopes(&self, policy: &Policy, letter: u32, effect: &Effect, depth: u8, notes: &mut Vec<Note>) {
        notes.extend((effect.keep..depth).map(|_| Note::Closed));
        let binders = policy.step_taken(self.transducer, letter).map(|step| policy.checked.binders_of(step));
        let opened = binders.into_iter().flatten().skip(effect.keep.into());
        notes.extend(opened.map(|binder| Note::Opened { name: binder.name.clone(), fresh: binder.fresh }));
    }

    /// Whether `stretches` could come in this order with any events before and between them, names aside.
    pub fn could_follow<'e>(&self, policy: &Policy, stretches: impl Iterator<Item = &'e [Evidence]>) -> bool {
        let table = &policy.transducer.table;
        let mut states = HashSet::from_iter([self.transducer]);
        for stretch in stretches {
            let mut waiting = Vec::from_iter(states.iter().copied());
            while let Some(state) = waiting.pop() {
                waiting.extend(table.row(state).iter().map(|edge| edge.to).filter(|&to| states.insert(to)));
            }
            for event in stretch {
                let letter = policy.letters.find(event.label(), |slot| event.observation.class(slot));
                states = states.iter().filter_map(|&state| Some(table.get(state, letter)?.to)).collect();
            }
        }
        !states.is_empty()
    }

    /// The fault that `event` will have whatever happens before it, going only by its own conditions.
    /// This judges the first message of a stream, whose return comes much later.
    pub fn certain_fault(&self, policy: &Policy, event: &Evidence) -> Option<Fault> {
        let letter = policy.letters.find(event.label(), |slot| event.observation.class(slot));
        let mut fault = None;
        // Each state that may come, with how many of today's registers are still the same ones there.
        let start = (self.transducer, policy.transducer.states[self.transducer as usize].scopes.depth);
        let mut seen = HashSet::from_iter([start]);
        let mut waiting = if self.aborted { Vec::new() } else { vec![start] };
        while let Some((state, kept)) = waiting.pop() {
            let needs = Slots(policy.transducer.states[state as usize].needs(event.label()));
            let failed =
                |reason, slot| Some(Fault { reason, label: event.label(), state: Some(state), slot });
            let here =
                match (event.observation.first_unreadable(needs), policy.transducer.table.get(state, letter))
                {
                    (Some(slot), _) => failed(Reason::UnreadableValue, Some(slot)),
                    (None, None) => failed(Reason::UnexpectedEvent, None).filter(|_| needs.0 != 0),
                    (None, Some(edge)) => {
                        let effect = &policy.transducer.effects[edge.output as usize];
                        let (reason, slot) = effect.names.iter().find_map(|name| {
                            let value = self
                                .store
                                .value(name.register)
                                .filter(|_| name.register < kept.min(effect.keep));
                            let reason = match (event.hashed(name.slot), value, name.negated) {
                                (None, _, false) => Reason::MissingValue,
                                (Some(own), Some(value), false) if !own.equals(value) => Reason::NotEqual,
                                (Some(own), Some(value), true) if own.equals(value) => Reason::ForbiddenValue,
                                _ => return None,
                            };
                            Some((reason, usize::from(name.slot)))
                        })?;
                        failed(reason, Some(slot))
                    }
                };
            fault = fault.or(here);
            for edge in policy.transducer.table.row(state) {
                let next = (edge.to, kept.min(policy.transducer.effects[edge.output as usize].keep));
                waiting.extend(seen.insert(next).then_some(next));
            }
        }
        fault
    }
}
