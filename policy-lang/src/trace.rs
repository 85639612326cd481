//! The events of whole traces, as tests and trace files give them.

use crate::api::{Api, ApiId, Apis, Side};
use crate::source::Span;
use crate::text::printable;
use crate::{Content, Reason, Script, Value};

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
    /// For a recorded call: the APIs that it may be after all, since their routes are newer than the recording.
    pub may_be: Vec<ApiId>,
    /// For a recorded call: it may be no API after all, since its API has lost a route since the recording.
    pub may_be_undeclared: bool,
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
        Event {
            side: Side::Call,
            api,
            ok: true,
            values,
            undecided: Vec::new(),
            may_be: Vec::new(),
            may_be_undeclared: false,
            typed: Vec::new(),
        }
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
        Ok(Event {
            side: Side::Ret,
            api,
            ok,
            values,
            undecided: Vec::new(),
            may_be: Vec::new(),
            may_be_undeclared: false,
            typed: Vec::new(),
        })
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
        self.enter_or_leave(event.side, event.api, apis)
    }

    pub(crate) fn enter_or_leave(
        &mut self,
        side: Side,
        api: Option<ApiId>,
        apis: &Apis,
    ) -> Result<(), Malformed> {
        let name = |api| apis.name_of(api).to_owned();
        match (side, self.0.last()) {
            (Side::Call, _) if self.0.len() == MAX_DEPTH => return Err(Malformed::TooDeep),
            (Side::Call, _) => self.0.push(api),
            (Side::Ret, Some(&open)) if open == api => drop(self.0.pop()),
            (Side::Ret, Some(&open)) => {
                return Err(Malformed::OutOfOrder { returned: name(api), open: name(open) });
            }
            (Side::Ret, None) => return Err(Malformed::NoCall(name(api))),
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
    pub(crate) violates_span: Option<Span>,
    /// Why it has to violate that policy, if the test says so.
    pub reason: Option<Reason>,
    pub events: Vec<Event>,
    /// For a test that has HTTP messages, which this crate cannot read. It takes the place of `violates` and
    /// `events`. Those then ask for a violation from no events, so that a runner which knows no scripts fails
    /// the test, and does not pass it unseen.
    pub script: Option<Script>,
}
