//! `safenom test`

mod junit;
mod messages;
mod outcome;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::ensure;
use policy_lang::text::quoted;
use policy_lang::{Coverage, Program};

pub use self::outcome::Outcome;
use super::message::{MAX_BODY, Reader};
use super::output::{BAD, GOOD, Output, note};

/// Failed tests that the cluster's refusal of a Policy names.
const MAX_FAILURES: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files. Together they form one name space
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Also show, for each policy, the executions that started, the steps never taken and the fields never seen
    #[arg(long)]
    coverage: bool,
    /// `junit` prints the XML that CI systems read
    #[arg(long, default_value = "text")]
    format: Format,
    /// Exit with 1 if there is a warning
    #[arg(long)]
    deny_warnings: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Text,
    Junit,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let reader = Reader::new(super::compile(&args.paths)?, MAX_BODY)?;
    let program = reader.program();
    let mut coverage = Coverage::new(program);
    let outcomes: Vec<Outcome> =
        program.tests().iter().map(|test| Outcome::of(test, &reader, &mut coverage)).collect();
    let mut warnings = program.warnings().len();
    for warning in outcomes.iter().filter_map(|outcome| outcome.warning.as_ref()) {
        warnings += 1;
        note(warning);
    }
    if outcomes.is_empty() {
        warnings += 1;
        note("warning: there is no `test` block");
    }
    let failed = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
    let covered =
        if args.coverage { super::coverage::lines(program, &coverage, out.palette) } else { Vec::new() };
    if args.format == Format::Junit {
        out.text(junit::report(program, &outcomes));
        for line in covered {
            note(line);
        }
    } else {
        for outcome in &outcomes {
            show(outcome, program, out);
        }
        if args.coverage {
            out.line(format_args!("\n{}\n", covered.join("\n")));
        }
        out.line(format_args!("{} passed, {failed} failed", outcomes.len() - failed));
    }
    let is_denied = args.deny_warnings && warnings > 0;
    if is_denied {
        out.flush();
        note(super::check::denial(warnings));
    }
    Ok(super::exit_code(failed == 0 && !is_denied))
}

fn show(outcome: &Outcome, program: &Program, out: &mut Output) {
    let (title, palette) = (quoted(&outcome.test.title), out.palette);
    let Some(failure) = &outcome.failure else {
        return out.line(format_args!("{}   {title}", palette.paint(GOOD, "ok")));
    };
    let place = program.location_of(outcome.test);
    out.line(format_args!("{} {title} at {place}: {failure}\n", palette.paint(BAD, "FAIL")));
    out.line(outcome.explanation(program, palette));
}

/// Fails unless a sidecar would load `program`, and all its tests pass. A cluster admits no other.
pub fn admit(program: Program) -> anyhow::Result<()> {
    let reader = Reader::new(program, MAX_BODY)?;
    let program = reader.program();
    let mut coverage = Coverage::new(program);
    let failures = program.tests().iter().filter_map(|test| {
        let failure = Outcome::of(test, &reader, &mut coverage).failure?;
        Some(format!("the test {} at {} fails: {failure}", quoted(&test.title), program.location_of(test)))
    });
    let failures: Vec<String> = failures.take(MAX_FAILURES).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}
