//! Paths into JSON as JSONPath, jq, Rego, CEL, JavaScript and SQL write them.

/// What request handlers and policy engines put before a path into the body.
const ROOTS: [&str; 9] = [
    "req.body.",
    "res.body.",
    "request.body.",
    "response.body.",
    "request.json.",
    "input.body.",
    "input.parsed_body.",
    "input.request.body.",
    "context.request.body.",
];
/// The same before a claim.
const CLAIM_ROOTS: [&str; 5] = ["request.auth.claims.", "input.token.", "claims.", "jwt.", "payload."];

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Document {
    Body,
    /// A claim's name is often a URL, so slashes and colons are ordinary in it.
    Claims,
}

/// `path` as a dotted path, or as a JSON Pointer if a key has a dot. `None` if that is what it is already, or if it
/// has a filter or a function.
pub(crate) fn rewritten(path: &str, document: Document) -> Option<String> {
    if let Some(pointer) = path.strip_prefix('#').filter(|rest| rest.starts_with('/')) {
        return Some(pointer.to_owned());
    }
    // A pointer is the way to write any key as it is.
    if path.starts_with('/') || path.contains("://") {
        return None;
    }
    let roots = if document == Document::Body { &ROOTS[..] } else { &CLAIM_ROOTS };
    let text = path.trim();
    let text = roots.iter().find_map(|root| text.strip_prefix(root)).unwrap_or(text);
    let text = text.strip_prefix(['$', '@']).filter(|rest| rest.starts_with(['.', '['])).unwrap_or(text);
    let mut text = text.replace("?.", ".").replace("->>", ".").replace("->", ".");
    if document == Document::Body && !text.contains(['.', '[']) {
        text = text.replace('/', ".");
    }
    let mut keys = keys(&text)?;
    // Rego's `_`. At the end of a path it is a real key: the text of an XML element.
    for key in keys.iter_mut().rev().skip(1).filter(|key| *key == "_") {
        *key = "*".to_owned();
    }
    let mended = match keys.iter().any(|key| key.contains(['.', '['])) {
        true => keys.iter().map(|key| format!("/{}", key.replace('~', "~0").replace('/', "~1"))).collect(),
        false => keys.join("."),
    };
    (!keys.is_empty() && mended != path && !keys.iter().any(|key| is_query(key))).then_some(mended)
}

/// Whether `key` is likelier a filter, a function or a glob than a key that a document has.
pub(crate) fn is_query(key: &str) -> bool {
    let is_call = key.ends_with(')') && key.split_once('(').is_some_and(|(name, _)| !name.ends_with(' '));
    let is_from_the_end = key.strip_prefix('-').is_some_and(|digits| digits.parse::<u8>().is_ok());
    let is_glob = key.contains('*') && !matches!(key, "*" | "**");
    is_call || is_from_the_end || is_glob || key.contains(" | ") || key.contains("==") || key.contains(',')
}

pub(crate) fn has_wildcard(path: &str) -> bool {
    path.split(if path.starts_with('/') { '/' } else { '.' }).any(|key| matches!(key, "*" | "**"))
}

/// Whether `key` stands for any key, as `{i}`, `<i>` and `:id` do in routes and templates.
fn is_placeholder(key: &str) -> bool {
    let between = |open: &str, close: &str| key.strip_prefix(open)?.strip_suffix(close);
    let brackets = [("{{", "}}"), ("${", "}"), ("{", "}"), ("<", ">"), (":", "")];
    let name = brackets.into_iter().find_map(|(open, close)| between(open, close));
    key != ":" && name.is_some_and(|name| name.chars().all(|c| c.is_alphanumeric() || "_-*".contains(c)))
}

fn keys(mut rest: &str) -> Option<Vec<String>> {
    let mut keys = Vec::new();
    while !rest.is_empty() {
        if let Some(deeper) = rest.strip_prefix("..") {
            keys.push("**".to_owned());
            rest = deeper.strip_prefix('*').unwrap_or(deeper);
            continue;
        }
        rest = rest.strip_prefix('.').unwrap_or(rest);
        let key;
        (key, rest) = match rest.chars().next()? {
            '[' => {
                let (inside, after) = rest[1..].split_once(']')?;
                (index(inside.trim())?.to_owned(), after)
            }
            quote @ ('"' | '\'') => {
                let (inside, after) = rest[1..].split_once(quote)?;
                (inside.to_owned(), after)
            }
            _ => bare_key(rest),
        };
        keys.push(key);
    }
    Some(keys)
}

/// What stands between square brackets, as a key.
fn index(inside: &str) -> Option<&str> {
    let unquoted = |quote| inside.strip_prefix(quote)?.strip_suffix(quote);
    match inside {
        "" | "*" | "_" | ":" | "i" | "j" => Some("*"),
        _ if is_placeholder(inside) => Some("*"),
        _ if inside.bytes().all(|byte| byte.is_ascii_digit()) => Some(inside),
        _ => unquoted('"').or_else(|| unquoted('\'')),
    }
}

/// The key that `text` begins with, and what follows it. `\.` is a dot in the key.
fn bare_key(text: &str) -> (String, &str) {
    let is_end = |&(at, _): &(usize, &str)| !text[..at].ends_with('\\');
    let end = text.match_indices(['.', '[']).find(is_end).map_or(text.len(), |(at, _)| at);
    let key = match &text[..end] {
        key if key == "#" || is_placeholder(key) => "*".to_owned(),
        key => key.replace("\\.", "."),
    };
    (key, &text[end..])
}
