//! Checks `test` blocks.

use super::known;
use crate::api::{Apis, Field};
use crate::diagnostic::{Problem, Report};
use crate::syntax::ast::{self, Comparison, Constant, Operand, Operator};
use crate::trace::{Event, Nesting, Test};
use crate::{Content, Given, Message, Reason, Script};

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
    let reason = written.reason.as_ref().and_then(|word| reason(word, report));
    let steps: Vec<Given> = written.events.iter().filter_map(|one| step(one, apis, report)).collect();
    if steps.len() == written.events.len()
        && let Err(problem) = check_nesting(written, &steps, apis)
    {
        report.add(
            problem.help("a test is a whole call tree: each `call`, then the calls it made, then its `ret`"),
        );
    }
    let (title, span) = (written.title.text.clone(), written.title.span);
    let violates_span = written.violates.as_ref().map(|name| name.span);
    let mut test = Test { title, span, violates, violates_span, reason, events: Vec::new(), script: None };
    if steps.iter().any(|step| matches!(step, Given::Message(_))) {
        test.script = Some(Script { violates, steps });
        test.violates = violates.or((!policies.is_empty()).then_some(0));
    } else {
        for step in steps {
            if let Given::Values(event) = step {
                test.events.push(event);
            }
        }
    }
    test
}

fn reason(word: &ast::Word, report: &mut Report) -> Option<Reason> {
    let found = Reason::ALL.iter().copied().find(|reason| reason.as_str() == word.text);
    if found.is_none() {
        let names = || Reason::ALL.iter().map(|reason| reason.as_str());
        let listed = format!("the reasons are: {}", Vec::from_iter(names()).join(", "));
        let problem = Problem::error(word.span, format!("there is no reason named `{}`", word.text));
        report.add(problem.suggest(&word.text, names(), listed));
    }
    found
}

fn check_nesting(written: &ast::Test, steps: &[Given], apis: &Apis) -> Result<(), Problem> {
    let mut nesting = Nesting::default();
    for (step, written) in steps.iter().zip(&written.events) {
        let (side, span) = match written {
            ast::Given::Values(event) => (event.side, event.span),
            ast::Given::Message(message) => (message.side, message.span),
        };
        let (Given::Values(Event { api, .. }) | Given::Message(Message { api, .. })) = step;
        nesting.enter_or_leave(side, *api, apis).map_err(|error| Problem::error(span, error.to_string()))?;
    }
    nesting.finish(apis).map_err(|error| Problem::error(written.title.span, error.to_string()))
}

fn step(written: &ast::Given, apis: &Apis, report: &mut Report) -> Option<Given> {
    let message = match written {
        ast::Given::Values(values) => return event(values, apis, report).map(Given::Values),
        ast::Given::Message(message) => message,
    };
    let api = match &message.api {
        Some(name) => Some(known(|| apis.named(&name.text), name.span, report)?),
        None => None,
    };
    super::messages::check(message, api).map(Given::Message).map_err(|problem| report.add(problem)).ok()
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
        (Some(Operand::Name(word)), _) if word.text == "null" => {
            Err(Problem::error(condition.span, "`null` counts as absent").help(format!("leave `{name}` out")))
        }
        (_, is_list) => {
            let example = if is_list { "[\"…\"]" } else { "\"…\"" };
            Err(Problem::error(condition.span, "a test gives values with `=` and constants")
                .help(format!("write `{name} = {example}`, or leave the field out")))
        }
    }
}
