//! Decides which policies to write. Each follows one value through one entry point, so that each can be read, made to
//! block or deleted by itself, and so that a request which lacks one value is still checked for the others.

use std::collections::{BTreeMap, BTreeSet};

use policy_lang::{Program, Side, limits};

use crate::traffic::names::{is_about_paging, snake_case, unused};
use crate::traffic::{Blank, FieldSummary, Flow, FlowKind, Place, Standing, Traffic};

/// Every policy on an entry point adds to the headers of its calls.
const MAX_FOR_AN_ENTRY: usize = 16;
/// Half of the values that a set can take along to other sidecars.
const MAX_TRAVELLING: usize = 150;

pub struct Plan<'t> {
    pub policies: Vec<Planned<'t>>,
    /// The flows that no policy checks, each with the reason.
    pub unchecked: Vec<(&'t Flow, String)>,
}

pub struct Planned<'t> {
    pub name: String,
    pub entry: usize,
    /// The field that the value comes from.
    pub source: usize,
    pub form: Form,
    pub flows: Vec<&'t Flow>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Form {
    /// A name takes the value from the entry point's request.
    Name(IfLacking),
    /// A name takes the value from whichever call has it first.
    FirstCall,
    /// A set collects the values.
    Set,
}

/// What a policy makes of a request that lacks its value.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum IfLacking {
    /// It cannot happen, or the value then reads as 0.
    Impossible,
    /// The calls have to lack it too. That is right for who is asking.
    StaysLacking,
    /// The request is left to the service, which may refuse it or use a default.
    Unchecked,
}

/// Whether the field reads as the empty text when it is lacking, or can be declared to.
pub fn can_be_empty(field: &FieldSummary) -> bool {
    !field.is_list
        && (field.blank == Blank::EmptyText
            || (field.standing == Standing::New && field.blank == Blank::Absent))
}

impl<'t> Plan<'t> {
    /// `given` has the policies whose names are taken.
    pub fn new(traffic: &'t Traffic, given: &Program) -> Plan<'t> {
        let mut plan = Plan { policies: Vec::new(), unchecked: Vec::new() };
        let mut groups: BTreeMap<_, Vec<&Flow>> = BTreeMap::new();
        for flow in &traffic.flows {
            match obstacle(traffic, flow) {
                Some(reason) => plan.unchecked.push((flow, reason)),
                None => groups
                    .entry((flow.entry, flow.from, form(traffic, flow), flow.broken > 0))
                    .or_default()
                    .push(flow),
            }
        }
        for flows in groups.values_mut() {
            // Each call before its return, and the entry point's own reply last.
            flows.sort_by_key(|flow| {
                let to = &traffic.fields[flow.to];
                (to.api == flow.entry, to.api, to.side)
            });
        }
        let mut groups = Vec::from_iter(groups);
        groups.sort_by_key(|((entry, source, ..), flows)| {
            let only_in_replies = flows.iter().all(|flow| traffic.fields[flow.to].side == Side::Ret);
            (&traffic.apis[*entry].name, only_in_replies, traffic.fields[*source].place)
        });

        let mut names: BTreeSet<String> =
            given.policies().iter().map(|policy| policy.name().to_owned()).collect();
        let mut used = BTreeSet::new();
        for ((entry, source, form, is_broken), flows) in groups {
            let fields = || flows.iter().map(|flow| flow.to).chain([source]);
            let is_full = plan.policies.iter().filter(|policy| policy.entry == entry).count()
                == MAX_FOR_AN_ENTRY
                || plan.policies.len() + given.policies().len() == limits::POLICIES
                || !has_room(traffic, &used, fields());
            if is_full {
                let reason = "there are too many policies or fields already";
                plan.unchecked.extend(flows.iter().map(|&flow| (flow, reason.to_owned())));
                continue;
            }
            used.extend(fields());
            let (api, from) = (snake_case(&traffic.apis[entry].name), &traffic.fields[source]);
            let suffix = if is_broken { "_suspect" } else { "" };
            let mut name = format!("{api}_{}{suffix}", from.name);
            if given.policies().iter().any(|policy| policy.name() == name) {
                plan.unchecked
                    .extend(flows.iter().map(|&flow| (flow, format!("there is a policy `{name}` already"))));
                continue;
            }
            if names.contains(&name) {
                name = format!("{api}_{}_of_{}{suffix}", from.name, snake_case(&traffic.apis[from.api].name));
            }
            let name = unused(&name, &mut names);
            plan.policies.push(Planned { name, entry, source, form, flows });
        }
        plan
    }

    /// Takes back the policies that have turned out to refuse traces, other than those that were expected to.
    pub fn withdraw(&mut self, violated: &BTreeSet<String>) {
        let is_wrong = |policy: &mut Planned| {
            violated.contains(&policy.name) && policy.flows.iter().all(|flow| flow.broken == 0)
        };
        for policy in self.policies.extract_if(.., is_wrong) {
            let reason = "a policy for it would refuse some of these traces";
            self.unchecked.extend(policy.flows.iter().map(|&flow| (flow, reason.to_owned())));
        }
    }
}

/// Whether every event stays within the limit on fields, with `more` beside those that are `used`.
fn has_room(traffic: &Traffic, used: &BTreeSet<usize>, more: impl Iterator<Item = usize>) -> bool {
    let event = |field: usize| (traffic.fields[field].api, traffic.fields[field].side);
    let more: BTreeSet<usize> = more.collect();
    // Every return has `status` and `ok` besides.
    more.iter().all(|&field| {
        used.union(&more).filter(|&&other| event(other) == event(field)).count() <= limits::FIELDS - 2
    })
}

/// Why no policy can check `flow`.
fn obstacle(traffic: &Traffic, flow: &Flow) -> Option<String> {
    let (from, to) = (&traffic.fields[flow.from], &traffic.fields[flow.to]);
    for field in [from, to] {
        match field.standing {
            Standing::NeedsSchema => return Some("it needs --proto".into()),
            Standing::Undeclared => {
                let (api, FieldSummary { side, name, source, .. }) = (&traffic.apis[field.api].name, field);
                return Some(format!("`api {api}` needs `{side} {name} = {source}`"));
            }
            Standing::Declared | Standing::New => {}
        }
    }
    let seen = &flow.circumstances;
    if seen.starts_at_entry && is_about_paging(&from.name) {
        Some("services often limit or correct such a parameter".into())
    } else if from.is_streamed || to.is_streamed {
        Some("only the first message of a stream is recorded. `stream proto` checks them all".into())
    } else if from.encoding != to.encoding {
        Some("it becomes a 32-bit float or bytes on the way, which changes some values".into())
    } else if seen.goes_deeper && seen.most_values > MAX_TRAVELLING {
        Some(format!("a set of {} values is too large to travel to other sidecars", seen.most_values))
    } else if seen.had_any_order && form(traffic, flow) != Form::FirstCall {
        Some("they come in any order and may be absent, so both need `default \"\"`".into())
    } else {
        None
    }
}

fn form(traffic: &Traffic, flow: &Flow) -> Form {
    let (from, to, seen) = (&traffic.fields[flow.from], &traffic.fields[flow.to], &flow.circumstances);
    if flow.kind == FlowKind::OneOf {
        return Form::Set;
    }
    if seen.starts_at_entry {
        return Form::Name(match from.place {
            _ if seen.had_default => IfLacking::Unchecked,
            Place::Path => IfLacking::Impossible,
            _ if from.blank == Blank::Zero => IfLacking::Impossible,
            _ if can_be_empty(from) && (from.place <= Place::Identity || seen.lacked_together) => {
                IfLacking::StaysLacking
            }
            _ => IfLacking::Unchecked,
        });
    }
    // A set allows for a loop that the traces happened not to show. A name allows for a call that is skipped, as behind a
    // circuit breaker, and there is no loop over who is asking.
    let is_one_value = seen.had_any_order || from.place <= Place::Cookie;
    let are_calls = from.side == Side::Call && to.side == Side::Call && from.api != to.api && !to.is_list;
    let allows_absence = (can_be_empty(from) && can_be_empty(to)) || !seen.lacked_together;
    let is_inner = from.api != flow.entry && to.api != flow.entry && !traffic.apis[flow.entry].is_recursive;
    if is_one_value && are_calls && allows_absence && is_inner && !seen.lacked_alone {
        Form::FirstCall
    } else {
        Form::Set
    }
}
