//! `safenom learn`: for each entry API, a policy that accepts all its traces and little else.
//!
//! `shape` finds which calls happen in what order, `equalities` which fields agree, and `draft` writes it
//! down. A draft is printed only once it has compiled and accepted the traces.

mod draft;
mod equalities;
mod shape;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use policy_lang::{ApiId, Judge, Program, Source};
use sidecar::load::{self, Disk};

use self::draft::Draft;
use self::shape::Model;
use self::tree::Call;
use super::Inputs;
use super::output::{Output, counted, note};
use super::traces::{self, Trace};

/// All traces are in memory at once.
const MAX_EVENTS: usize = 2_000_000;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    inputs: Inputs,
}

/// How much a draft tries to say. Each is tried when the one before it does not hold.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Detail {
    Full,
    NoInterleaving,
    NoEqualities,
    OnlyAlphabet,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = super::compile(&args.inputs.policy)?;
    let (mut roots, mut events, mut gaps) = (Vec::new(), 0, 0);
    traces::read(&args.inputs.traces, &program, |trace: &mut Trace| {
        gaps += usize::from(trace.gap.is_some());
        roots.extend(tree::build(trace.take(MAX_EVENTS + 1 - events).inspect(|_| events += 1))?);
        ensure!(
            events <= MAX_EVENTS,
            "the traces are past the limit of {MAX_EVENTS} events: learn from a sample"
        );
        Ok(())
    })?;
    if gaps > 0 {
        note(format_args!("warning: left out {} with a gap", counted(gaps, "trace")));
    }
    ensure!(!roots.is_empty(), "there is no whole trace of a declared API to learn from");

    let mut executions: BTreeMap<ApiId, Vec<&Call>> =
        roots.iter().map(|root| (root.api, Vec::new())).collect();
    // A policy starts wherever its API is called, not only at the top of a tree.
    executions
        .iter_mut()
        .for_each(|(&entry, calls)| roots.iter().for_each(|root| root.outermost(entry, calls)));
    let sources: Vec<Source> = load::policy_files(&args.inputs.policy)?
        .iter()
        .map(|path| load::source(path, &Disk))
        .collect::<Result<_, _>>()?;
    let mut names: BTreeSet<String> =
        program.policies().iter().map(|policy| policy.name().to_owned()).collect();
    let mut policies = Vec::new();
    for (&entry, calls) in &executions {
        let name = draft::unused_name(&draft::snake_case(program.apis()[entry].name()), &mut names);
        let attempt = |detail| {
            let text = Draft { apis: program.apis(), model: Model::new(calls, program.apis(), detail) }
                .write(&name, calls.len());
            accepts_all(&sources, &text, calls).then_some(text)
        };
        let text = [Detail::Full, Detail::NoInterleaving, Detail::NoEqualities, Detail::OnlyAlphabet]
            .into_iter()
            .find_map(attempt);
        policies.push(text.with_context(|| {
            format!("no policy for {} compiles beside the ones given", program.apis()[entry].name())
        })?);
    }
    out.text(policy_lang::format(&Source::new("learned.snom", policies.join("\n")))?);
    Ok(ExitCode::SUCCESS)
}

fn accepts_all(sources: &[Source], text: &str, calls: &[&Call]) -> bool {
    let sources = sources.iter().cloned().chain([Source::new("learned.snom", text)]).collect();
    let Ok(program) = Program::compile(sources, Arc::new(Disk)) else { return false };
    let (own, mut judge) = (program.policies().len() - 1, Judge::new(&program));
    calls.iter().all(|call| {
        call.all_events(&mut |event| judge.push(event).iter().all(|finding| finding.policy != own))
    })
}
