//! The changes that no trace shows: those in how a request becomes an event.
//!
//! A policy whose text stays the same can stop applying, because a route or a source has changed, or because
//! another API now takes some of its requests. Whether that is stricter or looser depends on the traffic.

use policy_lang::text::printable;
use policy_lang::{ApiId, Apis};

use super::pairing::{NEW, OLD, Pair, sorted_routes};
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
        let is_named =
            |version: usize| pair.policies[version].names(request.apis[version].as_slice()).is_some();
        if let [Some(old), Some(new)] = request.apis
            && (is_named(OLD) || is_named(NEW))
        {
            changes.extend(route_changes(pair, [old, new], written));
        }
    }
    for field in pair.fields.iter().filter(|field| field.has_moved) {
        let [old, new] = [OLD, NEW].map(|version| {
            let api = pair.programs[version].apis().name_of(pair.requests[field.request].apis[version]);
            let declared = pair.declared(version, field.request, field.side);
            let quotes = field.uses[version].iter().map(|(_, asked)| {
                let name = declared[asked.field].name.clone();
                written[version].quote(&Symbol::Field { api: api.to_owned(), side: field.side, name })
            });
            (api, Vec::from_iter(quotes).join(" and "))
        });
        changes.push(match old.1 == new.1 {
            true => format!("in {}, the schema or the issuer behind {} has changed", new.0, new.1),
            false => format!("in {}, {} is now {}", new.0, old.1, new.1),
        });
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
                apis[version].route_shapes(other).into_iter().filter(takes).map(|route| (other, route)),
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
        own.iter().flat_map(|(api, _)| own.route_shapes(api)).filter(|it| it.selector.is_some()),
    );
    let named_by_other = super::pairing::named_apis(pair.policies[1 - version], other);
    let guarded = Vec::from_iter(named_by_other.into_iter().flat_map(|api| other.route_shapes(api)));
    pair.requests.iter().position(|request| {
        let Some(api) = request.apis[version].filter(|&api| pair.policies[version].names(&[api]).is_some())
        else {
            return false;
        };
        own.route_shapes(api).iter().any(|route| {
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
