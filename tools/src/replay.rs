//! `safenom replay`

use std::process::ExitCode;

use policy_lang::{Coverage, Event, Judge, Program};
use serde_json::json;

use super::output::{BAD, GOOD, NOTICE, Output, Palette, counted, note};
use super::story::UNRECORDED;
use super::traces::{self, InOrder, Step, TextOfTrace, Trace};
use super::traffic::context::Losses;
use super::{Format, Inputs};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    inputs: Inputs,
    /// `json` prints one object a trace
    #[arg(long, default_value = "text")]
    format: Format,
}

struct Replay<'p> {
    program: &'p Program,
    palette: Palette,
    format: Format,
    coverage: Coverage<'p>,
    traces: usize,
    violated: usize,
    /// With those that are whole, but that the recording says too little about.
    gaps: usize,
    unjudged: usize,
    losses: Losses,
}

/// An execution that a recording says too little about.
struct Unjudged<'p> {
    policy: &'p str,
    index: usize,
    event: String,
    cause: String,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = super::compile(&args.inputs.policy)?;
    let mut replay = Replay {
        program: &program,
        palette: out.palette,
        format: args.format,
        coverage: Coverage::new(&program),
        traces: 0,
        violated: 0,
        gaps: 0,
        unjudged: 0,
        losses: Losses::default(),
    };
    let mut results = InOrder::default();
    traces::read(&args.inputs.traces, &program, |trace: &mut Trace| {
        let mut text = results.of(trace);
        replay.judge(trace, &mut text)
    })?;
    results.print(out)?;
    out.flush();
    // A sidecar gives no verdict that rests on a call it may have missed. Here such a call is simply not in its tree.
    for lost in std::mem::take(&mut replay.losses).finish() {
        note(format_args!("warning: {} Until then, a violation may be only a missing call.", lost.warning()));
    }
    replay.summarise();
    Ok(super::exit_code(replay.violated == 0))
}

impl<'p> Replay<'p> {
    fn judge(&mut self, trace: &mut Trace, text: &mut TextOfTrace) -> anyhow::Result<()> {
        let (program, is_json) = (self.program, self.format == Format::Json);
        self.traces += 1;
        text.add(&match is_json {
            true => format!("{{\"trace\":{},\"violations\":[", trace.id),
            false => format!("{}: ", trace.name()),
        })?;
        if let Some(cause) = trace.gap {
            self.gaps += 1;
            return text.add(&match is_json {
                true => format!("],\"gap\":true,\"cause\":{}}}\n", json!(cause)),
                false => format!("{}: {cause}\n", self.palette.paint(NOTICE, "has a gap, and is not judged")),
            });
        }
        let (mut judge, mut violations, mut unjudged) = (Judge::new(program), 0, Vec::new());
        // From the first event that is only suspect, a second judge finds what the verdicts rest on.
        let mut wary: Option<Judge> = None;
        for index in 0.. {
            let Some(step) = trace.next() else { break };
            self.losses.add_step(trace, &step, program.apis());
            if step.suspect.is_some() && wary.is_none() {
                wary = Some(judge.clone());
            }
            let doubts = wary.as_mut().map(|wary| wary.push(step.suspect.as_deref().unwrap_or(&step.event)));
            let mut findings = judge.push_counting(&step.event, &mut self.coverage);
            findings.retain(|_| !step.after_refusal);
            let doubts = doubts.as_ref().filter(|_| !step.after_refusal).unwrap_or(&findings);
            for finding in doubts.iter().filter(|finding| finding.is_unjudged) {
                let policy = program.policies()[finding.policy].name();
                unjudged.push(Unjudged {
                    policy,
                    index,
                    event: self.named(&step.event),
                    cause: cause(&step),
                });
            }
            let faults = findings.iter().filter_map(|finding| Some((finding.policy, finding.fault?)));
            for (policy, fault) in faults.chain(step.overlap_faults) {
                let (policy, reason) = (program.policies()[policy].name(), fault.reason.as_str());
                if violations > 0 {
                    text.add(if is_json { "," } else { "; " })?;
                }
                text.add(&if is_json {
                    json!({"policy": policy, "event": index, "reason": reason}).to_string()
                } else {
                    let (verb, event) = (self.palette.paint(BAD, "violates"), self.named(&step.event));
                    format!("{verb} {policy} at event {index} ({event}): {reason}")
                })?;
                violations += 1;
            }
        }
        if violations > 0 {
            self.violated += 1;
        } else if !unjudged.is_empty() {
            self.gaps += 1;
            self.unjudged += 1;
        }
        text.add(&self.ending(violations, &unjudged))
    }

    fn named(&self, event: &Event) -> String {
        format!("{} {}", event.side, self.program.apis().name_of(event.api))
    }

    /// What follows a trace's violations on its line.
    fn ending(&self, violations: usize, unjudged: &[Unjudged]) -> String {
        let Some(first) = unjudged.first() else {
            return match (self.format, violations) {
                (Format::Json, _) => "]}\n".into(),
                (Format::Text, 0) => format!("{}\n", self.palette.paint(GOOD, "ok")),
                (Format::Text, _) => "\n".into(),
            };
        };
        let each =
            unjudged.iter().map(|one| format!("{} at event {} ({})", one.policy, one.index, one.event));
        let cause = format!("cannot judge {}: {}", Vec::from_iter(each).join(", "), first.cause);
        if self.format == Format::Text {
            return format!(
                "{}{}\n",
                if violations > 0 { "; " } else { "" },
                self.palette.paint(NOTICE, cause)
            );
        }
        let each = unjudged.iter().map(|one| json!({"policy": one.policy, "event": one.index}));
        let each = serde_json::Value::from_iter(each);
        format!("],\"unjudged\":{each},\"gap\":{},\"cause\":{}}}\n", violations == 0, json!(cause))
    }

    /// Beside JSON, it says nothing unless something has gone unchecked.
    fn summarise(&self) {
        let Replay { program, coverage, traces, violated, gaps, unjudged, .. } = self;
        let idle = (0..program.policies().len()).filter(|&place| coverage.of(place).started == 0).count();
        if self.format == Format::Json && *gaps == 0 && idle == 0 {
            return;
        }
        for line in super::coverage::lines(program, coverage, Palette::PLAIN) {
            note(line);
        }
        let ok = traces - violated - gaps;
        let mut totals =
            format!("{}: {ok} ok, {violated} with a violation, {gaps} with a gap", counted(*traces, "trace"));
        if *unjudged > 0 {
            totals += &format!("; cannot judge {unjudged} from what was recorded");
        }
        if idle > 0 {
            totals += &format!("; {} never started", counted(idle, "policy"));
        }
        note(totals);
    }
}

fn cause(step: &Step) -> String {
    match (&step.novelty, &step.suspect) {
        (Some(novelty), None) => format!("it was recorded without {novelty}: record anew with this policy"),
        (Some(novelty), Some(_)) => {
            format!(
                "the recording never shows {novelty}, and does not say what its sidecar knew: record anew with this policy"
            )
        }
        (None, _) => UNRECORDED.to_owned(),
    }
}
