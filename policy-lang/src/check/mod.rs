//! Resolves names, and refuses what the grammar lets through but has no meaning.

pub(crate) mod apis;
mod conditions;
pub(crate) mod issuers;
mod mentions;
mod messages;
mod paths;
pub(crate) mod policy;
mod routes;
mod sources;
pub(crate) mod tests;

use foldhash::HashMap;

use crate::api::Unknown;
use crate::diagnostic::{Problem, Report};
use crate::source::Span;
use crate::syntax::ast::Word;

/// Reports each of `names` that an earlier one has taken.
pub(crate) fn unique<'a>(names: impl IntoIterator<Item = &'a Word>, what: &str, report: &mut Report) {
    let mut seen = HashMap::default();
    for name in names {
        if let Some(first) = seen.insert(name.text.as_str(), name.span) {
            let problem = Problem::error(name.span, format!("there are two {what} named `{}`", name.text));
            report.add(problem.also(first, "the other one").help("rename or remove one"));
        }
    }
}

/// The result of a look-up, or `None` with the failure reported at `span`.
fn known<T>(look_up: impl FnOnce() -> Result<T, Unknown>, span: Span, report: &mut Report) -> Option<T> {
    if report.is_full() {
        return None;
    }
    let unknown = match look_up() {
        Ok(found) => return Some(found),
        Err(unknown) => unknown,
    };
    let problem = Problem::error(span, unknown.message).help(unknown.help);
    report.add(match unknown.near {
        Some(near) => problem.fix(format!("write `{near}`"), [(span, near)]),
        None => problem,
    });
    None
}
