//! What really happened in a simulation, judged whole and in one place.

use std::sync::Arc;

use policy_lang::{Api, Content, Event, Judge, Program, Recognised, Side, Value};

use crate::catalog::Rules;
use crate::judge::Message;

#[derive(Clone, Copy)]
pub struct Happening {
    pub side: Side,
    pub api: &'static str,
    pub status: u16,
    pub value: &'static str,
}

impl Happening {
    fn value(&self, place: usize) -> Value<'static> {
        match (self.side, place) {
            (Side::Ret, Api::STATUS) => Value::owned(self.status.to_string()),
            (Side::Ret, Api::OK) => Value::owned(self.is_ok().to_string()),
            _ if self.status == super::GONE => Value::Absent,
            _ => Value::borrowed(self.value),
        }
    }
}

impl std::fmt::Debug for Happening {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(out, "{} {}({}, {})", self.side, self.api, self.value, self.status)
    }
}

impl Message for Happening {
    fn side(&self) -> Side {
        self.side
    }

    fn is_ok(&self) -> bool {
        self.status == 200
    }

    fn is_read(&self) -> bool {
        true
    }

    fn field(&self, _: &Arc<Rules>, _: Option<Recognised>, place: usize) -> Content<'_> {
        self.value(place).into()
    }
}

pub struct Truth<'p> {
    program: &'p Program,
    /// A call is checked against the siblings that have returned when it begins. One that needs a sibling
    /// which is still in flight violates, although the whole trace may conform.
    pub had_violating_view: bool,
}

impl<'p> Truth<'p> {
    pub fn new(program: &'p Program) -> Truth<'p> {
        Truth { program, had_violating_view: false }
    }

    /// Also for the beginning of a trace.
    pub fn conforms(&self, trace: &[Happening]) -> bool {
        let mut judge = Judge::new(self.program);
        trace.iter().all(|happening| {
            let (api, values) = (
                self.program.apis().named(happening.api).ok(),
                (0..3).map(|place| happening.value(place)).collect(),
            );
            let event = if happening.side == Side::Call {
                Event::call(api, values)
            } else {
                Event::ret(api, values).unwrap()
            };
            judge.push(&event).iter().all(|finding| finding.fault.is_none())
        })
    }

    pub fn check_view(&mut self, view: &[Happening]) {
        self.had_violating_view = self.had_violating_view || !self.conforms(view);
    }
}
