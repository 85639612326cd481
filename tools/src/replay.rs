//! `safenom replay`

use std::process::ExitCode;

use policy_lang::Judge;
use serde_json::json;

use super::output::{BAD, GOOD, NOTICE, Output, counted, note};
use super::story::UNRECORDED;
use super::traces::{self, InOrder, Trace};
use super::{Format, Inputs};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    inputs: Inputs,
    /// `json` prints one object a trace
    #[arg(long, default_value = "text")]
    format: Format,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (program, palette, is_json) =
        (super::compile(&args.inputs.policy)?, out.palette, args.format == Format::Json);
    let mut results = InOrder::default();
    let (mut total, mut violated, mut gaps) = (0, 0, 0);
    traces::read(&args.inputs.traces, &program, |trace: &mut Trace| {
        total += 1;
        let (id, name, mut text) = (trace.id.clone(), trace.name(), results.of(trace));
        if let Some(cause) = trace.gap {
            gaps += 1;
            return text.add(&match is_json {
                true => {
                    format!("{{\"trace\":{id},\"violations\":[],\"gap\":true,\"cause\":{}}}\n", json!(cause))
                }
                false => {
                    format!("{name}: {}: {cause}\n", palette.paint(NOTICE, "has a gap, and is not judged"))
                }
            });
        }
        text.add(&if is_json { format!("{{\"trace\":{id},\"violations\":[") } else { format!("{name}: ") })?;
        let (mut judge, mut found, mut unjudged) = (Judge::new(&program), 0, Vec::new());
        for (index, step) in trace.enumerate() {
            let mut findings = judge.push(&step.event);
            findings.retain(|_| !step.after_refusal);
            let event = || format!("{} {}", step.event.side, program.apis().name_of(step.event.api));
            for finding in findings.iter().filter(|finding| finding.is_unjudged) {
                unjudged.push((program.policies()[finding.policy].name(), index, event()));
            }
            for (finding, fault) in findings
                .iter()
                .filter_map(|finding| Some((finding.policy, finding.fault?)))
                .chain(step.overlap_faults)
            {
                let (policy, reason) = (program.policies()[finding].name(), fault.reason.as_str());
                let event = event();
                let violation = match is_json {
                    true => json!({"policy": policy, "event": index, "reason": reason}).to_string(),
                    false => format!(
                        "{} {policy} at event {index} ({event}): {reason}",
                        palette.paint(BAD, "violates")
                    ),
                };
                text.add(&if found == 0 {
                    violation
                } else {
                    format!("{}{violation}", if is_json { "," } else { "; " })
                })?;
                found += 1;
            }
        }
        violated += usize::from(found > 0);
        gaps += usize::from(found == 0 && !unjudged.is_empty());
        let each =
            unjudged.iter().map(|(policy, index, event)| format!("{policy} at event {index} ({event})"));
        let cause = format!("cannot judge {}: {UNRECORDED}", Vec::from_iter(each).join(", "));
        text.add(&match (is_json, found) {
            (true, _) if !unjudged.is_empty() => {
                let each =
                    unjudged.iter().map(|(policy, index, _)| json!({"policy": policy, "event": index}));
                let each = serde_json::Value::from_iter(each);
                format!("],\"unjudged\":{each},\"gap\":{},\"cause\":{}}}\n", found == 0, json!(cause))
            }
            (false, _) if !unjudged.is_empty() => {
                format!("{}{}\n", if found > 0 { "; " } else { "" }, palette.paint(NOTICE, cause))
            }
            (true, _) => "]}\n".into(),
            (false, 0) => format!("{}\n", palette.paint(GOOD, "ok")),
            (false, _) => "\n".into(),
        })
    })?;
    results.print(out)?;
    if !is_json || gaps > 0 {
        out.flush();
        note(format_args!(
            "{}: {} ok, {violated} with a violation, {gaps} with a gap",
            counted(total, "trace"),
            total - violated - gaps
        ));
    }
    Ok(super::exit_code(violated == 0))
}
