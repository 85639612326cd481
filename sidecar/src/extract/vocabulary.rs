//! What a sidecar knew when it recorded: its routes, its fields, and the constants of its policies.
//!
//! A recording hides every value but those constants, and has no field and no API that was not declared. So without
//! this, `replay` could not tell "another value" from a constant that was added later, nor "absent" from a field that
//! nobody read. Only hashes of the policy's own words are written, and nothing of any request.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use policy_lang::{ApiId, Apis, Field, Policy, Program, Side};
use serde_json::{Map, Value as Json};

/// The hash of one route, field or constant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Term([u8; 6]);

impl Term {
    fn of(words: &[&str]) -> Term {
        let [a, b, c, d, e, f, ..] = *blake3::hash(words.join(" ").as_bytes()).as_bytes();
        Term([a, b, c, d, e, f])
    }

    pub fn constant(text: &str) -> Term {
        Term::of(&["constant", text])
    }

    pub fn field(apis: &Apis, api: ApiId, side: Side, field: &Field) -> Term {
        Term::of(&[&side.to_string(), apis.get(api).name(), &field.name, &apis.field_signature(field)])
    }

    pub fn routes(apis: &Apis, api: ApiId) -> impl Iterator<Item = Term> {
        apis.route_signatures(api).map(move |route| Term::of(&["route", apis.get(api).name(), &route]))
    }

    /// Says that `api` has more than one route. [`Term::route_set`] then says which, so that the loss of one shows.
    pub fn several_routes(apis: &Apis, api: ApiId) -> Term {
        Term::of(&["several routes", apis.get(api).name()])
    }

    pub fn route_set(routes: &[Term]) -> Term {
        let sorted = BTreeSet::from_iter(routes.iter().map(|route| hex::encode(route.0)));
        Term::of(&["route set", &String::from_iter(sorted)])
    }

    /// The terms in the key `terms` of a line. `None` if it is not as a sidecar writes it.
    pub fn parse_all(text: &str) -> Option<Vec<Term>> {
        let bytes = hex::decode(text).ok()?;
        let (terms, rest) = bytes.as_chunks();
        rest.is_empty().then(|| terms.iter().copied().map(Term).collect())
    }
}

pub struct Vocabulary {
    /// Every line has it, as `vocabulary`.
    pub id: String,
    /// A line has them now and then, as `terms`, so that any stretch of a recording is likely to.
    terms: String,
    last_written: Mutex<Option<Instant>>,
}

impl Vocabulary {
    pub fn of(program: &Program) -> Vocabulary {
        let apis = program.apis();
        let mut terms: Vec<Term> =
            program.policies().iter().flat_map(Policy::constants).map(Term::constant).collect();
        for (id, api) in apis.iter() {
            let routes = Vec::from_iter(Term::routes(apis, id));
            if routes.len() > 1 {
                terms.extend([Term::several_routes(apis, id), Term::route_set(&routes)]);
            }
            terms.extend(routes);
            for side in [Side::Call, Side::Ret] {
                terms.extend(api.fields(side).iter().map(|field| Term::field(apis, id, side, field)));
            }
        }
        terms.sort_unstable();
        terms.dedup();
        let terms: String = terms.iter().map(|term| hex::encode(term.0)).collect();
        Vocabulary { id: hex::encode(Term::of(&[&terms]).0), terms, last_written: Mutex::new(None) }
    }

    pub fn write_into(&self, line: &mut Map<String, Json>) {
        line.insert("vocabulary".into(), self.id.clone().into());
        // Once a second, and for large ones so seldom that they take about a kilobyte a second.
        let pause = Duration::from_millis(self.terms.len().max(1000) as u64);
        let mut last_written = self.last_written.lock();
        if last_written.is_none_or(|last| last.elapsed() >= pause) {
            *last_written = Some(Instant::now());
            line.insert("terms".into(), self.terms.clone().into());
        }
    }
}
