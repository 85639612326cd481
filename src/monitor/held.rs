//! The state of the requests that a service is working on, and the ways in which egress finds it.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderValue;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::siblings::Siblings;
use super::violation::Violation;
use crate::metrics::Occupied;
use crate::wire::state::{RequestId, State};
use crate::wire::trace_id::{Id, Ids};

pub struct Held {
    pub handle: RequestId,
    /// The `x-request-id` that the handle stands in for.
    pub request_id: Option<Box<HeaderValue>>,
    /// For the log lines of calls that have none of their own.
    pub trace_id: Option<[u8; 16]>,
    pub frame: Mutex<Frame>,
}

#[derive(Default)]
pub struct Frame {
    /// With the calls that have returned so far.
    pub state: State,
    pub used_egress: bool,
    is_closed: bool,
    siblings: Option<Box<Siblings>>,
}

/// A call that a held request has made.
pub struct Child {
    pub parent: Arc<Held>,
    pub number: u64,
    /// For a recording: how many calls back each sibling is that was in flight when it began.
    pub beside: Box<[u64]>,
}

impl Held {
    pub fn new(
        handle: RequestId,
        request_id: Option<Box<HeaderValue>>,
        trace_id: Option<[u8; 16]>,
        state: State,
    ) -> Arc<Held> {
        Arc::new(Held {
            handle,
            request_id,
            trace_id,
            frame: Mutex::new(Frame { state, ..Frame::default() }),
        })
    }

    /// The state that a new call starts from. There is no child once the request has been answered.
    pub fn begin_child(self: Arc<Self>) -> (State, Option<Child>) {
        let mut frame = self.frame.lock();
        if frame.is_closed {
            return (State::default(), None);
        }
        frame.used_egress = true;
        let mut state = frame.state.for_child();
        frame.state.tape.iter_mut().for_each(|tape| tape.children = tape.children.saturating_add(1));
        let siblings = frame.siblings.get_or_insert_default();
        let beside = if state.tape.is_some() { siblings.in_flight().into() } else { Box::default() };
        let number = siblings.begin(&mut state);
        drop(frame);
        (state, Some(Child { parent: self, number, beside }))
    }
}

impl Frame {
    /// Takes in a call that has returned. Putting it in order among its siblings may show violations.
    pub fn end_child(&mut self, number: u64, child: State) -> Vec<Violation> {
        self.state.share_fate(&child);
        match &mut self.siblings {
            Some(siblings) => siblings.end(number, child, &mut self.state),
            None => Vec::new(),
        }
    }

    /// Takes in state that the service has threaded through calls of its own.
    #[cold]
    pub fn absorb_threaded(&mut self, mut threaded: State) {
        if self.used_egress {
            // The order of the two kinds of call is not known.
            threaded.tracks.iter_mut().filter(|track| track.moved).for_each(|track| track.give_up());
            threaded.tape =
                self.state.tape.clone().filter(|_| threaded.tape.is_some_and(|tape| tape.children == 0));
        }
        self.state.absorb(threaded);
    }

    /// Ends the request. Calls that are still in flight are left out of its state, and a copy stays for them.
    pub fn close(&mut self) -> (State, Vec<Violation>) {
        self.is_closed = true;
        let Some(siblings) = self.siblings.take().filter(|siblings| !siblings.is_empty()) else {
            return (std::mem::take(&mut self.state), Vec::new());
        };
        let violations = siblings.abandon(&mut self.state);
        (self.state.clone(), violations)
    }
}

#[derive(Default)]
pub struct Registry(Mutex<Tables>);

#[derive(Default)]
struct Tables {
    by_handle: HashMap<RequestId, Arc<Held>>,
    by_id: HashMap<Id, Sharers>,
}

/// The requests in flight that came with one id.
#[derive(Default)]
struct Sharers {
    held: SmallVec<[Arc<Held>; 1]>,
    /// Those inside no execution.
    outside: usize,
}

pub enum Match {
    Outside,
    One(Arc<Held>),
    Several(Vec<Arc<Held>>),
}

/// Keeps a request findable until it is dropped.
pub struct Registration {
    registry: Arc<Registry>,
    ids: Ids,
    held: Option<Arc<Held>>,
}

/// A held request, as its own exchange has it.
pub struct Hold {
    pub held: Arc<Held>,
    pub _registration: Option<Registration>,
    pub _counted: Occupied,
}

impl Hold {
    pub fn close(self) -> (State, Vec<Violation>) {
        self.held.frame.lock().close()
    }
}

impl Registry {
    #[cfg(test)]
    pub fn len(&self) -> usize {
        let tables = self.0.lock();
        tables.by_handle.len() + tables.by_id.len()
    }

    pub fn add(self: &Arc<Self>, held: &Arc<Held>, ids: Ids) -> Registration {
        let mut tables = self.0.lock();
        tables.by_handle.insert(held.handle, held.clone());
        ids.iter().for_each(|&id| tables.by_id.entry(id).or_default().held.push(held.clone()));
        Registration { registry: self.clone(), ids, held: Some(held.clone()) }
    }

    /// Notes a request that is inside no execution, so that its calls are not taken for another's.
    pub fn add_outside(self: &Arc<Self>, ids: Ids) -> Option<Registration> {
        if ids.is_empty() {
            return None;
        }
        let mut tables = self.0.lock();
        ids.iter().for_each(|&id| tables.by_id.entry(id).or_default().outside += 1);
        Some(Registration { registry: self.clone(), ids, held: None })
    }

    pub fn by_handle(&self, handles: &[RequestId]) -> Option<Arc<Held>> {
        handles.iter().find_map(|handle| self.0.lock().by_handle.get(handle).cloned())
    }

    /// An id that only one request has settles it, even when another of `ids` is shared.
    pub fn by_id(&self, ids: &[Id]) -> Match {
        if ids.is_empty() {
            return Match::Outside;
        }
        let tables = self.0.lock();
        let mut known = ids.iter().filter_map(|id| tables.by_id.get(id));
        match known.clone().find(|sharers| sharers.held.len() + sharers.outside == 1) {
            Some(sole) => sole.held.first().cloned().map_or(Match::Outside, Match::One),
            None => known
                .find(|sharers| !sharers.held.is_empty())
                .map_or(Match::Outside, |sharers| Match::Several(sharers.held.to_vec())),
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut tables = self.registry.0.lock();
        self.held.iter().for_each(|held| drop(tables.by_handle.remove(&held.handle)));
        for &id in &self.ids {
            let Entry::Occupied(mut entry) = tables.by_id.entry(id) else { continue };
            let sharers = entry.get_mut();
            match &self.held {
                Some(own) => sharers.held.retain(|held| !Arc::ptr_eq(held, own)),
                None => sharers.outside = sharers.outside.saturating_sub(1),
            }
            if sharers.held.is_empty() && sharers.outside == 0 {
                entry.remove();
            }
        }
    }
}
