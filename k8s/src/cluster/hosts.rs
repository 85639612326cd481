//! Finds an `on "…"` that names no Service. A typo there compiles, and switches the route off.

use std::collections::BTreeSet;

use policy_lang::Program;

/// Routes whose hosts are held against the Services.
const MAX_HOSTS: usize = 2000;

/// The hosts that the routes of `program` are `on`, in lower case.
pub(crate) fn named_in(program: &Program) -> BTreeSet<String> {
    let hosts = program.apis().iter().flat_map(|(_, api)| api.hosts());
    hosts.take(MAX_HOSTS).map(str::to_ascii_lowercase).collect()
}

/// Whether `host` should be one of the cluster's `names` and is not. One with dots may well be outside the cluster.
pub(crate) fn is_unknown(host: &str, names: &BTreeSet<String>) -> bool {
    let host = host.to_ascii_lowercase();
    let (first, rest) = host.split_once('.').unwrap_or((&host, "svc"));
    rest.split('.').any(|label| label == "svc") && !names.contains(first) && !names.contains(&host)
}

pub(crate) fn warning(host: &str) -> String {
    format!("no Service has the name in `on {}`, so no request may ever fit that route", crate::shown(host))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_names_that_should_be_services_are_missed() {
        let text = r##"api A = GET "/a" on
                "shopp" | GET "/b" on "DB.prod.svc" # GET "/c" on "comment"
            api B = GET "/on" on "dbb.prod.svc" { call field = json "on" }
            api C = GET "/" on "api.example.com""##;
        let names = ["db".to_owned()].into();
        let mut hosts = named_in(&Program::from_text(text).unwrap());
        hosts.retain(|host| is_unknown(host, &names));
        assert_eq!(Vec::from_iter(hosts), ["dbb.prod.svc", "shopp"]);
    }
}
