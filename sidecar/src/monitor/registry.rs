//! The ways in which egress finds the request that a call is made for: by its handle, or else by its trace id.
//!
//! A request that is inside no execution has a handle too. Without one, its calls would look like those of a
//! service that has lost its context, or like those of another request in the same trace.

use std::collections::hash_map::Entry;
use std::sync::Arc;

use foldhash::HashMap;
use http::HeaderValue;
use parking_lot::Mutex;
use smallvec::SmallVec;

use super::context::Origin;
use super::held::Held;
use crate::wire::RequestId;
use crate::wire::trace_id::{Id, Ids};

pub struct Registry {
    /// How the handles of requests inside no execution begin, so that most of those need no entry.
    outside_mark: [u8; 6],
    tables: Mutex<Tables>,
}

#[derive(Default)]
struct Tables {
    by_handle: HashMap<RequestId, Known>,
    by_id: HashMap<Id, Sharers>,
}

struct Known {
    /// `None` for a request inside no execution.
    held: Option<Arc<Held>>,
    /// The `x-request-id` that the handle stands in for.
    request_id: Option<Box<HeaderValue>>,
}

/// The requests in flight that came with one id.
#[derive(Default)]
struct Sharers {
    held: SmallVec<[Arc<Held>; 1]>,
    outside: usize,
}

pub struct Found {
    pub origin: Origin,
    pub request_id: Option<HeaderValue>,
}

/// Keeps a request findable until it is dropped.
pub struct Registration {
    registry: Arc<Registry>,
    handle: RequestId,
    ids: Ids,
}

impl Registry {
    pub fn new() -> Registry {
        Registry { outside_mark: rand::random(), tables: Mutex::default() }
    }

    #[cfg(test)]
    pub fn len(&self) -> usize {
        let tables = self.tables.lock();
        tables.by_handle.len() + tables.by_id.len()
    }

    pub fn has(&self, handle: RequestId) -> bool {
        self.tables.lock().by_handle.contains_key(&handle)
    }

    pub fn outside_handle(&self) -> RequestId {
        let mut handle = RequestId::random();
        for (byte, mark) in handle.0.iter_mut().zip(self.outside_mark) {
            *byte = mark;
        }
        handle
    }

    pub fn add(
        self: &Arc<Self>,
        held: &Arc<Held>,
        ids: Ids,
        request_id: Option<Box<HeaderValue>>,
    ) -> Registration {
        let mut tables = self.tables.lock();
        tables.by_handle.insert(held.handle, Known { held: Some(held.clone()), request_id });
        for &id in &ids {
            tables.by_id.entry(id).or_default().held.push(held.clone());
        }
        Registration { registry: self.clone(), handle: held.handle, ids }
    }

    /// Notes a request that is inside no execution, if its handle does not say all that there is to know.
    pub fn add_outside(
        self: &Arc<Self>,
        handle: RequestId,
        ids: Ids,
        request_id: Option<Box<HeaderValue>>,
    ) -> Option<Registration> {
        if ids.is_empty() && request_id.is_none() {
            return None;
        }
        let mut tables = self.tables.lock();
        if request_id.is_some() {
            tables.by_handle.insert(handle, Known { held: None, request_id });
        }
        for &id in &ids {
            tables.by_id.entry(id).or_default().outside += 1;
        }
        Some(Registration { registry: self.clone(), handle, ids })
    }

    /// If a service has mixed the contexts of several requests, one that is inside an execution goes first.
    pub fn by_handle(&self, handles: &[RequestId]) -> Found {
        let tables = (!handles.is_empty()).then(|| self.tables.lock());
        let known = handles.iter().filter_map(|handle| tables.as_ref()?.by_handle.get(handle));
        let best = known.min_by_key(|known| known.held.is_none());
        let origin = match best.and_then(|known| known.held.clone()) {
            Some(held) => Origin::Held(held),
            None if handles.iter().any(|handle| handle.0.starts_with(&self.outside_mark)) => Origin::Outside,
            None if handles.is_empty() => Origin::Lost,
            None => Origin::Ended,
        };
        Found { origin, request_id: best.and_then(|known| known.request_id.as_deref().cloned()) }
    }

    /// An id that only one request has settles it, even when another of `ids` is shared.
    pub fn by_id(&self, ids: &[Id]) -> Origin {
        if ids.is_empty() {
            return Origin::Lost;
        }
        let tables = self.tables.lock();
        let known = || ids.iter().filter_map(|id| tables.by_id.get(id));
        if let Some(sole) = known().find(|sharers| sharers.held.len() + sharers.outside == 1) {
            return sole.held.first().cloned().map_or(Origin::Outside, Origin::Held);
        }
        match known().find(|sharers| !sharers.held.is_empty()) {
            Some(sharers) => Origin::Ambiguous(sharers.held.to_vec()),
            None if known().next().is_some() => Origin::Outside,
            None => Origin::Lost,
        }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let mut tables = self.registry.tables.lock();
        let own = tables.by_handle.remove(&self.handle).and_then(|known| known.held);
        for &id in &self.ids {
            let Entry::Occupied(mut entry) = tables.by_id.entry(id) else { continue };
            let sharers = entry.get_mut();
            match &own {
                Some(own) => sharers.held.retain(|held| !Arc::ptr_eq(held, own)),
                None => sharers.outside = sharers.outside.saturating_sub(1),
            }
            if sharers.held.is_empty() && sharers.outside == 0 {
                entry.remove();
            }
        }
    }
}
