//! Explains an ambiguity, and searches for a rewrite that compiles.

use super::Budget;
use super::expression::Checked;
use super::letters::Letters;
use super::nfa::Nfa;
use super::transducer::{Ambiguity, Refusal, Transducer};
use crate::api::Apis;
use crate::diagnostic::{Problem, Report};
use crate::source::{Source, Span};
use crate::syntax::ast::{self, Item, Pattern, PatternKind};
use crate::{check, syntax};

/// Edits in one suggested rewrite.
const MAX_EDITS: usize = 4;
/// Events shown of the trace that leads to an ambiguity.
const MAX_TRACE: usize = 40;

pub(crate) fn explain(
    (policy, written, source): (&Checked, &ast::Policy, &Source),
    (letters, ambiguity): (&Letters, &Ambiguity),
    apis: &Apis,
    budget: &mut Budget,
) -> Problem {
    let [first, second] = ambiguity.steps.map(|candidate| &policy.steps[candidate.step as usize]);
    let [first_does, second_does] = ambiguity.steps.map(|candidate| {
        let step = &policy.steps[candidate.step as usize];
        let binders = policy.binders_of(step);
        let opened = binders[usize::from(candidate.keep)..]
            .iter()
            .map(|b| format!("starts the scope of `{}`", b.name));
        let spans = step.names.iter().map(|(_, span)| span).chain(&step.check_spans);
        let compared = spans.map(|span| format!("checks `{}`", one_line(&source.text()[span.range()])));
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

    let advice =
        match rewrite(source.text(), written, &clash(policy, letters, ambiguity), apis, MAX_EDITS, budget) {
            Some(edits) => format!("it compiles if you {}", edits.join(", and ")),
            None => "give both steps the same scopes and names, or put an event that tells them apart first"
                .to_owned(),
        };
    Problem::error(
        first.span,
        format!("policy `{}` is ambiguous: `{event}` can be matched in two ways", policy.name),
    )
    .saying(format!("as this step, it {first_does}"))
    .also(second.span, format!("as this step, it {second_does}"))
    .help(format!("a shortest trace that leads there: {trace}"))
    .help(advice)
}

/// The two steps of an ambiguity, and the label that both match.
struct Clash {
    steps: [Span; 2],
    label: String,
    api: String,
}

fn clash(policy: &Checked, letters: &Letters, ambiguity: &Ambiguity) -> Clash {
    let label = letters.label(ambiguity.trace.last().copied().unwrap_or(0));
    Clash {
        steps: ambiguity.steps.map(|candidate| policy.steps[candidate.step as usize].span),
        label: policy.alphabet.describe(label),
        api: policy.alphabet.api_name(label).unwrap_or_default().to_owned(),
    }
}

/// At most `edits` edits, in words, after which the policy compiles. Each is tried for real.
fn rewrite(
    text: &str,
    policy: &ast::Policy,
    clash: &Clash,
    apis: &Apis,
    edits: usize,
    budget: &mut Budget,
) -> Option<Vec<String>> {
    let extent = policy.span.range();
    for (span, replacement) in candidates(text, &policy.pattern, clash) {
        budget.spend(200 * Budget::TRANSITION + 50 * extent.len()).ok()?;
        let edited =
            [&text[extent.start..span.range().start], &replacement, &text[span.range().end..extent.end]]
                .concat();
        let old = one_line(&text[span.range()]);
        let words = format!("write `{}` for `{old}`", one_line(&replacement));
        if let Some(more) = attempt(edited, apis, edits - 1, budget) {
            return Some(std::iter::once(words).chain(more).collect());
        }
    }
    None
}

fn attempt(text: String, apis: &Apis, edits: usize, budget: &mut Budget) -> Option<Vec<String>> {
    let sources = [Source::new("", text)];
    let mut report = Report::default();
    let Item::Policy(written) = syntax::parse(&sources, &mut report).pop()? else { return None };
    let policy = check::policy::check(&written, apis, budget, &mut report)?;
    let letters = Letters::build(&policy, budget).ok()?;
    let mut nfa = Nfa::build(&policy.expression, budget).ok()?;
    super::lints::check_pattern(&policy, &mut nfa, budget, &mut report).ok()?;
    match Transducer::build(&policy, &letters, &mut nfa, budget) {
        _ if report.has_errors() => None,
        Ok(_) => Some(Vec::new()),
        Err(Refusal::Ambiguous(next)) if edits > 0 => {
            rewrite(sources[0].text(), &written, &clash(&policy, &letters, &next), apis, edits, budget)
        }
        Err(_) => None,
    }
}

/// Edits that might settle `clash`, those that change the least first.
fn candidates(text: &str, pattern: &Pattern, clash: &Clash) -> Vec<(Span, String)> {
    let mut ranked: Vec<(u8, Span, String)> = Vec::new();
    let holds_one = |part: &Pattern| clash.steps.iter().any(|&step| part.span.contains(step));
    pattern.walk(&mut |part| {
        let own = &text[part.span.range()];
        let mut offer = |rank, span, replacement| ranked.push((rank, span, replacement));
        match &part.kind {
            _ if !holds_one(part) => {}
            PatternKind::Without(_) if !clash.api.is_empty() => {
                let listed = own.trim_end_matches('}').trim_end().trim_end_matches(',');
                offer(0, part.span, format!("{listed}, {}}}", clash.label));
                offer(3, part.span, "()".into());
            }
            PatternKind::Any => {
                offer(1, part.span, format!("!{{{}}}", clash.label));
                offer(2, part.span, "_".into());
            }
            PatternKind::Repeat(body, counts) => {
                if matches!(body.kind, PatternKind::Any) {
                    offer(0, part.span, format!("!{{{}}}", clash.label));
                }
                let once = &text[part.span.range().start..counts[0].span.range().start];
                offer(4, part.span, once.to_owned());
                offer(6, part.span, "()".into());
            }
            PatternKind::Choice(branches) => {
                for dropped in branches.iter().rev().filter(|branch| holds_one(branch)) {
                    let kept = branches.iter().filter(|branch| branch.span != dropped.span);
                    offer(
                        5,
                        part.span,
                        kept.map(|branch| &text[branch.span.range()]).collect::<Vec<_>>().join(" | "),
                    );
                }
            }
            PatternKind::Sequence(parts) => {
                let after_always =
                    parts.windows(2).filter(|pair| matches!(pair[0].kind, PatternKind::Always(_)));
                for next in after_always.map(|pair| &pair[1]).filter(|next| holds_one(next)) {
                    offer(5, next.span, "()".into());
                }
            }
            PatternKind::Interleave(sides) => {
                sides
                    .iter()
                    .rev()
                    .filter(|side| holds_one(side))
                    .for_each(|side| offer(7, side.span, "()".into()));
            }
            _ => {}
        }
    });
    ranked.sort_by_key(|(rank, span, _)| (*rank, span.range().len()));
    ranked.into_iter().map(|(_, span, replacement)| (span, replacement)).collect()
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
