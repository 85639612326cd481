//! Finds an `on "…"` that names no Service. A typo there compiles, and switches the route off.

use std::collections::BTreeSet;

/// The hosts that the routes of a policy file are `on`.
pub(crate) fn named_in(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\r', '\n']).flat_map(|line| {
        // Code and strings take turns between the quotes, up to a comment.
        let (code, strings) = (line.split('"').step_by(2), line.split('"').skip(1).step_by(2));
        let pairs = code.zip(strings).take_while(|(code, _)| !code.contains('#'));
        pairs.filter(|(code, _)| code.trim() == "on").map(|(_, host)| host)
    })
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
        let text = r##"api A = GET "/#" on "shopp" | GET "/b" on "DB.prod.svc" # GET "/c" on "comment"
            api B = GET "/on" on "dbb.prod.svc" { call on = json "field" }
            api C = GET "/" on "api.example.com""##;
        let names = ["db".to_owned()].into();
        let unknown: Vec<&str> = named_in(text).filter(|host| is_unknown(host, &names)).collect();
        assert_eq!(unknown, ["shopp", "dbb.prod.svc"]);
    }
}
