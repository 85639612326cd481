//! Version 1 of the state format, inside its envelope. `docs/state.md` has the layout.
//!
//! Bytes after the known ones are ignored, so that a later release can add to either part.

use std::borrow::Cow;
use std::sync::Arc;

use policy_lang::{Cell, Class, Evidence, Observation, Reason, Run, Runs, Slots, Stored, Toward};

use super::keys::Keys;
use super::seal::Recipient;
use crate::catalog::{Catalog, Fingerprint, NameHash, PolicyRef};
use crate::judge::{
    Blame, Cause, Context, Execution, Journal, Progress, RecordingPlace, State, Status, Witness,
};
use crate::metrics::NO_POLICY;

mod state_flag {
    pub const FOREIGN: u64 = 1;
    pub const COUNTED: u64 = 2;
    pub const STRAYS: u64 = 4;
    pub const BLAME: u64 = 8;
    pub const RECORDING: u64 = 16;
    pub const EXTRAS: u64 = 32;
    pub const SEQUEL: u64 = 64;
    pub const CONTEXT_LOST: u64 = 128;
    pub const ORPHAN: u64 = 256;
}

mod execution_flag {
    pub const RUNNING: u64 = 1;
    pub const WITNESS: u64 = 2;
    pub const MOVED: u64 = 4;
    pub const JOURNAL: u64 = 8;
    pub const VIOLATED: u64 = 16;
    pub const REFUSED: u64 = 32;
    pub const LOST: u64 = 64;
    pub const ABORTED: u64 = 128;
    pub const JOURNAL_EVENTS: u64 = 256;
    pub const JOURNAL_OVERFLOWED: u64 = 512;
    pub const EXTRAS: u64 = 1024;
    pub const ONE_OF_SEVERAL: u64 = 2048;
    /// Four bits from here say why `LOST` is set.
    pub const CAUSE_SHIFT: u32 = 12;
}

/// The bytes of one value in the store: its register, and its digest.
pub const STORED_LEN: usize = 17;
/// The most runs of one execution that travel.
pub const MAX_RUNS: usize = 8;
const FORBIDDEN: u8 = 0x80;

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
    state.counted.iter().for_each(|api| out.extend_from_slice(&api.0));
    if !state.strays.is_empty() {
        put(out, state.strays.len() as u64);
        out.extend(state.strays.iter().flat_map(|policy| policy.0));
    }
    put(out, count);
    entries().for_each(|entry| write_entry(&entry, recipient, out, store));
    state.blame.iter().for_each(|blame| write_blame(blame, &state.executions, out));
    state.recording.iter().for_each(|place| write_place(place, store));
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

/// Release 0.1 would take one of several runs for the only one. With this fingerprint it leaves them unchecked.
fn masked(fingerprint: Fingerprint, is_one_of_several: bool) -> Fingerprint {
    if is_one_of_several { fingerprint.map(|byte| !byte) } else { fingerprint }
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

/// What is left to read of one part.
pub struct Reader<'b>(pub &'b [u8]);

impl<'b> Reader<'b> {
    pub fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    fn items<const N: usize>(&mut self, count: u16) -> Option<&'b [[u8; N]]> {
        Some(self.0.split_off(..N * usize::from(count))?.as_chunks().0)
    }

    /// The inverse of [`put_piece`]. At the end there are only empty pieces.
    fn piece(&mut self) -> Option<&'b [u8]> {
        let len: usize = if self.0.is_empty() { 0 } else { self.number()? };
        self.0.split_off(..len)
    }

    fn number<T: TryFrom<u64>>(&mut self) -> Option<T> {
        let number = match self.0 {
            [short @ ..0x80, rest @ ..] => {
                self.0 = rest;
                u64::from(*short)
            }
            _ => self.long_number()?,
        };
        number.try_into().ok()
    }

    #[cold]
    fn long_number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.bytes()?;
            number |= u64::from(byte & 0x7F) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    /// A count, then that many items. Each takes at least a byte, so a false count ends soon.
    #[cold]
    fn list<T, C: FromIterator<T>>(&mut self, mut item: impl FnMut(&mut Self) -> Option<T>) -> Option<C> {
        (0..self.number::<u16>()?).map(|_| item(self)).collect()
    }
}

pub fn read(mut from: Reader, mut store: Reader, catalog: &Catalog, keys: &Keys) -> Option<State> {
    use state_flag::*;
    let flags: u64 = from.number()?;
    let context = match (flags & CONTEXT_LOST, flags & ORPHAN) {
        (0, _) => Context::Known,
        (_, 0) => Context::Lost,
        _ => Context::LostWithOrphan,
    };
    let mut state =
        State { foreign: flags & FOREIGN != 0, has_sequel: flags & SEQUEL != 0, context, ..State::default() };
    let mut extras = Reader(&[]);
    if flags & EXTRAS != 0 {
        let (rest, len) = store.0.split_last_chunk()?;
        (store.0, extras.0) =
            rest.split_at_checked(rest.len().checked_sub(u16::from_le_bytes(*len).into())?)?;
    }
    if flags & COUNTED != 0 {
        state.counted = Some(NameHash(from.bytes()?));
    }
    if flags & STRAYS != 0 {
        state.strays = from.list(|from| from.bytes().map(NameHash))?;
    }
    let executions = usize::from(from.number::<u16>()?);
    state.executions = Vec::with_capacity(executions.min(from.0.len()));
    for _ in 0..executions {
        let entry = read_execution(&mut from, (&mut store, &mut extras), catalog, keys)?;
        match state.executions.last_mut().filter(|last| last.id == entry.id) {
            Some(first) => add_run(first, &entry),
            None => state.executions.push(entry),
        }
    }
    if flags & BLAME != 0 {
        state.blame = Some(Box::new(read_blame(&mut from, &state.executions)?));
    }
    if flags & RECORDING != 0 {
        state.recording = Some(Box::new(read_place(&mut store)?));
    }
    Some(state)
}

#[cold]
fn read_blame(from: &mut Reader, executions: &[Execution]) -> Option<Blame> {
    let ([reason], execution) = (from.bytes()?, from.bytes()?);
    let reason = Reason::ALL.get(usize::from(reason)).copied().unwrap_or(Reason::UnexpectedEvent);
    let name = String::from_utf8(from.list(|from| from.bytes().map(u8::from_le_bytes))?).ok()?;
    let lone = executions.first().and_then(|execution| execution.policy.as_ref());
    let policy =
        if name.is_empty() { lone.map_or(NO_POLICY, |policy| policy.get().name()).to_owned() } else { name };
    Some(Blame { policy, reason, execution })
}

#[cold]
fn read_place(store: &mut Reader) -> Option<RecordingPlace> {
    let (trace, key, span, [sampled, lost]) =
        (store.bytes()?, store.bytes()?, store.bytes()?, store.bytes()?);
    Some(RecordingPlace {
        trace,
        key,
        span,
        sampled: sampled != 0,
        lost: lost != 0,
        children: store.number()?,
        before_return: Default::default(),
    })
}

fn read_execution(
    from: &mut Reader,
    (store, extras): (&mut Reader, &mut Reader),
    catalog: &Catalog,
    keys: &Keys,
) -> Option<Execution> {
    use execution_flag::*;
    let (name, fingerprint, id) = (NameHash(from.bytes()?), from.bytes()?, from.bytes()?);
    let flags: u64 = from.number()?;
    let has = |flag| flags & flag != 0;
    let fingerprint = masked(fingerprint, has(ONE_OF_SEVERAL));
    let policy = catalog.find(&fingerprint).cloned();
    let own_key = if has(RUNNING) { keys.find(from.bytes()?) } else { None };
    let extras = match (if has(EXTRAS) { extras.piece()? } else { &[] }, policy.as_ref().zip(own_key)) {
        ([], _) | (_, None) => Cow::Borrowed(&[][..]),
        (secret, Some((policy, key))) if policy.get().keeps_numbers() => {
            Cow::Owned(key.decrypt(&id, secret)?)
        }
        (plain, _) => Cow::Borrowed(plain),
    };
    let mut extras = Reader(&extras);
    let run_extras = extras.piece()?;
    let (mut key, mut status) =
        (&keys.sealing, if has(VIOLATED) { Status::Violated } else { Status::Unchecked });
    if has(RUNNING) {
        let position = (from.number()?, from.number()?, has(ABORTED));
        let values = store.items::<STORED_LEN>(from.number()?)?.iter().map(|&[place, digest @ ..]| Stored {
            register: place & !FORBIDDEN,
            forbidden: place & FORBIDDEN != 0,
            digest,
        });
        if let (Some(policy), Some(own_key)) = (&policy, own_key) {
            (key, status) = (
                own_key,
                Status::Running(Run::restore_with_extras(policy.get(), position, values, run_extras)?.into()),
            );
        }
    }
    let mut witness = None;
    if has(WITNESS) {
        witness = Some(Witness {
            label: from.number()?,
            slots: Slots(from.number()?),
            cells: u32::from_le_bytes(from.bytes()?),
        });
    }
    let events =
        if has(JOURNAL_EVENTS) { read_events(store, extras, policy.as_ref())? } else { Some(Vec::new()) };
    let journal = match events {
        _ if !has(JOURNAL) => Journal::Off,
        Some(events) if !has(JOURNAL_OVERFLOWED) => Journal::On(events),
        _ => Journal::Overflowed,
    };
    let cause = Cause::ALL.get((flags >> CAUSE_SHIFT & 0xF) as usize).copied().unwrap_or(Cause::Limit);
    let progress = Progress { status, doubt: has(LOST).then_some(cause), moved: has(MOVED), journal };
    let (key, refused) = (Arc::clone(key), has(REFUSED));
    Some(Execution {
        id,
        name,
        fingerprint,
        policy,
        key,
        progress,
        refused,
        witness,
        had_stateless_reply: false,
    })
}

/// Takes a further entry of the same execution into `first`.
#[cold]
fn add_run(first: &mut Execution, further: &Execution) {
    let both = first
        .progress
        .runs()
        .zip(further.progress.runs())
        .filter(|_| first.fingerprint == further.fingerprint);
    match both.and_then(|(own, other)| Runs::of(own.iter().chain(other.iter()).cloned())) {
        Some(runs) => first.progress.status = Status::Running(runs),
        None => first.progress.give_up(Cause::UnknownPolicy),
    }
}

/// `Some(None)` when they are well-formed, but mean nothing to this sidecar.
#[cold]
fn read_events(
    store: &mut Reader,
    mut extras: Reader,
    policy: Option<&PolicyRef>,
) -> Option<Option<Vec<Evidence>>> {
    let evidence = |(number, ok, cells)| {
        let observation = Observation { label: policy?.get().numbered_label(number)?, ok, cells };
        Evidence::with_extras(observation, extras.piece()?)
    };
    Some(store.list::<_, Vec<_>>(read_event)?.into_iter().map(evidence).collect())
}

fn read_event(store: &mut Reader) -> Option<(u16, bool, smallvec::SmallVec<[Cell; 4]>)> {
    let head: u32 = store.number()?;
    let cells = store.list(|store| {
        Some(match store.number::<u32>()? {
            0 => Cell::Absent,
            1 => Cell::Unreadable,
            tag => {
                Cell::Present(Class((tag - 2) >> 1), if tag & 1 == 1 { Some(store.bytes()?) } else { None })
            }
        })
    })?;
    Some(((head >> 1).try_into().ok()?, head & 1 == 1, cells))
}
