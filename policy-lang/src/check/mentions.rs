//! The first pass over a policy: which APIs, fields and constants it speaks of, and whether each comparison
//! fits its field.

use std::collections::{BTreeMap, BTreeSet};

use super::known;
use crate::api::{Api, ApiId, Apis, Field, Side};
use crate::diagnostic::{Problem, Report};
use crate::limits;
use crate::machine::slot::{Fields, Question};
use crate::syntax::ast::{self, Comparison, Operand, Operator, Pattern, PatternKind};

pub(super) struct Mentions<'a> {
    apis: &'a Apis,
    pub report: &'a mut Report,
    pub used: BTreeMap<ApiId, [Fields; 2]>,
    /// The labels between the policy's braces.
    pub named: BTreeSet<(ApiId, Side)>,
    /// The names that `<` and its kin compare with. They have to keep their numbers.
    ordered: BTreeSet<&'a str>,
}

impl<'a> Mentions<'a> {
    pub fn new(pattern: &'a Pattern, apis: &'a Apis, report: &'a mut Report) -> Mentions<'a> {
        let mut ordered = BTreeSet::new();
        pattern.walk(&mut |part| {
            for comparison in part.events().iter().flat_map(ast::Event::comparisons) {
                if let (Operator::Order(_), Operand::Name(name)) = (comparison.operator, &comparison.operand)
                {
                    ordered.insert(name.text.as_str());
                }
            }
        });
        Mentions { apis, report, used: BTreeMap::new(), named: BTreeSet::new(), ordered }
    }

    pub fn api(&mut self, name: &ast::Word) -> Option<ApiId> {
        let api = known(|| self.apis.named(&name.text), name.span, self.report)?;
        self.used.entry(api).or_default();
        Some(api)
    }

    /// The APIs after `strict`. They have to be in the alphabet already: adding one would forbid it everywhere.
    pub fn strict(&mut self, names: &[ast::Word], sees_all: bool) -> Vec<ApiId> {
        let mut apis = Vec::new();
        for name in names {
            let is_seen = self.apis.by_name.get(&name.text).is_none_or(|api| self.used.contains_key(api));
            if !is_seen && !sees_all {
                let problem = Problem::error(name.span, format!("this policy never names `{}`", name.text));
                self.report.add(problem.help(format!("use it in the pattern, or add `over {}`", name.text)));
            }
            apis.extend(self.api(name));
        }
        apis
    }

    pub fn when<'e>(&mut self, event: &'e ast::Event) -> Option<&'e ast::Event> {
        self.event(event)?;
        let on_name = event.comparisons().find(|comparison| matches!(comparison.operand, Operand::Name(_)));
        let problem = match on_name {
            _ if event.side == Side::Ret => {
                Problem::error(event.span, "an execution starts at a call").help("write `when call …`")
            }
            Some(comparison) => Problem::error(comparison.span, "`when` takes constant conditions only")
                .help("put quotes around a constant, or move the condition into the pattern"),
            None => return Some(event),
        };
        self.report.add(problem);
        None
    }

    pub fn pattern(&mut self, pattern: &Pattern) {
        let is_always = matches!(pattern.kind, PatternKind::Always(_));
        for event in pattern.events() {
            let Some(api) = self.event(event) else { continue };
            self.named.extend(sides(Some(event.side).filter(|_| !is_always)).map(|side| (api, side)));
        }
        if let PatternKind::Without(labels) = &pattern.kind {
            for label in labels {
                let Some(api) = self.api(&label.api) else { continue };
                self.named.extend(sides(label.side).map(|side| (api, side)));
            }
        }
    }

    fn event(&mut self, event: &ast::Event) -> Option<ApiId> {
        let api = self.api(&event.api)?;
        for comparison in event.comparisons() {
            let look_up = || self.apis[api].field(event.side, &comparison.field.text);
            let Some(place) = known(look_up, comparison.field.span, self.report) else { continue };
            let is_ok = (event.side, place) == (Side::Ret, Api::OK);
            if let Err(problem) = fits(comparison, &self.apis[api].fields(event.side)[place], is_ok) {
                self.report.add(problem);
                continue;
            }
            let uses = self.used.entry(api).or_default()[event.side as usize].entry(place).or_default();
            match (&comparison.operand, comparison.operator) {
                (Operand::Name(_), Operator::Order(order)) => uses.order_with_name(order),
                (Operand::Name(name), operator) => {
                    let may_bind = operator == Operator::Equal && comparison.quantifier.is_none();
                    uses.compare_with_name(may_bind && self.ordered.contains(name.text.as_str()));
                }
                _ => uses.ask(comparison),
            }
            if uses.comparisons() > limits::COMPARISONS {
                let what = "different comparisons of one field";
                let problem = Problem::past_limit(comparison.span, limits::COMPARISONS, what);
                self.report.add(problem.help("join constants with `in […]`, or split the policy"));
            }
        }
        Some(api)
    }
}

/// Both sides, or only the one that is given.
pub(super) fn sides(only: Option<Side>) -> impl Iterator<Item = Side> {
    [Side::Call, Side::Ret].into_iter().filter(move |&side| only.is_none_or(|only| only == side))
}

/// Checks that the quantifier goes with the field, and the operand with the operator.
fn fits(comparison: &Comparison, field: &Field, is_ok: bool) -> Result<(), Problem> {
    let Comparison { quantifier, operator, operand, .. } = comparison;
    let name = &field.name;
    let wrong = |message: &str, help: &str| Err(Problem::error(comparison.span, message).help(help));
    match (quantifier, field.is_list(), operator) {
        (Some(quantifier), _, Operator::Into) => {
            return wrong("`into` adds every element of a list", &format!("remove `{quantifier}`"));
        }
        (Some(quantifier), false, _) => {
            let help = format!("remove `{quantifier}`, or declare the field with `each`");
            return wrong(&format!("`{name}` is one value, not a list"), &help);
        }
        (None, true, operator) if *operator != Operator::Into => {
            let mut problem = Problem::error(comparison.span, format!("`{name}` is a list"))
                .help(format!("write `all {name} …`, `some {name} …` or `no {name} …`"));
            for word in ["all", "some", "no"] {
                problem = problem
                    .fix(format!("write `{word} {name}`"), [(comparison.span.start(), format!("{word} "))]);
            }
            return Err(problem);
        }
        _ => {}
    }
    match (operator, operand) {
        (_, Operand::Name(_))
        | (Operator::Equal | Operator::NotEqual, Operand::Any | Operand::Constant(_)) => {}
        (Operator::Equal | Operator::NotEqual, Operand::List(_)) => {
            let problem = Problem::error(comparison.span, "`=` and `!=` compare with one value");
            return Err(
                problem.write(comparison.operator_span, if operator.is_negated() { "not in" } else { "in" })
            );
        }
        (Operator::In | Operator::NotIn, Operand::List(items)) if items.iter().all(Option::is_some) => {}
        (Operator::In | Operator::NotIn, Operand::List(_)) => {
            let help = format!("take `null` out, and write `{name} != any` for an absent field");
            return wrong("a list of constants has no `null`", &help);
        }
        (Operator::In | Operator::NotIn, _) => {
            return wrong(
                "`in` needs a set or a list of constants",
                "write `in [\"a\", \"b\"]` or `in NAME`",
            );
        }
        (Operator::Into, _) => return wrong("`into` needs a set", "open one with `set NAME { … }`"),
        (Operator::Order(_), Operand::Constant(constant)) if constant.is_number => {}
        (Operator::Order(order), _) => {
            return wrong(&format!("`{order}` compares numbers"), "write a number without quotes, or a name");
        }
    }
    let is_boolean = |text: &String| text == "true" || text == "false";
    match Question::of(comparison) {
        Some(Question::Among(constants)) if is_ok && !constants.iter().all(is_boolean) => {}
        Some(Question::Order(..)) if is_ok => {}
        _ => return Ok(()),
    }
    wrong("`ok` is true or false", "compare `status` with a code")
}
