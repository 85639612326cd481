//! `safenom learn`: for each entry API, a policy that accepts all its traces and little else.
//!
//! `shape` finds which calls happen in what order, `equalities` which fields agree, and `draft` writes it
//! down. A draft is printed only once it has compiled and accepted the traces.

mod draft;
mod equalities;
mod shape;
mod tree;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, ensure};
use policy_lang::{ApiId, Judge, Program, Source};
use sidecar::load::{self, Disk};

use self::draft::Draft;
use self::shape::Model;
use self::tree::Call;
use super::Inputs;
use super::discover::comment;
use super::output::{Output, note};
use super::traces::{self, CutRequests, Step, Trace};
use super::traffic::context::Losses;
use super::traffic::{LostContext, NO_INNER_CALL, left_out, no_good_run};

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

/// Whether a field that may be absent can join an equality.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Absence {
    IsAllowed,
    RulesOut,
}

const ATTEMPTS: [(Detail, Absence); 6] = [
    (Detail::Full, Absence::IsAllowed),
    (Detail::NoInterleaving, Absence::IsAllowed),
    (Detail::Full, Absence::RulesOut),
    (Detail::NoInterleaving, Absence::RulesOut),
    (Detail::NoEqualities, Absence::RulesOut),
    (Detail::OnlyAlphabet, Absence::RulesOut),
];

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = super::compile(&args.inputs.policy)?;
    let (roots, mut warnings) = read(&args.inputs.traces, &program)?;
    let mut executions: BTreeMap<ApiId, Vec<&Call>> =
        roots.iter().map(|root| (root.api, Vec::new())).collect();
    // A policy starts wherever its API is called, not only at the top of a tree.
    for (&entry, calls) in &mut executions {
        for root in &roots {
            root.outermost(entry, calls);
        }
    }
    let sources: Vec<Source> = load::policy_files(&args.inputs.policy)?
        .iter()
        .map(|path| load::source(path, &Disk))
        .collect::<Result<_, _>>()?;
    let names = program.policies().iter().map(|policy| policy.name().to_owned()).collect();
    let mut learner = Learner { program: &program, sources, names };
    let mut policies = Vec::new();
    for (&entry, calls) in &executions {
        let api = program.apis()[entry].name();
        if calls.iter().all(|call| !call.ret.ok) {
            warnings.push(no_good_run(api, calls.len()));
        }
        let learned = learner.learn(calls, &mut warnings);
        policies
            .push(learned.with_context(|| format!("no policy for {api} compiles beside the ones given"))?);
    }
    // The file outlasts the terminal.
    let head: String = warnings.iter().map(|warning| comment(&format!("Warning: {warning}"))).collect();
    policies.splice(..0, Some(head).filter(|head| !head.is_empty()));
    out.text(policy_lang::format(&Source::new("learned.snom", policies.join("\n")))?);
    out.flush();
    for warning in warnings {
        note(format_args!("warning: {warning}"));
    }
    Ok(ExitCode::SUCCESS)
}

/// The trees, and what is wrong with them as a picture of the system.
fn read(paths: &[PathBuf], program: &Program) -> anyhow::Result<(Vec<Call>, Vec<String>)> {
    let (mut roots, mut events, mut gaps, mut losses) = (Vec::new(), 0, 0, Losses::default());
    // Time-outs and retries are part of what the services do.
    traces::read_with(paths, program, CutRequests::AreKept, |trace: &mut Trace| {
        gaps += usize::from(trace.gap.is_some());
        let steps: Vec<Step> = trace.take(MAX_EVENTS + 1 - events).collect();
        events += steps.len();
        ensure!(
            events <= MAX_EVENTS,
            "the traces are past the limit of {MAX_EVENTS} events: learn from a sample"
        );
        for step in &steps {
            losses.add_step(trace, step, program.apis());
        }
        roots.extend(tree::build(steps.into_iter())?);
        Ok(())
    })?;
    let mut warnings: Vec<String> = losses.finish().iter().map(LostContext::warning).collect();
    let has_good_run = roots.iter().any(|root| root.ret.ok);
    if warnings.is_empty() && has_good_run && roots.iter().all(|root| root.children.is_empty()) {
        warnings.push(NO_INNER_CALL.into());
    }
    if gaps > 0 {
        warnings.push(left_out(gaps));
    }
    let cause = if gaps > 0 { format!(": {}", left_out(gaps)) } else { String::new() };
    ensure!(!roots.is_empty(), "there is no whole trace of a declared API to learn from{cause}");
    Ok((roots, warnings))
}

struct Learner<'p> {
    program: &'p Program,
    sources: Vec<Source>,
    /// Those of all policies so far.
    names: BTreeSet<String>,
}

impl Learner<'_> {
    /// The most detailed draft that accepts all of `calls`.
    fn learn(&mut self, calls: &[&Call], warnings: &mut Vec<String>) -> Option<String> {
        let (apis, mut refused) = (self.program.apis(), BTreeSet::new());
        for (detail, absence) in ATTEMPTS {
            let mut names = self.names.clone();
            let draft = Draft { apis, model: Model::new(calls, apis, detail, absence) };
            let text = draft.write(&mut names, calls.len());
            if !refused.contains(&text) && self.accepts_all(&text, calls) {
                self.names = names;
                warnings.extend(draft.warnings());
                if absence == Absence::RulesOut {
                    let api = apis[calls[0].api].name();
                    warnings.push(format!("the policy for {api} leaves out equalities that do not fit it. Try `safenom discover`"));
                }
                return Some(text);
            }
            refused.insert(text);
        }
        None
    }

    fn accepts_all(&self, text: &str, calls: &[&Call]) -> bool {
        let sources = self.sources.iter().cloned().chain([Source::new("learned.snom", text)]).collect();
        let Ok(program) = Program::compile(sources, Arc::new(Disk)) else { return false };
        let (given, mut judge) = (self.program.policies().len(), Judge::new(&program));
        calls.iter().all(|call| {
            call.all_events(&mut |event| judge.push(event).iter().all(|finding| finding.policy < given))
        })
    }
}
