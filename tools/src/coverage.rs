//! Shows how much of each policy the tests or the traces have exercised.

use policy_lang::text::printable;
use policy_lang::{Coverage, Program};

use super::output::{NOTICE, Palette, STRONG, counted};

pub fn lines(program: &Program, coverage: &Coverage, palette: Palette) -> Vec<String> {
    let mut lines = Vec::new();
    for (place, policy) in program.policies().iter().enumerate() {
        let (name, covered) = (palette.paint(STRONG, policy.name()), coverage.of(place));
        if covered.started == 0 {
            lines.push(format!(
                "{name}: {}",
                palette.paint(NOTICE, "never started, so it has checked nothing")
            ));
        } else {
            let taken = covered.steps - covered.steps_never_taken.len();
            let (started, steps) = (counted(covered.started, "execution"), counted(covered.steps, "step"));
            lines.push(format!("{name}: {started} started, {taken} of {steps} taken"));
        }
        for never in &covered.steps_never_taken {
            lines.push(format!("  never taken: {} at {}", printable(&never.step), never.location));
        }
        for field in &covered.fields_never_seen {
            lines.push(format!("  never seen: {field}"));
        }
    }
    lines
}
