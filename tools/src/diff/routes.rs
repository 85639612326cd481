//! Whether one route can take requests away from another. In doubt, it can.

use policy_lang::host_matches;
use policy_lang::inspect::{RouteShape, SegmentShape};

/// Whether some request may match both routes, whatever their `where`.
pub fn overlap(one: &RouteShape, other: &RouteShape) -> bool {
    let methods = match (one.method.as_deref(), other.method.as_deref()) {
        (Some("GET"), Some("HEAD")) | (Some("HEAD"), Some("GET")) => true,
        (Some(one), Some(other)) => one == other,
        _ => true,
    };
    let hosts = match (&one.host, &other.host) {
        (Some(one), Some(other)) => host_matches(one, other) || host_matches(other, one),
        _ => true,
    };
    methods && hosts && paths_overlap(&one.segments, &other.segments)
}

fn paths_overlap(one: &[SegmentShape], other: &[SegmentShape]) -> bool {
    match (one, other) {
        ([SegmentShape::Rest(_)], _) | (_, [SegmentShape::Rest(_)]) | ([], []) => true,
        ([SegmentShape::Literal(one), ..], [SegmentShape::Literal(other), ..]) if one != other => false,
        ([_, one @ ..], [_, other @ ..]) => paths_overlap(one, other),
        _ => false,
    }
}

/// Whether a request that matches `own` may go to `rival` in place of it.
pub fn may_take_from(rival: &RouteShape, own: &RouteShape) -> bool {
    if !overlap(rival, own) {
        return false;
    }
    if rival.host.is_some() != own.host.is_some() {
        return rival.host.is_some();
    }
    let generality = |route: &RouteShape| {
        Vec::from_iter(route.segments.iter().map(|segment| match segment {
            SegmentShape::Literal(_) => 0,
            SegmentShape::One(_) => 1,
            SegmentShape::Rest(_) => 2,
        }))
    };
    if generality(rival) != generality(own) {
        return generality(rival) < generality(own);
    }
    if (&rival.method, &rival.host) != (&own.method, &own.host) {
        return rival.method.is_some() || own.method.is_none();
    }
    match (&rival.selector, &own.selector) {
        (Some((rival_source, ..)), Some((own_source, ..))) => rival_source != own_source,
        (rival, _) => rival.is_some(),
    }
}
