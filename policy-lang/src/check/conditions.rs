//! Sorts an event's conditions by what decides them.
//!
//! Those on constants alone pick the step, so they become tests of its letter. A plain `=` or `!=` with a
//! name becomes a token of the nominal automaton. All the rest are checks, made once the names are done.

use super::policy::Resolver;
use crate::api::Side;
use crate::diagnostic::Problem;
use crate::machine::alphabet::Label;
use crate::machine::check::{Alternative, Check, Relation};
use crate::machine::expression::{Matches, NameUse, Step};
use crate::syntax::ast::{self, Comparison, Operand, Operator, ScopeKind};

/// Where an event is written.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Place {
    Pattern,
    Always,
}

impl Resolver<'_> {
    /// The step for `label` that has the conditions of all `events`.
    pub fn step_of(&mut self, label: Label, events: &[&ast::Event], place: Place, mut step: Step) -> Step {
        step.matches = Matches::One(label);
        step.written = events.iter().map(|event| event.span).collect();
        let mut checks = Vec::new();
        for event in events {
            let names_outcome =
                event.comparisons().any(|one| matches!(one.field.text.as_str(), "ok" | "status"));
            let is_lenient = place == Place::Always && label.side() == Side::Ret && !names_outcome;
            for condition in &event.conditions {
                let Some(alternatives) = self.alternatives(label, condition) else { continue };
                let check = Check { alternatives, is_lenient };
                let may_bind = place == Place::Pattern && check.name_use().is_some_and(|name| !name.negated);
                if !may_bind {
                    require_values(&mut step, &check, condition, place);
                }
                if let Some(name) = check.name_use() {
                    step.names.push((name, condition.span));
                } else if let Some(tests) = check.tests() {
                    step.guard.add(tests);
                    step.guard_spans.push(condition.span);
                } else {
                    checks.push(check);
                    step.check_spans.push(condition.span);
                }
            }
        }
        step.guard.sort();
        step.checks = (!checks.is_empty()).then(|| self.checks.insert_full(checks).0 as u32);
        step
    }

    /// `None` when something about the condition has been reported.
    fn alternatives(&mut self, label: Label, condition: &ast::Condition) -> Option<Vec<Alternative>> {
        let is_choice = condition.alternatives.len() > 1;
        if let Some(into) =
            condition.alternatives.iter().find(|one| is_choice && one.operator == Operator::Into)
        {
            let problem = Problem::error(into.span, "`into` cannot be a side of `or`");
            self.report.add(problem.help("put it after a comma"));
        }
        let each: Vec<_> = condition.alternatives.iter().map(|one| self.alternative(label, one)).collect();
        each.into_iter().collect()
    }

    fn alternative(&mut self, label: Label, comparison: &Comparison) -> Option<Alternative> {
        let slots = self.alphabet.slots(label);
        let slot = slots.iter().position(|slot| slot.name == comparison.field.text);
        let Operand::Name(name) = &comparison.operand else {
            return slots[slot?].test(slot?, comparison).map(Alternative::Constant);
        };
        let (relation, negated) = match comparison.operator {
            Operator::Equal => (Relation::Equal, false),
            Operator::NotEqual => (Relation::Equal, true),
            Operator::In => (Relation::Member, false),
            Operator::NotIn => (Relation::Member, true),
            Operator::Into => (Relation::Added, false),
            Operator::Order(order) => (Relation::Order(order), false),
        };
        let register = self.register(comparison, name, relation)?;
        let name = NameUse { slot: slot? as u8, register, negated };
        Some(Alternative::Named { quantifier: comparison.quantifier, relation, name })
    }

    fn register(&mut self, comparison: &Comparison, name: &ast::Word, relation: Relation) -> Option<u8> {
        let (text, wants_set) = (&name.text, relation.is_on_set());
        let names = self.open.iter().map(|&open| self.binders[open].name.as_str());
        let Some(depth) = names.clone().rposition(|open| open == text) else {
            if let Some(problem) = foreign_literal(comparison, name) {
                self.report.add(problem);
                return None;
            }
            let (kind, advice) = match wants_set {
                true => (
                    "set",
                    format!("write `set {text} {{ … }}` around its uses, or [\"{text}\"] for a constant"),
                ),
                false => (
                    "name",
                    format!("write `let {text} {{ … }}` around its uses, or \"{text}\" for a constant"),
                ),
            };
            let problem = Problem::error(name.span, format!("there is no {kind} `{text}` in scope"));
            self.report.add(problem.suggest(text, names, advice));
            return None;
        };
        let (message, help) = match (self.binders[self.open[depth]].kind == ScopeKind::Set, wants_set) {
            (true, false) => (format!("`{text}` is a set"), format!("write `in {text}` or `into {text}`")),
            (false, true) => {
                (format!("`{text}` is one value, not a set"), format!("open it with `set {text}`"))
            }
            _ => return Some(depth as u8),
        };
        self.report.add(Problem::error(name.span, message).help(help));
        None
    }
}

/// The error for `null` or `True`, which would pass for a name that is not in scope.
fn foreign_literal(comparison: &Comparison, word: &ast::Word) -> Option<Problem> {
    let (lower, span) = (word.text.to_ascii_lowercase(), word.span);
    let (opposite, meaning) = match (lower.as_str(), comparison.operator) {
        ("true" | "false" | "any", _) => {
            return Some(
                Problem::error(span, format!("`{lower}` is written in lower case")).write(span, lower),
            );
        }
        (_, Operator::Equal) => ("!= any", "is absent or `null`"),
        (_, Operator::NotEqual) => ("= any", "has a value"),
        _ => return None,
    };
    ["null", "nil", "none", "undefined"].contains(&lower.as_str()).then(|| {
        let mended = format!("{} {opposite}", comparison.field.text);
        Problem::error(span, format!("a condition does not compare with `{}`", word.text))
            .help(format!("write `{mended}` for a field that {meaning}"))
            .fix(format!("write `{mended}`"), [(comparison.field.span.to(span), mended)])
    })
}

/// Notes the names that `check` compares with and that no earlier condition of the step gives a value.
fn require_values(step: &mut Step, check: &Check, condition: &ast::Condition, place: Place) {
    for (alternative, written) in check.alternatives.iter().zip(&condition.alternatives) {
        let Alternative::Named { relation, name, .. } = alternative else { continue };
        let is_bound = step.names.iter().any(|(own, _)| own.register == name.register && !own.negated);
        if relation.is_on_set() || is_bound {
            continue;
        }
        let word = match (written.quantifier, written.operator) {
            (Some(quantifier), _) => quantifier.to_string(),
            (None, Operator::Order(order)) => order.to_string(),
            (None, Operator::NotEqual) => "!=".to_owned(),
            _ if place == Place::Always => "always".to_owned(),
            _ => "or".to_owned(),
        };
        step.requires.push((name.register, written.span, word));
    }
}
