//! Tells what a change of the declarations means for what was recorded under the earlier ones.

use super::route::{Route, Segment};
use super::{ApiId, Apis, Field};

impl Apis {
    /// Two fields have the same one if they read the same value.
    pub fn field_signature(&self, field: &Field) -> String {
        serde_json::Value::from(field.canonical(&self.issuers)).to_string()
    }

    /// One for each route of `api`. Two routes have the same one if they match the same requests.
    pub fn route_signatures(&self, api: ApiId) -> impl Iterator<Item = String> {
        self[api].routes.iter().map(|route| {
            let unnamed = |segment: &Segment| match segment {
                Segment::One(_) => Segment::One(String::new()),
                Segment::Rest(_) => Segment::Rest(String::new()),
                literal => literal.clone(),
            };
            Route { segments: route.segments.iter().map(unnamed).collect(), ..route.clone() }
                .canonical_with_selector(self)
        })
    }

    /// Whether a request that is `other` without `api` can be `api` with it.
    pub fn can_take_from(&self, api: ApiId, other: ApiId) -> bool {
        let takes = |own: &Route, others: &Route| overlap(own, others) && closeness(own) >= closeness(others);
        api != other
            && self[api].routes.iter().any(|own| self[other].routes.iter().any(|others| takes(own, others)))
    }
}

/// Of two routes that match a request, the one with the greater of these gets it.
fn closeness(route: &Route) -> impl Ord {
    let rank = |segment: &Segment| match segment {
        Segment::Rest(_) => 0,
        Segment::One(_) => 1,
        Segment::Literal(_) => 2,
    };
    // A path that ends goes before one that has `{*rest}` there.
    let path: Vec<u8> = route.segments.iter().map(rank).chain([3]).collect();
    (
        route.host.is_some(),
        path,
        route.method.is_some(),
        route.host.as_ref().map(String::len),
        route.selector.is_some(),
    )
}

fn overlap(one: &Route, other: &Route) -> bool {
    let methods = match (one.method.as_deref(), other.method.as_deref()) {
        (Some(own), Some(others)) => own == others || (own, others) == ("HEAD", "GET"),
        _ => true,
    };
    let hosts = match (&one.host, &other.host) {
        (Some(own), Some(others)) => {
            super::route::host_matches(own, others) || super::route::host_matches(others, own)
        }
        _ => true,
    };
    let selectors = match (&one.selector, &other.selector) {
        (Some(own), Some(others)) => own.field != others.field,
        _ => true,
    };
    methods && hosts && selectors && paths_overlap(&one.segments, &other.segments)
}

fn paths_overlap(one: &[Segment], other: &[Segment]) -> bool {
    match (one, other) {
        ([Segment::Rest(_), ..], _) | (_, [Segment::Rest(_), ..]) | ([], []) => true,
        ([Segment::Literal(own), ..], [Segment::Literal(others), ..]) if own != others => false,
        ([_, own @ ..], [_, others @ ..]) => paths_overlap(own, others),
        _ => false,
    }
}
