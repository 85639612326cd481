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
    let loaded = super::compile(&args.paths).and_then(|program| Reader::new(program, MAX_BODY));
    if let (Err(error), Format::Junit) = (&loaded, args.format) {
        out.text(junit::not_compiled(&format!("{error:#}")));
        out.flush();
    }
    let reader = loaded?;
    let program = reader.program();
    let mut coverage = Coverage::new(program);
    let outcomes: Vec<Outcome> =
        program.tests().iter().map(|test| Outcome::of(test, &reader, &mut coverage)).collect();
    let mut warnings = Vec::from_iter(program.warnings().iter().map(ToString::to_string));
    for warning in outcomes.iter().filter_map(|outcome| outcome.warning.as_ref()) {
        warnings.push(warning.to_string());
        note(warning);
    }
    if outcomes.is_empty() {
        let warning = "warning: there is no `test` block";
        warnings.push(warning.to_owned());
        note(warning);
    }
    let denied = if args.deny_warnings { &warnings[..] } else { &[] };
    let failed = outcomes.iter().filter(|outcome| outcome.failure.is_some()).count();
    let covered =
        if args.coverage { super::coverage::lines(program, &coverage, out.palette) } else { Vec::new() };
    if args.format == Format::Junit {
        out.text(junit::report(program, &outcomes, denied));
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
    if !denied.is_empty() {
        out.flush();
        note(super::check::denial(denied.len()));
    }
    Ok(super::exit_code(failed == 0 && denied.is_empty()))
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
