//! Checks `test` blocks.

use super::known;
use crate::Content;
use crate::api::Apis;
use crate::diagnostic::{Problem, Report};
use crate::syntax::ast::{self, Operand};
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
    super::unique(written.conditions.iter().map(|condition| &condition.field), "values", report);
    let mut values = vec![Content::Absent; apis[api].fields(written.side).len()];
    for condition in &written.conditions {
        let field =
            known(|| apis[api].field(written.side, &condition.field.text), condition.field.span, report);
        match (&condition.operand, condition.negated, field) {
            (Operand::Constant(value), false, Some(field)) => values[field] = Content::One(value.scalar()),
            (Operand::Constant(_), false, None) => {}
            _ => {
                let problem = Problem::error(condition.span, "a test gives values with `=` and constants");
                report.add(
                    problem.help(format!("write `{} = \"…\"`, or leave the field out", condition.field.text)),
                );
            }
        }
    }
    Event::new(written.side, Some(api), values)
        .map_err(|error| {
            report.add(Problem::error(written.span, error.to_string()).help("correct the value"))
        })
        .ok()
}
