//! Why a request is not the API that its author expected: the routes that come nearest, and what differs.

use policy_lang::text::{printable, quoted};
use policy_lang::{Content, DeclaredApi, DeclaredRoute, DeclaredSelector, PathPart, host_matches, host_of};

use crate::message::{Call, Reader};

/// How many equally near routes are shown.
const MOST_SHOWN: usize = 5;

pub struct Miss<'d> {
    pub route: &'d DeclaredRoute,
    pub differences: Vec<Difference>,
    distance: usize,
}

pub struct Difference {
    /// `method`, `host`, `path` or `where`.
    pub part: &'static str,
    pub message: String,
}

/// The nearest routes, as lines of text.
pub fn explain(reader: &Reader, method: &str, call: &Call) -> Vec<String> {
    let (program, declared) = (reader.program(), reader.program().declarations());
    let mut lines = Vec::new();
    for Miss { route, differences, .. } in nearest(&declared, method, call) {
        let place = program.location_of_mark(route.mark);
        lines.push(format!(
            "not {}, which is {} at {place}:",
            program.apis()[route.api].name(),
            printable(&route.text)
        ));
        lines.extend(differences.iter().map(|difference| format!("  {}", difference.message)));
    }
    lines
}

/// For a request that is an API, these are the routes that it has missed only by their `where` or their host.
pub fn nearest<'d>(declared: &'d [DeclaredApi], method: &str, call: &Call) -> Vec<Miss<'d>> {
    let segments = PathPart::of_request(call.uri.path());
    let others = declared.iter().filter(|api| Some(api.id) != call.event.api).flat_map(|api| &api.routes);
    let mut misses: Vec<Miss> = others.filter_map(|route| miss(route, method, &segments, call)).collect();
    if let Some(found) = call.found() {
        let own = &declared[found.api.index()].routes[found.route()];
        let is_telling = |difference: &Difference| match difference.part {
            "where" => own.selector.is_none(),
            "host" => own.host.is_none(),
            _ => false,
        };
        misses.retain(|miss| miss.differences.iter().all(is_telling));
    }
    let least = misses.iter().map(|miss| miss.distance).min();
    misses.retain(|miss| Some(miss.distance) == least);
    misses.truncate(MOST_SHOWN);
    misses
}

fn miss<'d>(route: &'d DeclaredRoute, method: &str, segments: &[String], call: &Call) -> Option<Miss<'d>> {
    let path = path_difference(&route.path, segments)?;
    let mut miss = Miss { route, differences: Vec::new(), distance: 0 };
    let mut add = |part, distance, message| {
        miss.differences.push(Difference { part, message });
        miss.distance += distance;
    };
    let takes_method =
        |own: &str| own.eq_ignore_ascii_case(method) || (own == "GET" && method.eq_ignore_ascii_case("HEAD"));
    if let Some(own) = route.method.as_deref().filter(|own| !takes_method(own)) {
        add("method", 4, format!("the method is {}, not {own}", printable(method)));
    }
    if let Some(own) =
        route.host.as_ref().filter(|own| !call.hosts.iter().any(|host| host_matches(own, host)))
    {
        let actual = call.hosts.first().map_or("not given".to_owned(), |host| quoted(host_of(host)));
        add("host", 3, format!("the host is {actual}, and the route is on {}", quoted(own)));
    }
    if let PathFit::Differs { distance, message } = path {
        add("path", distance, message);
    }
    if let Some((distance, message)) = route.selector.as_ref().and_then(|own| where_difference(own, call)) {
        add("where", distance, message);
    }
    (!miss.differences.is_empty()).then_some(miss)
}

/// How far the route `other` is from `parts`. `None` when they have too little in common.
pub fn path_distance(parts: &[PathPart], other: &[PathPart]) -> Option<usize> {
    match path_difference(parts, &Vec::from_iter(other.chunks(1).map(written)))? {
        PathFit::Same => Some(0),
        PathFit::Differs { distance, .. } => Some(distance),
    }
}

enum PathFit {
    Same,
    Differs { distance: usize, message: String },
}

/// `None` when the two have too little in common for the route to have been meant.
fn path_difference(parts: &[PathPart], segments: &[String]) -> Option<PathFit> {
    let fits =
        |(part, segment): &(&PathPart, &String)| !matches!(part, PathPart::Literal(own) if own != *segment);
    let (parts, has_rest) = match parts {
        [before @ .., PathPart::Rest(_)] => (before, true),
        all => (all, false),
    };
    let start = parts.iter().zip(segments).take_while(fits).count();
    if start == parts.len() && (has_rest || start == segments.len()) {
        return Some(PathFit::Same);
    }
    // With `{*rest}`, the end of the path says nothing, so only as much of it is compared as is needed.
    let ends = if has_rest {
        parts.len().saturating_sub(2)..=parts.len() + 2
    } else {
        segments.len()..=segments.len()
    };
    let differences = ends.filter_map(|end| one_stretch(parts, segments.get(..end)?, start.min(end)));
    let (distance, message) = differences.min_by_key(|(distance, _)| *distance)?;
    Some(PathFit::Differs { distance, message })
}

/// The one stretch in which a route and a path differ, which agree up to `start`, and how far apart that puts them.
fn one_stretch(parts: &[PathPart], segments: &[String], start: usize) -> Option<(usize, String)> {
    let is_literal = |part: &PathPart| matches!(part, PathPart::Literal(_));
    let fits =
        |(part, segment): &(&PathPart, &String)| !matches!(part, PathPart::Literal(own) if own != *segment);
    let mut best: Option<(usize, String)> = None;
    // A `{name}` fits anything, so the stretch may begin before the first segment that does not fit.
    for start in [start, 0] {
        let end = parts[start..].iter().rev().zip(segments[start..].iter().rev()).take_while(fits).count();
        let (wanted, given) = (&parts[start..parts.len() - end], &segments[start..segments.len() - end]);
        let shared = parts.iter().filter(|part| is_literal(part)).count()
            - wanted.iter().filter(|part| is_literal(part)).count();
        let is_typo = matches!((wanted, given), ([PathPart::Literal(own)], [other]) if are_alike(own, other));
        let len = wanted.len().max(given.len());
        if !is_typo && (shared == 0 || len > 3) {
            continue;
        }
        let (wanted_text, given_text) = (quoted(&written(wanted)), quoted(&given.join("/")));
        let at = match (start, end) {
            (0, _) => "at its start".to_owned(),
            (_, 0) => "at its end".to_owned(),
            _ => format!("after {}", quoted(&segments[start - 1])),
        };
        let message = match (wanted.len(), given.len()) {
            (0, _) => format!("the path has {given_text} {at}, and the route does not"),
            (_, 0) => format!("the path lacks {wanted_text} {at}"),
            _ => format!("the path has {given_text} where the route has {wanted_text}"),
        };
        // Of two routes that differ by as much, the one that shares more is the nearer.
        let distance = if is_typo { 2 } else { 3 + 4 * len - shared.min(2) };
        if best.as_ref().is_none_or(|(least, _)| distance < *least) {
            best = Some((distance, message));
        }
    }
    best
}

fn written(parts: &[PathPart]) -> String {
    let text = |part: &PathPart| match part {
        PathPart::Literal(text) => text.clone(),
        PathPart::One(name) | PathPart::Rest(name) => format!("{{{name}}}"),
    };
    Vec::from_iter(parts.iter().map(text)).join("/")
}

/// Whether one could be a slip for the other, or is the other with an ending such as `.json`.
pub fn are_alike(one: &str, other: &str) -> bool {
    let reach = (one.len() / 3).clamp(1, 3);
    let has_ending = other.strip_prefix(one).is_some_and(|rest| rest.starts_with(['.', ':']));
    has_ending || (one.len().abs_diff(other.len()) <= reach && strsim::osa_distance(one, other) <= reach)
}

/// `None` if the `where` holds, or was never asked because the request is not on its route.
fn where_difference(selector: &DeclaredSelector, call: &Call) -> Option<(usize, String)> {
    let (source, wanted) = (printable(&selector.source), quoted(&selector.constant));
    let actual = match call.selector(selector.field)? {
        Content::One(value) => String::from_utf8_lossy(value.text()),
        Content::Absent => return Some((2, format!("`{source}` is absent, and has to be {wanted}"))),
        _ => return Some((2, format!("`{source}` is unreadable"))),
    };
    let message =
        format!("`{source}` is {}, not {wanted}", quoted(&actual.chars().take(200).collect::<String>()));
    if actual == selector.constant {
        None
    } else if actual.to_lowercase() == selector.constant.to_lowercase() {
        Some((1, message + ": values are compared with their case"))
    } else {
        Some((if are_alike(&selector.constant, &actual) { 1 } else { 2 }, message))
    }
}
