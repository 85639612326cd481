//! `safenom check`

use std::cmp::Reverse;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use policy_lang::{Diagnostic, Diagnostics, Edit, Fix, Warning};
use serde_json::{Value, json};
use sidecar::catalog::{Catalog, PolicyRef, Rules};
use sidecar::load::{self, Disk};
use sidecar::metrics::Metrics;
use sidecar::proxy::flags;
use sidecar::wire::size;

use super::output::{GOOD, Output, STRONG, counted, note};

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files. Together they form one name space
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// With `json` and `sarif`, errors and warnings are part of the output
    #[arg(long, default_value = "text")]
    format: Format,
    /// Exit with 1 if there is a warning
    #[arg(long)]
    deny_warnings: bool,
    /// Warn when state can outgrow this --max-state of the sidecars
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = flags::size)]
    max_state: bytesize::ByteSize,
    #[command(flatten)]
    documents: crate::openapi::compare::Args,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Format {
    Text,
    Json,
    Sarif,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let loaded = load::program(&args.paths, Arc::new(Disk))
        .and_then(|program| args.documents.compare(program))
        .and_then(|program| Catalog::new(program, None, &Metrics::new()?));
    let (diagnostics, failure) = match &loaded {
        Ok(catalog) => (warnings(&catalog.current, args), None),
        Err(error) => match error.downcast_ref::<Diagnostics>() {
            Some(errors) => (errors.0.clone(), None),
            None => (Vec::new(), Some(format!("{error:#}"))),
        },
    };
    let is_denied = args.deny_warnings && !diagnostics.is_empty();
    let code = if loaded.is_ok() { super::exit_code(!is_denied) } else { ExitCode::from(2) };
    match args.format {
        Format::Sarif => out.line(super::sarif::report(&diagnostics, failure.as_deref())),
        Format::Json => {
            let rules = loaded.as_ref().ok().map(|catalog| &catalog.current);
            let policies = Value::from_iter(rules.into_iter().flat_map(Rules::policies).map(policy));
            let failure = failure.map(|message| json!({"severity": "error", "message": message}));
            let diagnostics = Value::from_iter(diagnostics.iter().map(diagnostic).chain(failure));
            out.line(
                json!({"ok": loaded.is_ok() && !is_denied, "policies": policies, "diagnostics": diagnostics}),
            );
        }
        Format::Text => {
            let rules = loaded?.current;
            for warning in &diagnostics {
                note(warning);
            }
            if !diagnostics.is_empty() {
                note(
                    "note: where something is meant as it is written, put `# on purpose: CODE` on the line before",
                );
            }
            if is_denied {
                note(denial(diagnostics.len()));
            } else {
                show_sizes(&rules, out);
            }
        }
    }
    Ok(code)
}

pub fn denial(warnings: usize) -> String {
    format!("error: {}, and --deny-warnings allows none", counted(warnings, "warning"))
}

/// Those of the compiler, and one that only the sidecar's code can give.
fn warnings(rules: &Arc<Rules>, args: &Args) -> Vec<Diagnostic> {
    let too_large = size::warning(rules, flags::bytes(args.max_state)).and_then(|message| {
        let lengths =
            rules.policies().map(|policy| size::usual_len([policy])).map(|(state, store)| state + store);
        let (largest, _) = lengths.enumerate().min_by_key(|&(_, length)| Reverse(length))?;
        rules.program.warning_for_policy(largest, Warning::LargeState, &message)
    });
    rules.program.warnings().iter().cloned().chain(too_large).collect()
}

fn show_sizes(rules: &Arc<Rules>, out: &mut Output) {
    let palette = out.palette;
    for policy in rules.policies() {
        let (size, (state, store)) = (policy.get().size(), size::usual_len([policy.clone()]));
        out.line(format_args!(
            "{}: {} ({} in the transducer), {}, {} bytes of headers{}{}",
            palette.paint(STRONG, policy.get().name()),
            counted(size.automaton_states, "state"),
            size.transducer_states,
            counted(size.registers, "register"),
            state + store,
            if size.has_forbidden_sets { " and 23 more for each forbidden value" } else { "" },
            if policy.get().has_sets() { " and 22 more for each value in a set that travels" } else { "" },
        ));
    }
    let program = &rules.program;
    let totals = [
        (program.policies().len(), "policy"),
        (program.apis().iter().len(), "API"),
        (program.tests().len(), "test"),
    ];
    out.line(format_args!(
        "{}: {}",
        palette.paint(GOOD, "ok"),
        totals.map(|(count, what)| counted(count, what)).join(", ")
    ));
}

fn policy(policy: PolicyRef) -> Value {
    let (size, place, (state, store)) =
        (policy.get().size(), policy.get().location(), size::usual_len([policy.clone()]));
    json!({
        "name": policy.get().name(),
        "fingerprint": hex::encode(policy.get().fingerprint()),
        "file": place.file,
        "line": place.line,
        "states": size.automaton_states,
        "transitions": size.automaton_transitions,
        "transducer_states": size.transducer_states,
        "transducer_transitions": size.transducer_transitions,
        "registers": size.registers,
        "forbidden_sets": size.has_forbidden_sets,
        "header_bytes": state + store,
        "state_bytes": state,
        "store_bytes": store,
    })
}

fn diagnostic(found: &Diagnostic) -> Value {
    let place = &found.location;
    json!({
        "severity": found.severity.to_string(),
        "message": found.message,
        "file": place.file,
        "line": place.line,
        "column": place.column,
        "help": found.help,
        "code": found.warning.map(Warning::code),
        "fixes": Value::from_iter(found.fixes.iter().map(fix)),
    })
}

fn fix(fix: &Fix) -> Value {
    let edit = |Edit { extent, text, .. }: &Edit| {
        json!({
            "file": extent.start.file,
            "line": extent.start.line,
            "column": extent.start.column,
            "end_line": extent.end.line,
            "end_column": extent.end.column,
            "text": text,
        })
    };
    json!({"title": fix.title, "edits": Value::from_iter(fix.edits.iter().map(edit))})
}
