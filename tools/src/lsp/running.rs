//! Runs `test` blocks from a code lens or a code action, on the text as it is in the editor.

use std::ops::Range;

use anyhow::{anyhow, ensure};
use policy_lang::Coverage;
use policy_lang::text::quoted;
use serde_json::{Value, json};

use super::workspace::{Document, Project};
use crate::message::{MAX_BODY, Reader};
use crate::outline::{Item, ItemKind};
use crate::output::counted;

/// Its arguments are a file's URI, and the place of a test among that file's. Without a place, it runs them all.
pub const COMMAND: &str = "safenom.runTest";

pub struct Outcome {
    pub passed: bool,
    pub message: String,
}

fn tests(document: &Document) -> impl Iterator<Item = (usize, &Item)> {
    document.outline.items.iter().filter(|item| item.kind == ItemKind::Test).enumerate()
}

fn command(document: &Document, place: usize) -> Value {
    json!({"title": "Run test", "command": COMMAND, "arguments": [document.uri, place]})
}

pub fn lenses(document: &Document) -> Value {
    let lines = document.lines();
    tests(document)
        .map(|(place, test)| json!({"range": lines.extent(&test.title), "command": command(document, place)}))
        .collect()
}

/// For editors that show no lenses.
pub fn actions(document: &Document, selected: &Range<usize>) -> Vec<Value> {
    let Some((place, _)) = tests(document).find(|(_, test)| test.range.contains(&selected.start)) else {
        return Vec::new();
    };
    let all = json!({"title": "Run the tests of this file", "command": COMMAND, "arguments": [document.uri]});
    [command(document, place), all]
        .map(|command| json!({"title": command["title"], "command": command}))
        .into()
}

pub fn run(project: &Project, place: Option<usize>) -> anyhow::Result<Outcome> {
    let program = project.compile().map_err(|errors| match errors.0.first() {
        Some(first) => anyhow!("no test can run: {} at {}", first.message, first.location),
        None => errors.into(),
    })?;
    let reader = Reader::new(program, MAX_BODY)?;
    let (program, mut coverage) = (reader.program(), Coverage::new(reader.program()));
    let name = project.document().name();
    let own = program.tests().iter().filter(|test| program.location_of(test).file == name).enumerate();
    let chosen =
        Vec::from_iter(own.filter(|(own, _)| place.is_none_or(|place| place == *own)).map(|(_, test)| test));
    ensure!(!chosen.is_empty(), "there is no such test");
    let mut failures = Vec::new();
    for test in &chosen {
        if let Some(failure) = crate::test::Outcome::of(test, &reader, &mut coverage).failure {
            failures.push(format!("FAIL {}: {failure}", quoted(&test.title)));
        }
    }
    let message = match &chosen[..] {
        _ if !failures.is_empty() => failures.join("\n"),
        [only] => format!("ok {}", quoted(&only.title)),
        all => format!("ok: {}", counted(all.len(), "test")),
    };
    Ok(Outcome { passed: failures.is_empty(), message })
}
