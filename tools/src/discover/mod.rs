//! `safenom discover`: from recordings alone to declarations, and a policy for each value that flows.
//!
//! `crate::traffic` finds the flows, `plan` groups them into policies, and `draft` writes those down. A draft is
//! printed only once it has compiled, and the traces have been judged under it.

mod draft;
mod plan;

use std::collections::BTreeSet;
use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use policy_lang::{Judge, Program, Source};
use sidecar::load::{self, Disk};

use self::draft::Draft;
pub use self::draft::comment;
use self::plan::Plan;
use crate::output::{Output, counted, note};
use crate::traces::{self, CutRequests};
use crate::traffic::{self, Standing, Traffic};

const DRAFT: &str = "discovered.snom";

#[derive(clap::Args)]
pub struct Args {
    /// Declarations to use, and not to repeat: a policy file, or a folder of .snom files. May repeat
    #[arg(long, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// A .proto file or a descriptor set, which names the fields of gRPC messages. May repeat
    #[arg(long, value_name = "FILE")]
    proto: Vec<PathBuf>,
    /// What `safenom-proxy --record FILE --discover` wrote: files, which may be gzipped, or folders of them
    #[arg(value_name = "TRACES", required = true)]
    traces: Vec<PathBuf>,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (program, recordings) = (super::compile(&args.policy)?, traces::Rereadable::new(&args.traces)?);
    let traffic = Traffic::read(&recordings.paths, &program, &traffic::load_schemas(&args.proto)?)?;
    ensure!(traffic.trees > 0, "there is no whole trace: {}", why_none(&traffic));
    ensure!(
        traffic.apis.iter().any(|api| api.is_declared || api.new_route.is_some()),
        "the traces hold no route: record with --discover, or give their declarations with --policy"
    );

    let given = load::policy_files(&args.policy)?;
    let given: Vec<Source> = given.iter().map(|path| load::source(path, &Disk)).collect::<Result<_, _>>()?;
    let mut plan = Plan::new(&traffic, &program);
    let imports = args.proto.iter().map(std::path::absolute).collect::<Result<Vec<_>, _>>()?;
    let text = Draft::new(&traffic, &plan).write(&imports);
    let draft = Program::compile([given, vec![Source::new(DRAFT, text)]].concat(), Arc::new(Disk))
        .context("what was discovered does not compile")?;
    plan.withdraw(&violated_policies(&recordings.paths, &draft)?);

    let imports: Vec<PathBuf> = imports.iter().map(|path| as_seen_from_output(path)).collect();
    out.text(policy_lang::format(&Source::new(DRAFT, Draft::new(&traffic, &plan).write(&imports)))?);
    out.flush();
    report(&traffic, &plan);
    Ok(ExitCode::SUCCESS)
}

fn why_none(traffic: &Traffic) -> String {
    match traffic.gaps {
        0 => "the files are empty. Send some requests while the sidecars record".into(),
        gaps => format!("each of the {gaps} has a gap. Give the files of all sidecars"),
    }
}

/// The names of the policies that some trace violates.
fn violated_policies(paths: &[PathBuf], program: &Program) -> anyhow::Result<BTreeSet<String>> {
    let mut violated = BTreeSet::new();
    if program.policies().is_empty() {
        return Ok(violated);
    }
    traces::read_with(paths, program, CutRequests::AreKept, |trace| {
        let mut judge = Judge::new(program);
        for step in trace {
            let faulty = judge.push(&step.event).into_iter().filter(|finding| finding.fault.is_some());
            violated.extend(faulty.map(|finding| program.policies()[finding.policy].name().to_owned()));
        }
        Ok(())
    })?;
    Ok(violated)
}

/// An import is relative to its policy file. That is known only if standard output is a file, and else `path` stays absolute.
fn as_seen_from_output(path: &Path) -> PathBuf {
    let output = std::fs::canonicalize("/dev/stdout").ok().filter(|output| output.is_file());
    let (Some(folder), Ok(path)) = (output.as_deref().and_then(Path::parent), path.canonicalize()) else {
        return path.to_owned();
    };
    let shared = folder.components().zip(path.components()).take_while(|(a, b)| a == b).count();
    let up = folder.components().skip(shared).map(|_| Component::ParentDir);
    up.chain(path.components().skip(shared)).collect()
}

fn report(traffic: &Traffic, plan: &Plan) {
    for warning in traffic.warnings() {
        note(format_args!("warning: {warning}"));
    }
    if traffic.fields.iter().any(|field| field.standing == Standing::NeedsSchema) {
        note(
            "warning: no policy can check a gRPC field without its name. Give each .proto file with --proto",
        );
    }
    for flow in traffic.flows.iter().filter(|flow| flow.broken > 0) {
        note(format_args!("look: {}: {}", traffic.label(flow.to), draft::evidence(traffic, flow)));
    }
    if !traffic.unvarying.is_empty() {
        note(format_args!("note: {}", draft::unvarying(traffic)));
    }
    for fewer in &traffic.fewer_headers {
        note(format_args!("note: {}", fewer.advice()));
    }
    let policies = if plan.policies.len() == 1 { "policy" } else { "policies" };
    note(format_args!(
        "{}: {}, {}, {} {policies}",
        counted(traffic.trees, "trace"),
        counted(traffic.apis.len(), "API"),
        counted(traffic.flows.len(), "flow"),
        plan.policies.len()
    ));
}
