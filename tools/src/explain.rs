//! `safenom explain`

use std::process::ExitCode;

use anyhow::bail;
use policy_lang::text::printable;

use super::Inputs;
use super::output::{NOTICE, Output};
use super::story::Story;
use super::traces::{self, InOrder, Trace};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    inputs: Inputs,
    /// Only the recorded trace that holds this execution, as a log line or a 403 names it
    #[arg(long, value_name = "ID")]
    execution: Option<String>,
    /// Only the trace with this id
    #[arg(long, value_name = "ID", conflicts_with = "execution")]
    trace: Option<String>,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (program, palette) = (super::compile(&args.inputs.policy)?, out.palette);
    let mut results = InOrder::default();
    let (mut is_found, mut is_violated) = (false, false);
    traces::read(&args.inputs.traces, &program, |trace: &mut Trace| {
        let holds =
            |wanted: &String| trace.executions.iter().any(|id| id.eq_ignore_ascii_case(wanted.trim()));
        if !args.execution.as_ref().is_none_or(holds)
            || args.trace.as_ref().is_some_and(|wanted| printable(wanted) != trace.name())
        {
            return Ok(());
        }
        is_found = true;
        let mut text = results.of(trace);
        text.add(&format!("trace {}\n", trace.name()))?;
        if let Some(cause) = trace.gap {
            text.add(&format!("  {}: {cause}\n", palette.paint(NOTICE, "has a gap, and is not judged")))?;
        }
        let mut story = Story::new(&program, palette);
        trace.try_for_each(|step| text.add(&story.tell_step(&step)))?;
        is_violated |= story.is_violated;
        text.add("\n")
    })?;
    match (&args.execution, &args.trace) {
        (Some(id), _) if !is_found => {
            bail!("no trace holds execution {}: give the --record files of all sidecars", printable(id))
        }
        (_, Some(id)) if !is_found => bail!("there is no trace {}", printable(id)),
        _ => results.print(out).map(|()| super::exit_code(!is_violated)),
    }
}
