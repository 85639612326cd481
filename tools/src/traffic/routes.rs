//! Folds the paths that were recorded into routes, so that `/users/7` and `/users/ann` become `/users/{id}`.
//!
//! The paths of one host are taken a segment at a time. Among those that agree so far, a segment is a parameter if it looks
//! like an id. A word is one if its siblings say so, and if its messages have the same fields as theirs.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use foldhash::HashMap;
use indexmap::IndexSet;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use policy_lang::{Apis, Side, limits};

use super::names::{is_action, is_file, is_folder_of_files, is_plural, looks_like_id, singular, snake_case};
use super::trees::{Forest, Kind, Target, Weight};

/// Routes that are kept. Those that are called least go first.
const MAX_ROUTES: usize = 2000;
/// So many words in one place, most of them rare, are values.
const MANY_WORDS: usize = 20;
const METHODS: [&str; 7] = ["GET", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE"];
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~').remove(b':');

#[derive(Clone)]
pub struct Route {
    /// `grpc` for gRPC. It is empty for an API that the traces only name.
    pub method: String,
    pub host: Option<String>,
    pub segments: Vec<Segment>,
}

#[derive(Clone)]
pub enum Segment {
    Literal(String),
    Parameter(String),
    Rest,
}

impl Route {
    pub fn is_known(&self) -> bool {
        !self.method.is_empty()
    }

    pub fn is_grpc(&self) -> bool {
        self.method == "grpc"
    }

    pub fn path(&self) -> String {
        let written = self.segments.iter().map(|segment| match segment {
            Segment::Literal(word) => utf8_percent_encode(word, ESCAPED).to_string(),
            Segment::Parameter(name) => format!("{{{name}}}"),
            Segment::Rest => "{*rest}".into(),
        });
        format!("{}{}", if self.is_grpc() { "" } else { "/" }, Vec::from_iter(written).join("/"))
    }

    pub fn shown(&self) -> String {
        if self.is_known() { format!("{} {}", self.method, self.path()) } else { String::new() }
    }

    /// As it stands after `api NAME =`.
    pub fn declaration(&self) -> String {
        let host = self.host.as_ref().map(|host| format!(" on \"{host}\"")).unwrap_or_default();
        format!("{} \"{}\"{host}", self.method, self.path())
    }
}

/// What `on` should say for `host`. An address changes, so it says nothing of one.
pub fn name_of_host(host: &str, services: &IndexSet<String>) -> Option<String> {
    let host = host.trim_end_matches('.');
    let is_name = !host.is_empty()
        && host.split('.').all(|label| !label.is_empty())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_name || host == "localhost" || host.parse::<IpAddr>().is_ok() {
        return None;
    }
    let first = host.split('.').next()?;
    let is_in_cluster = services.contains(first) || host.split('.').skip(1).any(|label| label == "svc");
    Some(if is_in_cluster { first } else { host }.to_owned())
}

/// What was seen of one target.
#[derive(Default)]
struct Usage {
    calls: usize,
    /// Whether a service has ever known the path. Scanners ask for many that none does.
    exists: bool,
    /// The keys of its bodies.
    keys: BTreeSet<u32>,
    /// The segments whose text has turned up elsewhere in a tree.
    echoed: BTreeSet<usize>,
}

fn usages(forest: &Forest) -> Vec<Usage> {
    let mut usages: Vec<Usage> = forest.targets.iter().map(|_| Usage::default()).collect();
    let segment_of_key: Vec<Option<usize>> =
        forest.keys.iter().map(|key| key.strip_prefix("path ")?.parse().ok()).collect();
    for tree in &forest.trees {
        // A reply may well name its own kind, as in `{"type": "orders"}`, and a gateway passes on the first segment.
        let mut counts: HashMap<u64, usize> = HashMap::default();
        for value in tree.calls.iter().flat_map(|call| &call.values[Side::Call as usize]) {
            if value.weight >= Weight::Short && segment_of_key[value.place as usize] != Some(0) {
                *counts.entry(value.digest).or_default() += 1;
            }
        }
        for call in &tree.calls {
            let Kind::Undeclared(target) = call.kind else { continue };
            let usage = &mut usages[target];
            usage.calls += 1;
            usage.exists |= !call.is_not_found || tree.calls.len() > 1;
            for value in call.values.iter().flatten() {
                let key = &forest.keys[value.place as usize];
                if let Some(segment) = segment_of_key[value.place as usize] {
                    if counts.get(&value.digest).is_some_and(|&count| count > usize::from(segment > 0)) {
                        usage.echoed.insert(segment);
                    }
                } else if call.ok && (key.starts_with("json") || key.starts_with("form")) {
                    usage.keys.insert(value.place);
                }
            }
        }
    }
    usages
}

/// The routes, and for each target its place among them.
pub fn fold(forest: &Forest, declared: &Apis) -> (Vec<Route>, Vec<Option<usize>>) {
    // A route with a host goes before one without, so it could take requests away from a declared API.
    let calls = forest.trees.iter().flat_map(|tree| &tree.calls);
    let shadowable = calls.filter(|call| matches!(call.kind, Kind::Declared(api) if !declared.has_host(api)));
    let shadowable: BTreeSet<usize> = shadowable.filter_map(|call| call.host).collect();

    let mut folder = Folder { targets: &forest.targets, usages: usages(forest), found: Vec::new() };
    let mut by_host: BTreeMap<Option<String>, Vec<usize>> = BTreeMap::new();
    let mut exact: BTreeMap<Vec<String>, Vec<usize>> = BTreeMap::new();
    for (place, target) in forest.targets.iter().enumerate() {
        if target.method.is_empty() || is_grpc_method(target) {
            exact
                .entry(target.segments.iter().map(|it| it.to_lowercase()).collect())
                .or_default()
                .push(place);
        } else if folder.usages[place].exists && METHODS.contains(&target.method.as_str()) {
            let host = target.host.filter(|host| !shadowable.contains(host));
            let host = host.and_then(|host| name_of_host(&forest.hosts[host], &forest.services));
            by_host.entry(host).or_default().push(place);
        }
    }
    for (host, mut members) in by_host {
        // Such a request would be taken for the gRPC method.
        members.retain(|&member| {
            let Target { method, segments, .. } = &forest.targets[member];
            method != "POST"
                || !exact.contains_key(&Vec::from_iter(segments.iter().map(|it| it.to_lowercase())))
        });
        folder.fold(&members, &host, &mut Vec::new());
    }
    for members in exact.into_values() {
        let target = &forest.targets[members[0]];
        let segments = target.segments.iter().cloned().map(Segment::Literal).collect();
        let method = if target.is_grpc { "grpc" } else { "" }.into();
        folder.found.push((Route { method, host: None, segments }, members));
    }

    let Folder { usages, mut found, .. } = folder;
    if found.len() > MAX_ROUTES {
        found.sort_by_key(|(_, members)| Reverse(members.iter().map(|&it| usages[it].calls).sum::<usize>()));
        found.truncate(MAX_ROUTES);
        crate::output::note(format_args!(
            "warning: only the {MAX_ROUTES} routes with the most calls are kept"
        ));
    }
    let mut route_of_target = vec![None; forest.targets.len()];
    for (place, (_, members)) in found.iter().enumerate() {
        for &member in members {
            route_of_target[member] = Some(place);
        }
    }
    (found.into_iter().map(|(route, _)| route).collect(), route_of_target)
}

fn is_grpc_method(target: &Target) -> bool {
    let is_word =
        |word: &str| !word.is_empty() && word.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_');
    let is_method = matches!(&target.segments[..], [service, method] if service.split('.').all(is_word) && is_word(method));
    target.is_grpc && is_method
}

struct Folder<'f> {
    targets: &'f IndexSet<Target>,
    usages: Vec<Usage>,
    found: Vec<(Route, Vec<usize>)>,
}

impl Folder<'_> {
    /// `members` are the targets whose paths begin as `pattern` says.
    fn fold(&mut self, members: &[usize], host: &Option<String>, pattern: &mut Vec<Segment>) {
        let depth = pattern.len();
        let (ended, longer): (Vec<usize>, Vec<usize>) =
            members.iter().partition(|&&member| self.targets[member].segments.len() == depth);
        self.add_routes(&ended, host, pattern);
        let parent = if let Some(Segment::Literal(word)) = pattern.last() {
            word.to_lowercase()
        } else {
            String::new()
        };
        if depth + 1 == limits::PATH_SEGMENTS
            || (depth == 1 && is_folder_of_files(&parent))
            || (depth > 0 && self.are_files(&longer, depth))
        {
            return self.add_routes(&longer, host, &[&pattern[..], &[Segment::Rest]].concat());
        }

        let mut siblings: BTreeMap<String, Vec<usize>> = BTreeMap::new();
        for member in longer {
            siblings.entry(self.targets[member].segments[depth].to_lowercase()).or_default().push(member);
        }
        let values = self.values_among(&siblings, &parent, depth);
        let mut folded = Vec::new();
        for (word, members) in siblings {
            if values.contains(&word) {
                folded.extend(members);
                continue;
            }
            pattern.push(Segment::Literal(self.targets[members[0]].segments[depth].clone()));
            self.fold(&members, host, pattern);
            pattern.pop();
        }
        if !folded.is_empty() {
            pattern.push(Segment::Parameter(String::new()));
            self.fold(&folded, host, pattern);
            pattern.pop();
        }
    }

    /// Whether `members` are a tree of files below `depth`.
    fn are_files(&self, members: &[usize], depth: usize) -> bool {
        let paths = || members.iter().map(|&member| &self.targets[member].segments);
        let branches: BTreeSet<&String> = paths().map(|path| &path[depth]).collect();
        members.len() >= 3
            && branches.len() > 1
            && paths().all(|path| path.last().is_some_and(|last| is_file(last)))
    }

    /// The words at `depth` that are values of a parameter.
    fn values_among(
        &self,
        siblings: &BTreeMap<String, Vec<usize>>,
        parent: &str,
        depth: usize,
    ) -> BTreeSet<String> {
        let calls =
            |word: &String| siblings[word].iter().map(|&member| self.usages[member].calls).sum::<usize>();
        let (ids, words): (Vec<&String>, Vec<&String>) =
            siblings.keys().filter(|word| !is_action(word)).partition(|word| looks_like_id(word));
        let is_echoed =
            |word: &&String| siblings[*word].iter().any(|&it| self.usages[it].echoed.contains(&depth));
        let echoed: Vec<&String> = words.iter().copied().filter(is_echoed).collect();

        let models = [&ids, &echoed, &words].into_iter().find(|words| !words.is_empty());
        let model = models.and_then(|words| words.iter().max_by_key(|word| calls(word)));
        let is_like_model =
            |word: &&String| model.is_some_and(|model| self.are_alike(&siblings[*word], &siblings[*model]));
        let alike: Vec<&String> = words.iter().copied().filter(is_like_model).collect();
        let rare = alike.iter().filter(|word| calls(word) <= 2).count();

        let are_values = !ids.is_empty()
            || echoed.len() >= 2
            || (is_plural(parent) && alike.len() >= 2)
            || (alike.len() >= MANY_WORDS && 2 * rare > alike.len());
        // The first segment tells a service's routes apart, so there each word has to show it for itself.
        let folded = match depth {
            0 if echoed.len() >= 2 => echoed,
            1.. if are_values => alike,
            _ => Vec::new(),
        };
        ids.into_iter().chain(folded).cloned().collect()
    }

    /// Whether no request of one is unlike a request of the other that has the same method and length.
    fn are_alike(&self, these: &[usize], those: &[usize]) -> bool {
        let shapes = |members: &[usize]| {
            let mut shapes: BTreeMap<(&str, usize), BTreeSet<u32>> = BTreeMap::new();
            // A few tell as much as thousands.
            for &member in members.iter().take(100) {
                let Target { method, segments, .. } = &self.targets[member];
                shapes.entry((method, segments.len())).or_default().extend(&self.usages[member].keys);
            }
            shapes
        };
        let those = shapes(those);
        shapes(these).iter().all(|(shape, own)| {
            those
                .get(shape)
                .is_none_or(|other| 2 * own.intersection(other).count() >= own.len().min(other.len()))
        })
    }

    fn add_routes(&mut self, members: &[usize], host: &Option<String>, pattern: &[Segment]) {
        let mut by_method: BTreeMap<&str, Vec<usize>> = BTreeMap::new();
        for &member in members {
            by_method.entry(&self.targets[member].method).or_default().push(member);
        }
        for (method, members) in by_method {
            let route = Route { method: method.into(), host: host.clone(), segments: with_names(pattern) };
            self.found.push((route, members));
        }
    }
}

/// The last parameter is `id`, and an earlier one is named after the word before it, as in `/users/{user_id}/orders/{id}`.
fn with_names(pattern: &[Segment]) -> Vec<Segment> {
    let last = pattern.iter().rposition(|segment| matches!(segment, Segment::Parameter(_)));
    let mut taken = BTreeSet::from(["id".to_owned(), "rest".to_owned()]);
    let named = pattern.iter().enumerate().map(|(place, segment)| match (segment, pattern[..place].last()) {
        (Segment::Parameter(_), _) if Some(place) == last => Segment::Parameter("id".into()),
        (Segment::Parameter(_), before) => {
            let owner = if let Some(Segment::Literal(word)) = before {
                singular(&snake_case(word))
            } else {
                "parent".into()
            };
            Segment::Parameter(super::names::unused(&format!("{owner}_id"), &mut taken))
        }
        (other, _) => other.clone(),
    });
    named.collect()
}
