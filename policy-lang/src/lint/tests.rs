//! A test that sees its violation only because it leaves a field out.

use crate::diagnostic::{Problem, Warning};
use crate::{Event, Judge, Program, Test};

/// `events` are those of `test`, which has to violate the policy at `place`.
pub(crate) fn missing_reason(
    program: &Program,
    test: &Test,
    place: usize,
    events: &[Event],
) -> Option<Problem> {
    let span = test.violates_span.filter(|_| test.reason.is_none())?;
    let policy = program.policies().get(place)?;
    let (mut judge, mut first) = (Judge::new(program), None);
    for event in events {
        let Some(fault) = judge.push_to(place, event).and_then(|finding| finding.fault) else { continue };
        // One violation of another kind shows that the test does not rest on the absent field.
        let field = policy.lacked_field(&fault, &event.evidence(policy)?)?;
        first.get_or_insert((
            fault.reason,
            field,
            format!("{} {}", event.side, program.apis().name_of(event.api)),
        ));
    }
    let (reason, field, event) = first?;
    let message = format!("this test violates `{}` only because `{event}` lacks `{field}`", policy.name());
    let problem = Problem::warning(Warning::MissingReason, span, message).help(format!(
        "give `{field}` a value, or write `with {reason}` after the policy's name if that is the point"
    ));
    Some(problem.fix(format!("state the reason `{reason}`"), [(span.end(), format!(" with {reason}"))]))
}
