//! Steps the transducer and the automaton in lockstep.

use super::checks::Failure;
use super::store::{Store, Stored};
use super::{Additions, Evidence, Policy, Reason, Slots};
use crate::api::Side;
use crate::machine::alphabet::Label;
use crate::machine::automaton::Token;
use crate::machine::expression::{NameUse, Scopes};
use crate::machine::transducer::Effect;
use crate::syntax::ast::ScopeKind;

/// A violation, with what [`Policy::blame`] and [`Policy::expected`] need to explain it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fault {
    pub reason: Reason,
    pub(super) label: Label,
    pub(super) state: Option<u32>,
    pub(super) slot: Option<usize>,
    pub(crate) is_unrecorded: bool,
}

impl Fault {
    /// A violation at an event with `label` that no step of the pattern is to blame for.
    pub fn outside(reason: Reason, label: Label) -> Fault {
        Fault { reason, label, state: None, slot: None, is_unrecorded: false }
    }

    /// Whether it is no violation after all, because a recording says too little about the event.
    pub fn is_unrecorded(&self) -> bool {
        self.is_unrecorded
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
    Opened {
        name: String,
        fresh: bool,
    },
    Bound {
        register: usize,
        field: usize,
    },
    Compared {
        register: usize,
        field: usize,
        negated: bool,
        holds: bool,
    },
    Aborted,
    OpenedSet {
        name: String,
    },
    /// A condition on a list, a set or a number's size, as the policy writes it, and the field that decided it.
    Checked {
        condition: String,
        field: usize,
        register: Option<usize>,
        holds: bool,
    },
    /// `into` has left a set with this many values.
    Added {
        register: usize,
        field: usize,
        size: usize,
    },
}

/// Where one execution stands.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Run {
    pub(super) transducer: u32,
    pub(super) automaton: u32,
    pub(super) store: Store,
    pub(super) aborted: bool,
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

    /// The numbers that names keep, for a recording to note how later values compare with them.
    pub fn numbers(&self) -> impl Iterator<Item = &[u8]> {
        self.store.registers.iter().filter_map(|register| register.number.as_ref()?.exact())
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
            (false, _) => (self.advance(policy, event, &[], notes.as_deref_mut()).map(drop))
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
        if !policy.options().abortable || event.is_ok() || fault.is_unrecorded {
            return Err(fault);
        }
        *self = Run { aborted: true, ..Run::default() };
        notes.into_iter().for_each(|notes| notes.push(Note::Aborted));
        Ok(())
    }

    /// Returns the effect that the event had.
    pub(super) fn advance<'p>(
        &mut self,
        policy: &'p Policy,
        event: &Evidence,
        in_flight: &[&Additions],
        mut notes: Option<&mut Vec<Note>>,
    ) -> Result<&'p Effect, Fault> {
        let (label, state) = (event.label(), Some(self.transducer));
        let fault = |reason, slot| Fault { state, slot, ..Fault::outside(reason, label) };
        let unexpected = fault(Reason::UnexpectedEvent, None);
        let must_read = policy.transducer.states[self.transducer as usize].must_read(label, event.is_ok());
        if let Some(slot) = event.observation.first_unreadable(Slots(must_read)) {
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

        self.change_scopes(policy, effect).ok_or(unexpected)?;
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
        for additions in in_flight {
            additions.add_to(self, policy, letter, effect);
        }
        if let Some(checks) = effect.checks {
            self.make_checks(policy, event, (letter, checks), notes).map_err(|(failure, slot)| Fault {
                is_unrecorded: failure == Failure::Unrecorded,
                ..fault(failure.reason(), Some(slot.into()))
            })?;
            self.automaton = automaton.next(self.automaton, Token::Checks(checks)).ok_or(unexpected)?;
        }
        self.store.prune(&automaton.states[self.automaton as usize]);
        self.transducer = edge.to;
        Ok(effect)
    }

    #[inline]
    pub(super) fn change_scopes(&mut self, policy: &Policy, effect: &Effect) -> Option<()> {
        let automaton = &policy.automaton;
        for _ in effect.keep..automaton.states[self.automaton as usize].scopes.depth {
            self.store.close(automaton.states[self.automaton as usize].scopes);
            self.automaton = automaton.next(self.automaton, Token::Close)?;
        }
        for register in effect.keep..effect.scopes.depth {
            self.store.open();
            let token = Token::Open { fresh: effect.scopes.is_fresh(register.into()) };
            self.automaton = automaton.next(self.automaton, token)?;
        }
        Some(())
    }

    #[inline(never)]
    fn make_checks(
        &mut self,
        policy: &Policy,
        event: &Evidence,
        (letter, checks): (u32, u32),
        mut notes: Option<&mut Vec<Note>>,
    ) -> Result<(), (Failure, u8)> {
        for (place, check) in policy.checked.checks_of(Some(checks)).iter().enumerate() {
            let result = check.apply(event, &mut self.store);
            if let Some(notes) = notes.as_mut().filter(|_| !matches!(result, Err((Failure::Unrecorded, _)))) {
                let slot = result.err().map_or(check.alternatives[0].slot(), |(_, slot)| slot);
                let field = policy.checked.alphabet.slots(event.label())[usize::from(slot)].field;
                let register = check.registers().next().map(usize::from);
                notes.push(match register.filter(|_| check.addition().is_some()) {
                    Some(register) => {
                        Note::Added { register, field, size: self.store.registers[register].set.values() }
                    }
                    None => {
                        let span = policy
                            .step_taken(self.transducer, letter)
                            .and_then(|step| step.check_spans.get(place));
                        let condition = span.map(|&span| policy.text_at(span)).unwrap_or_default();
                        Note::Checked { condition, field, register, holds: result.is_ok() }
                    }
                });
            }
            result?;
        }
        Ok(())
    }

    /// Returns whether the name got its value here.
    fn check_name(&mut self, name: NameUse, event: &Evidence, scopes: Scopes) -> Result<bool, Reason> {
        match (event.item(name.slot), name.negated) {
            (Some(item), false) => self.store.equate(name.register, item, scopes),
            (None, false) => Err(Reason::MissingValue),
            (Some(item), true)
                if self.store.value(name.register).is_some_and(|held| held.equals(&item.value)) =>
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
        notes.extend(opened.map(|binder| match (binder.name.clone(), binder.kind) {
            (name, ScopeKind::Set) => Note::OpenedSet { name },
            (name, kind) => Note::Opened { name, fresh: kind == ScopeKind::New },
        }));
    }
}
