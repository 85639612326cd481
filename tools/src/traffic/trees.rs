//! Traces as trees of calls, small enough for all of them to be in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::hash::BuildHasher;
use std::path::PathBuf;

use anyhow::ensure;
use foldhash::HashSet;
use indexmap::IndexSet;
use policy_lang::{Api, ApiId, Apis, Program, Side, path_segments};
use sidecar::extract::observed::{Marked, WeakContext};
use sidecar::extract::recorded::is_digest;

use super::names::{is_about_tracing, is_protocol_header};
use crate::traces::observed::{Observed, Values, key_of};
use crate::traces::{self, CutRequests, Step, Trace};

const MAX_EVENTS: usize = 4_000_000;
const MAX_VALUES: usize = 100_000_000;
const MAX_DEPTH: usize = 200;

#[derive(Default)]
pub struct Forest {
    pub trees: Vec<Tree>,
    pub gaps: usize,
    /// Where values were found, as in `header x-user`. A declared field is `field NAME`.
    pub keys: IndexSet<String>,
    pub targets: IndexSet<Target>,
    pub hosts: IndexSet<String>,
    /// The sidecars that wrote the traces, by `--service` or else by their file.
    pub services: IndexSet<String>,
    /// Those that have a `--service`.
    pub named_services: BTreeSet<String>,
    pub declared_routes: BTreeMap<ApiId, String>,
    /// The lists of headers in which calls had their handle.
    pub handle_places: IndexSet<Vec<String>>,
    events: usize,
    values: usize,
}

pub struct Tree {
    pub id: String,
    /// Each call comes before those that it made.
    pub calls: Vec<Call>,
}

/// A request that nothing declares.
#[derive(PartialEq, Eq, Hash)]
pub struct Target {
    /// Empty for an API that the trace only names. Its name is the one segment.
    pub method: String,
    pub host: Option<usize>,
    pub segments: Vec<String>,
    pub is_grpc: bool,
}

#[derive(Clone, Copy)]
pub enum Kind {
    Declared(ApiId),
    /// A place among the targets.
    Undeclared(usize),
    /// It was recorded without `--discover`.
    Unknown,
}

pub struct Call {
    pub kind: Kind,
    /// A place among the APIs of the traffic, once those are known.
    pub api: Option<usize>,
    pub parent: Option<usize>,
    /// The place after the last call that was made for it.
    pub end: usize,
    /// By side: the number of the event in its tree.
    pub times: [u32; 2],
    /// By side. Those of one key are next to each other.
    pub values: [Vec<Value>; 2],
    pub ok: bool,
    /// The service answered that it has no such route.
    pub is_not_found: bool,
    pub host: Option<usize>,
    pub writer: Option<usize>,
    pub is_egress: bool,
    /// The headers that had its handle, as an index into `Forest::handle_places`.
    pub handle_in: usize,
    pub context: Option<Box<WeakContext>>,
}

#[derive(Clone, Copy)]
pub struct Value {
    /// A place among the keys at first, and among the fields once those are known.
    pub place: u32,
    pub digest: u64,
    pub weight: Weight,
    pub is_in_list: bool,
    /// The sidecar has marked it as the same in every tree.
    pub is_same: bool,
    /// It is no salted digest, so it can be compared with values of other trees.
    pub is_clear: bool,
}

/// How much it says when two fields share a value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    AbsentElement,
    Empty,
    Trivial,
    Short,
    Full,
}

impl Value {
    fn new(place: usize, marked: Option<&Marked>, is_in_list: bool) -> Value {
        let text = marked.and_then(|marked| marked.spells.as_deref().or(marked.value.as_deref()));
        let weight = match (marked, text) {
            (_, Some("")) => Weight::Empty,
            (Some(marked), Some(_)) if marked.trivial => Weight::Trivial,
            (Some(marked), Some(_)) if marked.short => Weight::Short,
            (_, Some(_)) => Weight::Full,
            (_, None) => Weight::AbsentElement,
        };
        Value {
            place: place as u32,
            digest: foldhash::quality::FixedState::default().hash_one(text),
            weight,
            is_in_list,
            is_same: marked.is_some_and(|marked| marked.same),
            is_clear: text.is_some_and(|text| !is_digest(text.as_bytes())),
        }
    }
}

fn intern(set: &mut IndexSet<String>, text: &str) -> usize {
    set.get_index_of(text).unwrap_or_else(|| set.insert_full(text.to_owned()).0)
}

impl Forest {
    pub fn read(paths: &[PathBuf], program: &Program) -> anyhow::Result<Forest> {
        let mut forest = Forest::default();
        traces::read_with(paths, program, CutRequests::AreKept, |trace| forest.add(trace, program.apis()))?;
        Ok(forest)
    }

    /// A trace that was written by hand may hold several trees.
    fn add(&mut self, trace: &mut Trace, apis: &Apis) -> anyhow::Result<()> {
        self.gaps += usize::from(trace.gap.is_some());
        let (mut calls, mut open, mut time) = (Vec::new(), Vec::new(), 0);
        let mut trace_ids = HashSet::default();
        while let Some(step) = trace.next() {
            let side = step.event.side;
            if side == Side::Call {
                ensure!(
                    open.len() < MAX_DEPTH,
                    "a trace is past the limit of {MAX_DEPTH} calls inside each other"
                );
                calls.push(self.call(&step, trace, open.last().copied(), apis));
                open.push(calls.len() - 1);
            }
            let Some(&place) = open.last() else { continue };
            let (end, call) = (calls.len(), &mut calls[place]);
            call.times[side as usize] = time;
            call.values[side as usize] = self.values(&step, apis, &mut trace_ids);
            (time, self.events) = (time + 1, self.events + 1);
            self.values += call.values[side as usize].len();
            ensure!(
                self.events <= MAX_EVENTS && self.values <= MAX_VALUES,
                "the traces are past the limit of {MAX_EVENTS} events or {MAX_VALUES} values: use a sample"
            );
            if side == Side::Ret {
                let status = step.event.values[Api::STATUS].text();
                (call.end, call.ok, call.is_not_found) =
                    (end, step.event.ok, matches!(status, Some(b"404" | b"405")));
                open.pop();
            }
            if open.is_empty() {
                for values in calls.iter_mut().flat_map(|call| &mut call.values) {
                    values.retain(|value| !trace_ids.contains(&value.digest));
                }
                self.trees.push(Tree { id: trace.name(), calls: std::mem::take(&mut calls) });
            }
        }
        Ok(())
    }

    fn call(&mut self, step: &Step, trace: &Trace, parent: Option<usize>, apis: &Apis) -> Call {
        let observed = step.observed.as_deref();
        let host =
            observed.and_then(|it| it.target.host.as_deref()).map(|host| intern(&mut self.hosts, host));
        let kind = match (step.event.api, observed) {
            (Some(api), _) => {
                self.note_route(api, observed, apis);
                Kind::Declared(api)
            }
            (None, Some(Observed { target, .. })) => {
                let segments = path_segments(&target.path);
                let segments = segments.iter().map(|it| String::from_utf8_lossy(it).into_owned()).collect();
                let method = if target.method == "HEAD" { "GET".into() } else { target.method.clone() };
                Kind::Undeclared(
                    self.targets.insert_full(Target { method, host, segments, is_grpc: target.grpc }).0,
                )
            }
            (None, None) => Kind::Unknown,
        };
        self.named_services.extend(step.writer.as_ref().and_then(|writer| writer.service.clone()));
        let handle_in = step.writer.as_ref().map(|writer| writer.handle_in.clone()).unwrap_or_default();
        Call {
            kind,
            handle_in: self.handle_places.insert_full(handle_in).0,
            api: None,
            parent,
            end: 0,
            times: [0; 2],
            values: Default::default(),
            ok: true,
            is_not_found: false,
            host,
            writer: trace.writer_of(step).map(|name| intern(&mut self.services, &name)),
            is_egress: step.writer.as_ref().is_some_and(|writer| writer.egress),
            context: step.context.clone().map(Box::new),
        }
    }

    fn note_route(&mut self, api: ApiId, observed: Option<&Observed>, apis: &Apis) {
        if !self.declared_routes.contains_key(&api)
            && let Some(observed) = observed
            && let Some(found) = observed.recognise(apis).filter(|found| found.api == api)
        {
            let method = if observed.target.grpc { "grpc" } else { &observed.target.method };
            self.declared_routes.insert(api, format!("{method} {}", apis.route_path(found)));
        }
    }

    /// Puts the digests of trace ids in `trace_ids`, since services copy those into other fields too.
    fn values(&mut self, step: &Step, apis: &Apis, trace_ids: &mut HashSet<u64>) -> Vec<Value> {
        let (side, mut found) = (step.event.side, Vec::new());
        let seen = || step.observed.iter().flat_map(|observed| &observed.seen);
        let mut add = |key: &str, values: &Values| {
            let place = intern(&mut self.keys, key);
            found.extend(values.elements.iter().map(|it| Value::new(place, it.as_ref(), values.is_list)));
        };
        let declared = step.event.api.map_or(&[][..], |api| apis[api].fields(side));
        for (place, field) in
            declared.iter().enumerate().skip(if side == Side::Ret { Api::OK + 1 } else { 0 })
        {
            let mut values = Values::of(&step.event.content(place));
            // Only what discovery has seen carries the sidecar's marks.
            let twins = seen().flat_map(|(_, values)| values.elements.iter().flatten());
            let twins: BTreeMap<_, _> = twins.map(|twin| (&twin.value, twin)).collect();
            for marked in values.elements.iter_mut().flatten() {
                if let Some(&twin) = twins.get(&marked.value) {
                    *marked = twin.clone();
                }
            }
            add(&format!("field {}", field.name), &values);
        }
        let covered: Vec<String> = declared.iter().filter_map(key_of).collect();
        for (key, values) in seen().filter(|(_, values)| values.failure().is_none()) {
            let is_covered = step.event.api.is_some()
                && (key.starts_with("path ")
                    || covered.iter().any(|own| own == key.trim_end_matches("/*") || own == key));
            let repeats_token = key == "header authorization" && seen().any(|(other, _)| other == "bearer");
            if is_about_tracing(key) {
                let ids = values.elements.iter().map(|it| Value::new(0, it.as_ref(), false));
                trace_ids.extend(ids.filter(|id| id.weight == Weight::Full).map(|id| id.digest));
            } else if !is_covered && !repeats_token && !is_protocol_header(key) {
                add(key, values);
            }
        }
        found
    }
}
