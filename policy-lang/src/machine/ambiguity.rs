//! Explains an ambiguity.

use super::Budget;
use super::alphabet::Label;
use super::expression::Matches;
use super::rewrite::{self, Clash, Rewrite};
use crate::api::Apis;
use crate::diagnostic::Problem;
use crate::source::Span;
use crate::syntax::ast::PatternKind;

/// Events shown of the trace that leads to an ambiguity.
const MAX_TRACE: usize = 40;

pub(crate) fn explain(clash: &Clash, starters: &[Label], apis: &Apis, budget: &mut Budget) -> Problem {
    let Clash { text, checked: policy, letters, ambiguity, .. } = *clash;
    let [first, second] = ambiguity.steps.map(|candidate| &policy.steps[candidate.step as usize]);
    let [first_does, second_does] = ambiguity.steps.map(|candidate| {
        let step = &policy.steps[candidate.step as usize];
        let binders = policy.binders_of(step);
        let opened = binders[usize::from(candidate.keep)..]
            .iter()
            .map(|b| format!("starts the scope of `{}`", b.name));
        let spans = step.names.iter().map(|(_, span)| span).chain(&step.check_spans);
        let compared = spans.map(|span| format!("checks `{}`", one_line(&text[span.range()])));
        let kept = binders[..usize::from(candidate.keep)]
            .last()
            .map(|b| format!("stays in the scope of `{}`", b.name));
        let does: Vec<String> = kept.into_iter().chain(opened).chain(compared).collect();
        if does.is_empty() { "involves no name".to_owned() } else { does.join(" and ") }
    });
    let skipped = ambiguity.trace.len().saturating_sub(MAX_TRACE);
    let events: Vec<String> =
        ambiguity.trace[skipped..].iter().map(|&letter| letters.example(letter, policy)).collect();
    let event = events.last().map_or("", String::as_str);
    let trace = format!("{}{}", if skipped > 0 { "… " } else { "" }, events.join(" "));

    let message = format!("policy `{}` is ambiguous: `{event}` can be matched in two ways", policy.name);
    let problem = Problem::error(first.span, message)
        .saying(format!("as this step, it {first_does}"))
        .also(second.span, format!("as this step, it {second_does}"))
        .help(format!("a shortest trace that leads there: {trace}"));
    let rewrite = rewrite::search(clash, starters, apis, budget);
    let keeps_meaning = rewrite.as_ref().is_some_and(|rewrite| rewrite.losses.is_empty());
    let problem = match advice(clash) {
        Some(advice) if !keeps_meaning => problem.help(advice),
        None if rewrite.is_none() => problem
            .help("give both steps the same scopes and names, or put an event that tells them apart first"),
        _ => problem,
    };
    match rewrite {
        Some(rewrite) => offer(problem, clash, &rewrite),
        None => problem,
    }
}

/// What to do about two steps that both name the event.
fn advice(clash: &Clash) -> Option<&'static str> {
    let [first, second] =
        clash.ambiguity.steps.map(|candidate| &clash.checked.steps[candidate.step as usize]);
    if first.span == second.span
        || !matches!((&first.matches, &second.matches), (Matches::One(_), Matches::One(_)))
    {
        return None;
    }
    let mut is_in_always = false;
    clash.written.pattern.walk(&mut |part| {
        let holds_one = part.span.contains(first.span) || part.span.contains(second.span);
        is_in_always |= holds_one && matches!(part.kind, PatternKind::Always(_));
    });
    if is_in_always {
        return Some(
            "`always` allows the call and the return of each API that it lists: list this one in one place only",
        );
    }
    (first.innermost == second.innermost).then_some(
        "only constants can choose between steps: write one step, with `or` between the conditions",
    )
}

fn offer(problem: Problem, clash: &Clash, rewrite: &Rewrite) -> Problem {
    let edits = rewrite.edits.join(", and ");
    let (effect, summary) = match &rewrite.losses[..] {
        [] => ("that means the same".to_owned(), "same meaning"),
        losses => (format!("the pattern then matches less: {}", losses.join(", and ")), "matches less"),
    };
    let change = changed_part(clash.written.span, clash.text, &rewrite.text);
    problem
        .help(format!("it compiles if you {edits}"))
        .help(effect)
        .fix(format!("{edits} ({summary})"), [change])
}

/// The least of `whole` that has to be replaced for it to read `new`, and by what.
fn changed_part(whole: Span, text: &str, new: &str) -> (Span, String) {
    let old = &text[whole.range()];
    let shared = |pairs: &mut dyn Iterator<Item = (char, char)>| {
        pairs.take_while(|(one, other)| one == other).map(|(one, _)| one.len_utf8()).sum::<usize>()
    };
    let start = shared(&mut old.chars().zip(new.chars()));
    let end = shared(&mut old[start..].chars().rev().zip(new[start..].chars().rev()));
    let span = Span::new(whole.file(), whole.range().start + start, whole.range().end - end);
    (span, new[start..new.len() - end].to_owned())
}

/// Policy text on one line, without its comments.
pub(crate) fn one_line(text: &str) -> String {
    if !text.contains(['\n', '\r']) {
        return text.to_owned();
    }
    let code = text.split(['\n', '\r']).map(|line| match line.split_once('#') {
        Some((code, _)) if code.matches('"').count() % 2 == 0 => code.trim(),
        _ => line.trim(),
    });
    code.filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ")
}
