//! APIs that share a route, and that a field tells apart: the tools of an MCP server, or JSON-RPC methods.

use std::cell::{Cell, RefCell};

use super::route::Selector;
use super::{ApiId, Apis, Field, Recognised};
use crate::Content;

/// The API of a request, once the fields after `where` have been read.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Dispatched {
    pub found: Option<Recognised>,
    /// Every API on the route, when it cannot be told which one the request is. Otherwise none. The request
    /// then violates each policy that [names](crate::Policy::names) one of them.
    pub undecided: Vec<ApiId>,
}

impl From<Option<Recognised>> for Dispatched {
    fn from(found: Option<Recognised>) -> Dispatched {
        Dispatched { found, undecided: Vec::new() }
    }
}

/// Asks the `where` of routes, and keeps note of what it has asked.
pub(crate) struct Chooser<'c> {
    values: &'c [Content<'c>],
    asked: RefCell<Vec<(ApiId, usize)>>,
    is_undecided: Cell<bool>,
}

impl<'c> Chooser<'c> {
    pub fn new(values: &'c [Content<'c>]) -> Chooser<'c> {
        Chooser { values, asked: RefCell::default(), is_undecided: Cell::new(false) }
    }

    /// The one of `routes` whose `where` holds. They all fit the request equally well.
    pub fn choose<'r>(&self, routes: impl Iterator<Item = (Recognised, &'r Selector)>) -> Option<Recognised> {
        let mut chosen: Option<Recognised> = None;
        for (route, selector) in routes {
            self.asked.borrow_mut().push((route.api, selector.field));
            let value = self.values.get(selector.field).unwrap_or(&Content::Absent);
            let holds = value.scalars().any(|value| selector.constant.is(&value));
            let is_second = holds && chosen.is_some_and(|first| first.api != route.api);
            if is_second
                || value.is_unreadable()
                || value.scalars().any(|value| is_wrapped(value.text(), selector))
            {
                self.is_undecided.set(true);
            }
            chosen = chosen.or(holds.then_some(route));
        }
        chosen
    }
}

/// JavaScript takes `["send"]` for `"send"` when it looks a name up, and other languages do not.
fn is_wrapped(text: &[u8], selector: &Selector) -> bool {
    let inner = str::from_utf8(text).ok().filter(|text| text.starts_with('['));
    inner.is_some_and(|text| text.trim_matches(['[', ']', '"']) == selector.constant.text)
}

impl Apis {
    /// The fields that come after a `where`, each once. Most files have none.
    pub fn selectors(&self) -> &[Field] {
        &self.selectors
    }

    /// The places among [`Apis::selectors`] of the fields that [`Apis::dispatch`] needs for this request.
    /// When there are none, [`Apis::recognise`] has the answer.
    pub fn selectors_for(&self, method: &str, hosts: &[&str], path: &str) -> Vec<usize> {
        if self.selectors.is_empty() {
            return Vec::new();
        }
        let chooser = Chooser::new(&[]);
        self.router.find(&self.list, (method, hosts, path), Some(&chooser));
        let mut fields: Vec<usize> = chooser.asked.take().into_iter().map(|(_, field)| field).collect();
        fields.sort_unstable();
        fields.dedup();
        fields
    }

    /// [`Apis::recognise`], with `values` by their place among [`Apis::selectors`].
    pub fn dispatch(&self, method: &str, hosts: &[&str], path: &str, values: &[Content]) -> Dispatched {
        let chooser = Chooser::new(values);
        let found = self.router.find(&self.list, (method, hosts, path), Some(&chooser));
        if !chooser.is_undecided.get() {
            return found.into();
        }
        let plain = self.recognise(method, hosts, path);
        let asked = chooser.asked.take().into_iter().map(|(api, _)| api);
        let mut undecided: Vec<ApiId> = asked.chain(plain.map(|plain| plain.api)).collect();
        undecided.sort_unstable();
        undecided.dedup();
        Dispatched { found: plain, undecided }
    }
}
