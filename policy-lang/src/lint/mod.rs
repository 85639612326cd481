//! Warns of what compiles and then protects nothing, or refuses good traffic.
//!
//! These lints read the syntax tree once every name in it is known to resolve, and they change nothing about what is
//! compiled. Those that need a policy's automaton are in `machine/lints.rs`.

mod conditions;
mod constants;
mod fields;
mod names;
mod patterns;
mod routes;
mod status;
pub(crate) mod tests;
mod values;

use crate::api::{Api, Apis, Field};
use crate::diagnostic::Report;
use crate::source::{Source, Span};
use crate::syntax::ast::{self, PolicyOption};

/// The files, as written and as checked.
pub(crate) struct Files<'a> {
    pub sources: &'a [Source],
    pub apis: &'a Apis,
    /// In the order of `apis`.
    pub declared: &'a [ast::Api],
    pub policies: &'a [ast::Policy],
}

/// A field that a condition is about.
#[derive(Clone, Copy)]
struct Subject<'a> {
    api: &'a Api,
    field: &'a Field,
    /// `None` for `status` and `ok`.
    declared: Option<&'a ast::Field>,
}

pub(crate) fn check(files: &Files, report: &mut Report) {
    for (written, (_, api)) in files.declared.iter().zip(files.apis.iter()) {
        routes::check(files, written, api, report);
        fields::check(files, written, api, report);
    }
    for policy in files.policies {
        let scopes = names::check(files, policy, report);
        patterns::check(files, policy, report);
        if let Some(problem) = conditions::against_when(policy) {
            report.add(problem);
        }
        for event in events_of(policy) {
            conditions::check(files, event, report);
            let api = files.apis.by_name.get(&event.api.text).map(|&id| files.apis.get(id));
            if let Some(problem) = api.and_then(|api| status::against_ok(api, event)) {
                report.add(problem);
            }
            for condition in &event.conditions {
                for comparison in &condition.alternatives {
                    let Some(subject) = files.subject(event, comparison) else { continue };
                    let found = status::check(subject, comparison, condition)
                        .or_else(|| constants::check(files, subject, comparison, &scopes))
                        .or_else(|| values::check(subject, comparison));
                    if let Some(problem) = found {
                        report.add(problem);
                    }
                }
            }
        }
    }
}

/// The events of its `when` and of its pattern.
pub(crate) fn events_of(policy: &ast::Policy) -> Vec<&ast::Event> {
    let mut events = Vec::new();
    for (_, option) in &policy.options {
        if let PolicyOption::When(event) = option {
            events.push(event);
        }
    }
    policy.pattern.walk(&mut |part| events.extend(part.events()));
    events
}

impl<'a> Files<'a> {
    fn text(&self, span: Span) -> &'a str {
        &self.sources[span.file()].text()[span.range()]
    }

    fn subject(&self, event: &ast::Event, comparison: &ast::Comparison) -> Option<Subject<'a>> {
        let (id, name) = (*self.apis.by_name.get(&event.api.text)?, &comparison.field.text);
        let api = self.apis.get(id);
        let field = api.fields(event.side).iter().find(|field| field.name == *name)?;
        let declared = self.declared[id.index()]
            .fields
            .iter()
            .find(|field| field.side == event.side && field.name.text == *name);
        Some(Subject { api, field, declared })
    }
}
