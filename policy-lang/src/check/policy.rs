//! Checks one `policy`, and turns its pattern into an expression over numbered steps.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::discriminant;

use super::known;
use crate::api::{Api, ApiId, Apis, Side};
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::machine::alphabet::{Alphabet, Fields, Test};
use crate::machine::expression::{Binder, Checked, Expression, Matches, NameUse, Options, Step};
use crate::source::Span;
use crate::syntax::ast::{self, Constant, Operand, Pattern, PatternKind, PolicyOption};

/// `None` when this policy, or anything checked before it, has errors.
pub(crate) fn check(policy: &ast::Policy, apis: &Apis, report: &mut Report) -> Option<Checked> {
    let mut options = Options::default();
    let (mut when, mut strict) = (None, &[][..]);
    let mut mentions = Mentions { apis, report, used: BTreeMap::new(), named: BTreeSet::new() };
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
    policy.pattern.walk(&mut |pattern| mentions.pattern(pattern));
    let strict = mentions.strict(strict, options.over_all);
    let Mentions { used, named, .. } = mentions;

    let alphabet = Alphabet::new(apis, used, options.over_all);
    let named = named.into_iter().filter_map(|(api, side)| alphabet.label(side, Some(api))).collect();
    let strict = strict.into_iter().filter_map(|api| alphabet.label(Side::Call, Some(api))).collect();
    let mut resolver = Resolver {
        apis,
        alphabet: &alphabet,
        report,
        steps: Vec::new(),
        binders: Vec::new(),
        open: Vec::new(),
    };
    let expression = resolver.expression(&policy.pattern, false);
    let when = when.and_then(|event| resolver.event(event));
    let Resolver { steps, binders, .. } = resolver;
    if report.has_errors() {
        return None;
    }
    let (name, span) = (policy.name.text.clone(), policy.name.span);
    Some(Checked { name, span, options, alphabet, named, strict, when, expression, steps, binders })
}

/// The first pass: which APIs, fields and constants the policy speaks of.
struct Mentions<'a> {
    apis: &'a Apis,
    report: &'a mut Report,
    used: BTreeMap<ApiId, [Fields; 2]>,
    /// The labels between the policy's braces.
    named: BTreeSet<(ApiId, Side)>,
}

impl Mentions<'_> {
    fn api(&mut self, name: &ast::Word) -> Option<ApiId> {
        let api = known(|| self.apis.named(&name.text), name.span, self.report)?;
        self.used.entry(api).or_default();
        Some(api)
    }

    /// The APIs after `strict`. They have to be in the alphabet already: adding one would forbid it everywhere.
    fn strict(&mut self, names: &[ast::Word], sees_all: bool) -> Vec<ApiId> {
        let mut apis = Vec::new();
        for name in names {
            let Some(api) = known(|| self.apis.named(&name.text), name.span, self.report) else { continue };
            if !self.used.contains_key(&api) && !sees_all {
                let problem = Problem::error(name.span, format!("this policy never names `{}`", name.text));
                self.report.add(problem.help(format!("use it in the pattern, or add `over {}`", name.text)));
            }
            self.used.entry(api).or_default();
            apis.push(api);
        }
        apis
    }

    fn when<'e>(&mut self, event: &'e ast::Event) -> Option<&'e ast::Event> {
        self.event(event)?;
        let on_name = event.conditions.iter().find(|condition| matches!(condition.operand, Operand::Name(_)));
        let problem = match on_name {
            _ if event.side == Side::Ret => {
                Problem::error(event.span, "an execution starts at a call").help("write `when call …`")
            }
            Some(condition) => Problem::error(condition.span, "`when` takes constant conditions only")
                .help("put quotes around a constant, or move the condition into the pattern"),
            None => return Some(event),
        };
        self.report.add(problem);
        None
    }

    fn pattern(&mut self, pattern: &Pattern) {
        match &pattern.kind {
            PatternKind::Event(event) => {
                let api = self.event(event);
                self.named.extend(api.map(|api| (api, event.side)));
            }
            PatternKind::Without(labels) => {
                for label in labels {
                    let Some(api) = self.api(&label.api) else { continue };
                    self.named.extend(sides(label).map(|side| (api, side)));
                }
            }
            _ => {}
        }
    }

    fn event(&mut self, event: &ast::Event) -> Option<ApiId> {
        let api = self.api(&event.api)?;
        for condition in &event.conditions {
            let look_up = || self.apis[api].field(event.side, &condition.field.text);
            let Some(field) = known(look_up, condition.field.span, self.report) else { continue };
            let uses = self.used.entry(api).or_default()[event.side as usize].entry(field).or_default();
            match &condition.operand {
                Operand::Constant(Constant { text, .. })
                    if (event.side, field) == (Side::Ret, Api::OK) && text != "true" && text != "false" =>
                {
                    self.report.add(
                        Problem::error(condition.span, "`ok` is true or false")
                            .help("compare `status` with a code"),
                    );
                }
                Operand::Constant(constant) => uses.add(constant),
                Operand::Name(_) => uses.named = true,
                Operand::Any => {}
            }
        }
        Some(api)
    }
}

fn sides(label: &ast::Label) -> impl Iterator<Item = Side> {
    [Side::Call, Side::Ret].into_iter().filter(|&side| label.side.is_none_or(|only| only == side))
}

/// The second pass: scopes, counts and steps.
struct Resolver<'a> {
    apis: &'a Apis,
    alphabet: &'a Alphabet,
    report: &'a mut Report,
    steps: Vec<Step>,
    binders: Vec<Binder>,
    /// The binders in scope, outermost first, and whether each was used.
    open: Vec<(usize, bool)>,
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
            PatternKind::Any => self.wildcard(pattern.span, Matches::AllBut(BTreeSet::new())),
            PatternKind::Unnamed => self.wildcard(pattern.span, Matches::Unnamed),
            PatternKind::Without(labels) => {
                let apis =
                    labels.iter().filter_map(|label| Some((*self.apis.by_name.get(&label.api.text)?, label)));
                let labels = apis.flat_map(|(api, label)| sides(label).map(move |side| (api, side)));
                let labels = labels.filter_map(|(api, side)| self.alphabet.label(side, Some(api))).collect();
                let body = Box::new(self.wildcard(pattern.span, Matches::AllBut(labels)));
                Expression::Repeat { body, min: 0, max: None }
            }
            PatternKind::Repeat(body, counts) => {
                let body = self.expression(body, interleaved);
                self.repeat(body, counts)
            }
            PatternKind::Scope { fresh, names, body } => {
                if interleaved {
                    let problem = Problem::error(names[0].span, "neither side of `&` may open a scope");
                    self.report.add(problem.help("put the `new` or `let` around the whole `&`"));
                }
                self.scope(*fresh, names, body)
            }
        }
    }

    fn add(&mut self, step: Step) -> Expression {
        self.steps.push(step);
        Expression::Step(self.steps.len() - 1)
    }

    fn step(&self, span: Span, matches: Matches) -> Step {
        let innermost = self.open.last().map(|&(binder, _)| binder);
        Step { span, matches, tests: Vec::new(), names: Vec::new(), innermost }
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
                        .help(format!("write `{{{most},{min}}}`")),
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

    fn scope(&mut self, fresh: bool, names: &[ast::Word], body: &Pattern) -> Expression {
        let Some((name, inner_names)) = names.split_first() else { return self.expression(body, false) };
        if self.open.len() == limits::SCOPES {
            let problem = Problem::past_limit(name.span, limits::SCOPES, "names in scope at once");
            self.report.add(problem.help("close scopes earlier, or split the policy"));
            return Expression::EMPTY;
        }
        let outer = self.open.last().map(|&(binder, _)| binder);
        self.open.push((self.binders.len(), false));
        self.binders.push(Binder { name: name.text.clone(), fresh, outer });
        let body = Box::new(self.scope(fresh, inner_names, body));
        if let Some((_, false)) = self.open.pop() {
            let problem = Problem::warning(name.span, format!("the name `{}` is never used", name.text));
            self.report.add(
                problem.help(format!("compare a field with it, as in `(id = {})`, or remove it", name.text)),
            );
        }
        Expression::Scope { body }
    }

    /// `None` when the first pass has reported what is unknown about the event.
    fn event(&mut self, event: &ast::Event) -> Option<Step> {
        let api = *self.apis.by_name.get(&event.api.text)?;
        let label = self.alphabet.label(event.side, Some(api))?;
        let mut step = self.step(event.span, Matches::One(label));
        for condition in &event.conditions {
            let slots = self.alphabet.slots(label);
            let Some(slot) = slots.iter().position(|slot| slot.name == condition.field.text) else {
                continue;
            };
            let negated = condition.negated;
            match &condition.operand {
                Operand::Any => step.tests.push(Test { slot, class: None, negated }),
                Operand::Constant(Constant { text, .. }) => {
                    step.tests.push(Test {
                        slot,
                        class: Some(slots[slot].class_of(text.as_bytes())),
                        negated,
                    });
                }
                Operand::Name(name) => {
                    let used =
                        self.register(name).map(|register| NameUse { slot: slot as u8, register, negated });
                    step.names.extend(used.map(|used| (used, condition.span)));
                }
            }
        }
        step.tests.sort();
        step.tests.dedup();
        Some(step)
    }

    fn register(&mut self, name: &ast::Word) -> Option<u8> {
        let names = self.open.iter().map(|&(binder, _)| self.binders[binder].name.as_str());
        let Some(depth) = names.clone().rposition(|open| open == name.text) else {
            let text = &name.text;
            let advice = format!("write `new {text} {{ … }}` around its uses, or \"{text}\" for a constant");
            let problem = Problem::error(name.span, format!("there is no name `{text}` in scope"));
            self.report.add(problem.suggest(text, names, advice));
            return None;
        };
        self.open[depth].1 = true;
        Some(depth as u8)
    }
}
