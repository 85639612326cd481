//! From the two parts of an authentic state back to the state.

use std::borrow::Cow;
use std::sync::Arc;

use policy_lang::{Cell, Class, Evidence, Observation, Reason, Run, Runs, Slots, Stored};

use super::{FORBIDDEN, STORED_LEN, execution_flag, masked, state_flag};
use crate::catalog::{Catalog, NameHash, PolicyRef};
use crate::judge::{
    Blame, Cause, Context, Execution, Journal, Progress, RecordingPlace, State, Status, Witness,
};
use crate::metrics::NO_POLICY;
use crate::wire::keys::Keys;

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

    /// Bytes after their length. At the end there are only empty pieces.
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
