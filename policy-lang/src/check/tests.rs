//! Checks `test` blocks.

use super::known;
use crate::Content;
use crate::api::{Apis, Field};
use crate::diagnostic::{Problem, Report};
use crate::syntax::ast::{self, Comparison, Constant, Operand, Operator};
use crate::trace::{Event, Nesting, Test};

pub(crate) fn check(written: &ast::Test, apis: &Apis, policies: &[ast::Policy], report: &mut Report) -> Test {
    let violates = written.violates.as_ref().and_then(|name| {
        let found = policies.iter().position(|policy| policy.name.text == name.text);
        if found.is_none() && !report.is_full() {
            let problem = Problem::error(name.span, format!("there is no policy named `{}`", name.text));
            let names = policies.iter().map(|policy| policy.name.text.as_str());
            report.add(problem.suggest(&name.text, names, "give the file that declares it as well".into()));
        }
        found
    });
    let events: Vec<Event> = written.events.iter().filter_map(|one| event(one, apis, report)).collect();
    if events.len() == written.events.len() {
        let mut nesting = Nesting::default();
        let misplaced = events.iter().zip(&written.events).find_map(|(event, written)| {
            nesting.push(event, apis).err().map(|error| Problem::error(written.span, error.to_string()))
        });
        let unfinished =
            || nesting.finish(apis).err().map(|error| Problem::error(written.title.span, error.to_string()));
        if let Some(problem) = misplaced.or_else(unfinished) {
            report
                .add(problem.help(
                    "a test is a whole call tree: each `call`, then the calls it made, then its `ret`",
                ));
        }
    }
    Test { title: written.title.text.clone(), span: written.title.span, violates, events }
}

fn event(written: &ast::Event, apis: &Apis, report: &mut Report) -> Option<Event> {
    let api = known(|| apis.named(&written.api.text), written.api.span, report)?;
    super::unique(written.comparisons().map(|comparison| &comparison.field), "values", report);
    let fields = apis[api].fields(written.side);
    let mut values = vec![Content::Absent; fields.len()];
    for condition in &written.conditions {
        let name = &condition.alternatives[0].field;
        let Some(place) = known(|| apis[api].field(written.side, &name.text), name.span, report) else {
            continue;
        };
        match given(condition, &fields[place]) {
            Ok(content) => values[place] = content,
            Err(problem) => report.add(problem),
        }
    }
    Event::new(written.side, Some(api), values)
        .map_err(|error| {
            report.add(Problem::error(written.span, error.to_string()).help("correct the value"))
        })
        .ok()
}

/// The value that `condition` gives to `field`.
fn given(condition: &ast::Condition, field: &Field) -> Result<Content<'static>, Problem> {
    let operand = match &condition.alternatives[..] {
        [Comparison { quantifier: None, operator: Operator::Equal, operand, .. }] => Some(operand),
        _ => None,
    };
    let name = &field.name;
    match (operand, field.is_list()) {
        (Some(Operand::Constant(value)), false) => Ok(Content::One(value.scalar())),
        (Some(Operand::Constant(value)), true) => Ok(Content::list([Some(value.scalar())])),
        (Some(Operand::List(items)), true) => {
            Ok(Content::list(items.iter().map(|item| item.as_ref().map(Constant::scalar))))
        }
        (Some(Operand::List(_)), false) => {
            Err(Problem::error(condition.span, format!("`{name}` is one value, not a list"))
                .help("remove the brackets, or declare the field with `each`"))
        }
        (_, is_list) => {
            let example = if is_list { "[\"…\"]" } else { "\"…\"" };
            Err(Problem::error(condition.span, "a test gives values with `=` and constants")
                .help(format!("write `{name} = {example}`, or leave the field out")))
        }
    }
}
