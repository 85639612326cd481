//! Errors and warnings that need the pattern's graph.

use super::alphabet::Label;
use super::expression::{Checked, Matches, Step};
use super::nfa::Nfa;
use super::slot::Passing;
use super::{Budget, TooLarge};
use crate::api::Side;
use crate::diagnostic::{Problem, Report, Warning};

/// Checks how the pattern starts and that names have their values in time. Returns the labels that start an execution.
pub(crate) fn check_pattern(
    (policy, text): (&Checked, &str),
    nfa: &mut Nfa,
    budget: &mut Budget,
    report: &mut Report,
) -> Result<Vec<Label>, TooLarge> {
    for (step, bound) in policy.steps.iter().zip(nfa.surely_bound(policy)) {
        for (register, span, word) in step.requires.iter().filter(|(register, ..)| bound >> register & 1 == 0)
        {
            let name = &policy.binders_of(step)[usize::from(*register)].name;
            let problem = Problem::error(
                *span,
                format!("`{name}` may have no value yet when `{word}` compares with it"),
            );
            report.add(problem.help(format!(
                "give it one with `= {name}` in an earlier condition or event, on every path"
            )));
        }
    }
    let mut first = nfa.closure(&[nfa.start], 0, budget)?.candidates;
    first.dedup_by_key(|candidate| candidate.step);
    let first: Vec<&Step> = first.iter().map(|candidate| &policy.steps[candidate.step as usize]).collect();
    if let Some(when) = &policy.when {
        if policy.options.strict && !when.guard.is_empty() {
            let problem = Problem::warning(
                Warning::StrictWithWhen,
                when.span,
                "with `strict`, the children of every call that `when` exempts violate",
            );
            report.add(problem.help("drop `strict`, or move the condition into the pattern"));
        }
        return Ok(call_label(when).into_iter().collect());
    }
    for step in &first {
        let unconditional_twin =
            || first.iter().any(|other| other.guard.is_empty() && call_label(other) == call_label(step));
        if call_label(step).is_none() {
            let problem =
                Problem::error(step.span, "this step can come first, but is not a `call` of a named API");
            report.add(
                problem.help(
                    "start the pattern with `call …`, or say where executions start with `when call …`",
                ),
            );
        } else if step
            .guard
            .tests
            .iter()
            .any(|test| matches!(test.passing, Passing::Only(_)) && !test.negated)
            && !unconditional_twin()
        {
            let problem = Problem::warning(
                Warning::MissingWhen,
                step.span,
                "every call of this API with another value violates the policy",
            );
            let problem = problem
                .help("to exempt those calls, repeat this step after `when`, before the policy's `{`")
                .help("if they are meant to be refused, put `# on purpose: missing-when` on the line before");
            report.add(if first.len() == 1 { exempting(problem, policy, step, text) } else { problem });
        }
        budget.spend(if step.guard.is_empty() { 1 } else { first.len() })?;
    }
    let mut starters: Vec<Label> = first.into_iter().filter_map(call_label).collect();
    starters.sort();
    starters.dedup();
    Ok(starters)
}

/// Adds the fix that repeats the constant conditions of `step` after `when`.
fn exempting(problem: Problem, policy: &Checked, step: &Step, text: &str) -> Problem {
    let Some(label) = call_label(step) else { return problem };
    let conditions = Vec::from_iter(step.guard_spans.iter().map(|span| &text[span.range()])).join(", ");
    let when = format!(" when {}({conditions})", policy.alphabet.describe(label));
    problem.fix("exempt the other calls", [(policy.span.end(), when)])
}

/// Warns of an API after `strict` that starts executions, since `strict` never refuses those.
pub(crate) fn check_strict(policy: &Checked, starters: &[Label], report: &mut Report) {
    for &label in policy.strict.iter().filter(|label| starters.contains(label)) {
        let api = policy.alphabet.api_name(label).unwrap_or_default();
        let problem =
            Problem::warning(Warning::IdleStrict, policy.span, format!("`strict {api}` has no effect"));
        report.add(problem.help(format!("`{api}` starts executions, so it is never outside one")));
    }
}

fn call_label(step: &Step) -> Option<Label> {
    match step.matches {
        Matches::One(label) if label.side() == Side::Call => Some(label),
        _ => None,
    }
}
