//! Writes operations as `api` declarations.
//!
//! Two APIs cannot have one route, so operations that a route cannot tell apart become one API. Whatever a
//! declaration leaves out or takes in besides, a comment above it says.

use std::fmt::Write;

use foldhash::{HashMap, HashSet};
use policy_lang::text::{printable, quoted};
use policy_lang::{Side, is_plain_name};

use super::fields::Offer;
use super::names::{Names, pascal_case, snake_case};
use super::operations::Operation;
use super::template::{Template, overlap};

/// How many things one comment lists.
const MOST_LISTED: usize = 4;
const SUMMARY_CHARACTERS: usize = 100;

/// The operations that share a route.
pub struct Api<'o, 'd> {
    pub name: String,
    pub operations: Vec<&'o Operation<'d>>,
    /// There is at least one.
    routes: Vec<&'o Template>,
}

/// An API with its fields.
pub struct Declaration<'a, 'o, 'd> {
    pub api: &'a Api<'o, 'd>,
    call: Offer,
    ret: Offer,
    /// Operations that are not declared, and whose requests its route matches.
    takes_in: Vec<String>,
}

/// Names are given before any operation is picked, so they do not depend on which others are.
pub fn apis<'o, 'd>(operations: &'o [Operation<'d>], prefix: &str) -> Vec<Api<'o, 'd>> {
    let (mut apis, mut places): (Vec<Api>, HashMap<_, usize>) = (Vec::new(), HashMap::default());
    for operation in operations {
        let first = &operation.templates[0];
        let place = *places.entry((&operation.method, first.shape())).or_insert(apis.len());
        match apis.get_mut(place) {
            Some(api) => api.operations.push(operation),
            None => apis.push(Api { name: String::new(), operations: vec![operation], routes: vec![first] }),
        }
    }
    let mut names = Names::default();
    for (place, api) in apis.iter_mut().enumerate() {
        let first = api.operations[0];
        for other in &first.templates[1..] {
            if places.insert((&first.method, other.shape()), place).is_none() {
                api.routes.push(other);
            }
        }
        api.name = names.claim(&[&api.wished_name(prefix)]);
    }
    apis
}

impl Api<'_, '_> {
    pub fn method(&self) -> &str {
        &self.operations[0].method
    }

    fn wished_name(&self, prefix: &str) -> String {
        let by_id = match &self.operations[..] {
            [only] => {
                only.id.as_deref().filter(|id| id.is_ascii()).map(pascal_case).filter(|name| !name.is_empty())
            }
            _ => None,
        };
        let by_path = || {
            let path =
                if self.operations.len() == 1 { self.operations[0].path } else { &self.routes[0].route };
            pascal_case(&format!(
                "{} {}",
                self.method().to_ascii_lowercase(),
                path.replace('{', "by ").replace("_segment}", "")
            ))
        };
        let name = format!("{prefix}{}", by_id.unwrap_or_else(by_path));
        if name.starts_with(|c: char| c.is_ascii_uppercase()) { name } else { format!("Api{name}") }
    }
}

impl<'a, 'o, 'd> Declaration<'a, 'o, 'd> {
    /// `undeclared` are the document's other APIs.
    pub fn new(api: &'a Api<'o, 'd>, undeclared: &[&Api]) -> Declaration<'a, 'o, 'd> {
        let (mut call, mut ret, route) = (Offer::default(), Offer::default(), api.routes[0]);
        // The whole segment is what tells `{name}:start` from `{name}:stop`.
        let variables = api.operations.iter().flat_map(|operation| &operation.templates[0].variables);
        for segment in variables.filter(|it| it.pattern.is_some()).filter_map(|it| route.segment_of(it)) {
            call.add(segment, "path", format!("path {}", quoted(segment)));
        }
        for operation in &api.operations {
            call.add_request(operation, route);
            ret.add_responses(operation);
        }
        let is_taken_in =
            |other: &&&Api| other.method() == api.method() && overlap(&other.routes[0].parts, &route.parts);
        let takes_in =
            undeclared.iter().filter(is_taken_in).map(|other| other.operations[0].path.to_owned()).collect();
        Declaration { api, call, ret, takes_in }
    }

    /// The fields that it has if each side may have `most`.
    pub fn field_count(&self, most: usize) -> usize {
        self.call.fields.len().min(most) + self.ret.fields.len().min(most)
    }

    pub fn lacks_fields(&self, most: usize) -> bool {
        [&self.call, &self.ret].iter().any(|offer| offer.is_cut || offer.fields.len() > most)
    }

    pub fn has_unreadable_parts(&self) -> bool {
        !self.call.left_out.is_empty() || !self.ret.left_out.is_empty()
    }

    pub fn has_claim(&self) -> bool {
        self.call.fields.iter().any(|field| field.place == "claim")
    }

    pub fn text(&self, host: Option<&str>, most: usize, plain_names: &mut PlainNames) -> String {
        let mut text = String::new();
        for comment in self.comments(most) {
            let _ = writeln!(text, "# {}", printable(&comment).trim_end());
        }
        let on = host.map(|host| format!(" on {}", quoted(host))).unwrap_or_default();
        let routes =
            self.api.routes.iter().map(|it| format!("{} {}{on}", self.api.method(), quoted(&it.route)));
        let _ = write!(text, "api {} = {}", self.api.name, Vec::from_iter(routes).join("\n  | "));
        if self.field_count(most) == 0 {
            return text + "\n";
        }
        text += " {\n";
        for (side, offer) in [(Side::Call, &self.call), (Side::Ret, &self.ret)] {
            let mut names = Names::default();
            for field in offer.fields.iter().take(most) {
                let (own, longer) =
                    (snake_case(&field.name), snake_case(&format!("{} {}", field.place, field.name)));
                let is_built_in = side == Side::Ret && matches!(&*own, "status" | "ok");
                let mut wishes = vec![&*own, &*longer];
                wishes.retain(|wish| plain_names.has(wish) && !(is_built_in && *wish == own));
                let name = names.claim(if wishes.is_empty() { &["field"] } else { &wishes });
                let _ = writeln!(text, "  {side} {name} = {}", field.source);
            }
        }
        text + "}\n"
    }

    fn comments(&self, most: usize) -> Vec<String> {
        let mut comments = Vec::new();
        match &self.api.operations[..] {
            [only] => {
                let first_line = only.summary.as_deref().and_then(|summary| summary.trim().lines().next());
                comments.extend(first_line.map(|line| line.chars().take(SUMMARY_CHARACTERS).collect()));
            }
            several => {
                let paths = Vec::from_iter(several.iter().map(|operation| operation.path.to_owned()));
                comments.push(format!("A route cannot tell these apart: {}", listed(&paths)));
            }
        }
        if !self.takes_in.is_empty() {
            comments.push(format!(
                "Unless they are declared too, it also matches requests for {}",
                listed(&self.takes_in)
            ));
        }
        for (message, offer) in [("request", &self.call), ("response", &self.ret)] {
            let mut left_out = offer.left_out.clone();
            if offer.is_cut || offer.fields.len() > most {
                left_out.insert(0, "further fields".to_owned());
            }
            if !left_out.is_empty() {
                comments.push(format!("Left out of the {message}: {}", listed(&left_out)));
            }
        }
        comments
    }
}

fn listed(things: &[String]) -> String {
    match things.split_at_checked(MOST_LISTED) {
        Some((first, others @ [_, ..])) => format!("{} and {} more", first.join(", "), others.len()),
        _ => things.join(", "),
    }
}

/// Remembers which words the compiler takes as a field's name, since asking it is slow.
#[derive(Default)]
pub struct PlainNames(HashSet<String>);

impl PlainNames {
    fn has(&mut self, word: &str) -> bool {
        self.0.contains(word) || (is_plain_name(word) && self.0.insert(word.to_owned()))
    }
}
