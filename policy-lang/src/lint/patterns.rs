//! A repetition sign that takes only half of a call.

use super::Files;
use crate::api::Side;
use crate::diagnostic::{Problem, Report, Warning};
use crate::syntax::ast::{Event, Pattern, PatternKind, Policy};

/// How far back the call of a return is looked for.
const MAX_DISTANCE: usize = 32;

pub(super) fn check(files: &Files, policy: &Policy, report: &mut Report) {
    policy.pattern.walk(&mut |pattern| {
        let PatternKind::Sequence(parts) = &pattern.kind else { return };
        for end in 1..parts.len() {
            if let Some(problem) = half_repeated(files, &parts[end.saturating_sub(MAX_DISTANCE)..=end]) {
                report.add(problem);
            }
        }
    });
}

/// A single event, and the repetition signs after it if it has any.
fn event_of<'p>(files: &Files<'p>, part: &'p Pattern) -> Option<(&'p Event, &'p str)> {
    match &part.kind {
        PatternKind::Event(event) => Some((event, "")),
        PatternKind::Repeat(body, counts) => match &body.kind {
            PatternKind::Event(event) => Some((event, files.text(counts.first()?.span.to(part.span)))),
            _ => None,
        },
        _ => None,
    }
}

/// Looks at the last of `parts`, if that is a return, and at its call.
fn half_repeated<'p>(files: &Files<'p>, parts: &'p [Pattern]) -> Option<Problem> {
    let (last, before) = parts.split_last()?;
    let (ret, ret_signs) = event_of(files, last).filter(|(event, _)| event.side == Side::Ret)?;
    let is_of_same_api =
        |part: &&'p Pattern| event_of(files, part).is_some_and(|(event, _)| event.api.text == ret.api.text);
    let mut earlier = before.iter().rev().filter(is_of_same_api);
    let first = earlier.next()?;
    let (call, call_signs) = event_of(files, first).filter(|(event, _)| event.side == Side::Call)?;
    // Where an API calls itself, calls and returns do come in runs.
    let is_nested = earlier
        .next()
        .and_then(|part| event_of(files, part))
        .is_some_and(|(event, _)| event.side == Side::Call);
    let (marked, signs, half) = match (call_signs, ret_signs) {
        _ if is_nested => return None,
        ("", "") => return None,
        (_, "") => (first, call_signs, "only the call, and not its return"),
        ("", _) => (last, ret_signs, "only the return, and not its call"),
        _ => (first, call_signs, "the call apart from its return, as if the API called itself"),
    };
    let between = files.text(first.span.end().to(last.span.start()));
    let mended = format!("({}{between}{}){signs}", files.text(call.span), files.text(ret.span));
    let problem = Problem::warning(Warning::HalfRepeated, marked.span, format!("`{signs}` takes {half}"));
    let name = &ret.api.text;
    let problem = problem.help(format!("put both in brackets: `(call {name} … ret {name}){signs}`"));
    // A bracket around only the call or the return is no part of its span.
    let is_balanced = between.matches('(').count() == between.matches(')').count();
    Some(if is_balanced {
        problem.fix("repeat the whole call", [(first.span.to(last.span), mended)])
    } else {
        problem
    })
}
