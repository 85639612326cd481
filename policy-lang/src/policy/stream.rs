//! Checks the messages of a stream one by one, before each is passed on.
//!
//! To the machines, a `stream` field is one list in one event. A [`Tally`] gathers that list. It fails as soon
//! as no further message could mend it, and forgets each element that has passed for good, so `all` and `no`
//! take constant memory. Only `some`, `or` and `into` make it keep the different values that it has seen.

use super::evidence::Gathered;
use super::sets::Additions;
use super::{Digest, Evidence, Fault, Policy, Reason, Run, Runs, Slots};
use crate::api::Side;
use crate::machine::alphabet::{Class, Label};
use crate::machine::check::{Alternative, Check, Relation};
use crate::machine::expression::{Checked, Step};
use crate::machine::table::Edge;
use crate::machine::transducer::Transducer;
use crate::{Content, limits};

/// What the messages of one stream have held so far, for one execution.
#[derive(Clone, Debug)]
pub struct Tally {
    /// The event as its head shows it.
    head: Evidence,
    columns: Vec<Column>,
    added: Option<Additions>,
}

/// One `stream` field.
#[derive(Clone, Debug)]
struct Column {
    slot: u8,
    list: Gathered,
    /// How many of the list's items came before the current message.
    checked: usize,
    /// How many it had when its repeats were last removed.
    distinct: usize,
}

/// By label, the `stream` fields that are checked as they flow.
///
/// A return counts when its stream ends, so any condition can wait for that. A call counts when it begins,
/// and its stream can flow only if no later message can change which step it was.
pub(super) fn flowing_slots(policy: &Checked, transducer: &Transducer) -> Vec<u64> {
    let flows = |label: Label, slot: usize| {
        let conditions = |step: &Step| -> Vec<Check> {
            let of = |tests: &[_]| Check::of_tests(tests);
            let constant =
                step.guard.tests.chunks(1).map(of).chain(step.guard.choices.iter().map(|tests| of(tests)));
            let all = constant.chain(policy.checks_of(step.checks).iter().cloned());
            all.filter(|check| check.slots() >> slot & 1 == 1).collect()
        };
        let is_in_when = policy
            .when
            .as_ref()
            .is_some_and(|when| policy.accepts_label(when, label) && !conditions(when).is_empty());
        let is_settled = |expected: &[u32]| {
            let steps = expected.iter().map(|&step| &policy.steps[step as usize]);
            let mut each = steps.filter(|step| policy.accepts_label(step, label)).map(conditions);
            let first = each.next().unwrap_or_default();
            first.iter().all(Check::is_about_every_element) && each.all(|other| other == first)
        };
        label.side() == Side::Ret
            || (!is_in_when && transducer.states.iter().all(|state| is_settled(&state.expected)))
    };
    let of_label = |label| {
        let slots = policy.alphabet.slots(label).iter().enumerate();
        slots
            .filter(|(index, slot)| slot.is_stream && flows(label, *index))
            .fold(0, |mask, (index, _)| mask | 1 << index)
    };
    policy.alphabet.labels().map(of_label).collect()
}

impl Check {
    fn is_about_every_element(&self) -> bool {
        matches!(&self.alternatives[..], [only] if only.is_about_every_element())
    }
}

impl Policy {
    /// The fields of an event with `label` that a [`Tally`] checks. Its other `stream` fields need the whole body.
    pub fn flowing(&self, label: Label) -> Slots {
        Slots(self.flowing[usize::from(label.number())])
    }

    /// Whether the field at `place` of its API is among [`Policy::flowing`].
    pub fn flows(&self, label: Label, place: usize) -> bool {
        let slots = self.checked.alphabet.slots(label);
        slots.iter().position(|slot| slot.field == place).is_some_and(|slot| self.flowing(label).has(slot))
    }

    /// Whether an event with `label` has a `stream` field that cannot flow, so that all its messages are needed at once.
    pub fn holds_stream(&self, label: Label) -> bool {
        let mut slots = self.checked.alphabet.slots(label).iter().enumerate();
        slots.any(|(index, slot)| slot.is_stream && !self.flowing(label).has(index))
    }

    /// Whether an event with `label` may violate while its stream is empty, and fit once messages have come.
    pub fn awaits_messages(&self, label: Label) -> bool {
        let awaits = |one: &Alternative| {
            self.flowing(label).has(one.slot().into())
                && !one.is_about_every_element()
                && !matches!(one, Alternative::Named { relation: Relation::Added, .. })
        };
        let mut steps = self.checked.steps.iter().filter(|step| self.checked.accepts_label(step, label));
        steps.any(|step| {
            let checks = self
                .checked
                .checks_of(step.checks)
                .iter()
                .flat_map(|check| check.alternatives.iter().cloned());
            step.guard.all_tests().cloned().map(Alternative::Constant).chain(checks).any(|one| awaits(&one))
        })
    }
}

impl Additions {
    /// What the messages of a whole reply put into sets. See [`Tally::additions`].
    pub fn of_stream(policy: &Policy, before_return: &Run, ret: &Evidence) -> Option<Additions> {
        let mut tally = Tally::new(policy, ret)?;
        tally.note_additions(policy, before_return, ret);
        tally.added
    }
}

impl Tally {
    /// `head` has the event's other fields. `None` when it has none that flow.
    pub fn new(policy: &Policy, head: &Evidence) -> Option<Tally> {
        let flowing = policy.flowing(head.label());
        let column = |slot| Column { slot, list: Gathered::default(), checked: 0, distinct: 0 };
        let slots = (0..head.observation.cells.len()).filter(|&slot| flowing.has(slot));
        let columns: Vec<Column> = slots.map(|slot| column(slot as u8)).collect();
        (!columns.is_empty()).then(|| Tally { head: head.clone(), columns, added: None })
    }

    /// Takes one message. `read` gets a field's place in its API, and gives that message's elements.
    /// For a call, `runs` are those before it. For a return, they are those of this moment.
    pub fn take<'v>(
        &mut self,
        policy: &Policy,
        runs: &Runs,
        mut read: impl FnMut(usize) -> Content<'v>,
        digest: impl Fn(&[u8]) -> Digest,
    ) -> Result<(), Fault> {
        let label = self.head.label();
        let slots = policy.checked.alphabet.slots(label);
        let mut message = self.head.clone();
        for column in &mut self.columns {
            let slot = &slots[usize::from(column.slot)];
            let content = read(slot.field);
            column.checked = column.list.items.len();
            let is_added = column.list.add(slot, &content, &digest).is_some();
            column.list.is_damaged |= content.is_unreadable() || !is_added;
            column.list.spelling = content.spelling().cloned();
            column.write(&mut message, policy, column.checked);
        }
        let judged = runs.iter().map(|run| self.judge(policy, run, &message));
        // What closes one run is kept for the end, where that run has to fail again.
        let either = |first: Result<Slots, Fault>, second| match (first, second) {
            (Ok(Slots(first)), Ok(Slots(second))) => Ok(Slots(first | second)),
            (Err(fault), Err(_)) => Err(fault),
            _ => Ok(Slots::ALL),
        };
        let needed = judged.reduce(either).unwrap_or(Ok(Slots::ALL))?;
        if let Some(run) = runs.only().filter(|_| policy.has_sets()) {
            self.note_additions(policy, run, &message);
        }
        for column in &mut self.columns {
            if !needed.has(column.slot.into()) {
                column.list.items.truncate(column.checked);
            } else if column.list.items.len() > 2 * column.distinct {
                column.list.remove_repeats();
                column.distinct = column.list.items.len();
            }
            if column.distinct > limits::SET_VALUES {
                return Err(Fault {
                    slot: Some(column.slot.into()),
                    ..Fault::outside(Reason::LimitExceeded, label)
                });
            }
        }
        Ok(())
    }

    /// Puts the lists as they stand into `event`.
    pub fn complete(&self, policy: &Policy, event: &mut Evidence) {
        self.columns.iter().for_each(|column| column.write(event, policy, 0));
    }

    /// The event as its head shows it, with the lists as they stand. It stands for a return that was not waited for.
    pub fn so_far(&self, policy: &Policy) -> Evidence {
        let mut event = self.head.clone();
        self.complete(policy, &mut event);
        event
    }

    /// What the messages so far put into sets. A service acts on each as it comes, long before the return.
    pub fn additions(&self) -> Option<&Additions> {
        self.added.as_ref()
    }

    /// Whether the head was a good one.
    pub fn is_ok(&self) -> bool {
        self.head.is_ok()
    }

    /// See [`Evidence::spelling`].
    pub fn spelling(&self, fault: &Fault) -> Option<&str> {
        let column = self.columns.iter().find(|column| fault.slot == Some(column.slot.into()))?;
        column.list.spelling.as_deref()
    }

    fn note_additions(&mut self, policy: &Policy, run: &Run, message: &Evidence) {
        let (state, flowing) = (run.transducer, policy.flowing(message.label()));
        let letters = self.letters(policy, &[(state, 0)]);
        let Some(edge) = letters.iter().find_map(|&letter| policy.transducer.table.get(state, letter)) else {
            return;
        };
        let effect = policy.effect_of(edge);
        let checks = policy.checked.checks_of(effect.checks).iter().filter(|check| !check.excuses(message));
        for into in checks.filter_map(Check::addition).filter(|into| flowing.has(into.slot.into())) {
            let added = self.added.get_or_insert_with(|| Additions::new(edge.to, effect.keep));
            added.add(into.register, message.members(into.slot));
        }
    }

    /// Fails if every way through the pattern does. Otherwise gives the slots whose new items some way needs.
    fn judge(&self, policy: &Policy, run: &Run, message: &Evidence) -> Result<Slots, Fault> {
        let (label, (start, _, is_aborted)) = (message.label(), run.position());
        if is_aborted {
            return Ok(Slots::default());
        }
        let (flowing, states) = (policy.flowing(label), self.states(policy, start));
        let letters = self.letters(policy, &states);
        let (mut needed, mut is_possible, mut fault) = (0, false, None);
        for &(state, kept) in &states {
            let failed =
                |reason, slot| Some(Fault { state: Some(state), slot, ..Fault::outside(reason, label) });
            let must_read =
                policy.transducer.states[state as usize].must_read(label, message.is_ok()) & flowing.0;
            if let Some(slot) = message.observation.first_unreadable(Slots(must_read)) {
                fault = fault.or(failed(Reason::UnreadableValue, Some(slot)));
                continue;
            }
            let mut here = failed(Reason::UnexpectedEvent, None).filter(|_| must_read != 0);
            for edge in letters.iter().filter_map(|&letter| policy.transducer.table.get(state, letter)) {
                match follow(policy, run, message, edge, kept) {
                    Ok(undecided) => (needed, is_possible) = (needed | undecided, true),
                    // If another way stays open, the end of the stream has to find this one closed.
                    Err((reason, slot)) => {
                        (needed, here) = (needed | 1 << slot, failed(reason, Some(slot.into())))
                    }
                }
            }
            fault = fault.or(here);
        }
        let would_abort = policy.options().abortable && !message.is_ok();
        fault.filter(|_| !is_possible && !would_abort).map_or(Ok(Slots(needed)), Err)
    }

    /// The states in which the event may be taken.
    fn states(&self, policy: &Policy, start: u32) -> Vec<(u32, u8)> {
        match self.head.label().side() {
            Side::Call => vec![(start, policy.depth_at(start))],
            Side::Ret => policy.reachable(start),
        }
    }

    /// The letters that the event can still get.
    fn letters(&self, policy: &Policy, states: &[(u32, u8)]) -> Vec<u32> {
        let label = self.head.label();
        let slots = policy.checked.alphabet.slots(label);
        // The head does not show the other fields of the body.
        let as_in_head =
            |slot: usize, class| slots[slot].reads_body || class == self.head.observation.class(slot);
        let is_taken = |letter: &u32| {
            states.iter().any(|&(state, _)| policy.transducer.table.get(state, *letter).is_some())
        };
        // If the head fits no step as it is, the trailers may yet bring a field that it lacks.
        let awaits_trailers = !policy.letters.find_all(label, as_in_head).iter().any(is_taken);
        policy.letters.find_all(label, |slot, class| {
            match (self.columns.iter().find(|column| usize::from(column.slot) == slot), &slots[slot].list) {
                (Some(column), Some(list)) => list.can_reach(column.list.kinds(&slots[slot]), class),
                _ => {
                    as_in_head(slot, class)
                        || (awaits_trailers && self.head.observation.class(slot) == Class::ABSENT)
                }
            }
        })
    }
}

/// Makes the checks of one edge on the new items. Gives the slots of those that have to wait for the end.
fn follow(
    policy: &Policy,
    run: &Run,
    message: &Evidence,
    edge: &Edge,
    kept: u8,
) -> Result<u64, (Reason, u8)> {
    let (effect, flowing) = (policy.effect_of(edge), policy.flowing(message.label()));
    let (mut registers, mut undecided) = (run.registers_ahead(message, effect, kept), 0);
    for check in policy.checked.checks_of(effect.checks) {
        if let Some(into) = check.addition().filter(|_| !check.excuses(message))
            && let Some(register) = registers.get_mut(usize::from(into.register))
        {
            register.set.extend(message.members(into.slot));
        }
        if check.slots() & flowing.0 == 0 {
            continue;
        }
        let is_known = check.alternatives.iter().all(|alternative| match alternative {
            Alternative::Constant(_) => true,
            Alternative::Named { relation, name, .. } if relation.is_on_set() => {
                name.register < kept.min(effect.keep)
            }
            Alternative::Named { name, .. } => {
                registers.get(usize::from(name.register)).is_some_and(|register| register.value.is_some())
            }
        });
        if is_known && check.is_about_every_element() {
            check.decide(message, &registers).map_err(|(failure, slot)| (failure.reason(), slot))?;
        } else {
            undecided |= check.slots();
        }
    }
    Ok(undecided)
}

impl Column {
    /// Puts the list into `event`, with its items from `start` on.
    fn write(&self, event: &mut Evidence, policy: &Policy, start: usize) {
        let slot = &policy.checked.alphabet.slots(event.label())[usize::from(self.slot)];
        let (cell, detail) = self.list.since(start).finish(slot, event.is_ok());
        event.set(self.slot, cell, detail);
    }
}
