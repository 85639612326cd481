//! Paths as Express, Flask, Spring, Next.js, Go, API gateways, globs and regular expressions write them.

use crate::api::route::Route;
use crate::limits;

/// What a foreign segment stands for. The name is empty where it has none.
enum Meaning<'p> {
    One(&'p str),
    Rest(&'p str),
}

/// `path` with `{name}` and `{*name}` for its foreign segments. `None` if it has none, or if no route says the same.
/// `fields` are the names that the API reads with `path`.
pub(crate) fn rewritten(path: &str, fields: &[&str]) -> Option<String> {
    let bare = match path.trim().strip_prefix('^') {
        Some(anchored) => anchored,
        None => path.trim(),
    };
    let bare = bare.strip_suffix('$').unwrap_or(bare);
    let bare = bare.strip_suffix("/?").unwrap_or(bare);
    let segments = split(bare);
    if segments.len() > limits::PATH_SEGMENTS {
        return None;
    }
    let mut unclaimed = fields.iter().filter(|name| !path.contains(**name));
    let (mut mended, mut is_changed) = (String::new(), bare != path || !path.starts_with('/'));
    for (place, segment) in segments.iter().enumerate() {
        let is_last = place + 1 == segments.len();
        let Some(meaning) = meaning(segment, is_last, fields) else {
            mended += &format!("/{}", segment.replace("\\.", "."));
            is_changed |= segment.contains("\\.");
            continue;
        };
        let (star, name, fallback) = match meaning {
            Meaning::One(name) => ("", name, "id"),
            Meaning::Rest(name) => ("*", name, "rest"),
        };
        let name = if name.is_empty() { unclaimed.next().copied().unwrap_or(fallback) } else { name };
        let number =
            if mended.contains(&format!("{{{name}}}")) { (place + 1).to_string() } else { String::new() };
        mended += &format!("/{{{star}{name}{number}}}");
        is_changed = true;
    }
    if mended.is_empty() {
        mended.push('/');
    }
    (is_changed && Route::parse_path(&mended).is_ok()).then_some(mended)
}

/// The path and the query of `text`, if it has a `?` that is no part of a pattern.
pub(crate) fn split_query(text: &str) -> Option<(&str, &str)> {
    let (path, query) = text.split_once('?')?;
    let is_pattern = query.is_empty() || query.starts_with(['/', '}', '$']) || path.ends_with('(');
    // A URI template writes `/search{?q}`.
    (!is_pattern).then(|| (path.trim_end_matches('{'), query))
}

/// The host and the rest of a URL, or of a bare authority.
pub(crate) fn split_url(text: &str) -> (&str, &str) {
    let text = text.trim();
    let rest = text.split_once("://").map_or(text, |(_, rest)| rest);
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    (crate::host_of(authority), path)
}

/// Whether `segment` offers a choice, as `(a|b)` does. That takes a route for each.
pub(crate) fn is_choice(segment: &str) -> bool {
    segment.contains('|')
}

/// Whether `segment` is a placeholder that may be left out, as `:id?` and `{id?}` are.
pub(crate) fn is_optional(segment: &str) -> bool {
    (segment.starts_with([':', '{']) && segment.ends_with('?'))
        || (segment.starts_with('{') && segment.ends_with("?}"))
}

/// The segments that are not empty. A slash in brackets, as in `[^/]+`, ends none.
fn split(path: &str) -> Vec<&str> {
    let mut depth = 0usize;
    let is_end = move |c: char| {
        depth = (depth + usize::from("[(<{".contains(c))).saturating_sub(usize::from("])>}".contains(c)));
        c == '/' && depth == 0
    };
    path.split(is_end).filter(|segment| !segment.is_empty()).collect()
}

fn leading_name(text: &str) -> &str {
    &text[..text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len())]
}

fn meaning<'p>(segment: &'p str, is_last: bool, fields: &[&str]) -> Option<Meaning<'p>> {
    let named = |name: &'p str, takes_rest: bool| match takes_rest && is_last {
        true => Some(Meaning::Rest(name)),
        false => Some(Meaning::One(name)),
    };
    let spans_slashes = |rule: &str| rule.contains("**") || rule.contains(".*") || rule.contains(".+");
    let between = |open: &str, close: char| segment.strip_prefix(open)?.strip_suffix(close);

    if let Some(inner) = between("{", '}').or_else(|| between("${", '}')).or_else(|| between("#{", '}')) {
        if Route::parse_path(&format!("/{segment}")).is_ok() {
            return None;
        }
        let inner = inner.trim_matches(['{', '}', ' ']);
        let name = leading_name(inner.trim_start_matches(['*', '+', ':']));
        let takes_rest = inner.starts_with(['*', '+'])
            || spans_slashes(inner)
            || [":path", "..."].iter().any(|end| inner.ends_with(end))
            || inner.strip_prefix(name) == Some("+");
        return named(name, takes_rest);
    }
    if let Some(inner) = between("<", '>') {
        let (converter, name) = inner.rsplit_once(':').unwrap_or(("", inner));
        return named(leading_name(name), converter == "path" || name.ends_with(".."));
    }
    if let Some(inner) = between("[", ']').map(|inner| inner.trim_matches(['[', ']'])) {
        let name = inner.trim_start_matches("...");
        if !name.is_empty() && leading_name(name) == name {
            return named(name, name != inner);
        }
    }
    if let Some(group) = segment.strip_prefix("(?P<").or_else(|| segment.strip_prefix("(?<")) {
        return named(leading_name(group), spans_slashes(group));
    }
    let name = leading_name(segment.get(1..).unwrap_or_default());
    let after_name = segment.get(1 + name.len()..).unwrap_or_default();
    match segment.chars().next()? {
        ':' if !name.is_empty() => {
            return named(name, matches!(after_name, "*" | "+") || spans_slashes(after_name));
        }
        '*' if after_name.is_empty() => return named(name, true),
        // `$metadata` and `$batch` are real segments of OData.
        '$' if after_name.is_empty() && (fields.contains(&name) || name.to_lowercase().ends_with("id")) => {
            return named(name, false);
        }
        _ => {}
    }
    match segment.trim_start_matches('(').trim_end_matches(')') {
        "**" | ".*" | ".+" | "..." | "%" => named("", true),
        "%s" | "%d" | "%v" | "+" => named("", false),
        class if class.starts_with(['[', '\\']) && class.ends_with(['+', '*', '}']) => named("", false),
        _ => None,
    }
}
