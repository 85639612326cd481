//! The outcomes of tests as JUnit's XML, with a suite for each file.

use std::fmt::Write;

use policy_lang::Program;

use super::outcome::Outcome;
use crate::output::Palette;

pub fn report(program: &Program, outcomes: &[Outcome]) -> String {
    let file = |outcome: &Outcome| program.location_of(outcome.test).file;
    let mut xml = format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites name=\"safenom\" {}>\n",
        counts(outcomes)
    );
    for suite in outcomes.chunk_by(|one, next| file(one) == file(next)) {
        let name = escaped(&file(&suite[0]));
        let _ = writeln!(xml, "  <testsuite name=\"{name}\" {} skipped=\"0\">", counts(suite));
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
    xml + "</testsuites>\n"
}

fn counts(outcomes: &[Outcome]) -> String {
    let failures = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
    format!("tests=\"{}\" failures=\"{failures}\" errors=\"0\"", outcomes.len())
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
