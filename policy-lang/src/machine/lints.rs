//! Errors and warnings that need the pattern's graph.

use foldhash::{HashMap, HashSet};

use super::alphabet::Label;
use super::expression::{Checked, Matches, Step};
use super::letters::Letters;
use super::nfa::Nfa;
use super::slot::Passing;
use super::transducer::Transducer;
use super::{Budget, TooLarge};
use crate::api::Side;
use crate::diagnostic::{Problem, Report, Warning};

/// Checks how the pattern starts and that names have their values in time. Returns the labels that start an execution.
pub(crate) fn check_pattern(
    policy: &Checked,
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
            report.add(
                problem.help("to exempt those calls, repeat this step after `when`, before the policy's `{`"),
            );
        }
        budget.spend(if step.guard.is_empty() { 1 } else { first.len() })?;
    }
    let mut starters: Vec<Label> = first.into_iter().filter_map(call_label).collect();
    starters.sort();
    starters.dedup();
    Ok(starters)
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

/// Whether some call tree matches, names aside. `None` when finding out costs more than `budget`.
pub(crate) fn matches_some_tree(
    transducer: &Transducer,
    letters: &Letters,
    starters: &[Label],
    budget: &mut Budget,
) -> Option<bool> {
    let table = &transducer.table;
    let returns = |state: u32, call: Label| {
        letters.of_label(call.ret()).filter_map(move |letter| table.get(state, letter))
    };
    // A pair is a state just after a call, and one that whole subtrees lead to from there.
    let mut reached: HashSet<(u32, u32)> = HashSet::default();
    let mut ends: HashMap<u32, Vec<u32>> = HashMap::default();
    let mut callers: HashMap<u32, Vec<(u32, Label)>> = HashMap::default();
    let roots: Vec<(u32, Label)> = (table.row(0).iter().map(|edge| (edge.to, letters.label(edge.input))))
        .filter(|(_, label)| starters.contains(label))
        .collect();
    let mut waiting: Vec<(u32, u32)> = roots.iter().map(|&(entry, _)| (entry, entry)).collect();
    while let Some((entry, state)) = waiting.pop() {
        if !reached.insert((entry, state)) {
            continue;
        }
        let mut own_returns =
            roots.iter().filter(|root| root.0 == entry).flat_map(|&(_, call)| returns(state, call));
        if own_returns.any(|edge| transducer.states[edge.to as usize].accepts) {
            return Some(true);
        }
        ends.entry(entry).or_default().push(state);
        let known_callers = callers.get(&entry).map_or(&[][..], Vec::as_slice);
        budget.spend(4 * (known_callers.len() + table.row(state).len()) + roots.len()).ok()?;
        waiting.extend(
            known_callers.iter().flat_map(|&(outer, call)| returns(state, call).map(move |e| (outer, e.to))),
        );
        for edge in table.row(state).iter().filter(|edge| letters.label(edge.input).side() == Side::Call) {
            let call = letters.label(edge.input);
            let known_ends = ends.get(&edge.to).map_or(&[][..], Vec::as_slice);
            budget.spend(4 * known_ends.len()).ok()?;
            callers.entry(edge.to).or_default().push((entry, call));
            waiting.push((edge.to, edge.to));
            waiting
                .extend(known_ends.iter().flat_map(|&end| returns(end, call)).map(|back| (entry, back.to)));
        }
    }
    Some(false)
}
