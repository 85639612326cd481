//! Routes that no request has, or far fewer than their author thinks.

use super::{Files, constants, values};
use crate::api::Api;
use crate::diagnostic::{Problem, Report, Warning};
use crate::foreign;
use crate::syntax::ast::{self, Route, Word};
use crate::text::quoted;

pub(super) fn check(files: &Files, written: &ast::Api, api: &Api, report: &mut Report) {
    let fields = written.path_fields();
    for (route, checked) in written.routes.iter().zip(&api.routes) {
        let selector = route.selector.as_ref().zip(checked.selector.as_ref()).and_then(|(written, own)| {
            let field = &files.apis.selectors[own.field];
            constants::in_where(files, written).or_else(|| values::impossible(field, &own.constant))
        });
        let found = [path(route, &fields), route.host.as_ref().and_then(host), selector];
        for problem in found.into_iter().flatten() {
            report.add(problem);
        }
    }
}

fn path(route: &Route, fields: &[&str]) -> Option<Problem> {
    let Word { text, span } = &route.path;
    if route.method.text == "grpc" {
        return None;
    }
    let literal = || {
        let message = format!("this matches only the path {}, letter for letter", quoted(text));
        Problem::warning(Warning::LiteralPath, *span, message)
    };
    if let Some(mended) = foreign::route::rewritten(text, fields) {
        return Some(literal().write(*span, quoted(&mended)));
    }
    if foreign::route::is_choice(text) {
        return Some(literal().help(r#"write a route for each path, as in `GET "/a" | GET "/b"`"#));
    }
    let has_placeholder = text.contains(['<', '>', '[', ']', '\\', '^']) || text.contains("-:");
    if has_placeholder {
        return Some(
            literal().help("write `{name}` for a whole segment, and check a part of it with `match`"),
        );
    }
    // nginx and Go take a path that ends in a slash for all that is under it.
    (route.method.text == "ANY" && text.ends_with('/') && !text.contains("{*")).then(|| {
        Problem::warning(Warning::LiteralPath, *span, "this matches one path, and nothing under it")
            .write(*span, quoted(&format!("{text}{{*rest}}")))
    })
}

fn host(written: &Word) -> Option<Problem> {
    let (name, span) = (written.text.to_ascii_lowercase(), written.span);
    let warning = |message: &str| Problem::warning(Warning::UnlikelyHost, span, message);
    if matches!(name.as_str(), "_" | "0.0.0.0" | "any" | "all") {
        return Some(
            warning("this matches only a host of that very name")
                .help("without `on`, a route is on every host"),
        );
    }
    if name.starts_with('.') || name.contains("..") {
        let help = r#"write the host from its start: `on "db"` also matches `db.prod`"#;
        return Some(warning("no host has this name").help(help));
    }
    let (service, domain) = name.split_once('.')?;
    (domain.split('.').nth(1) == Some("svc")).then(|| {
        warning(&format!("this misses every request that names the Service more briefly, as `{service}`"))
            .write(span, quoted(service))
    })
}
