//! Checks one `policy`, and turns its pattern into an expression over numbered steps.

use std::collections::BTreeSet;
use std::mem::discriminant;

use indexmap::{IndexMap, IndexSet};

use super::conditions::Place;
use super::mentions::{Mentions, sides};
use crate::api::{Apis, Side};
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::machine::alphabet::{Alphabet, Label};
use crate::machine::check::Check;
use crate::machine::expression::{Binder, Checked, Expression, Matches, Options, Step};
use crate::machine::{Budget, TooLarge};
use crate::source::Span;
use crate::syntax::ast::{self, Pattern, PatternKind, PolicyOption, ScopeKind};

/// `None` when this policy, or anything checked before it, has errors.
pub(crate) fn check(
    policy: &ast::Policy,
    apis: &Apis,
    budget: &mut Budget,
    report: &mut Report,
) -> Option<Checked> {
    let mut options = Options::default();
    let (mut when, mut strict) = (None, &[][..]);
    let mut mentions = Mentions::new(&policy.pattern, apis, report);
    for (index, (span, option)) in policy.options.iter().enumerate() {
        let kind = |option| {
            discriminant(if matches!(option, &PolicyOption::Over(_)) {
                &PolicyOption::OverAll
            } else {
                option
            })
        };
        if let Some((first, _)) =
            policy.options[..index].iter().find(|(_, other)| kind(other) == kind(option))
        {
            let problem = Problem::error(*span, "this option is given twice").also(*first, "the other one");
            mentions.report.add(problem.help("remove one"));
            break;
        }
        match option {
            PolicyOption::When(event) => when = mentions.when(event),
            PolicyOption::OverAll => options.over_all = true,
            PolicyOption::Over(names) => names.iter().for_each(|name| _ = mentions.api(name)),
            PolicyOption::Abortable => options.abortable = true,
            PolicyOption::Strict(names) => (options.strict, strict) = (true, names),
            PolicyOption::Log => options.log = true,
        }
    }
    let has_when = policy.options.iter().any(|(_, option)| matches!(option, PolicyOption::When(_)));
    if policy.is_ban && !has_when {
        let problem = Problem::error(policy.pattern.span, "`never` has to be told which calls it bans");
        mentions
            .report
            .add(problem.help(format!("write `policy {} when call … {{ never }}`", policy.name.text)));
    }
    policy.pattern.walk(&mut |pattern| mentions.pattern(pattern));
    let strict = mentions.strict(strict, options.over_all);
    let Mentions { used, named, .. } = mentions;

    let alphabet = Alphabet::new(apis, used, options.over_all, budget).map_err(|TooLarge(limit, what)| {
        let problem = Problem::past_limit(policy.name.span, limit, what);
        report.add(problem.help("join constants with `in […]`, or split the policy"));
    });
    let alphabet = alphabet.ok()?;
    let named = named.into_iter().filter_map(|(api, side)| alphabet.label(side, Some(api))).collect();
    let strict = strict.into_iter().filter_map(|api| alphabet.label(Side::Call, Some(api))).collect();
    let mut resolver = Resolver {
        apis,
        alphabet: &alphabet,
        report,
        steps: Vec::new(),
        binders: Vec::new(),
        checks: IndexSet::new(),
        open: Vec::new(),
    };
    let expression = resolver.expression(&policy.pattern, false);
    let when = when.and_then(|event| resolver.event(event));
    let Resolver { steps, binders, checks, .. } = resolver;
    if report.has_errors() {
        return None;
    }
    let (name, span) = (policy.name.text.clone(), policy.name.span);
    Some(Checked {
        name,
        span,
        options,
        alphabet,
        named,
        strict,
        when,
        expression,
        steps,
        binders,
        checks: checks.into_iter().collect(),
    })
}

/// The second pass: scopes, counts and steps.
pub(super) struct Resolver<'a> {
    apis: &'a Apis,
    pub alphabet: &'a Alphabet,
    pub report: &'a mut Report,
    steps: Vec<Step>,
    pub binders: Vec<Binder>,
    pub checks: IndexSet<Vec<Check>>,
    /// Places among `binders`, outermost first.
    pub open: Vec<usize>,
}

impl Resolver<'_> {
    fn expression(&mut self, pattern: &Pattern, interleaved: bool) -> Expression {
        let mut all = |parts: &[Pattern], interleaved| {
            parts.iter().map(|part| self.expression(part, interleaved)).collect()
        };
        match &pattern.kind {
            PatternKind::Sequence(parts) => Expression::Sequence(all(parts, interleaved)),
            PatternKind::Choice(parts) => Expression::Choice(all(parts, interleaved)),
            PatternKind::Interleave(parts) => Expression::Interleave(all(parts, true)),
            PatternKind::Event(event) => self.event(event).map_or(Expression::EMPTY, |step| self.add(step)),
            PatternKind::Always(events) => self.always(events),
            PatternKind::Any => self.wildcard(pattern.span, Matches::AllBut(BTreeSet::new())),
            PatternKind::Unnamed => self.wildcard(pattern.span, Matches::Unnamed),
            PatternKind::Without(labels) => {
                let apis =
                    labels.iter().filter_map(|label| Some((*self.apis.by_name.get(&label.api.text)?, label)));
                let labels = apis.flat_map(|(api, label)| sides(label.side).map(move |side| (api, side)));
                let labels = labels.filter_map(|(api, side)| self.alphabet.label(side, Some(api))).collect();
                let body = Box::new(self.wildcard(pattern.span, Matches::AllBut(labels)));
                Expression::Repeat { body, min: 0, max: None }
            }
            PatternKind::Repeat(body, counts) => {
                let body = self.expression(body, interleaved);
                self.repeat(body, counts)
            }
            PatternKind::Scope { kind, names, body } => {
                if interleaved {
                    let problem = Problem::error(names[0].span, "neither side of `&` may open a scope");
                    let word = if *kind == ScopeKind::Set { "`set`" } else { "`new` or `let`" };
                    self.report.add(problem.help(format!("put the {word} around the whole `&`")));
                }
                self.scope(*kind, names, body)
            }
        }
    }

    fn add(&mut self, step: Step) -> Expression {
        self.steps.push(step);
        Expression::Step(self.steps.len() - 1)
    }

    fn step(&self, span: Span, matches: Matches) -> Step {
        Step::new(span, matches, self.open.last().copied())
    }

    fn wildcard(&mut self, span: Span, matches: Matches) -> Expression {
        self.add(self.step(span, matches))
    }

    fn repeat(&mut self, mut body: Expression, counts: &[ast::Count]) -> Expression {
        if let Some(excess) = counts.get(limits::STACKED_REPEATS) {
            let problem =
                Problem::past_limit(excess.span, limits::STACKED_REPEATS, "repetition signs in a row");
            self.report.add(problem.help("one is usually enough"));
            return body;
        }
        for &ast::Count { min, max, span } in counts {
            let most = max.unwrap_or(min);
            if min.max(most) > i64::from(limits::REPEAT_COUNT) {
                let problem = Problem::past_limit(span, limits::REPEAT_COUNT as usize, "for a repeat count");
                self.report.add(problem.help("write `*` or `+`"));
            } else if min.min(most) < 0 {
                self.report.add(Problem::error(span, "a count cannot be negative").help("remove the `-`"));
            } else if most < min {
                self.report.add(
                    Problem::error(span, "this range runs backwards")
                        .write(span, format!("{{{most},{min}}}")),
                );
            } else {
                body = Expression::Repeat {
                    body: Box::new(body),
                    min: min as u32,
                    max: max.map(|max| max as u32),
                };
            }
        }
        body
    }

    fn scope(&mut self, kind: ScopeKind, names: &[ast::Word], body: &Pattern) -> Expression {
        let Some((name, inner_names)) = names.split_first() else { return self.expression(body, false) };
        if self.open.len() == limits::SCOPES {
            let problem = Problem::past_limit(name.span, limits::SCOPES, "names in scope at once");
            self.report.add(problem.help("close scopes earlier, or split the policy"));
            return Expression::EMPTY;
        }
        let outer = self.open.last().copied();
        self.open.push(self.binders.len());
        self.binders.push(Binder { name: name.text.clone(), kind, outer });
        let body = Box::new(self.scope(kind, inner_names, body));
        self.open.pop();
        Expression::Scope { body }
    }

    /// `None` when the first pass has reported that the API is unknown.
    fn label(&self, side: Side, api: &ast::Word) -> Option<Label> {
        self.alphabet.label(side, Some(*self.apis.by_name.get(&api.text)?))
    }

    fn event(&mut self, event: &ast::Event) -> Option<Step> {
        let label = self.label(event.side, &event.api)?;
        Some(self.step_of(label, &[event], Place::Pattern, self.step(event.span, Matches::One(label))))
    }

    /// Any number of calls and returns of the listed APIs, each with all the conditions that are listed for it.
    fn always(&mut self, events: &[ast::Event]) -> Expression {
        let mut by_label: IndexMap<Label, (Span, Vec<&ast::Event>)> = IndexMap::new();
        for event in events {
            for label in sides(None).filter_map(|side| self.label(side, &event.api)) {
                let (_, listed) = by_label.entry(label).or_insert((event.span, Vec::new()));
                listed.extend((label.side() == event.side).then_some(event));
            }
        }
        let steps = by_label.into_iter().map(|(label, (near, listed))| {
            let step = self.step(listed.first().map_or(near, |event| event.span), Matches::One(label));
            let step = self.step_of(label, &listed, Place::Always, step);
            self.add(step)
        });
        Expression::Repeat { body: Box::new(Expression::Choice(steps.collect())), min: 0, max: None }
    }
}
