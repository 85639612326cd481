//! Finds the services whose calls came without a handle, and says what would get one through them.
//!
//! Such calls start trees of their own, so no flow leads to them and no policy checks them. Nothing else shows it.

use std::collections::{BTreeMap, BTreeSet};

use policy_lang::Apis;
use policy_lang::text::printable;
use sidecar::extract::observed::WeakContext;

use super::ApiSummary;
use super::trees::Forest;
use crate::output::counted;
use crate::traces::{Step, Trace};

/// APIs that are named for one service.
const MAX_NAMED: usize = 5;

pub struct LostContext {
    pub service: String,
    pub calls: usize,
    /// The names of those that it called.
    pub apis: Vec<String>,
    pub advice: String,
}

impl LostContext {
    pub fn warning(&self) -> String {
        let mut apis = self.apis[..self.apis.len().min(MAX_NAMED)].join(", ");
        if self.apis.len() > MAX_NAMED {
            apis += &format!(" and {} more", self.apis.len() - MAX_NAMED);
        }
        let calls = counted(self.calls, "call");
        format!("{} made {calls} without context ({apis}). {}", printable(&self.service), self.advice)
    }
}

/// Counts calls without a handle, by the service that made them and the API that they were for.
#[derive(Default)]
pub struct Losses(BTreeMap<String, BTreeMap<String, Loss>>);

#[derive(Default)]
struct Loss {
    calls: usize,
    found_by_id: usize,
    /// The service has also made this call while it served nothing.
    is_background: bool,
    headers: BTreeSet<String>,
}

impl Losses {
    /// Counts `step` if it is such a call of a declared API.
    pub fn add_step(&mut self, trace: &Trace, step: &Step, apis: &Apis) {
        if let (Some(context), Some(api)) = (&step.context, step.event.api) {
            self.add(&trace.writer_of(step).unwrap_or_default(), apis[api].name(), context);
        }
    }

    fn add(&mut self, service: &str, api: &str, context: &WeakContext) {
        let loss = self.0.entry(service.into()).or_default().entry(api.into()).or_default();
        if !context.while_serving {
            loss.is_background = true;
            return;
        }
        loss.calls += 1;
        loss.found_by_id += usize::from(context.found_by_id);
        loss.headers.extend(context.headers.iter().cloned());
    }

    pub fn finish(self) -> Vec<LostContext> {
        let mut lost = Vec::new();
        for (service, mut apis) in self.0 {
            // Polling goes on beside requests too, but carries no tracing header.
            apis.retain(|_, loss| loss.calls > 0 && !(loss.is_background && loss.headers.is_empty()));
            let calls = apis.values().map(|loss| loss.calls).sum();
            let headers = apis.values().flat_map(|loss| &loss.headers).map(String::as_str).collect();
            let effect = match apis.values().map(|loss| loss.found_by_id).sum::<usize>() == calls {
                true => "They were matched only by a trace id, which a client can leave out.",
                false => "No policy can check them against the request that they were made for.",
            };
            let advice = format!("{effect} {}", remedy(&headers));
            if calls > 0 {
                lost.push(LostContext { service, calls, apis: apis.into_keys().collect(), advice });
            }
        }
        lost
    }
}

/// `headers` are the tracing headers that the calls did have.
fn remedy(headers: &BTreeSet<&str>) -> String {
    const CARRIERS: [(&str, &str); 6] = [
        ("uber-trace-id", "jaeger"),
        ("sentry-trace", "sentry"),
        ("x-request-id", "x-request-id"),
        ("traceparent", "traceparent"),
        // B3 has no room for a handle, but the lists of headers that services copy for it have `x-request-id`.
        ("x-b3-traceid", "x-request-id"),
        ("b3", "x-request-id"),
    ];
    let copy = "pass on the request's `baggage` header";
    match (CARRIERS.iter().find(|(header, _)| headers.contains(header)), headers.first()) {
        (Some((header, carrier)), _) => format!(
            "They had `{header}`, so give its sidecar `--carrier {carrier}`, and record again. \
             If it has that already, have the service {copy}."
        ),
        (None, Some(header)) => format!("They had only `{}`, so have the service {copy}.", printable(header)),
        (None, None) => format!(
            "They had no tracing header, which is fine for background work. Otherwise try `--carrier x-request-id`, \
             if the service copies a list of headers, or have it {copy}."
        ),
    }
}

pub(super) fn find(forest: &Forest, apis: &[ApiSummary]) -> Vec<LostContext> {
    let mut losses = Losses::default();
    for call in forest.trees.iter().flat_map(|tree| &tree.calls) {
        if let (Some(context), Some(writer), Some(api)) = (&call.context, call.writer, call.api) {
            losses.add(&forest.services[writer], &apis[api].name, context);
        }
    }
    losses.finish()
}
