//! Resolves names, and refuses what the grammar lets through but has no meaning.

pub(crate) mod apis;
mod conditions;
pub(crate) mod issuers;
mod mentions;
mod messages;
mod paths;
pub(crate) mod policy;
mod sources;
pub(crate) mod tests;

use foldhash::HashMap;

use crate::api::{Field, Unknown};
use crate::diagnostic::{Problem, Report, Warning};
use crate::source::Span;
use crate::syntax::ast::{Constant, Word};
use crate::text::quoted;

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

/// Warns of a constant with capitals that is compared with a field in lower case.
fn check_case(field: &Field, constant: &Constant, span: Span, report: &mut Report) {
    if field.is_never(&constant.text) {
        let problem = Problem::warning(
            Warning::ImpossibleValue,
            span,
            format!("after `lower`, no value is {}", quoted(&constant.text)),
        );
        report.add(problem.help(format!("write {}", quoted(&constant.text.to_lowercase()))));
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
