//! Tells a trace as an indented call tree, with what each policy does at each event.

use std::fmt::Write;

use policy_lang::text::printable;
use policy_lang::{Event, Fault, Policy, Program, Side};

use super::commentary::{self, Comment, Commentary};
use super::output::{BAD, FAINT, NOTICE, Palette, STRONG};
use super::traces::Step;

/// Deeper calls are not indented further, so that the text stays linear in the trace.
const MAX_INDENT: usize = 32;

pub struct Story<'p> {
    program: &'p Program,
    palette: Palette,
    commentary: Commentary<'p>,
    depth: usize,
    pub is_violated: bool,
}

/// Why an execution of a recording cannot be judged.
pub const UNRECORDED: &str = "the recording says too little for this policy: record anew with it";

impl<'p> Story<'p> {
    pub fn new(program: &'p Program, palette: Palette) -> Story<'p> {
        Story { program, palette, commentary: Commentary::new(program), depth: 0, is_violated: false }
    }

    /// The lines for the next event.
    pub fn tell(&mut self, event: &Event) -> String {
        self.tell_with(event, "", false, &[])
    }

    /// The same, with what a recording knows besides.
    pub fn tell_step(&mut self, step: &Step) -> String {
        let remark = commentary::remark(step).map(|words| format!("  ({words})")).unwrap_or_default();
        self.tell_with(&step.event, &remark, step.after_refusal, &step.overlap_faults)
    }

    fn tell_with(
        &mut self,
        event: &Event,
        remark: &str,
        is_unjudged: bool,
        more: &[(usize, Fault)],
    ) -> String {
        self.depth -= usize::from(event.side == Side::Ret);
        let indent = "  ".to_owned() + &"│ ".repeat(self.depth.min(MAX_INDENT));
        self.depth += usize::from(event.side == Side::Call);
        let inner = format!("{indent}{}   ", if event.side == Side::Call { "│" } else { " " });
        let mut written = self.written(event);
        if !event.undecided.is_empty() {
            let names = event.undecided.iter().map(|&api| self.program.apis()[api].name());
            written += &format!(", which may be any of {}", Vec::from_iter(names).join(", "));
        }
        let mut text = format!(
            "{indent}{}{}\n",
            self.palette.paint(STRONG, &written),
            self.palette.paint(FAINT, remark)
        );
        let mut faults = more.to_vec();
        for Comment { finding, notes } in self.commentary.on(event).into_iter().filter(|_| !is_unjudged) {
            let policy = &self.program.policies()[finding.policy];
            if !notes.is_empty() {
                let _ = writeln!(
                    text,
                    "{inner}{}",
                    self.palette.paint(FAINT, format_args!("{}: {}", policy.name(), notes.join(", ")))
                );
            }
            if finding.is_unjudged {
                let words = format!("? cannot judge {}: {UNRECORDED}", policy.name());
                let _ = writeln!(text, "{inner}{}", self.palette.paint(NOTICE, words));
            }
            faults.extend(finding.fault.map(|fault| (finding.policy, fault)));
        }
        for (policy, fault) in faults {
            self.is_violated = true;
            self.violation(&self.program.policies()[policy], &fault, &written)
                .iter()
                .for_each(|line| _ = writeln!(text, "{inner}{line}"));
        }
        text
    }

    fn written(&self, event: &Event) -> String {
        let fields = self.commentary.fields(event);
        let fields = Vec::from_iter(fields.iter().map(|field| format!("{} = {}", field.name, field.value)));
        let name = self.program.apis().name_of(event.api);
        if fields.is_empty() {
            format!("{} {name}", event.side)
        } else {
            format!("{} {name}({})", event.side, fields.join(", "))
        }
    }

    fn violation(&self, policy: &Policy, fault: &Fault, came: &str) -> Vec<String> {
        let (place, expected) = (policy.blame(fault), policy.expected(fault));
        let line: String = policy.source_line(place.line).trim().chars().take(160).collect();
        let head = format!("✗ violates {}: {} ({})", policy.name(), fault.reason, fault.reason.meaning());
        let mut lines =
            vec![self.palette.paint(BAD, head).to_string(), format!("  {place}: {}", printable(&line))];
        lines.extend(
            (!expected.is_empty()).then(|| format!("  expected: {}", printable(&expected.join(" | ")))),
        );
        lines.push(format!("  came:     {came}"));
        lines
    }
}
