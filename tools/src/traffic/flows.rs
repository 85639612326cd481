//! Finds the **flows** of each entry point: the fields whose values always come out of an earlier field.
//!
//! A first pass over a sample lists the pairs of fields that often agree. A second one counts, for each such pair, the
//! executions in which it holds and those that break it. Each field is then given one source: the one nearest to the
//! client, since a value that is checked against its origin cannot be swapped anywhere on its way.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use policy_lang::Side;

use super::names::likeness;
use super::trees::{Call, Forest, Tree, Weight};
use super::{ApiSummary, FieldSummary, Place, Standing};

/// Executions that have to show a flow with a value that is not trivial. Fewer may well be chance.
const MIN_SUPPORT: usize = 3;
/// The same, for values of one or two bytes in fields whose names have nothing in common.
const MIN_SUPPORT_IF_SHORT: usize = 10;
/// A flow is reported if it holds this many times for each time that it is broken.
const HELD_FOR_EACH_BROKEN: usize = 9;
/// Executions of one entry point that the first pass looks at.
const SAMPLE: usize = 2000;
/// Fields with one value that are paired with each other. A value in more is passed on everywhere.
const MAX_SHARING: usize = 64;
/// Traces that are named for a flow that they break.
const MAX_NAMED: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FlowKind {
    Equals,
    /// Every element of a list equals the value.
    AllEqual,
    /// The value, or every element, is one of several.
    OneOf,
}

#[derive(Clone)]
pub struct Flow {
    /// A place among the APIs.
    pub entry: usize,
    /// Places among the fields.
    pub from: usize,
    pub to: usize,
    pub kind: FlowKind,
    /// The executions in which it holds.
    pub held: usize,
    pub broken: usize,
    /// The first of the traces that break it.
    pub broken_in: Vec<String>,
    pub circumstances: Circumstances,
}

/// What else was seen, which a policy has to allow for.
#[derive(Clone, Copy, Default)]
pub struct Circumstances {
    /// `from` is in the entry point's own request.
    pub starts_at_entry: bool,
    /// `to` had a value though the entry point's request lacked `from`, as a default does.
    pub had_default: bool,
    /// An event lacked `to` though `from` had a value.
    pub lacked_alone: bool,
    /// Both were lacking, as for an anonymous user.
    pub lacked_together: bool,
    /// `to` came first, or without a call that has `from`. The two agree, but neither is the source.
    pub had_any_order: bool,
    /// The most values that `from` had in one execution.
    pub most_values: usize,
    /// A sidecar other than the entry point's own would have to check `to`.
    pub goes_deeper: bool,
}

/// The values of one field in one execution.
#[derive(Default)]
struct Column {
    /// Each different value with the time when it first came, sorted.
    values: Vec<(u64, u32)>,
    weight: Option<Weight>,
    events: usize,
    is_deep: bool,
}

impl Column {
    fn time_of(&self, digest: u64) -> Option<u32> {
        self.values.binary_search_by_key(&digest, |&(own, _)| own).ok().map(|place| self.values[place].1)
    }

    fn start(&self) -> u32 {
        self.values.iter().map(|&(_, time)| time).min().unwrap_or(0)
    }
}

/// One call of an entry point, with all that was called for it.
struct Execution<'f> {
    trace: &'f str,
    columns: HashMap<usize, Column>,
    /// By API and side.
    events: HashMap<(usize, Side), usize>,
}

impl<'f> Execution<'f> {
    fn new((tree, root): (&'f Tree, usize)) -> Execution<'f> {
        let mut execution =
            Execution { trace: &tree.id, columns: HashMap::default(), events: HashMap::default() };
        for (place, call) in tree.calls.iter().enumerate().take(tree.calls[root].end).skip(root) {
            let is_deep = place != root && call.parent != Some(root);
            execution.add(call, Side::Call, is_deep);
            // An error page has no rows, and a policy takes nothing out of it.
            if call.ok {
                execution.add(call, Side::Ret, is_deep);
            }
        }
        for column in execution.columns.values_mut() {
            column.values.sort_unstable();
            column.values.dedup_by_key(|&mut (digest, _)| digest);
        }
        execution
    }

    fn add(&mut self, call: &Call, side: Side, is_deep: bool) {
        let Some(api) = call.api else { return };
        *self.events.entry((api, side)).or_default() += 1;
        for values in call.values[side as usize].chunk_by(|a, b| a.place == b.place) {
            let column = self.columns.entry(values[0].place as usize).or_default();
            column.values.extend(values.iter().map(|value| (value.digest, call.times[side as usize])));
            column.weight = column.weight.max(values.iter().map(|value| value.weight).max());
            column.events += 1;
            column.is_deep |= is_deep;
        }
    }

    fn lacks(&self, place: usize, field: &FieldSummary) -> bool {
        let with_it = self.columns.get(&place).map_or(0, |column| column.events);
        self.events.get(&(field.api, field.side)).is_some_and(|&events| events > with_it)
    }
}

/// The counts for one pair of fields.
struct Tally {
    flow: Flow,
    /// The executions in which it holds with a value that is not trivial, and with one that is not short either.
    telling: usize,
    full: usize,
    /// The executions that only any order can excuse, with their traces.
    unordered: Vec<String>,
    /// The sums of the times at which the two fields first came.
    times: [u64; 2],
}

struct Finder<'f> {
    entry: usize,
    fields: &'f [FieldSummary],
}

/// The flows, and the sources that would have some if they had ever changed.
pub fn find(forest: &Forest, apis: &[ApiSummary], fields: &[FieldSummary]) -> (Vec<Flow>, Vec<usize>) {
    let mut roots: BTreeMap<usize, Vec<(&Tree, usize)>> = BTreeMap::new();
    for tree in &forest.trees {
        // A policy starts wherever its API is called, unless that is inside one of its own executions.
        let mut ends: HashMap<usize, usize> = HashMap::default();
        for (place, call) in tree.calls.iter().enumerate() {
            if let Some(api) = call.api.filter(|&api| apis[api].is_entry)
                && ends.get(&api).is_none_or(|&end| end <= place)
            {
                ends.insert(api, call.end);
                roots.entry(api).or_default().push((tree, place));
            }
        }
    }
    let (mut flows, mut unvarying) = (Vec::new(), BTreeSet::new());
    for (entry, roots) in roots {
        let finder = Finder { entry, fields };
        let mut tallies = finder.candidates(&roots);
        for &root in roots.iter().take(if tallies.is_empty() { 0 } else { usize::MAX }) {
            let execution = Execution::new(root);
            for tally in &mut tallies {
                finder.count(tally, &execution);
            }
        }
        let tallies = tallies.into_iter().map(|tally| finder.settle(tally));
        let (changing, fixed): (Vec<Tally>, Vec<Tally>) = tallies
            .filter(|tally| finder.is_no_chance(tally))
            .partition(|tally| fields[tally.flow.from].varies);
        // A fixed value in a reply is just a page's content.
        let reaches_call = |flow: &&Flow| flow.broken == 0 && fields[flow.to].side == Side::Call;
        unvarying.extend(finder.choose(fixed).iter().filter(reaches_call).map(|flow| flow.from));
        flows.extend(finder.choose(changing));
    }
    (flows, unvarying.into_iter().collect())
}

impl Finder<'_> {
    fn is_at_entry(&self, field: usize) -> bool {
        self.fields[field].api == self.entry && self.fields[field].side == Side::Call
    }

    /// Calls in parallel begin in any order, so two that carry one value may have it either way round.
    fn may_be_unordered(&self, from: usize, to: usize) -> bool {
        let is_inner_value = |field: usize| {
            self.fields[field].side == Side::Call && !self.fields[field].is_list && !self.is_at_entry(field)
        };
        is_inner_value(from) && is_inner_value(to) && self.fields[from].api != self.fields[to].api
    }

    fn candidates(&self, roots: &[(&Tree, usize)]) -> Vec<Tally> {
        let mut agreements: BTreeMap<(usize, usize), usize> = BTreeMap::new();
        let mut presence: HashMap<usize, usize> = HashMap::default();
        for &root in roots.iter().step_by(roots.len().div_ceil(SAMPLE)) {
            let execution = Execution::new(root);
            let mut holders: HashMap<u64, Vec<(u32, usize)>> = HashMap::default();
            for (&field, column) in &execution.columns {
                *presence.entry(field).or_default() += 1;
                for &(digest, time) in &column.values {
                    holders.entry(digest).or_default().push((time, field));
                }
            }
            for sharing in holders.values_mut() {
                sharing.sort_unstable();
                sharing.truncate(MAX_SHARING);
            }
            for (&to, column) in execution.columns.iter().filter(|(to, _)| !self.is_at_entry(**to)) {
                let (first, time) = column.values[0];
                for &(earlier, from) in holders[&first].iter().filter(|(_, from)| *from != to) {
                    let source = &execution.columns[&from];
                    if (earlier < time || self.may_be_unordered(from, to))
                        && column.values.iter().all(|&(digest, _)| source.time_of(digest).is_some())
                    {
                        *agreements.entry((from, to)).or_default() += 1;
                    }
                }
            }
        }
        agreements.retain(|(from, to), count| 2 * *count >= presence[from].min(presence[to]));
        let tally = |(from, to)| {
            let circumstances =
                Circumstances { starts_at_entry: self.is_at_entry(from), ..Circumstances::default() };
            let (entry, kind, broken_in) = (self.entry, FlowKind::Equals, Vec::new());
            let flow = Flow { entry, from, to, kind, held: 0, broken: 0, broken_in, circumstances };
            Tally { flow, telling: 0, full: 0, unordered: Vec::new(), times: [0; 2] }
        };
        agreements.into_keys().map(tally).collect()
    }

    fn count(&self, tally: &mut Tally, execution: &Execution) {
        let Flow { from, to, circumstances: seen, .. } = &mut tally.flow;
        let (source, target) = (execution.columns.get(from), execution.columns.get(to));
        if execution.lacks(*to, &self.fields[*to]) {
            *(if source.is_some() { &mut seen.lacked_alone } else { &mut seen.lacked_together }) = true;
        }
        let Some(target) = target else { return };
        seen.goes_deeper |= target.is_deep || self.fields[*to].side == Side::Ret;
        let may_be_unordered = self.may_be_unordered(*from, *to) && target.values.len() == 1;
        let Some(source) = source else {
            if seen.starts_at_entry {
                seen.had_default = true;
            } else if may_be_unordered && !execution.lacks(*from, &self.fields[*from]) {
                tally.unordered.push(execution.trace.into());
            } else {
                tally.flow.add_broken(execution.trace);
            }
            return;
        };
        seen.most_values = seen.most_values.max(source.values.len());
        tally.times =
            [tally.times[0] + u64::from(source.start()), tally.times[1] + u64::from(target.start())];
        if target
            .values
            .iter()
            .all(|&(digest, time)| source.time_of(digest).is_some_and(|earlier| earlier < time))
        {
            tally.flow.held += 1;
            tally.telling += usize::from(target.weight >= Some(Weight::Short));
            tally.full += usize::from(target.weight == Some(Weight::Full));
        } else if may_be_unordered && source.time_of(target.values[0].0).is_some() {
            tally.unordered.push(execution.trace.into());
        } else {
            tally.flow.add_broken(execution.trace);
        }
    }

    /// Decides what kind of flow it is, now that all executions are counted.
    fn settle(&self, mut tally: Tally) -> Tally {
        let flow = &mut tally.flow;
        let has_one_value = !self.fields[flow.from].is_list && flow.circumstances.most_values <= 1;
        flow.kind = match (has_one_value, self.fields[flow.to].is_list) {
            (true, false) => FlowKind::Equals,
            (true, true) => FlowKind::AllEqual,
            (false, _) => FlowKind::OneOf,
        };
        if has_one_value && !flow.circumstances.lacked_alone {
            flow.held += tally.unordered.len();
            flow.circumstances.had_any_order = !tally.unordered.is_empty();
        } else {
            for trace in &tally.unordered {
                flow.add_broken(trace);
            }
        }
        tally
    }

    fn is_no_chance(&self, Tally { flow, telling, full, times, .. }: &Tally) -> bool {
        let (from, to) = (&self.fields[flow.from], &self.fields[flow.to]);
        let are_related = likeness(&from.name, &to.name) > 0 || from.standing == Standing::NeedsSchema;
        let has_support = match flow.kind {
            _ if *full >= MIN_SUPPORT => true,
            _ if are_related => *telling >= MIN_SUPPORT,
            // A list of small numbers has most small numbers.
            FlowKind::OneOf => false,
            _ => *telling >= MIN_SUPPORT_IF_SHORT && flow.broken == 0,
        };
        // Of two that agree in any order, the one that usually comes first counts as the source.
        let is_forwards = (times[0], flow.from) < (times[1], flow.to);
        // A target that never changed has only met its source's usual value.
        let follows = flow.broken == 0 || to.varies;
        has_support && is_forwards && follows && *telling >= HELD_FOR_EACH_BROKEN * flow.broken
    }

    /// For each field the best flow that always holds, and before it a better one that nearly does.
    fn choose(&self, mut tallies: Vec<Tally>) -> Vec<Flow> {
        tallies.sort_by_key(|Tally { flow, times, .. }| {
            let (from, to) = (&self.fields[flow.from], &self.fields[flow.to]);
            let is_usable = matches!(from.standing, Standing::Declared | Standing::New);
            let mean_time = times[0] / (flow.held + flow.broken).max(1) as u64;
            let trust = from.place.min(Place::Cookie);
            let origin = (!flow.circumstances.starts_at_entry, mean_time);
            (
                flow.to,
                !is_usable,
                flow.kind == FlowKind::OneOf,
                origin,
                trust,
                Reverse(likeness(&from.name, &to.name)),
                from.place,
            )
        });
        let mut flows = Vec::new();
        for ranked in tallies.chunk_by(|a, b| a.flow.to == b.flow.to) {
            flows.push(ranked[0].flow.clone());
            if ranked[0].flow.broken > 0 {
                flows.extend(
                    ranked.iter().find(|tally| tally.flow.broken == 0).map(|tally| tally.flow.clone()),
                );
            }
        }
        // Where a whole token is passed on, its claims say nothing more.
        let is_token = |field: &FieldSummary| field.source == "bearer";
        let whole = flows.iter().filter(|flow| flow.broken == 0).map(|flow| &self.fields[flow.to]);
        let with_token: BTreeSet<usize> = whole.filter(|to| is_token(to)).map(|to| to.api).collect();
        flows.retain(|flow| {
            self.fields[flow.to].place != Place::Claim || !with_token.contains(&self.fields[flow.to].api)
        });
        flows
    }
}

impl Flow {
    fn add_broken(&mut self, trace: &str) {
        self.broken += 1;
        if self.broken_in.len() < MAX_NAMED {
            self.broken_in.push(trace.into());
        }
    }
}
