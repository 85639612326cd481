//! The events of a call that began while a sibling was in flight.
//!
//! Such a call is checked from a state that lacks the sibling. Once the sibling has returned, the journal is
//! replayed on top of it. That may happen several sidecars further up, so a journal travels with the state.

use policy_lang::{Evidence, Policy};

/// Events in one journal. The size limit of the headers is usually reached first.
const MAX_EVENTS: usize = 4096;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Journal {
    /// Nobody will replay these events.
    #[default]
    Off,
    On(Vec<Evidence>),
    Overflowed,
}

impl Journal {
    /// The journal that a call begins with.
    pub fn emptied(&self) -> Journal {
        if *self == Journal::Off { Journal::Off } else { Journal::On(Vec::new()) }
    }

    pub fn events(&self) -> Option<&[Evidence]> {
        if let Journal::On(events) = self { Some(events) } else { None }
    }

    pub fn push(&mut self, event: &Evidence) {
        if matches!(self, Journal::On(_)) {
            self.append(Journal::On(vec![event.clone()]));
        }
    }

    pub fn append(&mut self, later: Journal) {
        match (&mut *self, later) {
            (Journal::Off, _) => {}
            (Journal::On(events), Journal::On(later)) if events.len() + later.len() <= MAX_EVENTS => {
                events.extend(later)
            }
            _ => *self = Journal::Overflowed,
        }
    }

    /// Appends one whole call that has left the execution as it was, unless no replay could tell.
    pub fn append_idle_call(&mut self, policy: &Policy, call: Journal) {
        let both = self.events().zip(call.events());
        if !both.is_some_and(|(earlier, call)| call.is_empty() || policy.is_idle_after(earlier, call)) {
            self.append(call);
        }
    }
}
