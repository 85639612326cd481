//! Conditions of one event that contradict each other, or that together leave nothing out.

use std::cmp::Ordering;

use super::Files;
use crate::diagnostic::{Problem, Report, Warning};
use crate::number::{Order, compare};
use crate::syntax::ast::{
    Comparison, Condition, Constant, Event, Operand, Operator, Pattern, PatternKind, Policy, PolicyOption,
    Quantifier,
};

/// Comparisons are held against each other in pairs, so only this many of an event are looked at.
const MAX_COMPARISONS: usize = 64;
/// Longer lists of constants are not searched for each other's elements.
const MAX_CONSTANTS: usize = 16;

pub(super) fn check(files: &Files, event: &Event, report: &mut Report) {
    let mut required: Vec<&Comparison> = Vec::new();
    for condition in event.conditions.iter().take(MAX_COMPARISONS) {
        let found = match &condition.alternatives[..] {
            [only] => {
                let mut earlier = required.iter().filter(|earlier| earlier.field.text == only.field.text);
                let found =
                    empty_list(only).or_else(|| earlier.find_map(|earlier| after(files, earlier, only)));
                required.push(only);
                found
            }
            _ => leaves_nothing_out(files, condition).or_else(|| swallowed_by_any(condition)),
        };
        if let Some(problem) = found {
            report.add(problem);
        }
    }
}

/// A first call that no call meets which `when` lets start.
pub(super) fn against_when(policy: &Policy) -> Option<Problem> {
    let when = policy.options.iter().find_map(|(_, option)| match option {
        PolicyOption::When(event) => Some(event),
        _ => None,
    })?;
    let first =
        first_event(&policy.pattern).filter(|it| it.side == when.side && it.api.text == when.api.text)?;
    for later in required(first) {
        let excludes =
            |one: &&Comparison| one.field.text == later.field.text && exclude_each_other(one, later);
        if let Some(earlier) = required(when).find(excludes) {
            let message = "no call that starts the policy meets this, so each of them violates it";
            return Some(
                Problem::warning(Warning::NeverHolds, later.span, message)
                    .also(earlier.span, "only these calls start it")
                    .help("make the two agree, or write `never` as the pattern to ban these calls"),
            );
        }
    }
    None
}

/// The event that every match of `pattern` begins with, where that is plain to see.
fn first_event(pattern: &Pattern) -> Option<&Event> {
    match &pattern.kind {
        PatternKind::Event(event) => Some(event),
        PatternKind::Sequence(parts) => first_event(parts.first()?),
        PatternKind::Scope { body, .. } => first_event(body),
        _ => None,
    }
}

/// The comparisons of single values that are no side of an `or`.
fn required(event: &Event) -> impl Iterator<Item = &Comparison> {
    event.conditions.iter().take(MAX_COMPARISONS).filter_map(|condition| match &condition.alternatives[..] {
        [only] if only.quantifier.is_none() => Some(only),
        _ => None,
    })
}

/// `f = x or f = any`, which is only `f = any`.
fn swallowed_by_any(condition: &Condition) -> Option<Problem> {
    let sides = || {
        let sides = condition.alternatives.iter().take(MAX_CONSTANTS);
        sides.filter(|side| side.quantifier.is_none() && !side.operator.is_negated())
    };
    let is_any = |side: &Comparison| matches!(side.operand, Operand::Any);
    let any = sides().find(|side| is_any(side))?;
    let other = sides().find(|side| !is_any(side) && side.field.text == any.field.text)?;
    let problem =
        Problem::warning(Warning::AlwaysHolds, any.span, "this side of the `or` holds for every value");
    Some(
        problem
            .also(other.span, "so this one checks nothing")
            .help("write `!= any` to allow an absent field")
            .fix("allow an absent field", [(any.operator_span, "!=".to_owned())]),
    )
}

fn empty_list(comparison: &Comparison) -> Option<Problem> {
    if comparison.quantifier.is_some()
        || !matches!(&comparison.operand, Operand::List(items) if items.is_empty())
    {
        return None;
    }
    let problem = match comparison.operator.is_negated() {
        true => Problem::warning(
            Warning::AlwaysHolds,
            comparison.span,
            "this always holds, since the list is empty",
        ),
        false => Problem::warning(
            Warning::NeverHolds,
            comparison.span,
            "this never holds, since the list is empty",
        ),
    };
    Some(problem.help("list the constants"))
}

/// What is wrong with `later`, given that `earlier` has held for the same field.
fn after(files: &Files, earlier: &Comparison, later: &Comparison) -> Option<Problem> {
    let both = |warning, message: &str| {
        Problem::warning(warning, later.span, message).also(earlier.span, "the other one")
    };
    if earlier.operator == Operator::Into && has_same_name(earlier, later) && later.operator != Operator::Into
    {
        let is_met = (later.operator == Operator::In) != (later.quantifier == Some(Quantifier::No));
        let problem = match is_met {
            true => both(Warning::AlwaysHolds, "this always holds, since `into` has just added the value"),
            false => both(Warning::NeverHolds, "this never holds, since `into` has just added the value"),
        };
        let swapped =
            [(earlier.span, files.text(later.span).into()), (later.span, files.text(earlier.span).into())];
        return Some(
            problem.help("conditions are read from left to right: ask first").fix("ask first", swapped),
        );
    }
    if earlier.quantifier.is_some() || later.quantifier.is_some() || !exclude_each_other(earlier, later) {
        return None;
    }
    let problem = both(Warning::NeverHolds, "no value meets both of these conditions");
    let problem = problem.help("a comma means \"and\": write `or` for either of them");
    let between = earlier.span.end().to(later.span.start());
    let can_join = files.text(between).trim() == "," && !matches!(earlier.operand, Operand::Name(_));
    Some(if can_join { problem.fix("write `or`", [(between, " or ".into())]) } else { problem })
}

fn has_same_name(one: &Comparison, other: &Comparison) -> bool {
    matches!((&one.operand, &other.operand), (Operand::Name(one), Operand::Name(other)) if one.text == other.text)
}

/// What a comparison asks, before any negation.
enum Asks<'c> {
    Presence,
    OneOf(Vec<&'c Constant>),
    Bound(Order, &'c Constant),
    /// Anything about a name or a set, all of which needs a value.
    Name,
}

fn asks(comparison: &Comparison) -> Option<Asks<'_>> {
    let constants: Vec<&Constant> = comparison.operand.constants().take(MAX_CONSTANTS + 1).collect();
    match (comparison.operator, &comparison.operand) {
        (Operator::Into, _) => None,
        (_, Operand::Any) => Some(Asks::Presence),
        (_, Operand::Name(_)) => Some(Asks::Name),
        (Operator::Order(order), _) => Some(Asks::Bound(order, constants.first()?)),
        _ => (constants.len() <= MAX_CONSTANTS).then_some(Asks::OneOf(constants)),
    }
}

/// One comparison, or its negation.
struct Claim<'c> {
    asks: Asks<'c>,
    is_negated: bool,
}

fn claim(comparison: &Comparison) -> Option<Claim<'_>> {
    Some(Claim { asks: asks(comparison)?, is_negated: comparison.operator.is_negated() })
}

fn exclude_each_other(one: &Comparison, other: &Comparison) -> bool {
    let Some((own, others)) = claim(one).zip(claim(other)) else { return false };
    are_opposites(one, other) || own.excludes(&others) || others.excludes(&own)
}

/// `f = x` and `f != x`, or `f in s` and `f not in s`.
fn are_opposites(one: &Comparison, other: &Comparison) -> bool {
    let is_pair = |plain: &Comparison, negated: &Comparison| {
        matches!(
            (plain.operator, negated.operator),
            (Operator::Equal, Operator::NotEqual) | (Operator::In, Operator::NotIn)
        )
    };
    has_same_name(one, other) && (is_pair(one, other) || is_pair(other, one))
}

impl Claim<'_> {
    /// Whether no value meets both. Only a claim that is not negated can tell.
    fn excludes(&self, other: &Claim) -> bool {
        match (&self.asks, &other.asks) {
            _ if self.is_negated => false,
            (_, Asks::Presence) => other.is_negated,
            (Asks::OneOf(own), Asks::OneOf(others)) => own.iter().all(|constant| {
                let is_listed =
                    others.iter().any(|one| one.is(&constant.scalar()) || constant.is(&one.scalar()));
                is_listed == other.is_negated
            }),
            (Asks::OneOf(own), Asks::Bound(order, bound)) => own
                .iter()
                .all(|constant| constant.scalar().is_ordered(*order, bound.text.as_bytes()) == Some(false)),
            (
                Asks::Bound(upper @ (Order::Less | Order::AtMost), top),
                Asks::Bound(lower @ (Order::More | Order::AtLeast), bottom),
            ) => match compare(top.text.as_bytes(), bottom.text.as_bytes()) {
                Ordering::Equal => (*upper, *lower) != (Order::AtMost, Order::AtLeast),
                ordering => ordering.is_lt(),
            },
            _ => false,
        }
    }
}

/// An `or` of which one side holds for every value.
fn leaves_nothing_out(files: &Files, condition: &Condition) -> Option<Problem> {
    let sides = &condition.alternatives[..condition.alternatives.len().min(MAX_CONSTANTS)];
    let mut pairs = sides
        .iter()
        .enumerate()
        .flat_map(|(place, one)| sides[place + 1..].iter().map(move |other| (one, other)));
    let (one, other) = pairs.find(|(one, other)| {
        one.field.text == other.field.text
            && one.quantifier.or(other.quantifier).is_none()
            && (cover_all(one, other) || cover_all(other, one))
    })?;
    let problem =
        Problem::warning(Warning::AlwaysHolds, condition.span, "one side of this `or` holds for every value");
    let problem = problem.help("write a comma for \"and\"");
    let between = one.span.end().to(other.span.start());
    let can_part = sides.len() == 2 && files.text(between).trim() == "or" && !exclude_each_other(one, other);
    Some(if can_part { problem.fix("write a comma", [(between, ", ".into())]) } else { problem })
}

fn cover_all(one: &Comparison, other: &Comparison) -> bool {
    let Some((own, others)) = claim(one).zip(claim(other)) else { return false };
    match (&own.asks, &others.asks) {
        // `f = any or f != any` is how to ask only that a field is readable.
        (Asks::Presence, Asks::Presence) => false,
        (
            Asks::Bound(Order::Less | Order::AtMost, top),
            Asks::Bound(Order::More | Order::AtLeast, bottom),
        ) => compare(top.text.as_bytes(), bottom.text.as_bytes()).is_gt(),
        (_, Asks::Bound(..)) => false,
        _ => {
            // One of the two holds if both cannot fail.
            let fails = Claim { is_negated: !own.is_negated, ..own };
            are_opposites(one, other) || fails.excludes(&Claim { is_negated: !others.is_negated, ..others })
        }
    }
}
