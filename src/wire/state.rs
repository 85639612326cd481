//! The state of the executions that a request is inside.

use std::sync::Arc;

use policy_lang::{Cell, Evidence, Fault, Label, Observation, Outcome, Reason, Run, Slots};

use super::keys::{Key, KeyId};
use crate::catalog::{Fingerprint, NameHash, PolicyRef};

/// Events in one journal. The size limit of the headers is usually reached first.
const MAX_JOURNAL: usize = 4096;

pub type ExecutionId = [u8; 8];

/// Names one request on one hop. Inside a service it is the handle.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct RequestId(pub [u8; 12]);

impl RequestId {
    /// Drawn as one number, since an array would take a number for each byte.
    pub fn random() -> RequestId {
        let [id @ .., _, _, _, _] = rand::random::<u128>().to_le_bytes();
        RequestId(id)
    }
}

#[derive(Clone, Default)]
pub struct State {
    pub tracks: Vec<Track>,
    /// Why the tracks that are refused are so.
    pub blame: Option<Box<Blame>>,
    /// Set inside executions whose format this release cannot read, so that none is started twice.
    pub foreign: bool,
    /// The API that the sender counted this request as.
    pub counted: Option<NameHash>,
    /// The `strict` policies that the sender has already found this request to violate.
    pub strays: Vec<NameHash>,
    pub tape: Option<Box<Tape>>,
}

/// One execution of one policy.
#[derive(Clone)]
pub struct Track {
    pub name: NameHash,
    pub fingerprint: Fingerprint,
    pub execution: ExecutionId,
    /// `None` when this sidecar lacks it.
    pub policy: Option<PolicyRef>,
    /// What its digests are made with, whichever key seals by now.
    pub key: Arc<Key>,
    pub status: Status,
    /// Some of its events may not have been seen.
    pub lost: bool,
    /// An event was blocked while it was live, so all its later ones are too.
    pub refused: bool,
    /// It has had an event since it was handed down.
    pub moved: bool,
    pub journal: Journal,
    pub witness: Option<Witness>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Status {
    Running(Run),
    Violated,
    /// It is checked no further, and ends `unverifiable`.
    Unchecked,
}

/// The events of a subtree, for a sidecar further up that has to put parallel calls in order.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Journal {
    #[default]
    Off,
    On(Vec<Evidence>),
    Overflowed,
}

/// The call that an egress counted. A state that is moved to another request does not vouch for that one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Witness {
    pub label: u16,
    pub slots: Slots,
    pub cells: u32,
}

/// What a client is told of a violation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Blame {
    pub policy: String,
    pub reason: Reason,
    pub execution: ExecutionId,
}

/// Where a request stands in a call tree that is being recorded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tape {
    pub trace: [u8; 8],
    pub key: KeyId,
    /// `false` for a tree that sampling left out, so that no sidecar further down starts on a part of it.
    pub sampled: bool,
    /// The innermost open call, and how many calls it has made so far.
    pub span: [u8; 8],
    pub children: u32,
    /// That call may have made more.
    pub lost: bool,
}

impl State {
    /// Whether the request is inside nothing.
    pub fn is_empty(&self) -> bool {
        self.tracks.is_empty() && !self.foreign && self.tape.is_none()
    }

    pub fn has_policy(&self, name: NameHash) -> bool {
        self.tracks.iter().any(|track| track.name == name)
    }

    /// The state that a call starts from.
    pub fn for_child(&self) -> State {
        let tracks = self.tracks.iter().map(|track| Track {
            policy: track.policy.clone(),
            key: track.key.clone(),
            status: track.status.clone(),
            moved: false,
            journal: track.journal.emptied(),
            witness: None,
            ..*track
        });
        State {
            tracks: tracks.collect(),
            blame: self.blame.clone(),
            foreign: self.foreign,
            tape: self.tape.clone(),
            ..State::default()
        }
    }

    /// Takes in what became of this state in a subtree.
    pub fn absorb(&mut self, mut returned: State) {
        for track in &mut self.tracks {
            let same = |other: &&mut Track| {
                other.execution == track.execution && other.fingerprint == track.fingerprint
            };
            let Some(later) = returned.tracks.iter_mut().find(same) else {
                track.give_up();
                continue;
            };
            track.share_fate(later);
            track.lost |= later.lost;
            track.moved |= later.moved;
            track.journal.append(std::mem::take(&mut later.journal));
            if later.moved && track.run().is_some() {
                track.status = std::mem::replace(&mut later.status, Status::Unchecked);
            }
        }
        self.blame = self.blame.take().or(returned.blame);
        match (&mut self.tape, returned.tape) {
            (Some(tape), Some(later)) if later.span == tape.span => *tape = later,
            (Some(tape), _) => tape.lost = true,
            (None, _) => {}
        }
    }

    /// Takes over the violations and refusals of a parent or a child, whose tracks start in the same order.
    pub fn share_fate(&mut self, relative: &State) {
        self.tracks.iter_mut().zip(&relative.tracks).for_each(|(track, other)| track.share_fate(other));
        if self.blame.is_none() {
            self.blame.clone_from(&relative.blame);
        }
    }

    #[cold]
    pub fn mark_lost(&mut self) {
        self.tracks.iter_mut().for_each(|track| track.lost = true);
        self.tape.iter_mut().for_each(|tape| tape.lost = true);
    }

    #[cold]
    pub fn refuse(&mut self, blame: &Blame) {
        self.tracks.iter_mut().for_each(|track| track.refused = true);
        self.blame.get_or_insert_with(|| Box::new(blame.clone()));
    }
}

impl Track {
    pub fn start(policy: PolicyRef, key: Arc<Key>) -> Track {
        Track {
            name: policy.name_hash(),
            fingerprint: policy.get().fingerprint(),
            execution: rand::random::<u64>().to_le_bytes(),
            policy: Some(policy),
            key,
            status: Status::Running(Run::default()),
            lost: false,
            refused: false,
            moved: false,
            journal: Journal::Off,
            witness: None,
        }
    }

    /// `None` once there is nothing left to check.
    pub fn run(&self) -> Option<&Run> {
        if let Status::Running(run) = &self.status { Some(run).filter(|_| !self.refused) } else { None }
    }

    /// The fields to read for an event with `label`. A journal needs all, since it may be replayed elsewhere.
    pub fn needs(&self, label: Label) -> Slots {
        match (self.run(), &self.policy, &self.journal) {
            (Some(_), _, Journal::On(_)) => Slots::ALL,
            (Some(run), Some(policy), _) => run.needs(policy.get(), label),
            _ => Slots::default(),
        }
    }

    /// Takes one event, and gives the outcome if it `is_last`.
    pub fn step(&mut self, event: &Evidence, is_last: bool) -> Result<Option<Outcome>, Fault> {
        let (Status::Running(run), Some(policy)) = (&mut self.status, &self.policy) else { return Ok(None) };
        self.moved = true;
        self.journal.push(event);
        if is_last {
            run.take_last(policy.get(), event).map(Some)
        } else {
            run.take(policy.get(), event).map(|()| None)
        }
    }

    #[cold]
    pub fn give_up(&mut self) {
        if self.status != Status::Violated {
            self.status = Status::Unchecked;
        }
    }

    fn share_fate(&mut self, other: &Track) {
        self.refused |= other.refused;
        match other.status {
            Status::Violated => self.status = Status::Violated,
            Status::Unchecked => self.give_up(),
            Status::Running(_) => {}
        }
    }
}

impl Journal {
    pub fn emptied(&self) -> Journal {
        if *self == Journal::Off { Journal::Off } else { Journal::On(Vec::new()) }
    }

    pub fn push(&mut self, event: &Evidence) {
        if matches!(self, Journal::On(_)) {
            self.append(Journal::On(vec![event.clone()]));
        }
    }

    pub fn append(&mut self, later: Journal) {
        match (&mut *self, later) {
            (Journal::Off, _) => {}
            (Journal::On(events), Journal::On(later)) if events.len() + later.len() <= MAX_JOURNAL => {
                events.extend(later)
            }
            _ => *self = Journal::Overflowed,
        }
    }
}

impl Witness {
    /// The digests in the cells are keyed, so a short checksum cannot be aimed at.
    pub fn of(call: &Observation, slots: Slots) -> Witness {
        let fold = |sum: u32, byte: u8| (sum ^ u32::from(byte)).wrapping_mul(0x0100_0193);
        let cells = call.cells.iter().fold(0x811C_9DC5, |sum, cell| match cell {
            Cell::Absent => fold(sum, 0),
            Cell::Unreadable => fold(sum, 1),
            Cell::Present(class, digest) => class
                .0
                .to_le_bytes()
                .into_iter()
                .chain(digest.iter().flatten().copied())
                .fold(fold(sum, 2), fold),
        });
        let existing = u64::MAX.checked_shr(64u32.saturating_sub(call.cells.len() as u32)).unwrap_or(0);
        Witness { label: call.label.number(), slots: Slots(slots.0 & existing), cells }
    }
}
