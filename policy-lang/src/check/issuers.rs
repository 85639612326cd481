//! Checks `issuer` declarations, and reads their key files.

use std::path::Path;

use crate::api::{Files, Issuer};
use crate::diagnostic::{Problem, Report, Warning};
use crate::source::Source;
use crate::syntax::ast;

pub(crate) fn check(
    declared: &[ast::Issuer],
    sources: &[Source],
    files: &dyn Files,
    report: &mut Report,
) -> Vec<Issuer> {
    super::unique(declared.iter().map(|issuer| &issuer.name), "issuers", report);
    let each = declared.iter().map(|written| {
        let file = keys(written, &sources[written.name.span.file()], files);
        let file = file.map_err(|problem| report.add(problem)).ok().flatten();
        for (key, _) in written.claims.iter().filter(|(key, _)| key.text != "iss" && key.text != "aud") {
            let problem = Problem::error(key.span, format!("an issuer has no `{}`", key.text));
            report.add(problem.help("write `iss \"…\"` and `aud \"…\"`"));
        }
        let [iss, aud] = [("iss", "issuer"), ("aud", "audience")].map(|(claim, meaning)| {
            let given = written.claims.iter().filter(|(key, _)| key.text == claim);
            let values: Vec<String> = given.map(|(_, value)| value.text.clone()).collect();
            if values.is_empty() {
                let message = format!("`{}` accepts tokens of any {meaning}", written.name.text);
                report.add(
                    Problem::warning(Warning::OpenIssuer, written.name.span, message)
                        .help(format!("add `{claim} \"…\"`")),
                );
            }
            values
        });
        Issuer { name: written.name.text.clone(), jwks: written.location.text.clone(), file, iss, aud }
    });
    each.collect()
}

/// `None` for a URL.
fn keys(issuer: &ast::Issuer, source: &Source, files: &dyn Files) -> Result<Option<Vec<u8>>, Problem> {
    let ast::Issuer { kind, location, .. } = issuer;
    let advice = "write `jwks \"keys.json\"` or `jwks \"https://…\"`";
    if kind.text != "jwks" {
        return Err(Problem::error(kind.span, format!("keys do not come from `{}`", kind.text)).help(advice));
    }
    match location.text.split_once("://") {
        Some((scheme, _)) if scheme.eq_ignore_ascii_case("https") => Ok(None),
        Some(_) => Err(Problem::error(location.span, "keys are fetched over HTTPS only").help(advice)),
        None => {
            let path = Path::new(source.name()).parent().unwrap_or(Path::new("")).join(&location.text);
            files.read(&path).map(Some).map_err(|error| {
                Problem::error(location.span, format!("cannot read {}: {error}", path.display()))
                    .help("name a JWKS file, relative to this file")
            })
        }
    }
}
