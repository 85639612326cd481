//! What can be told from the words in paths and keys, and the names that are made of them.

use std::collections::{BTreeMap, BTreeSet};

use super::routes::{Route, Segment};

/// Leaves room for what is added to tell names apart.
const MAX_NAME: usize = 48;
/// Words of the language that would confuse as a name, where they are allowed at all.
const RESERVED: &str =
    "call ret new let set any true false all some no in not or into on when always never with";
/// Words that stand beside ids in a path, and are none.
const ACTIONS: &str = "me self current my search query find list all count stats summary export import batch bulk new create \
    add update edit delete remove cancel login logout signin signup register health healthz ready readyz live livez \
    status metrics ping info version config settings latest default api internal admin public";
const PROTOCOL_HEADERS: &str = "host connection keep-alive te trailer transfer-encoding upgrade via date server user-agent \
    cache-control pragma expires vary etag last-modified age range origin referer forwarded expect priority dnt \
    x-powered-by x-real-ip x-frame-options x-content-type-options upgrade-insecure-requests strict-transport-security";
const PROTOCOL_PREFIXES: &str = "accept content- if- sec- grpc- proxy- access-control- x-forwarded- x-envoy-";
const TRACING: &str = "traceparent tracestate baggage traceid spanid requestid correlationid xb3 uberctx jaeger sentrytrace \
    xdatadog xcloudtracecontext xotspancontext sw8";
const PAGING: &str =
    "limit page offset size per_page page_size page_number max_results top skip sort order_by";
const IDENTITY: &str =
    "user username uid auth authorization tenant account org customer email subject principal token jwt key";

fn is_among(word: &str, list: &str) -> bool {
    list.split(' ').any(|known| known == word)
}

pub fn is_action(word: &str) -> bool {
    let is_version =
        word.strip_prefix('v').is_some_and(|rest| rest.starts_with(|c: char| c.is_ascii_digit()));
    (is_version && word.len() <= 9) || is_among(word, ACTIONS)
}

pub fn is_folder_of_files(word: &str) -> bool {
    is_among(word, "static assets css js img fonts _next webjars")
}

/// A number, a date, an address, a UUID or a code. `oauth2` and `step3` are words.
pub fn looks_like_id(word: &str) -> bool {
    let digits = word.bytes().filter(u8::is_ascii_digit).count();
    let is_hexadecimal = word.bytes().all(|byte| byte.is_ascii_hexdigit() || b"-_.:".contains(&byte));
    let has_no_letter = !word.contains(char::is_alphabetic);
    word.contains(['@', ' ', '/', '=', '\u{FFFD}'])
        || word.len() > 64
        || (digits > 0 && (has_no_letter || (is_hexadecimal && word.len() >= 8)))
        || digits >= 4
}

pub fn is_plural(word: &str) -> bool {
    word == "people"
        || (word.len() > 3
            && word.ends_with('s')
            && !["ss", "us", "is"].iter().any(|end| word.ends_with(end)))
}

pub fn singular(word: &str) -> String {
    match word.strip_suffix("ies") {
        _ if !is_plural(word) && word != "ids" && !word.ends_with("_ids") => word.into(),
        Some(stem) => format!("{stem}y"),
        None if ["sses", "xes", "ches"].iter().any(|end| word.ends_with(end)) => {
            word[..word.len() - 2].into()
        }
        None => word.strip_suffix('s').unwrap_or(word).into(),
    }
}

pub fn plural(word: &str) -> String {
    if word.ends_with('s') { word.into() } else { format!("{word}s") }
}

/// Whether the key is that of a header which is about the transfer, and not about the request.
pub fn is_protocol_header(key: &str) -> bool {
    key.strip_prefix("header ").is_some_and(|name| {
        is_among(name, PROTOCOL_HEADERS)
            || PROTOCOL_PREFIXES.split(' ').any(|prefix| name.starts_with(prefix))
    })
}

/// Whether the key holds a trace id or its like. In a body, a `request_id` may be the id of a thing.
pub fn is_about_tracing(key: &str) -> bool {
    let Some((source, name)) = key.split_once(' ') else { return false };
    let squeezed = name.to_lowercase().replace(['-', '_'], "");
    match source {
        "header" => squeezed == "b3" || TRACING.split(' ').any(|word| squeezed.contains(word)),
        "field" => false,
        _ => {
            ["traceid", "spanid", "traceparent", "correlationid"].iter().any(|word| squeezed.ends_with(word))
        }
    }
}

pub fn is_about_identity(name: &str) -> bool {
    snake_case(name).split('_').any(|word| is_among(word, IDENTITY))
}

pub fn is_about_paging(name: &str) -> bool {
    is_among(name, PAGING)
}

/// Whether the word ends as a file's name does. A script's name is a route.
pub fn is_file(word: &str) -> bool {
    word.rsplit_once('.').is_some_and(|(stem, extension)| {
        let is_extension = (2..=5).contains(&extension.len()) && extension.starts_with(char::is_alphabetic);
        is_extension && !stem.contains('@') && !is_among(extension, "json xml php asp aspx jsp do action cgi")
    })
}

/// How many words two names in snake case share.
pub fn likeness(one: &str, other: &str) -> usize {
    let words = |name: &str| name.split('_').map(singular).collect::<BTreeSet<_>>();
    words(one).intersection(&words(other)).count() + usize::from(one == other)
}

/// A name of the language for any text.
pub fn snake_case(text: &str) -> String {
    let (mut name, mut previous) = (String::new(), '_');
    for c in text.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' }) {
        let starts_word = previous == '_' || (c.is_ascii_uppercase() && !previous.is_ascii_uppercase());
        if c != '_' && name.len() < MAX_NAME {
            if starts_word && !name.is_empty() {
                name.push('_');
            }
            name.push(c.to_ascii_lowercase());
        }
        previous = c;
    }
    if name.starts_with(|c: char| c.is_ascii_alphabetic()) { name } else { format!("n{name}") }
}

fn pascal_case(text: &str) -> String {
    let capitalised = |word: &str| word[..1].to_uppercase() + &word[1..];
    snake_case(text).split('_').map(capitalised).collect()
}

/// `wanted`, with a number after it if it is taken.
pub fn unused(wanted: &str, taken: &mut BTreeSet<String>) -> String {
    let stem: String = wanted.chars().take(100).collect();
    let stem = if is_among(&stem, RESERVED) { format!("{stem}_value") } else { stem };
    let mut candidates = std::iter::once(stem.clone()).chain((2..).map(|number| format!("{stem}{number}")));
    candidates.find(|name| taken.insert(name.clone())).unwrap_or_default()
}

/// The names that a route could have, the shortest first.
fn candidates(route: &Route) -> Vec<String> {
    let (mut words, mut version) = (Vec::<String>::new(), String::new());
    for (place, segment) in route.segments.iter().enumerate() {
        let Segment::Literal(word) = segment else { continue };
        if !route.is_known() {
            return vec![word.clone()];
        }
        let is_of_one = matches!(route.segments.get(place + 1), Some(Segment::Parameter(_)));
        let is_version = word.starts_with('v') && is_action(word) && word != "version";
        if route.is_grpc() {
            words.push(word.rsplit('.').next().unwrap_or(word).into());
        } else if is_version {
            version.clone_from(word);
        } else if word != "api" {
            words.push(if is_of_one { singular(word) } else { word.clone() });
        }
    }
    let last = words.pop().unwrap_or_else(|| "root".into());
    let ends_in_id = matches!(route.segments.last(), Some(Segment::Parameter(_)));
    let (verb, noun) = match route.method.as_str() {
        "GET" if ends_in_id => ("Get", last),
        "POST" if ends_in_id => ("Post", last),
        "POST" if is_plural(&last) => ("Create", singular(&last)),
        "PUT" => ("Put", last),
        "PATCH" => ("Update", last),
        "DELETE" => ("Delete", last),
        "OPTIONS" => ("Options", last),
        _ => ("", last),
    };
    let noun = pascal_case(&noun);
    let owner = words.last().map(|word| pascal_case(word)).unwrap_or_default();
    let host = route.host.as_deref().map(pascal_case).unwrap_or_default();
    let method = if verb.is_empty() && !route.is_grpc() { pascal_case(&route.method) } else { verb.into() };
    let whole: String = words.iter().map(|word| pascal_case(word)).collect();
    vec![
        format!("{verb}{noun}"),
        format!("{verb}{owner}{noun}"),
        format!("{host}{verb}{noun}"),
        format!("{method}{owner}{noun}"),
        format!("{verb}{noun}{}", if version.is_empty() { version } else { pascal_case(&version) }),
        format!("{host}{method}{whole}{noun}"),
    ]
}

/// For each route, the shortest of its names that no other route could have as well.
pub fn of_routes(routes: &[Route], taken: &mut BTreeSet<String>) -> Vec<String> {
    let all: Vec<Vec<String>> = routes.iter().map(candidates).collect();
    let mut uses: BTreeMap<(usize, &String), usize> = BTreeMap::new();
    for candidate in all.iter().flat_map(|candidates| candidates.iter().enumerate()) {
        *uses.entry(candidate).or_default() += 1;
    }
    let name = |candidates: &Vec<String>| {
        let own = candidates
            .iter()
            .enumerate()
            .find(|candidate| uses[candidate] == 1 && !taken.contains(candidate.1));
        unused(own.map_or(&candidates[0], |(_, name)| name), taken)
    };
    all.iter().map(name).collect()
}
