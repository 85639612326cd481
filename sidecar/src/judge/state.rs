//! The executions that a request is inside. This is what travels between sidecars.

use std::sync::Arc;

use policy_lang::{Cell, Label, Observation, Policy, Reason, Runs, Slots};

use super::progress::Progress;
use super::verdict::{Cause, Violation};
use crate::catalog::{Fingerprint, NameHash, PolicyRef};
use crate::wire::keys::{Key, KeyId};

pub type ExecutionId = [u8; 8];

#[derive(Clone, Default)]
pub struct State {
    pub executions: Vec<Execution>,
    /// Why the executions that are refused are so.
    pub blame: Option<Box<Blame>>,
    /// Set inside executions whose format this release cannot read, so that none is started twice.
    pub foreign: bool,
    /// The API that the sender counted this request as.
    pub counted: Option<NameHash>,
    /// The `strict` policies that the sender has already found this request to violate.
    pub strays: Vec<NameHash>,
    pub recording: Option<Box<RecordingPlace>>,
    pub context: Context,
    /// On a call: its egress takes a second state from the reply's trailers. On a reply: one will come.
    pub has_sequel: bool,
    /// The most values of a set that go along when it is sealed. Fitting it to `--max-state` decides that.
    pub set_room: usize,
}

/// Whether it is known which request a call tree was made for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Context {
    #[default]
    Known,
    /// A service further up has dropped its context while executions were held for it.
    Lost,
    /// And the tree has a call that some policy is about, which that service's sidecar has to hear of.
    LostWithOrphan,
}

/// One execution of one policy.
#[derive(Clone)]
pub struct Execution {
    pub id: ExecutionId,
    pub name: NameHash,
    pub fingerprint: Fingerprint,
    /// `None` when this sidecar lacks it.
    pub policy: Option<PolicyRef>,
    /// What its digests are made with, whichever key seals by now.
    pub key: Arc<Key>,
    pub progress: Progress,
    /// An event was blocked while it was live, so all its later ones are too.
    pub refused: bool,
    pub witness: Option<Witness>,
    /// A callee was taken to have made no calls. Only the log asks.
    pub had_stateless_reply: bool,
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
pub struct RecordingPlace {
    pub trace: [u8; 8],
    pub key: KeyId,
    /// `false` for a tree that sampling left out, so that no sidecar further down starts on a part of it.
    pub sampled: bool,
    /// The innermost open call, and how many calls it has made so far.
    pub span: [u8; 8],
    pub children: u32,
    /// That call may have made more.
    pub lost: bool,
    /// It never leaves this sidecar.
    pub before_return: BeforeReturn,
}

/// What the line of a recorded return needs to know of the moment before it was taken.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct BeforeReturn {
    /// What names held.
    pub numbers: Vec<Vec<u8>>,
    /// An earlier event had been refused. If this one is the violation, `replay` has to judge it.
    pub was_refused: bool,
    /// The reply was cut short for one of its messages, and had been a good one until then.
    pub was_cut_while_ok: bool,
}

impl State {
    /// Whether the request is inside nothing.
    pub fn is_empty(&self) -> bool {
        self.executions.is_empty()
            && !self.foreign
            && self.recording.is_none()
            && self.context == Context::Known
    }

    pub fn has_policy(&self, name: NameHash) -> bool {
        self.executions.iter().any(|execution| execution.name == name)
    }

    pub fn get(&self, id: ExecutionId) -> Option<&Execution> {
        self.executions.iter().find(|execution| execution.id == id)
    }

    pub fn get_mut(&mut self, id: ExecutionId) -> Option<&mut Execution> {
        self.executions.iter_mut().find(|execution| execution.id == id)
    }

    /// The state that a call starts from. `progress` gives that of each execution.
    pub fn for_call(&self, mut progress: impl FnMut(&Execution) -> Progress) -> State {
        let copy = |execution: &Execution| Execution {
            policy: execution.policy.clone(),
            key: execution.key.clone(),
            progress: progress(execution),
            witness: None,
            ..*execution
        };
        State {
            executions: self.executions.iter().map(copy).collect(),
            blame: self.blame.clone(),
            foreign: self.foreign,
            recording: self.recording.clone(),
            context: self.context,
            ..State::default()
        }
    }

    /// Takes in what became of this state at other sidecars.
    pub fn absorb(&mut self, mut returned: State) {
        for execution in &mut self.executions {
            let is_same = |it: &Execution| it.id == execution.id && it.fingerprint == execution.fingerprint;
            let Some(place) = returned.executions.iter().position(is_same) else {
                execution.progress.give_up(Cause::UnknownPolicy);
                continue;
            };
            let later = returned.executions.swap_remove(place);
            execution.refused |= later.refused;
            execution.progress.absorb(execution.policy.as_ref().map(PolicyRef::get), later.progress);
        }
        self.blame = self.blame.take().or(returned.blame);
        if self.context != Context::Known {
            self.context = self.context.max(returned.context);
        }
        match (&mut self.recording, returned.recording) {
            (Some(place), Some(later)) if later.span == place.span => *place = later,
            (Some(place), _) => place.lost = true,
            (None, _) => {}
        }
    }

    /// Takes over the violations and refusals from a caller's or a callee's copy of these executions.
    pub fn inherit_violations(&mut self, relative: &State) {
        for other in relative.executions.iter().filter(|other| other.runs().is_none()) {
            if let Some(execution) = self.get_mut(other.id) {
                execution.refused |= other.refused;
                execution.progress.inherit_end(&other.progress);
            }
        }
        if self.blame.is_none() {
            self.blame.clone_from(&relative.blame);
        }
    }

    /// Calls may have been made here that nobody has seen.
    #[cold]
    pub fn lose_calls(&mut self, cause: Cause) {
        for execution in &mut self.executions {
            execution.lose_calls(cause);
        }
        self.leave_gap_in_recording();
    }

    /// The numbers that names hold. A recording notes how values compare with them.
    pub fn numbers(&self) -> Vec<Vec<u8>> {
        let runs = self.executions.iter().filter_map(Execution::runs).flat_map(Runs::iter);
        runs.flat_map(|run| run.numbers()).map(<[u8]>::to_vec).collect()
    }

    pub fn leave_gap_in_recording(&mut self) {
        if let Some(place) = &mut self.recording {
            place.lost = true;
        }
    }

    #[cold]
    pub fn refuse(&mut self, blame: &Blame) {
        for execution in &mut self.executions {
            execution.refused = true;
        }
        self.blame.get_or_insert_with(|| Box::new(blame.clone()));
    }

    /// A violation for each execution that is still being checked.
    #[cold]
    pub fn violate_all(&mut self, reason: Reason) -> Vec<Violation> {
        let running = self.executions.iter_mut().filter(|execution| execution.runs().is_some());
        running.map(|execution| Violation::of(execution, reason)).collect()
    }
}

impl Execution {
    pub fn start(policy: PolicyRef, key: Arc<Key>) -> Execution {
        Execution {
            id: rand::random::<u64>().to_le_bytes(),
            name: policy.name_hash(),
            fingerprint: policy.get().fingerprint(),
            policy: Some(policy),
            key,
            progress: Progress::default(),
            refused: false,
            witness: None,
            had_stateless_reply: false,
        }
    }

    /// `None` once there is nothing left to check.
    pub fn runs(&self) -> Option<&Runs> {
        self.progress.runs().filter(|_| !self.refused)
    }

    /// Its policy and its progress, while there is something left to check.
    pub fn checkable(&mut self) -> Option<(&Policy, &mut Progress)> {
        self.runs()?;
        Some((self.policy.as_ref()?.get(), &mut self.progress))
    }

    /// The fields to read for an event with `label`.
    pub fn needs(&self, label: Label) -> Slots {
        let policy = self.policy.as_ref().filter(|_| !self.refused);
        policy.map_or_else(Slots::default, |policy| self.progress.needs(policy.get(), label))
    }

    pub fn allows_inner_calls(&self) -> bool {
        self.runs().is_some() && self.policy.as_ref().is_some_and(|policy| policy.get().has_inner_calls())
    }

    pub fn lose_calls(&mut self, cause: Cause) {
        if let Some((policy, progress)) = self.checkable() {
            progress.lose_calls(policy, cause);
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
