//! The outcomes of tests as JUnit's XML, with a suite for each file.

use std::fmt::Write;

use policy_lang::Program;

use super::outcome::Outcome;
use crate::output::Palette;

const DECLARATION: &str = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>";

/// A report with one case, which has `errors` for its error.
pub fn not_compiled(errors: &str) -> String {
    let counts = "tests=\"1\" failures=\"0\" errors=\"1\"";
    let suite = suite_of_one("the files compile", counts, "error", errors);
    format!("{DECLARATION}\n<testsuites name=\"safenom\" {counts}>\n{suite}</testsuites>\n")
}

/// `denied` are the warnings that fail the run. Together they are one more case.
pub fn report(program: &Program, outcomes: &[Outcome], denied: &[String]) -> String {
    let file = |outcome: &Outcome| program.location_of(outcome.test).file;
    let totals = counts(outcomes, usize::from(!denied.is_empty()));
    let mut xml = format!("{DECLARATION}\n<testsuites name=\"safenom\" {totals}>\n");
    for suite in outcomes.chunk_by(|one, next| file(one) == file(next)) {
        let name = escaped(&file(&suite[0]));
        let _ = writeln!(xml, "  <testsuite name=\"{name}\" {} skipped=\"0\">", counts(suite, 0));
        for outcome in suite {
            let (title, line) = (escaped(&outcome.test.title), program.location_of(outcome.test).line);
            let _ = write!(
                xml,
                "    <testcase name=\"{title}\" classname=\"{name}\" file=\"{name}\" line=\"{line}\""
            );
            let _ = match &outcome.failure {
                None => writeln!(xml, "/>"),
                Some(failure) => writeln!(
                    xml,
                    ">\n      <failure message=\"{}\">{}</failure>\n    </testcase>",
                    escaped(failure),
                    escaped(&outcome.explanation(program, Palette::PLAIN))
                ),
            };
        }
        xml += "  </testsuite>\n";
    }
    if !denied.is_empty() {
        xml += &suite_of_one("there is no warning", &counts(&[], 1), "failure", &denied.join("\n"));
    }
    xml + "</testsuites>\n"
}

/// A case that is no `test` block. `element` is `failure` or `error`.
fn suite_of_one(title: &str, counts: &str, element: &str, text: &str) -> String {
    let (message, text) = (escaped(text.lines().next().unwrap_or_default()), escaped(text));
    let lines = [
        format!("  <testsuite name=\"safenom\" {counts} skipped=\"0\">\n"),
        format!("    <testcase name=\"{title}\" classname=\"safenom\">\n"),
        format!("      <{element} message=\"{message}\">{text}</{element}>\n"),
    ];
    lines.concat() + "    </testcase>\n  </testsuite>\n"
}

fn counts(outcomes: &[Outcome], other_failures: usize) -> String {
    let failures = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count() + other_failures;
    format!("tests=\"{}\" failures=\"{failures}\" errors=\"0\"", outcomes.len() + other_failures)
}

/// `text` for an attribute or an element. XML has no way at all to write most control characters.
fn escaped(text: &str) -> String {
    let mut xml = String::new();
    for c in text.chars() {
        match c {
            '&' => xml += "&amp;",
            '<' => xml += "&lt;",
            '>' => xml += "&gt;",
            '"' => xml += "&quot;",
            '\n' => xml.push(c),
            _ if c.is_control() || matches!(c, '\u{FFFE}' | '\u{FFFF}') => xml.extend(c.escape_default()),
            _ => xml.push(c),
        }
    }
    xml
}
