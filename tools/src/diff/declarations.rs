//! The changes that no trace shows: those in how a request becomes an event.
//!
//! A policy whose text stays the same can stop applying, because a route or a source has changed, or because
//! another API now takes some of its requests. Whether that is stricter or looser depends on the traffic.

use policy_lang::text::printable;
use policy_lang::{ApiId, Apis};

use super::pairing::{MovedField, NEW, OLD, Pair, named_apis, sorted_routes};
use super::routes::{may_take_from, overlap};
use crate::outline::{Outline, Symbol};

/// The files of one version, for quoting declarations as they are written.
pub struct Written(pub Vec<Outline>);

impl Written {
    fn quote(&self, symbol: &Symbol) -> String {
        let text = self.0.iter().find_map(|outline| outline.declaration(symbol)).unwrap_or_default();
        format!("`{}`", printable(&text))
    }

    fn api(&self, apis: &Apis, api: ApiId) -> String {
        self.quote(&Symbol::Api(apis[api].name().to_owned()))
    }
}

/// A sentence for each change.
pub fn changes(pair: &Pair, written: &[Written; 2]) -> Vec<String> {
    let mut changes = Vec::new();
    for request in &pair.requests {
        match (request.apis, [OLD, NEW].map(|version| pair.named_api(version, request))) {
            (_, [None, None]) => {}
            ([Some(old), Some(new)], _) => changes.extend(route_changes(pair, [old, new], written)),
            (_, [Some(old), _]) => changes.extend(successors(pair, old, written)),
            _ => {}
        }
    }
    for MovedField { request, side, name } in &pair.moved_fields {
        let api =
            |version: usize| pair.programs[version].apis().name_of(pair.requests[*request].apis[version]);
        let [old, new] = [OLD, NEW].map(|version| {
            written[version].quote(&Symbol::Field {
                api: api(version).to_owned(),
                side: *side,
                name: name.clone(),
            })
        });
        changes.push(match old == new {
            true if new.contains("path \"") => format!("in {}, {new} reads another segment", api(NEW)),
            true => format!("in {}, the schema or the issuer behind {new} has changed", api(NEW)),
            false => format!("in {}, {old} is now {new}", api(NEW)),
        });
    }
    changes
}

/// For an API that only the old version declares: those of the new policy that may get its requests.
fn successors(pair: &Pair, removed: ApiId, written: &[Written; 2]) -> Vec<String> {
    let [old, new] = pair.programs.map(|program| program.apis());
    let routes = old.route_shapes(removed);
    let mut changes = Vec::new();
    for api in named_apis(pair.policies[NEW], new) {
        if new.route_shapes(api).iter().any(|route| routes.iter().any(|own| overlap(route, own))) {
            let (removed, successor) = (written[OLD].api(old, removed), written[NEW].api(new, api));
            changes.push(format!("{removed} is gone, and {successor} may get its requests"));
        }
    }
    changes
}

fn route_changes(pair: &Pair, ids: [ApiId; 2], written: &[Written; 2]) -> Vec<String> {
    let apis = pair.programs.map(|program| program.apis());
    let routes = [OLD, NEW].map(|version| sorted_routes(apis[version], ids[version]));
    if routes[OLD] != routes[NEW] {
        let [old, new] = [OLD, NEW].map(|version| written[version].api(apis[version], ids[version]));
        return vec![format!("{old} is now {new}")];
    }
    let rivals = [OLD, NEW].map(|version| {
        let mut rivals = Vec::new();
        for (other, _) in apis[version].iter().filter(|(other, _)| *other != ids[version]) {
            let takes = |rival: &_| routes[version].iter().any(|own| may_take_from(rival, own));
            rivals.extend(
                sorted_routes(apis[version], other).into_iter().filter(takes).map(|route| (other, route)),
            );
        }
        rivals
    });
    let mut changes = Vec::new();
    for (version, verb) in [(NEW, "now takes"), (OLD, "no longer takes")] {
        for (rival, route) in &rivals[version] {
            if rivals[1 - version].iter().all(|(_, other)| other != route) {
                let rival = written[version].api(apis[version], *rival);
                changes.push(format!("{rival} {verb} requests from {}", apis[NEW][ids[NEW]].name()));
            }
        }
    }
    changes.dedup();
    changes
}

/// A request whose `where` field is unreadable violates each policy that names an API on its route. This finds a
/// request of the pair that `version` refuses in that way, while the other version names nothing on that route.
pub fn undecided_only_for(pair: &Pair, version: usize) -> Option<usize> {
    let (own, other) = (pair.programs[version].apis(), pair.programs[1 - version].apis());
    let chosen = Vec::from_iter(
        own.iter().flat_map(|(api, _)| sorted_routes(own, api)).filter(|it| it.selector.is_some()),
    );
    let named_by_other = named_apis(pair.policies[1 - version], other);
    let guarded = Vec::from_iter(named_by_other.into_iter().flat_map(|api| sorted_routes(other, api)));
    pair.requests.iter().position(|request| {
        let Some(api) = pair.named_api(version, request) else {
            return false;
        };
        sorted_routes(own, api).iter().any(|route| {
            let is_guarded = guarded.iter().any(|other| {
                (&other.method, &other.host, &other.segments) == (&route.method, &route.host, &route.segments)
            });
            let can_be_undecided = chosen
                .iter()
                .any(|chosen| chosen == route || overlap(chosen, route) && !may_take_from(route, chosen));
            can_be_undecided && !is_guarded
        })
    })
}
