//! Finds the one header that each service needs from its sidecar, where its calls show that one is enough.

use std::collections::{BTreeMap, BTreeSet};

use policy_lang::text::printable;

use super::trees::Forest;
use super::{ApiSummary, LostContext};

const STATE: &str = "x-safenom-state";
/// A header in which egress finds the handle, and the `--service-headers` that keeps it there. The best comes first.
const CHOICES: [(&str, &str); 6] = [
    ("baggage", "baggage"),
    ("uberctx-safenom", "none"),
    ("jaeger-baggage", "none"),
    ("x-request-id", "none"),
    ("tracestate", "tracestate"),
    ("x-safenom-ctx", "x-safenom-ctx"),
];

/// The services for which one value of `--service-headers` is enough.
pub struct FewerHeaders {
    choice: &'static str,
    services: Vec<String>,
}

impl FewerHeaders {
    pub fn advice(&self) -> String {
        let services = Vec::from_iter(self.services.iter().map(|name| printable(name))).join(", ");
        let (choice, beside) =
            (self.choice, if self.choice == "none" { " beside its `--carrier`" } else { "" });
        format!(
            "to save CPU, give the sidecar of {services} `--service-headers {choice}`{beside}, or on Kubernetes the \
             annotation `safenom.io/service-headers: {choice}`. That is enough for every call in these traces"
        )
    }
}

pub(super) fn find(forest: &Forest, apis: &[ApiSummary], lost: &[LostContext]) -> Vec<FewerHeaders> {
    let mut ways: BTreeMap<&str, BTreeSet<usize>> = BTreeMap::new();
    let mut need_all: BTreeSet<&str> = lost.iter().map(|lost| lost.service.as_str()).collect();
    for tree in &forest.trees {
        for call in &tree.calls {
            match (call.parent, call.writer) {
                (Some(_), Some(writer)) if call.is_egress => {
                    ways.entry(&forest.services[writer]).or_default().insert(call.handle_in);
                }
                // Its caller may have bypassed egress, and carried the state itself.
                (Some(parent), _) => need_all.extend(tree.calls[parent].api.map(|api| &*apis[api].service)),
                (None, _) => {}
            }
        }
    }
    let mut by_choice: BTreeMap<&'static str, Vec<String>> = BTreeMap::new();
    for (service, ways) in ways.into_iter().filter(|(service, _)| !need_all.contains(service)) {
        let ways: Vec<&[String]> = ways.iter().map(|&way| &forest.handle_places[way][..]).collect();
        if let Some(choice) = enough_for(&ways) {
            by_choice.entry(choice).or_default().push(service.to_owned());
        }
    }
    by_choice.into_iter().map(|(choice, services)| FewerHeaders { choice, services }).collect()
}

/// Each of `ways` lists the headers in which some call had its handle.
fn enough_for(ways: &[&[String]]) -> Option<&'static str> {
    let has = |way: &[String], wanted: &str| way.iter().any(|header| header == wanted);
    let (header, choice) = CHOICES.into_iter().find(|(header, _)| ways.iter().all(|way| has(way, header)))?;
    // Such a service takes its next handle from a response, which has one only if the call had state.
    let threads = header == "x-safenom-ctx" && ways.iter().any(|way| has(way, STATE));
    (!threads).then_some(choice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_header_that_every_call_had_is_enough() {
        for (calls, expected) in [
            ("baggage tracestate, baggage", Some("baggage")),
            ("baggage tracestate, tracestate", Some("tracestate")),
            ("baggage, tracestate", None),
            ("baggage, ", None),
            ("uberctx-safenom", Some("none")),
            ("x-safenom-ctx", Some("x-safenom-ctx")),
            ("x-safenom-ctx x-safenom-state, x-safenom-ctx", None),
            ("x-safenom-ctx x-safenom-state baggage", Some("baggage")),
        ] {
            let ways: Vec<Vec<String>> =
                calls.split(',').map(|call| call.split_whitespace().map(String::from).collect()).collect();
            assert_eq!(enough_for(&Vec::from_iter(ways.iter().map(Vec::as_slice))), expected, "{calls}");
        }
    }
}
