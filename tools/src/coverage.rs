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
        } else if covered.steps == 0 {
            lines.push(format!("{name}: {} started", counted(covered.started, "execution")));
        } else {
            let taken = covered.steps - covered.steps_never_taken.len();
            let (started, steps) = (counted(covered.started, "execution"), counted(covered.steps, "step"));
            lines.push(format!("{name}: {started} started, {taken} of {steps} taken"));
        }
        for never in &covered.steps_never_taken {
            lines.push(format!("  never taken: {} at {}", printable(&never.step), never.location));
        }
        for field in &covered.fields_never_seen {
            let is_wanted = covered.fields_rightly_absent.contains(field);
            let finding = if is_wanted { "always absent, as the policy asks" } else { "never seen" };
            lines.push(format!("  {finding}: {field}"));
        }
    }
    lines
}
