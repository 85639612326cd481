//! Searches for edits after which an ambiguous policy compiles.
//!
//! Each edit either keeps the meaning, or makes one part of the pattern match less and says which. None removes a step,
//! and none may change what the policy sees or where it starts, since that would let through what it refused.

use std::collections::BTreeSet;

use super::Budget;
use super::alphabet::Label;
use super::ambiguity::one_line;
use super::expression::Checked;
use super::letters::Letters;
use super::nfa::Nfa;
use super::transducer::{Ambiguity, Refusal, Transducer};
use crate::api::Apis;
use crate::diagnostic::Report;
use crate::source::{Source, Span};
use crate::syntax::ast::{self, Count, Event, Item, Operand, Operator, Pattern, PatternKind};
use crate::{check, syntax};

/// Edits in one rewrite.
const MAX_EDITS: usize = 4;
/// Conditions that joining two steps with `or` may make.
const MAX_JOINED: usize = 4;

pub(super) struct Rewrite {
    /// The whole policy.
    pub text: String,
    /// Each edit, in words.
    pub edits: Vec<String>,
    /// What the pattern no longer matches. Empty when it means the same.
    pub losses: Vec<String>,
}

struct Edit {
    /// The lower, the less it changes.
    rank: u8,
    span: Span,
    text: String,
    loss: Option<String>,
}

/// An ambiguous policy, in the text that its spans refer to.
pub(crate) struct Clash<'a> {
    pub text: &'a str,
    pub written: &'a ast::Policy,
    pub checked: &'a Checked,
    pub letters: &'a Letters,
    pub ambiguity: &'a Ambiguity,
}

pub(super) fn search(clash: &Clash, starters: &[Label], apis: &Apis, budget: &mut Budget) -> Option<Rewrite> {
    Search { starters, named: &clash.checked.named, apis }.settle(clash, MAX_EDITS, budget)
}

/// What every attempt has to have in common with the policy as it was written.
struct Search<'a> {
    starters: &'a [Label],
    named: &'a BTreeSet<Label>,
    apis: &'a Apis,
}

impl Search<'_> {
    /// Each edit is tried for real.
    fn settle(&self, clash: &Clash, edits: usize, budget: &mut Budget) -> Option<Rewrite> {
        let (text, extent) = (clash.text, clash.written.span.range());
        // A `?` that an earlier edit has made is taken out again by that edit's own next choice.
        let undoes =
            |edit: &Edit| edits < MAX_EDITS && clash.at(edit.span).strip_suffix('?') == Some(&edit.text);
        for edit in clash.candidates().into_iter().filter(|edit| !undoes(edit)) {
            budget.spend(200 * Budget::TRANSITION + 50 * extent.len()).ok()?;
            let place = edit.span.range();
            let edited =
                [&text[extent.start..place.start], &edit.text, &text[place.end..extent.end]].concat();
            if let Some(mut rewrite) = self.attempt(edited, edits - 1, budget) {
                rewrite
                    .edits
                    .insert(0, format!("write `{}` for `{}`", one_line(&edit.text), one_line(&text[place])));
                rewrite.losses.splice(..0, edit.loss);
                return Some(rewrite);
            }
        }
        None
    }

    fn attempt(&self, text: String, edits: usize, budget: &mut Budget) -> Option<Rewrite> {
        let sources = [Source::new("", text)];
        let (text, mut report) = (sources[0].text(), Report::default());
        let Item::Policy(written) = syntax::parse(&sources, &mut report).pop()? else { return None };
        let checked = check::policy::check(&written, self.apis, budget, &mut report)?;
        let letters = Letters::build(&checked, budget).ok()?;
        let mut nfa = Nfa::build(&checked.expression, budget).ok()?;
        let starters = super::lints::check_pattern((&checked, text), &mut nfa, budget, &mut report).ok()?;
        if report.has_errors() || starters != self.starters || !checked.named.is_superset(self.named) {
            return None;
        }
        match Transducer::build(&checked, &letters, &mut nfa, budget) {
            Ok(_) => Some(Rewrite { text: text.to_owned(), edits: Vec::new(), losses: Vec::new() }),
            Err(Refusal::Ambiguous(ambiguity)) if edits > 0 => {
                let next = Clash {
                    text,
                    written: &written,
                    checked: &checked,
                    letters: &letters,
                    ambiguity: &ambiguity,
                };
                self.settle(&next, edits, budget)
            }
            Err(_) => None,
        }
    }
}

impl Clash<'_> {
    fn steps(&self) -> [Span; 2] {
        self.ambiguity.steps.map(|candidate| self.checked.steps[candidate.step as usize].span)
    }

    fn at(&self, span: Span) -> &str {
        &self.text[span.range()]
    }

    /// Edits that might settle the clash, those that change the least first.
    fn candidates(&self) -> Vec<Edit> {
        let steps = self.steps();
        let mut edits = Vec::new();
        self.written.pattern.walk(&mut |part| {
            if !steps.iter().any(|&step| part.span.contains(step)) {
                return;
            }
            match &part.kind {
                PatternKind::Choice(branches) => edits.extend(self.joined(branches)),
                PatternKind::Event(event) => edits.extend(self.spelled_out(event)),
                PatternKind::Repeat(body, counts) => edits.extend(self.repeated_less(part, body, counts)),
                _ => {}
            }
            edits.extend(self.narrowed(part));
        });
        edits.sort_by_key(|edit| (edit.rank, edit.span.range().len()));
        edits
    }

    /// Two neighbouring branches that differ only in the conditions of the clashing steps, as one with `or`.
    fn joined(&self, branches: &[Pattern]) -> Option<Edit> {
        let [own, others] = self.steps();
        let pair =
            branches.windows(2).find(|pair| pair[0].span.contains(own) && pair[1].span.contains(others))?;
        let [first, second] = [(&pair[0], own), (&pair[1], others)].map(|(branch, step)| {
            // Inside a repetition, each pass could then take another side of the `or`.
            let parts = if let PatternKind::Sequence(parts) = &branch.kind {
                parts
            } else {
                std::slice::from_ref(branch)
            };
            let event = parts.iter().find_map(|part| match &part.kind {
                PatternKind::Event(event) if event.span == step => Some(event),
                _ => None,
            })?;
            let around = [branch.span.start().to(step.start()), step.end().to(branch.span.end())];
            Some((event, around.map(|span| self.at(span))))
        });
        let ((first, around), (second, other_around)) = (first?, second?);
        let words = |text: &str| {
            one_line(text).split(' ').filter(|word| !word.is_empty()).collect::<Vec<_>>().join(" ")
        };
        // Brackets around a branch are no part of its span, and spaces in a string are no layout.
        let is_same =
            |one: &str, other: &str| one == other || (!one.contains('"') && words(one) == words(other));
        let is_adjacent = self.at(pair[0].span.end().to(pair[1].span.start())).trim() == "|";
        if !is_adjacent || !is_same(around[0], other_around[0]) || !is_same(around[1], other_around[1]) {
            return None;
        }
        let [before, after] = around;
        let text = format!("{before}{}{after}", self.either(first, second)?);
        Some(Edit { rank: 0, span: pair[0].span.to(pair[1].span), text, loss: None })
    }

    /// One event that matches what either of two does.
    fn either(&self, first: &Event, second: &Event) -> Option<String> {
        let [own, others] =
            [first, second].map(|event| Vec::from_iter(event.conditions.iter().map(|one| self.at(one.span))));
        let shared = own.iter().zip(&others).take_while(|(one, other)| one == other).count();
        let pairs = (own.len() - shared) * (others.len() - shared);
        if !(1..=MAX_JOINED).contains(&pairs) {
            return None;
        }
        let mut conditions = Vec::from_iter(own[..shared].iter().map(ToString::to_string));
        for one in &own[shared..] {
            conditions.extend(others[shared..].iter().map(|other| format!("{one} or {other}")));
        }
        Some(format!("{} {}({})", first.side, first.api.text, conditions.join(", ")))
    }

    /// Says `f = any` before a comparison with a name that needs the field anyway. Constants can then tell the steps apart.
    fn spelled_out(&self, event: &Event) -> Vec<Edit> {
        let is_said = |field: &str| {
            event.comparisons().any(|one| one.field.text == field && matches!(one.operand, Operand::Any))
        };
        let each = event.conditions.iter().filter_map(|condition| {
            let [only] = &condition.alternatives[..] else { return None };
            let needs_field = matches!(only.operator, Operator::Equal | Operator::In | Operator::Order(_))
                && matches!(only.operand, Operand::Name(_))
                && only.quantifier.is_none();
            let text = format!("{} = any, {}", only.field.text, self.at(only.span));
            (needs_field && !is_said(&only.field.text)).then_some(Edit {
                rank: 1,
                span: only.span,
                text,
                loss: None,
            })
        });
        each.filter(|_| self.has_constants()).collect()
    }

    fn has_constants(&self) -> bool {
        let steps = self.ambiguity.steps.map(|candidate| &self.checked.steps[candidate.step as usize]);
        steps.iter().any(|step| !step.guard.is_empty())
    }

    /// Takes the clashing event out of a wildcard.
    fn narrowed(&self, part: &Pattern) -> Vec<Edit> {
        let label = self.letters.label(self.ambiguity.trace.last().copied().unwrap_or(0));
        let (own, event) = (self.at(part.span), self.checked.alphabet.describe(label));
        let edit = |rank, span, text: String, lost: &str| {
            let loss = Some(format!("`{}` no longer lets {lost} through", one_line(self.at(span))));
            Edit { rank, span, text, loss }
        };
        let without = |span| edit(2, span, format!("!{{{event}}}"), &format!("`{event}`"));
        let is_any = |pattern: &&Pattern| {
            matches!(pattern.kind, PatternKind::Any) && self.steps().contains(&pattern.span)
        };
        match &part.kind {
            PatternKind::Any => vec![edit(3, part.span, "_".into(), "the events that the pattern names")],
            _ if self.checked.alphabet.api_name(label).is_none() => Vec::new(),
            PatternKind::Without(_) => {
                let listed = own.trim_end_matches('}').trim_end().trim_end_matches(',');
                vec![edit(2, part.span, format!("{listed}, {event}}}"), &format!("`{event}`"))]
            }
            // `!{…}` repeats by itself, so it can stand for `any` only right under a star.
            PatternKind::Repeat(body, counts) if matches!(counts[..], [Count { min: 0, max: None, .. }]) => {
                match &body.kind {
                    PatternKind::Any => vec![without(part.span)],
                    PatternKind::Choice(branches) => {
                        branches.iter().filter(is_any).map(|any| without(any.span)).collect()
                    }
                    _ => Vec::new(),
                }
            }
            _ => Vec::new(),
        }
    }

    /// Lets a repeated part come once at most, or exactly once.
    fn repeated_less(&self, part: &Pattern, body: &Pattern, counts: &[Count]) -> Vec<Edit> {
        let [Count { min: min @ (0 | 1), max, span }] = *counts else { return Vec::new() };
        let (once, shown) = (self.at(part.span.start().to(span.start())), one_line(self.at(body.span)));
        let edit = |rank, text, times| Edit {
            rank,
            span: part.span,
            text,
            loss: Some(format!("`{shown}` {times}")),
        };
        let mut edits = Vec::new();
        if min == 0 && max.is_none_or(|max| max > 1) {
            edits.push(edit(4, format!("{once}?"), "can then come only once"));
        }
        if max != Some(0) {
            edits.push(edit(5, once.to_owned(), "then has to come exactly once"));
        }
        edits
    }
}
