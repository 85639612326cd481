//! From a state to its two parts.

use policy_lang::{Cell, Evidence, Observation, Run, Runs, Stored, Toward};

use super::{FORBIDDEN, MAX_RUNS, STORED_LEN, execution_flag, masked, state_flag};
use crate::judge::{Blame, Context, Execution, Journal, RecordingPlace, State, Status};
use crate::wire::seal::Recipient;

fn flags<const N: usize>(each: [(u64, bool); N]) -> u64 {
    each.into_iter().map(|(flag, is_set)| if is_set { flag } else { 0 }).sum()
}

fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Appends `state` to the two parts. On the way down, what happened before this request stays behind.
pub fn write(state: &State, recipient: Recipient, out: &mut Vec<u8>, store: &mut Vec<u8>) {
    use state_flag::*;
    let entries = || state.executions.iter().flat_map(|execution| Entry::all_of(execution, recipient));
    let (mut extras, mut count) = (Vec::new(), 0);
    for entry in entries() {
        entry.write_extras(recipient, state.set_room, &mut extras);
        count += 1;
    }
    put(
        out,
        flags([
            (FOREIGN, state.foreign),
            (COUNTED, state.counted.is_some()),
            (STRAYS, !state.strays.is_empty()),
            (BLAME, state.blame.is_some()),
            (RECORDING, state.recording.is_some()),
            (EXTRAS, !extras.is_empty()),
            (SEQUEL, state.has_sequel),
            (CONTEXT_LOST, state.context != Context::Known),
            (ORPHAN, state.context == Context::LostWithOrphan),
        ]),
    );
    if let Some(api) = state.counted {
        out.extend_from_slice(&api.0);
    }
    if !state.strays.is_empty() {
        put(out, state.strays.len() as u64);
        out.extend(state.strays.iter().flat_map(|policy| policy.0));
    }
    put(out, count);
    for entry in entries() {
        write_entry(&entry, recipient, out, store);
    }
    if let Some(blame) = &state.blame {
        write_blame(blame, &state.executions, out);
    }
    if let Some(place) = &state.recording {
        write_place(place, store);
    }
    // Their length comes last, so that a reader has them at hand before it reads the executions.
    if !extras.is_empty() {
        store.extend_from_slice(&extras);
        store.extend_from_slice(&(extras.len() as u16).to_le_bytes());
    }
}

/// An execution with one of its runs. It has several runs only after calls were lost.
struct Entry<'e> {
    execution: &'e Execution,
    run: Option<&'e Run>,
    /// The run again, if its values travel.
    values: Option<&'e Run>,
    events: &'e [Evidence],
    is_one_of_several: bool,
}

impl Entry<'_> {
    fn all_of(execution: &Execution, recipient: Recipient) -> impl Iterator<Item = Entry<'_>> {
        let (progress, runs) = (&execution.progress, execution.progress.runs());
        let runs = runs.filter(|runs| runs.iter().nth(MAX_RUNS).is_none());
        let mut events = progress.journal.events().filter(|_| !recipient.is_downward() && runs.is_some());
        let each = runs.into_iter().flat_map(Runs::iter).map(Some).chain(runs.is_none().then_some(None));
        each.map(move |run| Entry {
            execution,
            run,
            // An egress keeps its own copy of an execution that comes back without having moved.
            values: run.filter(|_| progress.moved || recipient != Recipient::Egress),
            events: events.take().unwrap_or_default(),
            is_one_of_several: runs.is_some_and(|runs| runs.only().is_none()),
        })
    }

    fn has_extras(&self) -> bool {
        self.values.is_some_and(Run::has_extras) || self.events.iter().any(Evidence::has_extras)
    }

    /// One piece for the run, and one for each event of the journal. Sets larger than `set_room` stay here.
    fn write_extras(&self, recipient: Recipient, set_room: usize, out: &mut Vec<u8>) {
        if !self.has_extras() {
            return;
        }
        let mut pieces = Vec::new();
        put_piece(&mut pieces, |piece| {
            if let Some(run) = self.values.filter(|run| run.has_extras()) {
                let toward = if recipient.is_downward() { Toward::Callee } else { Toward::Caller };
                run.without_large_sets(set_room, toward).as_ref().unwrap_or(run).write_extras(piece);
            }
        });
        for event in self.events {
            put_piece(&mut pieces, |piece| {
                if event.has_extras() {
                    event.write_extras(piece);
                }
            });
        }
        let Execution { policy, key, id, .. } = self.execution;
        if policy.as_ref().is_some_and(|policy| policy.get().keeps_numbers()) {
            pieces = key.encrypt(id, pieces).unwrap_or_default();
        }
        put_piece(out, |piece| *piece = pieces);
    }
}

/// Appends what `fill` writes, after its length.
fn put_piece(out: &mut Vec<u8>, fill: impl FnOnce(&mut Vec<u8>)) {
    let mut piece = Vec::new();
    fill(&mut piece);
    put(out, piece.len() as u64);
    out.extend_from_slice(&piece);
}

#[cold]
fn write_blame(blame: &Blame, executions: &[Execution], out: &mut Vec<u8>) {
    // A lone policy is known by its execution, which keeps its state short whatever its name.
    let is_lone = matches!(executions, [execution] if execution.id == blame.execution);
    let name = if is_lone { "" } else { &blame.policy };
    out.push(blame.reason as u8);
    out.extend_from_slice(&blame.execution);
    put(out, name.len() as u64);
    out.extend_from_slice(name.as_bytes());
}

#[cold]
fn write_place(place: &RecordingPlace, store: &mut Vec<u8>) {
    store.extend(place.trace.into_iter().chain(place.key).chain(place.span));
    store.extend([u8::from(place.sampled), u8::from(place.lost)]);
    put(store, place.children.into());
}

fn write_entry(entry: &Entry, recipient: Recipient, out: &mut Vec<u8>, store: &mut Vec<u8>) {
    use execution_flag::*;
    let &Entry { execution, run, events, .. } = entry;
    let (progress, downward) = (&execution.progress, recipient.is_downward());
    out.extend_from_slice(&execution.name.0);
    out.extend_from_slice(&masked(execution.fingerprint, entry.is_one_of_several));
    out.extend_from_slice(&execution.id);
    let cause = progress.doubt.map_or(0, |cause| (cause as u64) << CAUSE_SHIFT);
    put(
        out,
        cause
            | flags([
                (RUNNING, run.is_some()),
                (WITNESS, execution.witness.is_some()),
                (MOVED, progress.moved && !downward),
                (JOURNAL, progress.journal != Journal::Off),
                (VIOLATED, progress.status == Status::Violated),
                (REFUSED, execution.refused),
                (LOST, progress.doubt.is_some()),
                (ABORTED, run.is_some_and(|run| run.position().2)),
                (JOURNAL_EVENTS, !events.is_empty()),
                (JOURNAL_OVERFLOWED, progress.journal == Journal::Overflowed && !downward),
                (EXTRAS, entry.has_extras()),
                (ONE_OF_SEVERAL, entry.is_one_of_several),
            ]),
    );
    if let Some(run) = run {
        let (transducer, automaton, _) = run.position();
        out.extend_from_slice(&execution.key.id);
        put(out, transducer.into());
        put(out, automaton.into());
        let start = store.len();
        if let Some(run) = entry.values {
            run.values().for_each(|Stored { register, forbidden, digest }| {
                store.push(register | if forbidden { FORBIDDEN } else { 0 });
                store.extend_from_slice(&digest);
            });
        }
        put(out, ((store.len() - start) / STORED_LEN) as u64);
    }
    if let Some(witness) = execution.witness {
        put(out, witness.label.into());
        put(out, witness.slots.0);
        out.extend_from_slice(&witness.cells.to_le_bytes());
    }
    if !events.is_empty() {
        put(store, events.len() as u64);
        events.iter().for_each(|event| write_event(&event.observation, store));
    }
}

fn write_event(event: &Observation, store: &mut Vec<u8>) {
    put(store, u64::from(event.label.number()) << 1 | u64::from(event.ok));
    put(store, event.cells.len() as u64);
    for cell in &event.cells {
        match cell {
            Cell::Absent => put(store, 0),
            Cell::Unreadable => put(store, 1),
            Cell::Present(class, digest) => {
                put(store, 2 + (u64::from(class.0) << 1 | u64::from(digest.is_some())));
                store.extend(digest.iter().flatten());
            }
        }
    }
}
