//! How far one execution has come, and how much of the way there is known.

use policy_lang::{Additions, Evidence, Fault, Label, Outcome, Policy, Runs, Slots, Unseen};

use super::journal::Journal;
use super::verdict::Cause;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Status {
    Running(Runs),
    Violated,
    /// It is checked no further, and ends `unverifiable`.
    Unchecked,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Progress {
    pub status: Status,
    /// Why some of its events may not have been seen.
    pub doubt: Option<Cause>,
    /// It has had an event since it was handed down.
    pub moved: bool,
    pub journal: Journal,
}

impl Default for Progress {
    fn default() -> Progress {
        Progress {
            status: Status::Running(Runs::default()),
            doubt: None,
            moved: false,
            journal: Journal::Off,
        }
    }
}

impl Progress {
    /// `None` once there is nothing left to check.
    pub fn runs(&self) -> Option<&Runs> {
        if let Status::Running(runs) = &self.status { Some(runs) } else { None }
    }

    /// What a call starts from.
    pub fn for_call(&self) -> Progress {
        Progress { status: self.status.clone(), doubt: None, moved: false, journal: self.journal.emptied() }
    }

    /// The fields to read for an event with `label`.
    pub fn needs(&self, policy: &Policy, label: Label) -> Slots {
        match (self.runs(), &self.journal) {
            (None, _) => Slots::default(),
            // A replay may need others.
            (Some(_), Journal::On(_)) => Slots::ALL,
            (Some(runs), _) => runs.needs(policy, label),
        }
    }

    pub fn take(&mut self, policy: &Policy, event: &Evidence) -> Result<(), Fault> {
        self.note(event).map_or(Ok(()), |runs| runs.take(policy, event))
    }

    /// Takes a call that sees what its siblings `in_flight` have added to sets, and gives what it adds itself.
    pub fn take_call(
        &mut self,
        policy: &Policy,
        call: &Evidence,
        in_flight: &[&Additions],
    ) -> Result<Option<Additions>, Fault> {
        let Some(runs) = self.note(call) else { return Ok(None) };
        runs.step_each(|run| run.begin_call(policy, call, in_flight.iter().copied()))
    }

    /// Takes the return that ends the execution.
    pub fn take_last(&mut self, policy: &Policy, event: &Evidence) -> Result<Option<Outcome>, Fault> {
        self.note(event).map(|runs| runs.take_last(policy, event)).transpose()
    }

    fn note(&mut self, event: &Evidence) -> Option<&mut Runs> {
        let Status::Running(runs) = &mut self.status else { return None };
        self.moved = true;
        self.journal.push(event);
        Some(runs)
    }

    /// The first cause stays, since the others often follow from it.
    pub fn cast_doubt(&mut self, cause: Cause) {
        self.doubt.get_or_insert(cause);
    }

    /// Whole calls may have been made here that nobody has seen.
    #[cold]
    pub fn lose_calls(&mut self, policy: &Policy, cause: Cause) {
        self.miss_calls(policy, cause, Unseen::Lost);
    }

    #[cold]
    pub fn miss_calls(&mut self, policy: &Policy, cause: Cause, unseen: Unseen) {
        let runs = self.runs().and_then(|runs| runs.after_unseen_calls(policy, unseen));
        self.move_to(runs, cause);
    }

    /// Goes on from `runs`, which are a guess. With none, checking ends.
    #[cold]
    pub fn move_to(&mut self, runs: Option<Runs>, cause: Cause) {
        self.cast_doubt(cause);
        match runs {
            Some(runs) if self.runs().is_some_and(|own| *own != runs) => {
                (self.status, self.moved) = (Status::Running(runs), true);
            }
            Some(_) => {}
            None => self.give_up(cause),
        }
    }

    #[cold]
    pub fn give_up(&mut self, cause: Cause) {
        self.cast_doubt(cause);
        if self.status != Status::Violated {
            self.status = Status::Unchecked;
        }
    }

    /// Takes over the end of checking from a caller's or a callee's copy of the same execution.
    pub fn inherit_end(&mut self, relative: &Progress) {
        match relative.status {
            Status::Violated => self.status = Status::Violated,
            Status::Unchecked => self.give_up(relative.doubt.unwrap_or(Cause::UnknownPolicy)),
            Status::Running(_) => {}
        }
    }

    /// Takes in what has become of this at another sidecar.
    pub fn absorb(&mut self, policy: Option<&Policy>, mut later: Progress) {
        self.inherit_end(&later);
        self.doubt = self.doubt.or(later.doubt);
        self.moved |= later.moved;
        self.journal.append(later.journal);
        if let Some(kept) = self.runs().filter(|_| later.moved) {
            if let (Status::Running(returned), Some(kept)) = (&mut later.status, kept.iter().next()) {
                returned.iter_mut().for_each(|run| run.rejoin(kept));
            }
            self.status = later.status;
        }
        // Release 0.1 says that calls were lost, but carries on as if they were not.
        if let (Some(policy), Some(Cause::OlderSidecar)) = (policy, later.doubt) {
            self.lose_calls(policy, Cause::OlderSidecar);
        }
    }
}

/// `runs` after a return that nobody has seen, and that is taken to fit. Where it can fit only after further
/// calls, those are taken to have been made.
pub fn after_assumed_return(runs: &Runs, policy: &Policy, ret: Label) -> Option<Runs> {
    runs.after_unseen_return(policy, ret)
        .or_else(|| runs.after_unseen_calls(policy, Unseen::ToCome)?.after_unseen_return(policy, ret))
}
