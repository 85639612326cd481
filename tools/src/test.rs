//! `safenom test`

use std::path::PathBuf;
use std::process::ExitCode;

use policy_lang::text::quoted;
use policy_lang::{Finding, Judge, Program, Test};

use super::output::{BAD, GOOD, Output, note};
use super::story::Story;

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files. Together they form one name space
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (program, palette) = (super::compile(&args.paths)?, out.palette);
    let mut failed = 0;
    for test in program.tests() {
        let Some(failure) = failure_of(test, &program) else {
            out.line(format_args!("{}   {}", palette.paint(GOOD, "ok"), quoted(&test.title)));
            continue;
        };
        failed += 1;
        out.line(format_args!(
            "{} {} at {}: {failure}\n",
            palette.paint(BAD, "FAIL"),
            quoted(&test.title),
            program.location_of(test)
        ));
        let mut story = Story::new(&program, palette);
        test.events.iter().for_each(|event| out.text(story.tell(event)));
        out.line("");
    }
    if program.tests().is_empty() {
        note("warning: there is no `test` block");
    }
    out.line(format_args!("{} passed, {failed} failed", program.tests().len() - failed));
    Ok(super::exit_code(failed == 0))
}

pub fn failure_of(test: &Test, program: &Program) -> Option<String> {
    if test.script.is_some() {
        return Some("its messages cannot be read".into());
    }
    let mut judge = Judge::new(program);
    let findings = test.events.iter().flat_map(|event| judge.push(event));
    let has_reason = |finding: &Finding| {
        test.reason.is_none_or(|own| finding.fault.is_some_and(|fault| fault.reason == own))
    };
    let violated: Vec<usize> = findings.filter(has_reason).map(|finding| finding.policy).collect();
    let name = |place: usize| program.policies()[place].name();
    match test.violates {
        Some(place) => {
            (!violated.contains(&place)).then(|| format!("it should violate {}, but does not", name(place)))
        }
        None => violated.first().map(|&place| format!("it should pass, but violates {}", name(place))),
    }
}
