//! The part of [`Traffic`] that goes into the page: APIs, the calls between them, fields, and flows.
//!
//! Each list has a limit. Past it the items that say least are left out and counted, along with all that
//! refers to them, so a place in one list always names an item of another.

use std::cmp::Reverse;

use policy_lang::Apis;
use policy_lang::inspect::{RouteShape, SegmentShape};
use serde::Serialize;

use super::{label, shortened};
use crate::traffic::{self, FlowKind, Traffic};

const MAX_APIS: usize = 2_000;
const MAX_EDGES: usize = 10_000;
const MAX_FIELDS: usize = 10_000;
const MAX_FLOWS: usize = 20_000;
const MAX_LOSING_SERVICES: usize = 500;
/// Of the traces that break a flow, and of the APIs that a service calls without context.
const MAX_NAMED: usize = 10;
const MAX_ADVICE_LENGTH: usize = 2_000;

#[derive(Serialize)]
pub struct Map {
    trees: usize,
    apis: Vec<Api>,
    edges: Vec<Edge>,
    fields: Vec<Field>,
    flows: Vec<Flow>,
    lost: Vec<Lost>,
    more: LeftOut,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Api {
    name: String,
    service: String,
    route: String,
    is_declared: bool,
    is_entry: bool,
    calls: usize,
    failures: usize,
}

#[derive(Serialize)]
struct Edge {
    caller: Option<usize>,
    callee: usize,
    calls: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Field {
    api: usize,
    side: String,
    name: String,
    source: String,
    is_list: bool,
    varies: bool,
    seen: usize,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Flow {
    entry: usize,
    from: usize,
    to: usize,
    kind: &'static str,
    held: usize,
    broken: usize,
    broken_in: Vec<String>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Lost {
    service: String,
    calls: usize,
    apis: Vec<String>,
    more_apis: usize,
    advice: String,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct LeftOut {
    apis: usize,
    edges: usize,
    fields: usize,
    flows: usize,
    lost: usize,
    lost_calls: usize,
}

/// The items of a list that are kept.
struct Kept<T> {
    items: Vec<T>,
    /// By an item's old place, its new one.
    places: Vec<Option<usize>>,
    left_out: usize,
}

/// The `limit` items of `all` with the highest `rank`, in that order, of those that `convert` takes.
fn keep<A, T, R: Ord>(
    all: &[A],
    limit: usize,
    rank: impl Fn(usize) -> R,
    convert: impl Fn(&A) -> Option<T>,
) -> Kept<T> {
    let mut order = Vec::from_iter(0..all.len());
    order.sort_by_key(|&place| Reverse(rank(place)));
    let (mut items, mut places) = (Vec::new(), vec![None; all.len()]);
    for (place, item) in
        order.into_iter().filter_map(|place| Some((place, convert(&all[place])?))).take(limit)
    {
        places[place] = Some(items.len());
        items.push(item);
    }
    Kept { left_out: all.len() - items.len(), items, places }
}

impl Map {
    pub fn of(traffic: &Traffic, declared: &Apis) -> Map {
        let Traffic { apis, edges, fields, flows, lost, .. } = traffic;
        let mut has_flow = vec![false; fields.len()];
        for flow in flows {
            (has_flow[flow.from], has_flow[flow.to]) = (true, true);
        }
        let all_lost_calls: usize = lost.iter().map(|service| service.calls).sum();

        let apis = keep(apis, MAX_APIS, |place| apis[place].calls, |api| Some(Api::of(api, declared)));
        let edges = keep(edges, MAX_EDGES, |place| edges[place].calls, |edge| Edge::of(edge, &apis));
        let fields = keep(fields, MAX_FIELDS, |place| has_flow[place], |field| Field::of(field, &apis));
        let is_broken = |place: usize| flows[place].broken > 0;
        let flows = keep(flows, MAX_FLOWS, is_broken, |flow| Flow::of(flow, &apis, &fields));
        let lost = keep(lost, MAX_LOSING_SERVICES, |place| lost[place].calls, |lost| Some(Lost::of(lost)));
        let more = LeftOut {
            apis: apis.left_out,
            edges: edges.left_out,
            fields: fields.left_out,
            flows: flows.left_out,
            lost: lost.left_out,
            lost_calls: all_lost_calls - lost.items.iter().map(|service| service.calls).sum::<usize>(),
        };
        Map {
            trees: traffic.trees,
            apis: apis.items,
            edges: edges.items,
            fields: fields.items,
            flows: flows.items,
            lost: lost.items,
            more,
        }
    }
}

impl Api {
    fn of(api: &traffic::ApiSummary, declared: &Apis) -> Api {
        // A recording without `--discover` has neither hosts nor paths, so the declaration has to tell.
        let unseen =
            if api.is_declared && api.route.is_empty() { declared.named(&api.name).ok() } else { None };
        let route = unseen.and_then(|id| declared.route_shapes(id).into_iter().next());
        let host = route.as_ref().and_then(|route| route.host.as_ref());
        Api {
            name: label(&api.name),
            service: label(host.unwrap_or(&api.service)),
            route: label(&route.as_ref().map_or_else(|| api.route.clone(), written)),
            is_declared: api.is_declared,
            is_entry: api.is_entry,
            calls: api.calls,
            failures: api.failures,
        }
    }
}

/// As in `GET /users/{id}`.
fn written(route: &RouteShape) -> String {
    let method = if route.is_grpc { "grpc" } else { route.method.as_deref().unwrap_or("ANY") };
    let segments = route.segments.iter().map(|segment| match segment {
        SegmentShape::Literal(text) => String::from_utf8_lossy(text).into_owned(),
        SegmentShape::One(name) => format!("{{{name}}}"),
        SegmentShape::Rest(name) => format!("{{*{name}}}"),
    });
    format!("{method} /{}", Vec::from_iter(segments).join("/"))
}

impl Edge {
    fn of(edge: &traffic::Edge, apis: &Kept<Api>) -> Option<Edge> {
        let caller = match edge.caller {
            Some(caller) => Some(apis.places[caller]?),
            None => None,
        };
        Some(Edge { caller, callee: apis.places[edge.callee]?, calls: edge.calls })
    }
}

impl Field {
    fn of(field: &traffic::FieldSummary, apis: &Kept<Api>) -> Option<Field> {
        Some(Field {
            api: apis.places[field.api]?,
            side: field.side.to_string(),
            name: label(&field.name),
            source: label(&field.source),
            is_list: field.is_list,
            varies: field.varies,
            seen: field.seen,
        })
    }
}

impl Flow {
    fn of(flow: &traffic::Flow, apis: &Kept<Api>, fields: &Kept<Field>) -> Option<Flow> {
        Some(Flow {
            entry: apis.places[flow.entry]?,
            from: fields.places[flow.from]?,
            to: fields.places[flow.to]?,
            kind: match flow.kind {
                FlowKind::Equals => "equals",
                FlowKind::AllEqual => "allEqual",
                FlowKind::OneOf => "oneOf",
            },
            held: flow.held,
            broken: flow.broken,
            broken_in: flow.broken_in.iter().take(MAX_NAMED).map(|trace| label(trace)).collect(),
        })
    }
}

impl Lost {
    fn of(lost: &traffic::LostContext) -> Lost {
        Lost {
            service: label(&lost.service),
            calls: lost.calls,
            apis: lost.apis.iter().take(MAX_NAMED).map(|api| label(api)).collect(),
            more_apis: lost.apis.len().saturating_sub(MAX_NAMED),
            advice: shortened(&lost.advice, MAX_ADVICE_LENGTH),
        }
    }
}
