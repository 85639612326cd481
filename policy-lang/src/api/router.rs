//! Finds the API of a request in a tree of path segments, so that its cost does not grow with the routes.

use std::borrow::Cow;

use foldhash::HashMap;

use super::dispatch::Chooser;
use super::route::{self, Route, Segment};
use super::{Api, ApiId, Reading, Recognised};

#[derive(Debug, Default)]
pub(crate) struct Router {
    has_hosts: bool,
    with_host: Node,
    without_host: Node,
}

#[derive(Debug, Default)]
struct Node {
    literals: HashMap<Vec<u8>, Node>,
    one: Option<Box<Node>>,
    rest: Vec<Recognised>,
    end: Vec<Recognised>,
}

/// A method, the names of the destination, and a path.
type Request<'r> = (&'r str, &'r [&'r str], &'r str);

fn route_of(apis: &[Api], found: Recognised) -> &Route {
    &apis[found.api.index()].routes[found.route as usize]
}

impl Router {
    /// Adds a route of one of `apis`. Fails with the API and route number that already match the same requests.
    pub fn insert(&mut self, apis: &[Api], api: ApiId, route: usize) -> Result<(), (ApiId, usize)> {
        let entry = Recognised { api, route: route as u32, reading: Reading::Plain };
        let route = route_of(apis, entry);
        self.has_hosts |= route.host.is_some();
        let mut node = if route.host.is_some() { &mut self.with_host } else { &mut self.without_host };
        for segment in &route.segments {
            node = match segment {
                Segment::Literal(text) => node.literals.entry(text.clone()).or_default(),
                Segment::One(_) => node.one.get_or_insert_default(),
                Segment::Rest(_) => node,
            };
        }
        let entries = if matches!(route.segments.last(), Some(Segment::Rest(_))) {
            &mut node.rest
        } else {
            &mut node.end
        };
        let chosen_by =
            |route: &Route| route.selector.as_ref().map(|by| (by.field, by.constant.text.clone()));
        let same = |other: &Route| {
            other.method == route.method && other.host == route.host && chosen_by(other) == chosen_by(route)
        };
        if let Some(twin) = entries.iter().find(|&&other| same(route_of(apis, other))) {
            return Err((twin.api, twin.route as usize));
        }
        entries.push(entry);
        Ok(())
    }

    /// Without a `chooser`, routes with a `where` are passed over.
    pub fn find(&self, apis: &[Api], request: Request, chooser: Option<&Chooser>) -> Option<Recognised> {
        let (method, hosts, path) = request;
        let plain = self.find_split(apis, request, chooser);
        let Some((decoded, climbs)) = route::split_after_decoding(path) else { return plain };
        let (found, reading) = match (plain, self.find_split(apis, (method, hosts, &decoded), chooser)) {
            (Some(one), Some(other)) if climbs && one.api != other.api => (one, Reading::TwoApis),
            (one, other) if climbs => (one.or(other)?, Reading::Climbing),
            (None, other) => (other?, Reading::Decoded),
            (Some(one), _) => (one, Reading::Plain),
        };
        Some(Recognised { reading, ..found })
    }

    /// A route with `on` that has this method and path, whatever its host.
    pub fn find_on_any_host(&self, apis: &[Api], method: &str, path: &str) -> Option<Recognised> {
        let fits = |entry: &Recognised| rank_of_method(route_of(apis, *entry), method).is_some();
        let first = |entries: &[Recognised]| entries.iter().copied().find(fits);
        self.has_hosts.then(|| self.with_host.find(&route::segments(path), &first))?
    }

    fn find_split(
        &self,
        apis: &[Api],
        (method, hosts, path): Request,
        chooser: Option<&Chooser>,
    ) -> Option<Recognised> {
        let segments = route::segments(path);
        let under = |root: &Node, host: &str| {
            let best = |entries: &[Recognised]| {
                let ranked = entries
                    .iter()
                    .filter_map(|&entry| Some((rank(route_of(apis, entry), method, host)?, entry)));
                let is_plain = |&(_, entry): &(Rank, Recognised)| route_of(apis, entry).selector.is_none();
                let plain = ranked.clone().filter(is_plain).max_by_key(|&(rank, _)| rank);
                let chosen = chooser.and_then(|chooser| {
                    choose(
                        apis,
                        ranked.filter(|&(rank, _)| plain.is_none_or(|plain| rank >= plain.0)),
                        chooser,
                    )
                });
                chosen.or(plain.map(|(_, entry)| entry))
            };
            root.find(&segments, &best)
        };
        let hosts = if self.has_hosts { hosts } else { &[] };
        hosts.iter().find_map(|host| under(&self.with_host, host)).or_else(|| under(&self.without_host, ""))
    }
}

/// How closely a route with the right path fits: by method first, then by the length of its host.
type Rank = (u8, usize);

/// The closest of the `ranked` routes whose `where` holds.
fn choose(
    apis: &[Api],
    ranked: impl Iterator<Item = (Rank, Recognised)>,
    chooser: &Chooser,
) -> Option<Recognised> {
    let with_selector = |(rank, entry)| Some((rank, entry, route_of(apis, entry).selector.as_ref()?));
    let mut routes: Vec<_> = ranked.filter_map(with_selector).collect();
    routes.sort_by_key(|&(rank, ..)| std::cmp::Reverse(rank));
    let mut equally_close = routes.chunk_by(|a, b| a.0 == b.0);
    equally_close
        .find_map(|routes| chooser.choose(routes.iter().map(|&(_, entry, selector)| (entry, selector))))
}

fn rank_of_method(route: &Route, method: &str) -> Option<u8> {
    match route.method.as_deref() {
        None => Some(0),
        Some("GET") if method.eq_ignore_ascii_case("HEAD") => Some(1),
        // Some frameworks take `get` for `GET`.
        Some(own) if method.eq_ignore_ascii_case(own) => Some(2),
        Some(_) => None,
    }
}

fn rank(route: &Route, method: &str, host: &str) -> Option<Rank> {
    let by_method = rank_of_method(route, method)?;
    match &route.host {
        None => Some((by_method, 0)),
        Some(name) => route::host_matches(name, host).then_some((by_method, name.len())),
    }
}

impl Node {
    fn find(
        &self,
        segments: &[Cow<[u8]>],
        best: &impl Fn(&[Recognised]) -> Option<Recognised>,
    ) -> Option<Recognised> {
        let exact = match segments.split_first() {
            None => best(&self.end),
            Some((first, others)) => (self.literals.get(&*route::lower_case(first)))
                .and_then(|node| node.find(others, best))
                .or_else(|| self.one.as_ref()?.find(others, best)),
        };
        exact.or_else(|| best(&self.rest))
    }
}
