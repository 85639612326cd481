//! `safenom diff`: whether a change makes each policy stricter or looser.
//!
//! `pairing` gives both versions one vocabulary. `product` steps their real runs side by side, on the few `events`
//! that stand for all, and `search` looks for a call tree that only one of them refuses. `compare` turns what is
//! found into a verdict, and adds what `declarations` says about changed routes and sources.

mod classes;
mod compare;
mod decimal;
mod declarations;
mod doubt;
mod events;
mod example;
mod pairing;
mod product;
mod report;
mod routes;
mod search;
mod sorts;
mod state;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::Context;
use policy_lang::Program;
use serde_json::json;
use sidecar::load::{self, Disk};

use self::compare::{Comparison, Verdict};
use self::declarations::Written;
use self::pairing::Pair;
use self::report::Entry;
use crate::Format;
use crate::outline::Outline;
use crate::output::{Output, counted};

#[derive(clap::Args)]
pub struct Args {
    /// The policies as they were: a file, or a folder of .snom files
    old: PathBuf,
    /// The policies as they are now
    new: PathBuf,
    /// Exit with 0 for these verdicts too, and not only for `same`
    #[arg(long, value_name = "VERDICTS", value_delimiter = ',')]
    allow: Vec<Verdict>,
    /// The work that each of the three searches for a policy may take, before it is left undecided
    #[arg(long, value_name = "COUNT", default_value_t = 1_000_000)]
    max_steps: usize,
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (old, old_files) = load_version(&args.old).context("the old policies do not load")?;
    let (new, new_files) = load_version(&args.new).context("the new policies do not load")?;
    let written = [old_files, new_files];
    let find = |program: &Program, name: &str| program.policies().iter().position(|it| it.name() == name);

    let mut entries = Vec::new();
    let mut add = |policy: &str, verdict, comparison| {
        let entry = Entry { policy: policy.to_owned(), verdict, comparison };
        if args.format == Format::Text {
            entry.print(out);
            out.flush();
        }
        entries.push(entry);
    };
    for policy in new.policies() {
        let Some(place) = find(&old, policy.name()) else {
            add(policy.name(), Verdict::Added, None);
            continue;
        };
        let pair = Pair::new([&old, &new], [&old.policies()[place], policy]);
        let comparison = Comparison::of(&pair, &written, args.max_steps);
        add(policy.name(), comparison.verdict(), Some(comparison));
    }
    for policy in old.policies().iter().filter(|policy| find(&new, policy.name()).is_none()) {
        add(policy.name(), Verdict::Removed, None);
    }

    let ok =
        entries.iter().all(|entry| entry.verdict == Verdict::Same || args.allow.contains(&entry.verdict));
    match args.format {
        Format::Text => out.line(summary(&entries)),
        Format::Json => {
            out.line(json!({"ok": ok, "policies": Vec::from_iter(entries.iter().map(Entry::json))}))
        }
    }
    Ok(crate::exit_code(ok))
}

fn load_version(path: &PathBuf) -> anyhow::Result<(Program, Written)> {
    let (mut sources, mut outlines) = (Vec::new(), Vec::new());
    // Each file is read once, since it may be a pipe, as in `<(git show main:shop.snom)`.
    for file in load::policy_files(std::slice::from_ref(path))? {
        let source = load::source(&file, &Disk)?;
        outlines.push(Outline::of(source.text()));
        sources.push(source);
    }
    Ok((Program::compile(sources, Arc::new(Disk))?, Written(outlines)))
}

fn summary(entries: &[Entry]) -> String {
    let mut counts: BTreeMap<Verdict, usize> = BTreeMap::new();
    for entry in entries {
        *counts.entry(entry.verdict).or_default() += 1;
    }
    let parts = Vec::from_iter(counts.iter().map(|(verdict, count)| format!("{count} {}", verdict.word())));
    let colon = if parts.is_empty() { "" } else { ": " };
    format!("{}{colon}{}", counted(entries.len(), "policy"), parts.join(", "))
}
