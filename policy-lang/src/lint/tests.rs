//! Tests that hold for another reason than their author thinks.

use crate::diagnostic::{Problem, Warning};
use crate::{Event, Judge, Program, Side, Test};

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

/// A test that would pass whatever the policies' patterns were. One whose call a `when` exempts shows something, and so
/// does one with messages, which tries the routes.
pub(crate) fn idle(program: &Program, test: &Test) -> Option<Problem> {
    if test.violates.is_some() || test.script.is_some() || program.policies().is_empty() {
        return None;
    }
    let can_start = |event: &Event| {
        let mut watchers = program.watching(event.api).iter().map(|&place| &program.policies()[place]);
        watchers
            .any(|policy| policy.label(Side::Call, event.api).is_some_and(|call| policy.can_start_at(call)))
    };
    (!test.events.iter().any(can_start)).then(|| {
        Problem::warning(Warning::IdleTest, test.span, "this test passes because no policy starts in it")
            .help("put its events inside the call that the policy begins with")
    })
}
