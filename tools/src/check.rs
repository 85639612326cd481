//! `safenom check`

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;

use policy_lang::{Diagnostic, Diagnostics};
use serde_json::{Value, json};
use sidecar::catalog::{Catalog, PolicyRef};
use sidecar::load::{self, Disk};
use sidecar::metrics::Metrics;
use sidecar::proxy::flags;
use sidecar::wire::size;

use super::Format;
use super::output::{GOOD, Output, STRONG, counted, note};

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files. Together they form one name space
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// With `json`, errors and warnings are part of the output
    #[arg(long, default_value = "text")]
    format: Format,
    /// Warn when state can outgrow this --max-state of the sidecars
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = flags::size)]
    max_state: bytesize::ByteSize,
    #[command(flatten)]
    documents: crate::openapi::compare::Args,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let loaded = load::program(&args.paths, Arc::new(Disk))
        .and_then(|program| args.documents.compare(program))
        .and_then(|program| Catalog::new(program, None, &Metrics::new()?));
    let too_large = loaded
        .as_ref()
        .ok()
        .and_then(|catalog| size::warning(&catalog.current, flags::bytes(args.max_state)));
    if args.format == Format::Json {
        out.line(report(&loaded, too_large));
        return Ok(ExitCode::from(if loaded.is_ok() { 0 } else { 2 }));
    }
    let rules = loaded?.current;
    rules.program.warnings().iter().for_each(note);
    too_large.iter().for_each(|warning| note(format_args!("warning: {warning}")));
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
    Ok(ExitCode::SUCCESS)
}

fn report(loaded: &anyhow::Result<Catalog>, too_large: Option<String>) -> Value {
    let (policies, mut diagnostics): (Vec<Value>, Vec<Value>) =
        match loaded.as_ref().map_err(|error| (error, error.downcast_ref::<Diagnostics>())) {
            Ok(catalog) => (
                catalog.current.policies().map(policy).collect(),
                catalog.current.program.warnings().iter().map(diagnostic).collect(),
            ),
            Err((_, Some(errors))) => (Vec::new(), errors.0.iter().map(diagnostic).collect()),
            Err((other, None)) => {
                (Vec::new(), vec![json!({"severity": "error", "message": format!("{other:#}")})])
            }
        };
    diagnostics.extend(too_large.map(|message| json!({"severity": "warning", "message": message})));
    json!({"ok": loaded.is_ok(), "policies": policies, "diagnostics": diagnostics})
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
    })
}
