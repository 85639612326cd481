//! Writes down what `--discover` has seen of a message.
//!
//! Digests are salted for each tree, so a reader cannot tell that a value never changes, or that it is `true`. Both
//! would look like flows. The sidecar has the values, so it marks them.

use std::hash::{BuildHasher, Hash, Hasher};

use foldhash::HashMap;
use http::{HeaderMap, Request};
use parking_lot::Mutex;
use policy_lang::{Content, Scalar, Side, host_of};
use serde_json::{Map, Value as Json, json};

use super::context::{CallContext, Origin};
use crate::extract::observed::{Marked, Target, WeakContext, is_trivial};
use crate::extract::seen::Seen;
use crate::net::answer::is_grpc;
use crate::net::{Body, Direction, authority_of};
use crate::wire::taken::FromRequest;

/// Keys whose values are remembered. Later ones are never marked as the same.
const MAX_REMEMBERED: usize = 100_000;
const MAX_PATH: usize = 2048;
const TRACING_HEADERS: [&str; 9] = [
    "traceparent",
    "uber-trace-id",
    "sentry-trace",
    "x-request-id",
    "x-b3-traceid",
    "b3",
    "x-datadog-trace-id",
    "x-cloud-trace-context",
    "x-amzn-trace-id",
];

#[derive(Default)]
pub struct Discovery {
    /// By a hash of the kind of request and the key: a hash of its only value, or `None` once it has had two.
    only_values: Mutex<HashMap<u64, Option<u64>>>,
    hasher: std::hash::RandomState,
}

impl Discovery {
    /// Adds `seen` to the keys of a line. `hide` gives a text as a recording writes it.
    pub fn write(
        &self,
        seen: &Seen,
        (target, side): (&Target, Side),
        hide: impl Fn(&[u8]) -> String,
        written: &mut Map<String, Json>,
    ) {
        // `/users/7` and `/users/8` are one kind of request.
        let words = target
            .path
            .split('/')
            .map(|word| word.bytes().all(|byte| !byte.is_ascii_digit()).then_some(word));
        let kind = self.hasher.hash_one((&target.method, &target.host, side, Vec::from_iter(words)));
        for (key, content) in &seen.values {
            // A path is in clear, so its reader knows whether it changes.
            let same = !key.starts_with("path ") && self.is_same(self.hasher.hash_one((kind, key)), content);
            let one = |value: &Scalar| compact(Marked { same, ..marked(value, &hide) });
            let json = match content {
                Content::One(value) => one(value),
                Content::Unrecorded => json!(Marked { unrecorded: true, ..Marked::default() }),
                Content::List(list) if !content.is_unreadable() => {
                    list.iter().map(|element| element.as_ref().map(one)).collect()
                }
                _ => json!(Marked { unreadable: true, ..Marked::default() }),
            };
            written.insert(key.clone(), json);
        }
    }

    fn is_same(&self, key: u64, content: &Content) -> bool {
        let mut hasher = self.hasher.build_hasher();
        for value in content.scalars() {
            value.text().hash(&mut hasher);
        }
        let (value, mut only_values) = (Some(hasher.finish()), self.only_values.lock());
        if only_values.len() >= MAX_REMEMBERED && !only_values.contains_key(&key) {
            return false;
        }
        let only = only_values.entry(key).or_insert(value);
        if *only != value {
            *only = None;
        }
        only.is_some()
    }
}

fn marked(value: &Scalar, hide: impl Fn(&[u8]) -> String) -> Marked {
    let text = value.text();
    Marked {
        value: Some(if text.is_empty() { String::new() } else { hide(text) }),
        number: value.is_number(),
        spells: value.respelled().map(|number| hide(&number)),
        trivial: is_trivial(text),
        short: text.len() <= 2,
        ..Marked::default()
    }
}

fn compact(mut marked: Marked) -> Json {
    let value = marked.value.take();
    if marked == Marked::default() { json!(value) } else { json!(Marked { value, ..marked }) }
}

/// `service` is this sidecar's own, which takes the place of the host at ingress.
pub fn target(request: &Request<Body>, direction: Direction, service: Option<&str>) -> Target {
    let host = match direction {
        Direction::Ingress => service,
        Direction::Egress => Some(host_of(authority_of(request))),
    };
    let path = request.uri().path();
    Target {
        method: request.method().as_str().into(),
        host: host.map(str::to_ascii_lowercase),
        path: path.get(..path.floor_char_boundary(MAX_PATH)).unwrap_or_default().into(),
        grpc: request.version() == http::Version::HTTP_2 && is_grpc(request.headers()),
    }
}

/// Among a call's extensions: the headers in which it came to egress with a handle, or with state.
#[derive(Clone)]
pub struct HandleIn(pub Vec<String>);

impl HandleIn {
    #[cold]
    pub fn of(taken: &FromRequest) -> HandleIn {
        let own = [(taken.has_ctx, "x-safenom-ctx"), (taken.sealed.has_state(), "x-safenom-state")];
        let own = own.into_iter().filter_map(|(is_there, name)| is_there.then_some(name));
        HandleIn(taken.carried.places.iter().copied().chain(own).map(String::from).collect())
    }
}

/// What a recording has to say of a call that has no handle.
#[cold]
pub fn weak_context(context: &CallContext, headers: &HeaderMap, while_serving: bool) -> Option<WeakContext> {
    let found_by_id = matches!(context.origin, Origin::Held(_)) && !context.has_handle;
    let present = TRACING_HEADERS.into_iter().filter(|&name| headers.contains_key(name));
    (found_by_id || matches!(context.origin, Origin::Lost)).then(|| WeakContext {
        found_by_id,
        while_serving,
        headers: present.map(String::from).collect(),
    })
}
