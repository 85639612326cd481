//! The compiler's errors and warnings, and its fixes as code actions.

use std::collections::BTreeMap;
use std::ops::Range;

use policy_lang::{Diagnostic, Fix, Severity};
use serde_json::{Value, json};

use super::positions::Lines;
use super::workspace::{Document, Project};

const ERROR: u8 = 1;
const WARNING: u8 = 2;
const INFORMATION: u8 = 3;

/// A project's documents by the names that the compiler knows them by.
struct Places<'p>(BTreeMap<String, (&'p Document, Lines<'p>)>);

impl<'p> Places<'p> {
    fn of(project: &'p Project) -> Places<'p> {
        Places(
            project
                .documents
                .iter()
                .map(|document| (document.name(), (document, document.lines())))
                .collect(),
        )
    }

    /// The URI and the range.
    fn locate(&self, extent: &policy_lang::Extent) -> Option<(&'p str, Value)> {
        let (document, lines) = self.0.get(&extent.start.file)?;
        Some((&document.uri, json!(lines.extent(&extent.bytes))))
    }

    fn convert(&self, found: &Diagnostic) -> Option<(&'p str, Value)> {
        let (uri, range) = self.locate(&found.extent)?;
        let related = found.related.iter().filter_map(|related| {
            let (uri, range) = self.locate(&related.extent)?;
            Some(json!({"location": {"uri": uri, "range": range}, "message": related.words}))
        });
        let mut converted = json!({
            "range": range,
            "severity": if found.severity == Severity::Error { ERROR } else { WARNING },
            "source": "safenom",
            "message": ([std::slice::from_ref(&found.message), &found.help].concat().join("\n")),
            "relatedInformation": Vec::from_iter(related),
        });
        if let Some(warning) = found.warning {
            converted["code"] = warning.code().into();
        }
        Some((uri, converted))
    }

    fn action(&self, fix: &Fix, found: &Diagnostic) -> Option<Value> {
        let mut changes: BTreeMap<&str, Vec<Value>> = BTreeMap::new();
        for edit in &fix.edits {
            let (uri, range) = self.locate(&edit.extent)?;
            changes.entry(uri).or_default().push(json!({"range": range, "newText": edit.text}));
        }
        let (_, diagnostic) = self.convert(found)?;
        Some(
            json!({"title": fix.title, "kind": "quickfix", "diagnostics": [diagnostic], "edit": {"changes": changes}}),
        )
    }
}

fn compiled(project: &Project) -> Vec<Diagnostic> {
    project.compile().map_or_else(|errors| errors.0, |program| program.warnings().to_vec())
}

/// By URI, for every file of the project.
pub fn of(project: &Project) -> BTreeMap<String, Vec<Value>> {
    let (places, found) = (Places::of(project), compiled(project));
    let mut by_uri = BTreeMap::from_iter(project.documents.iter().map(|it| (it.uri.clone(), Vec::new())));
    for (uri, converted) in found.iter().filter_map(|one| places.convert(one)) {
        by_uri.entry(uri.to_owned()).or_default().push(converted);
    }
    // The compiler stops after the first stage that has an error, so a file without any need not be right.
    let error = found.iter().find(|one| one.severity == Severity::Error);
    for (document, lines) in places.0.values() {
        let own = by_uri.entry(document.uri.clone()).or_default();
        let at_start = |severity: u8, message: &str| json!({"range": lines.extent(&(0..0)), "severity": severity, "source": "safenom", "message": message});
        if let Some(error) = error.filter(|_| own.is_empty()) {
            own.push(at_start(
                INFORMATION,
                &format!("not fully checked, because of the error at {}", error.location),
            ));
        }
        own.extend(project.unreadable.iter().map(|message| at_start(ERROR, message)));
    }
    by_uri
}

/// The fixes for the diagnostics on the lines of `selected`.
pub fn quick_fixes(project: &Project, selected: &Range<usize>) -> Vec<Value> {
    let (places, document) = (Places::of(project), project.document());
    let lines = document.lines();
    let (first, last) = (lines.position(selected.start).line, lines.position(selected.end).line);
    let mut actions = Vec::new();
    for found in compiled(project).iter().filter(|found| found.location.file == document.name()) {
        let extent = lines.extent(&found.extent.bytes);
        if extent.start.line <= last && first <= extent.end.line {
            actions.extend(
                found.fixes.iter().chain(&found.on_purpose).filter_map(|fix| places.action(fix, found)),
            );
        }
    }
    actions
}
