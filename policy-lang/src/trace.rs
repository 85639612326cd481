//! Whole traces, judged in one place by the same machines that the sidecars step.

use std::collections::BTreeMap;

use crate::api::{Api, ApiId, Apis, Side};
use crate::policy::{Digest, Entry, Evidence, Fault, Note, Policy, Reason, Run, Slots};
use crate::source::Span;
use crate::text::printable;
use crate::{Content, Program, Value};

/// Calls open at once in one trace.
pub const MAX_DEPTH: usize = 100_000;

/// A call or a return, with its values.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    pub side: Side,
    /// `None` for a request that no API declares.
    pub api: Option<ApiId>,
    pub ok: bool,
    /// By place among the API's fields.
    pub values: Vec<Value<'static>>,
    /// For a call whose `where` field was unreadable: every API on its route.
    pub undecided: Vec<ApiId>,
    /// The numbers and lists among them, by place. Sorted.
    typed: Vec<(usize, Content<'static>)>,
}

/// Events that are not a call tree.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Malformed {
    #[error("`ret {0}` has no call")]
    NoCall(String),
    #[error("`ret {returned}` comes while `call {open}` has not returned")]
    OutOfOrder { returned: String, open: String },
    #[error("the trace stops before `ret {0}`")]
    Unfinished(String),
    #[error("the trace is past the limit of {MAX_DEPTH} calls inside each other")]
    TooDeep,
    #[error("`ok` is true or false, not `{0}`")]
    NotBoolean(String),
    #[error("`status` is a number, not `{0}`")]
    NotStatus(String),
}

impl Event {
    pub fn call(api: Option<ApiId>, values: Vec<Value<'static>>) -> Event {
        Event { side: Side::Call, api, ok: true, values, undecided: Vec::new(), typed: Vec::new() }
    }

    /// A return whose `values` start with `status` and `ok`. An absent `ok` follows from `status`, or is true.
    pub fn ret(api: Option<ApiId>, mut values: Vec<Value<'static>>) -> Result<Event, Malformed> {
        values.resize(values.len().max(Api::OK + 1), Value::Absent);
        let shown = |text: &[u8]| printable(&String::from_utf8_lossy(&text[..text.len().min(40)]));
        let ok = match (values[Api::OK].text(), values[Api::STATUS].text()) {
            (Some(b"true"), _) | (None, None) => true,
            (Some(b"false"), _) => false,
            (Some(other), _) => return Err(Malformed::NotBoolean(shown(other))),
            (None, Some(status)) => {
                let code = str::from_utf8(status).ok().and_then(|code| code.parse::<u16>().ok());
                // HTTP statuses start at 100, so a smaller number is a gRPC code.
                matches!(code.ok_or_else(|| Malformed::NotStatus(shown(status)))?, 0 | 100..400)
            }
        };
        values[Api::OK] = Value::borrowed(if ok { "true" } else { "false" });
        Ok(Event { side: Side::Ret, api, ok, values, undecided: Vec::new(), typed: Vec::new() })
    }

    /// Like [`Event::call`] and [`Event::ret`], for fields that may be numbers or lists.
    pub fn new(side: Side, api: Option<ApiId>, fields: Vec<Content<'static>>) -> Result<Event, Malformed> {
        let values = fields.iter().map(|content| content.value().into_owned()).collect();
        let event = if side == Side::Call { Event::call(api, values) } else { Event::ret(api, values)? };
        let typed = fields.into_iter().enumerate().filter(|(_, content)| !content.is_plain()).collect();
        Ok(Event { typed, ..event })
    }

    /// The field at `place` among the API's fields.
    pub fn content(&self, place: usize) -> Content<'_> {
        let value = self.values.get(place).map_or(Value::Absent, Value::as_borrowed);
        match self.typed.iter().find(|(own, _)| *own == place) {
            // `values` is public, and what a caller has put there goes first.
            Some((_, content)) if content.value() == value => content.as_borrowed(),
            _ => value.into(),
        }
    }
}

/// Checks that events form call trees.
#[derive(Default)]
pub struct Nesting(Vec<Option<ApiId>>);

/// How a request that no API declares is written in a trace.
pub const UNDECLARED: &str = "*";

impl Apis {
    /// The name of `api`, or [`UNDECLARED`].
    pub fn name_of(&self, api: Option<ApiId>) -> &str {
        api.map_or(UNDECLARED, |api| self[api].name())
    }
}

impl Nesting {
    pub fn push(&mut self, event: &Event, apis: &Apis) -> Result<(), Malformed> {
        let name = |api| apis.name_of(api).to_owned();
        match (event.side, self.0.last()) {
            (Side::Call, _) if self.0.len() == MAX_DEPTH => return Err(Malformed::TooDeep),
            (Side::Call, _) => self.0.push(event.api),
            (Side::Ret, Some(&open)) if open == event.api => drop(self.0.pop()),
            (Side::Ret, Some(&open)) => {
                return Err(Malformed::OutOfOrder { returned: name(event.api), open: name(open) });
            }
            (Side::Ret, None) => return Err(Malformed::NoCall(name(event.api))),
        }
        Ok(())
    }

    /// The calls that have not returned.
    pub fn depth(&self) -> usize {
        self.0.len()
    }

    pub fn finish(&self, apis: &Apis) -> Result<(), Malformed> {
        self.0.last().map_or(Ok(()), |&open| Err(Malformed::Unfinished(apis.name_of(open).to_owned())))
    }
}

/// A `test` block.
#[derive(Debug)]
#[non_exhaustive]
pub struct Test {
    pub title: String,
    pub(crate) span: Span,
    /// The place of the policy that it has to violate, or `None` when it has to pass.
    pub violates: Option<usize>,
    pub events: Vec<Event>,
}

/// What one event meant to one policy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Finding {
    /// The policy's place in its program.
    pub policy: usize,
    pub starts: bool,
    pub notes: Vec<Note>,
    pub fault: Option<Fault>,
    /// The event is from a recording that says too little about it, so this execution is judged no further.
    pub is_unjudged: bool,
}

impl Finding {
    fn of(policy: usize) -> Finding {
        Finding { policy, starts: false, notes: Vec::new(), fault: None, is_unjudged: false }
    }
}

/// Follows every policy of a program through one trace of whole call trees.
#[derive(Clone)]
pub struct Judge<'p> {
    program: &'p Program,
    explains: bool,
    live: BTreeMap<usize, Execution>,
}

#[derive(Clone)]
struct Execution {
    /// `None` once it is violated, or cannot be judged.
    run: Option<Run>,
    open_calls: usize,
}

impl<'p> Judge<'p> {
    /// A judge that reports only violations.
    pub fn new(program: &'p Program) -> Judge<'p> {
        Judge { program, explains: false, live: BTreeMap::new() }
    }

    /// A judge that reports every step.
    pub fn explaining(program: &'p Program) -> Judge<'p> {
        Judge { explains: true, ..Judge::new(program) }
    }

    /// Takes the next event, which [`Nesting`] has to have accepted.
    pub fn push(&mut self, event: &Event) -> Vec<Finding> {
        let program = self.program;
        let undecided = self.judge_undecided(event);
        let findings = program.watching(event.api).iter().filter_map(|&place| {
            let policy = &program.policies()[place];
            let read = |field: usize| event.content(field);
            let seen =
                policy.examine((policy.label(event.side, event.api)?, event.ok), Slots::ALL, read, digest);
            let finding = self.judge(place, policy, &seen)?;
            let is_news = self.explains || finding.fault.is_some() || finding.is_unjudged;
            (is_news && undecided.iter().all(|earlier| earlier.policy != place)).then_some(finding)
        });
        let mut findings: Vec<Finding> = findings.collect();
        for finding in &undecided {
            // Such a call may have started an execution just now.
            self.live.entry(finding.policy).and_modify(|execution| execution.run = None);
        }
        findings.extend(undecided);
        findings
    }

    /// A call that may be any of several APIs violates each policy that names one of them.
    fn judge_undecided(&self, event: &Event) -> Vec<Finding> {
        let policies = if event.undecided.is_empty() { &[] } else { self.program.policies() };
        let is_checked = |place: &usize| self.live.get(place).is_none_or(|execution| execution.run.is_some());
        let finding = |place: usize| {
            let fault = Fault::outside(Reason::UnreadableValue, policies[place].names(&event.undecided)?);
            Some(Finding { fault: Some(fault), ..Finding::of(place) })
        };
        (0..policies.len()).filter(is_checked).filter_map(finding).collect()
    }

    fn judge(&mut self, place: usize, policy: &Policy, event: &Evidence) -> Option<Finding> {
        let mut finding = Finding::of(place);
        let is_call = event.label().side() == Side::Call;
        if is_call && !self.live.contains_key(&place) {
            match policy.entry(&event.observation) {
                Ok(Entry::Stray) if policy.is_strict(event.label()) => {
                    return Some(Finding {
                        fault: Some(Fault::outside(Reason::NoExecution, event.label())),
                        ..finding
                    });
                }
                Ok(Entry::Stray | Entry::Exempt) => return None,
                _ if event.is_unrecorded(policy.entry_needs(event.label())) => finding.is_unjudged = true,
                entry => finding.fault = entry.err(),
            }
            finding.starts = true;
            self.live
                .insert(place, Execution { run: finding.fault.is_none().then(Run::default), open_calls: 0 });
        }
        let execution = self.live.get_mut(&place)?;
        execution.open_calls = if is_call { execution.open_calls + 1 } else { execution.open_calls - 1 };
        let needs = execution.run.as_ref().map(|run| run.needs(policy, event.label()));
        finding.is_unjudged |= needs.is_some_and(|needs| event.is_unrecorded(needs));
        if let Some(run) = execution.run.as_mut().filter(|_| !finding.is_unjudged) {
            let notes = self.explains.then_some(&mut finding.notes);
            finding.fault = match execution.open_calls {
                0 => run.finish_noting(policy, event, notes).err(),
                _ => run.step_noting(policy, event, notes).err(),
            };
        }
        finding.is_unjudged |= finding.fault.take_if(|fault| fault.is_unrecorded).is_some();
        if finding.fault.is_some() || finding.is_unjudged {
            execution.run = None;
        }
        if execution.open_calls == 0 {
            self.live.remove(&place);
        }
        Some(finding)
    }
}

/// Nothing leaves the process here, so no key is needed.
fn digest(value: &[u8]) -> Digest {
    std::array::from_fn({
        let hash = blake3::hash(value);
        move |index| hash.as_bytes()[index]
    })
}
