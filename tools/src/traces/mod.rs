//! Reads trace files, and hands out one trace at a time.
//!
//! Traces may be interleaved and spread over many files, so lines are first sorted by trace. Both that and
//! the way back to the order of first appearance go through a temporary file, which keeps memory flat.

mod assemble;
mod files;
mod line;
mod lines;
mod novelties;
pub mod observed;
mod overlap;
mod sorter;

use std::io::{self, Read};
use std::iter::Peekable;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use policy_lang::text::printable;
use policy_lang::{Event, Fault, Nesting, Program};
use sidecar::extract::observed::{WeakContext, Writer};
use sidecar::load::shown;

use self::assemble::Spans;
pub use self::files::Rereadable;
use self::line::Line;
use self::lines::Lines;
use self::novelties::{Doubt, Novelties, Survey};
use self::observed::Observed;
use self::sorter::Sorter;
use super::output::{Output, note};

/// Events of one recorded call tree, which has to be in memory to be put together.
const MAX_RECORDED: usize = 1_000_000;
/// Less than this is read before a progress bar could be seen.
const PROGRESS_FROM: u64 = 8 << 20;
const SCRATCH: &str = "cannot use a temporary file (set TMPDIR to a folder with room)";

/// A file's number and a line's, big-endian so that places sort as bytes.
type Place = [u8; 12];
type Records = Peekable<Box<dyn Iterator<Item = io::Result<Vec<u8>>>>>;

pub struct Step {
    pub event: Event,
    /// What the policies have that the sidecar did not know, or may not have known, when it recorded this.
    pub novelty: Option<String>,
    /// If that is not certain: the event as it could be known then. `event` takes the recording at its word.
    pub suspect: Option<Box<Event>>,
    /// For a recorded call: how many calls back each sibling is that was in flight when it began.
    pub beside: Vec<u64>,
    /// A sidecar had refused an earlier event, so this one is no further violation.
    pub after_refusal: bool,
    /// The policies that it violates only because a call did not wait for a sibling.
    pub overlap_faults: Vec<(usize, Fault)>,
    pub observed: Option<Box<Observed>>,
    /// For a recorded call: the sidecar that wrote it.
    pub writer: Option<Writer>,
    /// For a recorded call that came to egress without a handle.
    pub context: Option<WeakContext>,
    place: Place,
}

/// What to make of a recorded trace in which a request was cut off, as by a time-out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CutRequests {
    /// Some of its calls may be missing, so the trace cannot be judged.
    AreGaps,
    /// It stands with the calls that were recorded, which is enough to learn from.
    AreKept,
}

/// The events of one trace. They end early at a bad line, which [`read`] then reports.
pub struct Trace<'r> {
    /// As JSON.
    pub id: String,
    /// Why a recorded trace is not whole. It then has no events.
    pub gap: Option<&'static str>,
    /// The executions that a recorded trace holds.
    pub executions: Vec<String>,
    first: Place,
    assembled: Option<std::vec::IntoIter<Step>>,
    nesting: Nesting,
    last: Place,
    failure: Option<(Place, anyhow::Error)>,
    records: &'r mut Records,
    progress: &'r ProgressBar,
    program: &'r Program,
    novelties: &'r Novelties<'r>,
    paths: &'r [PathBuf],
    cut_requests: CutRequests,
}

/// A record is the trace's id, a zero byte, which JSON never holds, the place, and the line.
fn split(record: &[u8]) -> (&[u8], Place, &[u8]) {
    let (id, rest) = record.split_at(record.iter().position(|&byte| byte == 0).unwrap_or(0));
    let (place, line) = rest[1..].split_first_chunk().unwrap_or((&[0; 12], &[]));
    (id, *place, line)
}

impl Trace<'_> {
    /// The id as text for people.
    pub fn name(&self) -> String {
        let id: Option<String> = serde_json::from_str(&self.id).unwrap_or_else(|_| Some(self.id.clone()));
        id.map_or_else(|| "(no id)".into(), |id| printable(&id))
    }

    /// The sidecar that recorded a call: its `--service`, or else the name of its file.
    pub fn writer_of(&self, step: &Step) -> Option<String> {
        if let Some(service) = &step.writer.as_ref()?.service {
            return Some(service.clone());
        }
        let [a, b, c, d, ..] = step.place;
        let name = self.paths[u32::from_be_bytes([a, b, c, d]) as usize].file_name().unwrap_or_default();
        Some(name.to_string_lossy().trim_end_matches(".gz").trim_end_matches(".jsonl").to_owned())
    }

    fn next_record(&mut self) -> Option<Vec<u8>> {
        let record = self
            .records
            .next_if(|record| record.as_ref().is_ok_and(|record| split(record).0 == self.id.as_bytes()))?
            .ok()?;
        self.last = split(&record).1;
        self.progress.inc(split(&record).2.len() as u64);
        Some(record)
    }

    fn parse<'l>(&self, record: &'l [u8]) -> anyhow::Result<(Line<'l>, Step)> {
        let (mut line, apis) = (Line::parse(split(record).2)?, self.program.apis());
        let (event, observed) = match line.observed()? {
            Some(observed) => (line.event_as_observed(apis, Some(&observed))?, Some(observed)),
            None if apis.iter().len() == 0 => (line.event_as_observed(apis, None)?, line.observed_by_name()?),
            None => (line.event(apis)?, None),
        };
        let (event, novelty, suspect) = match self.novelties.doubt(&line, &event, observed.as_ref()) {
            None => (event, None, None),
            Some(Doubt { event, cause, is_certain: true }) => (event, Some(cause), None),
            Some(doubt) => (event, Some(doubt.cause), Some(Box::new(doubt.event))),
        };
        let step = Step {
            event,
            novelty,
            suspect,
            observed: observed.map(Box::new),
            writer: line.by.take(),
            context: line.context.take(),
            beside: line.beside.clone(),
            after_refusal: line.after_refusal,
            overlap_faults: Vec::new(),
            place: self.last,
        };
        Ok((line, step))
    }

    fn assemble(&mut self) -> anyhow::Result<()> {
        let mut spans = Spans::default();
        while let Some(record) = self.next_record() {
            let (mut line, step) = self.parse(&record)?;
            spans.add(
                line.span.take().context("this event has no \"span\", and others of its trace have one")?,
                line,
                step,
            );
            ensure!(
                spans.events <= MAX_RECORDED,
                "the trace is past the limit of {MAX_RECORDED} recorded events"
            );
        }
        self.executions = std::mem::take(&mut spans.executions);
        let steps = spans.into_steps(self.cut_requests).and_then(|mut steps| {
            if self.cut_requests == CutRequests::AreKept {
                return Ok(steps);
            }
            let overlaps = overlap::violations(&steps, self.program)
                .ok_or("it has calls in parallel, and more than 200 inside each other")?;
            overlaps.into_iter().for_each(|(index, faults)| steps[index].overlap_faults = faults);
            Ok(steps)
        });
        self.gap = steps.as_ref().err().copied();
        self.assembled = Some(steps.unwrap_or_default().into_iter());
        Ok(())
    }

    fn try_next(&mut self) -> anyhow::Result<Option<Step>> {
        let step = match &mut self.assembled {
            Some(steps) => steps.next(),
            None => self.next_record().map(|record| self.parse(&record).map(|(_, step)| step)).transpose()?,
        };
        let Some(step) = step else { return Ok(self.nesting.finish(self.program.apis()).map(|()| None)?) };
        self.last = step.place;
        self.nesting.push(&step.event, self.program.apis())?;
        Ok(Some(step))
    }
}

impl Iterator for Trace<'_> {
    type Item = Step;

    fn next(&mut self) -> Option<Step> {
        if self.failure.is_some() {
            return None;
        }
        self.try_next().map_err(|error| self.failure = Some((self.last, error))).ok()?
    }
}

/// Gives every trace of `paths` to `visit`, in no set order. Fails with the first bad line.
pub fn read(
    paths: &[PathBuf],
    program: &Program,
    visit: impl FnMut(&mut Trace) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    read_with(paths, program, CutRequests::AreGaps, visit)
}

/// A path is a file, which may be gzipped, or a folder of them.
pub fn read_with(
    paths: &[PathBuf],
    program: &Program,
    cut_requests: CutRequests,
    mut visit: impl FnMut(&mut Trace) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    let paths = &files::expand(paths)?;
    let bytes: u64 =
        paths.iter().filter_map(|path| path.metadata().ok()).map(|metadata| metadata.len()).sum();
    let progress = if bytes < PROGRESS_FROM { ProgressBar::hidden() } else { ProgressBar::new(2 * bytes) };
    let progress = progress
        .with_style(ProgressStyle::with_template("{wide_bar} {percent}% {eta}")?)
        .with_finish(ProgressFinish::AndClear);
    let (mut sorter, mut survey) = (Sorter::default(), Survey::new(program));
    for (number, path) in paths.iter().enumerate() {
        let mut lines = super::open(path)
            .and_then(|file| Lines::new(files::inflated(progress.wrap_read(file))?))
            .with_context(|| format!("cannot read {}", shown(path)))?;
        sort_lines(&mut lines, (number as u32, path), &mut sorter, &mut survey)
            .with_context(|| format!("{}:{}", shown(path), lines.number))?;
    }
    let novelties = &survey.finish();
    let mut records = sorter.finish().context(SCRATCH)?.peekable();
    let mut earliest: Option<(Place, anyhow::Error)> = None;
    while let Some(record) = records.peek() {
        let (id, first, line) = split(record.as_ref().map_err(|error| anyhow!("{SCRATCH}: {error}"))?);
        let (id, is_recorded) = (String::from_utf8_lossy(id).into_owned(), Line::parse(line)?.span.is_some());
        let (records, progress, nesting) = (&mut records, &progress, Nesting::default());
        let mut trace = Trace {
            id,
            gap: None,
            executions: Vec::new(),
            first,
            assembled: None,
            nesting,
            last: first,
            failure: None,
            records,
            progress,
            program,
            novelties,
            paths,
            cut_requests,
        };
        trace.failure =
            is_recorded.then(|| trace.assemble().err().map(|error| (trace.last, error))).flatten();
        visit(&mut trace)?;
        trace.by_ref().for_each(drop);
        while trace.next_record().is_some() {}
        earliest = earliest.into_iter().chain(trace.failure).min_by_key(|(place, _)| *place);
    }
    let Some(([a, b, c, d, line @ ..], error)) = earliest else { return Ok(()) };
    Err(error.context(format!(
        "{}:{}",
        shown(&paths[u32::from_be_bytes([a, b, c, d]) as usize]),
        u64::from_be_bytes(line)
    )))
}

fn sort_lines(
    lines: &mut Lines<impl Read>,
    (file, path): (u32, &Path),
    sorter: &mut Sorter,
    survey: &mut Survey,
) -> anyhow::Result<()> {
    let mut is_recording = false;
    loop {
        let number = lines.number + 1;
        let Some(text) = lines.next()? else { return Ok(()) };
        // Files that were joined have a mark at each seam, and some programs end theirs with Ctrl-Z.
        let text = text.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&text).trim_ascii();
        let text = text.strip_suffix(b"\x1A").unwrap_or(text);
        match Line::parse(text) {
            _ if text.is_empty() => {}
            Ok(line) => {
                is_recording = line.span.is_some();
                survey.add(&line);
                ensure!(
                    !line.trace.is_object() && !line.trace.is_array(),
                    "\"trace\" is a string or a number"
                );
                sorter
                    .push(&[
                        line.trace.to_string().as_bytes(),
                        &[0],
                        &file.to_be_bytes(),
                        &number.to_be_bytes(),
                        text,
                    ])
                    .context(SCRATCH)?;
            }
            Err(_)
                if is_recording
                    && serde_json::from_slice::<serde::de::IgnoredAny>(text)
                        .is_err_and(|error| error.is_eof()) =>
            {
                note(format_args!(
                    "warning: {}:{number}: the recording of this event was cut short, so its trace has a gap",
                    shown(path)
                ));
            }
            Err(error) => return Err(error),
        }
    }
}

/// Collects text about traces, to print it in the order in which they first appear.
#[derive(Default)]
pub struct InOrder(Sorter);

pub struct TextOfTrace<'s> {
    sorter: &'s mut Sorter,
    first: Place,
    pieces: u64,
}

impl InOrder {
    pub fn of(&mut self, trace: &Trace) -> TextOfTrace<'_> {
        TextOfTrace { sorter: &mut self.0, first: trace.first, pieces: 0 }
    }

    pub fn print(self, out: &mut Output) -> anyhow::Result<()> {
        for record in self.0.finish().context(SCRATCH)? {
            out.text(String::from_utf8_lossy(&record.context(SCRATCH)?[size_of::<Place>() + 8..]));
        }
        Ok(())
    }
}

impl TextOfTrace<'_> {
    pub fn add(&mut self, text: &str) -> anyhow::Result<()> {
        self.pieces += 1;
        self.sorter.push(&[&self.first, &self.pieces.to_be_bytes(), text.as_bytes()]).context(SCRATCH)
    }
}
