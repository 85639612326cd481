//! Globs, SQL's `LIKE` and regular expressions, where the language takes plain text or another kind of pattern.

/// Lets `.` match a line break. Without it, a value with one would slip past the pattern.
const ANY_LINE: &str = "(?s)";

/// A regular expression with one group around all of it, if `constant` is likelier a pattern than a value.
pub(crate) fn as_regex(constant: &str) -> Option<String> {
    // Media ranges, masked values, schedules and versions such as `^1.2` are what they look like.
    let is_version = constant.strip_prefix('^').is_some_and(|rest| rest.starts_with(char::is_numeric));
    if constant == "*/*" || constant.contains("***") || constant.contains(" * ") || is_version {
        return None;
    }
    let regex = without_slashes(constant).unwrap_or_else(|| constant.to_owned());
    let has_class = ["\\d", "\\w", "]+", "]*", "]{", ".+"].iter().any(|sign| regex.contains(sign));
    if (regex.len() > 1 && regex.starts_with('^'))
        || regex.ends_with(".*")
        || regex.starts_with(".*")
        || has_class
    {
        let whole = regex.trim_start_matches('^').trim_end_matches('$');
        let flag = if regex.contains(".*") || regex.contains(".+") { ANY_LINE } else { "" };
        return Some(if whole == regex { format!("{flag}^({whole})$") } else { format!("{flag}({regex})") });
    }
    of_glob(constant).map(|regex| format!("{ANY_LINE}({})", regex.trim_start_matches(ANY_LINE)))
}

/// The regular expression for a glob or a `LIKE` pattern, if `text` is one.
pub(crate) fn of_glob(text: &str) -> Option<String> {
    let wildcard = if text.contains('*') { '*' } else { is_like(text).then_some('%')? };
    let mut pieces: Vec<String> = text.split(wildcard).map(regex::escape).collect();
    pieces.dedup_by(|piece, earlier| piece.is_empty() && earlier.is_empty());
    Some(format!("{ANY_LINE}^{}$", pieces.join(".*").replace("\\-", "-")))
}

/// Whether a `%` at an end of `text` is SQL's, and neither a percentage nor an escape.
fn is_like(text: &str) -> bool {
    let is_escape =
        |rest: &str| rest.bytes().take(2).filter(|b| matches!(b, b'0'..=b'9' | b'A'..=b'F')).count() == 2;
    text.strip_prefix('%').is_some_and(|rest| !is_escape(rest))
        || text.strip_suffix('%').is_some_and(|start| start.trim().parse::<f64>().is_err())
}

/// What a literal of JavaScript or Ruby such as `/^a/i` means. A path has neither anchor.
pub(crate) fn without_slashes(pattern: &str) -> Option<String> {
    let (inner, flags) = pattern.strip_prefix('/')?.rsplit_once('/')?;
    let is_literal =
        (inner.starts_with('^') || inner.ends_with('$')) && flags.chars().all(|c| "gimsu".contains(c));
    is_literal.then(|| format!("{}{inner}", if flags.contains('i') { "(?i)" } else { "" }))
}

/// Whether the regular expression `pattern` has nothing that a glob lacks, and a `*` that only a glob would have.
pub(crate) fn is_glob(pattern: &str) -> bool {
    let has_regex_signs = pattern.contains(|c| "\\[](){}+?|^$".contains(c)) || pattern.contains(".*");
    !has_regex_signs && !pattern.contains(" *") && of_glob(pattern).is_some()
}
