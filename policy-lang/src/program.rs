//! A set of files, compiled together.

use std::sync::Arc;

use crate::api::schema::Schemas;
use crate::api::{ApiId, Apis, Files, NoFiles, Side};
use crate::diagnostic::{Diagnostic, Diagnostics, OnPurpose, Problem, Report, Warning};
use crate::lint::tests::missing_reason;
use crate::machine::{Budget, TooLarge};
use crate::message::Message;
use crate::policy::Policy;
use crate::source::{Location, Source};
use crate::syntax::ast::Item;
use crate::trace::{Event, Test};
use crate::{check, limits, lint, syntax};

/// The APIs, policies and tests of files that form one name space.
pub struct Program {
    sources: Vec<Source>,
    apis: Apis,
    policies: Vec<Policy>,
    /// By API, and last for undeclared requests: the places of the policies that see it.
    watchers: Vec<Vec<usize>>,
    /// By policy, for coverage.
    pub(crate) wanted_absent: Vec<Vec<String>>,
    tests: Vec<Test>,
    warnings: Vec<Diagnostic>,
    has_later_schemas: bool,
    on_purpose: OnPurpose,
}

impl Program {
    /// Compiles one text that imports nothing.
    pub fn from_text(text: &str) -> Result<Program, Diagnostics> {
        Program::compile(vec![Source::new("policy.snom", text)], Arc::new(NoFiles))
    }

    pub fn compile(sources: Vec<Source>, files: Arc<dyn Files>) -> Result<Program, Diagnostics> {
        let mut report = Report::default();
        let items = syntax::parse(&sources, &mut report);
        report.end_stage(&sources)?;

        let (mut declared, mut policies, mut tests) = (Vec::new(), Vec::new(), Vec::new());
        let (mut schemas, mut issuers) = (Schemas::default(), Vec::new());
        for item in items {
            match item {
                Item::Api(api) => declared.push(api),
                Item::Policy(policy) => policies.push(policy),
                Item::Test(test) => tests.push(test),
                Item::Issuer(issuer) => issuers.push(issuer),
                Item::Import(import) => {
                    let imported = schemas.import(&files, sources[import.span.file()].name(), &import);
                    imported.unwrap_or_else(|problem| report.add(problem));
                }
            }
        }
        if let Some(excess) = policies.get(limits::POLICIES) {
            report.add(
                Problem::past_limit(excess.name.span, limits::POLICIES, "policies")
                    .help("load fewer files at once"),
            );
        }
        if let Some(excess) = declared.get(limits::APIS) {
            report.add(
                Problem::past_limit(excess.name.span, limits::APIS, "APIs").help("load fewer files at once"),
            );
        }
        report.end_stage(&sources)?;

        let (mut budget, mut advice) = (Budget(limits::WORK), Budget(limits::WORK / 4));
        let issuers = check::issuers::check(&issuers, &sources, &*files, &mut report);
        let apis = check::apis::check(&declared, &schemas, issuers, &mut report);
        check::unique(policies.iter().map(|policy| &policy.name), "policies", &mut report);
        let checked: Vec<_> = policies
            .iter()
            .filter_map(|policy| check::policy::check(policy, &apis, &mut budget, &mut report))
            .collect();
        let tests =
            tests.iter().map(|test| check::tests::check(test, &apis, &policies, &mut report)).collect();
        report.end_stage(&sources)?;

        lint::check(
            &lint::Files { sources: &sources, apis: &apis, declared: &declared, policies: &policies },
            &mut report,
        );
        let mut compiled = Vec::new();
        for (checked, written) in checked.into_iter().zip(&policies) {
            let source = &sources[written.span.file()];
            match Policy::build((checked, written, source), &apis, (&mut budget, &mut advice), &mut report) {
                Ok(policy) => compiled.extend(policy),
                Err(TooLarge(limit, what)) => {
                    let message =
                        format!("policy `{}` is past the limit of {limit} {what}", written.name.text);
                    let help = "lower its counts, use fewer `&` and `any`, or split it into several policies";
                    report.add(Problem::error(written.name.span, message).help(help));
                }
            }
        }
        report.end_stage(&sources)?;

        let watchers_of = |api| {
            (0..compiled.len()).filter(|&place| compiled[place].label(Side::Call, api).is_some()).collect()
        };
        let watchers = apis.iter().map(|(api, _)| Some(api)).chain([None]).map(watchers_of).collect();
        let (warnings, on_purpose) = (Vec::new(), OnPurpose::default());
        let mut program = Program {
            sources,
            apis,
            policies: compiled,
            watchers,
            wanted_absent: policies.iter().map(crate::coverage::wanted_absent).collect(),
            tests,
            warnings,
            has_later_schemas: schemas.need_later_release,
            on_purpose,
        };
        for test in &program.tests {
            if let Some(problem) = test
                .violates
                .and_then(|place| missing_reason(&program, test, place, &test.events))
                .or_else(|| lint::tests::idle(&program, test))
            {
                report.add(problem);
            }
        }
        program.warnings = report.take_warnings(&program.sources);
        program.on_purpose = report.on_purpose;
        Ok(program)
    }

    pub fn sources(&self) -> &[Source] {
        &self.sources
    }

    pub fn apis(&self) -> &Apis {
        &self.apis
    }

    /// In the order of the files.
    pub fn policies(&self) -> &[Policy] {
        &self.policies
    }

    /// The places of the policies that see `api`, or an undeclared request.
    pub fn watching(&self, api: Option<ApiId>) -> &[usize] {
        &self.watchers[api.map_or(self.watchers.len() - 1, ApiId::index)]
    }

    pub fn tests(&self) -> &[Test] {
        &self.tests
    }

    pub fn location_of(&self, test: &Test) -> Location {
        test.span.locate(&self.sources)
    }

    pub fn location_of_message(&self, message: &Message) -> Location {
        message.span.locate(&self.sources)
    }

    /// Whether release 0.1 compiles these files too. In doubt it is `false`.
    pub fn is_language_1(&self) -> bool {
        !self.has_later_schemas && syntax::first_release::keeps_to_it(&self.sources)
    }

    pub(crate) fn add_warnings(&mut self, warnings: Vec<Diagnostic>) {
        self.warnings.extend(warnings);
    }

    pub fn warnings(&self) -> &[Diagnostic] {
        &self.warnings
    }

    /// The warning that compiling would have given a test with messages, had it been able to read them as `events`.
    pub fn warning_for_script(&self, test: &Test, events: &[Event]) -> Option<Diagnostic> {
        self.warning_of(missing_reason(self, test, test.script.as_ref()?.violates?, events)?)
    }

    /// A warning about the policy at `place` that a tool has found. `None` if that is so on purpose.
    pub fn warning_for_policy(&self, place: usize, warning: Warning, message: &str) -> Option<Diagnostic> {
        self.warning_of(Problem::warning(warning, self.policies.get(place)?.checked().span, message))
    }

    /// A warning that is found after compiling, unless a comment says that it is so on purpose.
    pub(crate) fn warning_of(&self, problem: Problem) -> Option<Diagnostic> {
        let is_silenced =
            problem.warning.is_some_and(|warning| self.on_purpose.covers(warning, problem.span()));
        (!is_silenced).then(|| problem.render(&self.sources))
    }
}
