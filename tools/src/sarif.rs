//! Errors and warnings as SARIF 2.1.0, which code scanning services read.

use std::path::Path;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use policy_lang::{Diagnostic, Extent, Fix, Warning};
use serde_json::{Value, json};

/// The rule of every error. Warnings have their codes.
const ERROR_RULE: &str = "does-not-compile";
const NOT_IN_PATH: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'.').remove(b'-').remove(b'_').remove(b'~');

/// `failure` is why the files could not be checked at all.
pub fn report(diagnostics: &[Diagnostic], failure: Option<&str>) -> Value {
    let rule = |id: &str, meaning: &str, level: &str| json!({"id": id, "shortDescription": {"text": meaning}, "defaultConfiguration": {"level": level}});
    let warnings = Warning::ALL.iter().map(|warning| rule(warning.code(), warning.meaning(), "warning"));
    let rules = Value::from_iter(warnings.chain([rule(ERROR_RULE, "The files do not compile", "error")]));
    let notifications = failure.map(|cause| json!({"level": "error", "message": message(cause)}));
    json!({
        "$schema": "https://docs.oasis-open.org/sarif/sarif/v2.1.0/errata01/os/schemas/sarif-schema-2.1.0.json",
        "version": "2.1.0",
        "runs": [{
            "tool": {"driver": {"name": "safenom", "version": env!("CARGO_PKG_VERSION"), "rules": rules}},
            "invocations": [{
                "executionSuccessful": failure.is_none(),
                "toolExecutionNotifications": Value::from_iter(notifications),
            }],
            "columnKind": "unicodeCodePoints",
            "results": Value::from_iter(diagnostics.iter().map(result)),
        }],
    })
}

fn result(found: &Diagnostic) -> Value {
    let lines = Vec::from_iter([&found.message].into_iter().chain(&found.help).map(String::as_str));
    let related = found.related.iter().enumerate().map(|(id, related)| {
        json!({"id": id, "physicalLocation": place(&related.extent), "message": message(&related.words)})
    });
    json!({
        "ruleId": found.warning.map_or(ERROR_RULE, Warning::code),
        "level": found.severity.to_string(),
        "message": message(&lines.join("\n")),
        "locations": [{"physicalLocation": place(&found.extent)}],
        "relatedLocations": Value::from_iter(related),
        "fixes": Value::from_iter(found.fixes.iter().filter_map(fix)),
    })
}

/// In SARIF, `{0}` is a placeholder and `[text](target)` a link, and a policy's text must become neither.
fn message(text: &str) -> Value {
    json!({"text": text.replace('{', "{{").replace('}', "}}").replace("](", "\\](")})
}

fn fix(fix: &Fix) -> Option<Value> {
    let replacements = fix
        .edits
        .iter()
        .map(|edit| json!({"deletedRegion": region(&edit.extent), "insertedContent": {"text": edit.text}}));
    let change = json!({"artifactLocation": file(&fix.edits.first()?.extent), "replacements": Value::from_iter(replacements)});
    Some(json!({"description": message(&fix.title), "artifactChanges": [change]}))
}

fn place(extent: &Extent) -> Value {
    json!({"artifactLocation": file(extent), "region": region(extent)})
}

fn file(extent: &Extent) -> Value {
    let path = extent.start.file.trim_start_matches("./");
    let scheme = if Path::new(path).is_absolute() { "file://" } else { "" };
    json!({"uri": format!("{scheme}{}", utf8_percent_encode(path, NOT_IN_PATH))})
}

fn region(Extent { start, end, .. }: &Extent) -> Value {
    json!({"startLine": start.line, "startColumn": start.column, "endLine": end.line, "endColumn": end.column})
}
