//! The messages of a stream, judged one by one before they are passed on.
//!
//! A reply's messages add up to the lists of its return, which is taken when the stream ends. A request has
//! counted before its first message, so there each message only has to fit the step that the call took.

use std::sync::Arc;

use policy_lang::{Content, Evidence, Fault, Recognised, Runs, Side, Slots, Tally};

use super::call::CallId;
use super::checked::{Checked, Role};
use super::message::{Message, PolicyView};
use super::served::Served;
use super::state::{Execution, ExecutionId};
use super::verdict::{Reporter, Violation};
use crate::catalog::Rules;
use crate::wire::keys::Key;

/// What one message adds to each field, by the field's place, under one set of declarations.
pub type Elements<'e> = &'e dyn Fn(&Arc<Rules>, Option<Recognised>, usize) -> Content<'static>;

/// A request's stream, for one execution. It needs nothing else, since a stream can outlast its request's answer.
#[derive(Clone)]
pub struct Upload {
    pub view: PolicyView,
    execution: ExecutionId,
    key: Arc<Key>,
    before_call: Runs,
    tally: Tally,
}

impl Upload {
    /// `None` unless `call` has fields that are checked as they flow. `execution` has yet to take it.
    pub(super) fn new(view: &PolicyView, execution: &Execution, call: &Evidence) -> Option<Upload> {
        let (tally, before_call) = (Tally::new(view.get(), call)?, execution.runs()?.clone());
        Some(Upload {
            view: view.clone(),
            execution: execution.id,
            key: execution.key.clone(),
            before_call,
            tally,
        })
    }

    pub fn take(&mut self, elements: Elements) -> Result<(), Fault> {
        let Upload { view, execution, key, before_call, tally } = self;
        let read = |place| elements(&view.policy.rules, view.found, place);
        tally.take(view.get(), before_call, read, |value| key.digest(execution, value))
    }
}

impl Checked {
    /// Reports that a message of `upload` has failed, unless the execution has had its one violation.
    #[cold]
    pub fn refuse_upload(&mut self, upload: &Upload, fault: Fault, reporter: &dyn Reporter) {
        let mut violation = match self.state.get_mut(upload.execution) {
            Some(execution) if execution.runs().is_none() => return self.inherit_refusal(reporter),
            Some(execution) => Violation::at(execution, fault, None),
            None => {
                let outside = Violation::outside(Some(upload.view.policy.clone()), fault.reason);
                Violation { execution: upload.execution, fault: Some(fault), ..outside }
            }
        };
        violation.spelling = upload.tally.spelling(&fault).map(str::to_owned);
        self.report(vec![violation], reporter);
    }

    /// Whether a policy that counts the return here checks the reply's messages.
    pub fn checks_reply_messages(&self) -> bool {
        self.views().any(|view| view.flows(Side::Ret))
    }

    /// Gets ready for the messages of a reply that has this `head`. `false` when no execution has a use for them.
    pub fn expect_messages(&mut self, head: &dyn Message) -> bool {
        for ret in
            self.returns.iter_mut().filter(|ret| ret.role != Role::Foresees && ret.view.flows(Side::Ret))
        {
            let Some(execution) = self.state.get(ret.execution).filter(|it| it.runs().is_some()) else {
                continue;
            };
            let head = ret.view.examine(head, Slots::ALL, Some(execution));
            ret.tally = Tally::new(ret.view.get(), &head).map(Box::new);
        }
        self.has_messages()
    }

    pub fn has_messages(&self) -> bool {
        self.returns.iter().any(|ret| ret.tally.is_some())
    }

    /// Judges the reply's next message, and tells whether it may go on.
    pub fn take_message(&mut self, elements: Elements, reporter: &dyn Reporter) -> bool {
        self.inherit_refusal(reporter);
        let mut violations = Vec::new();
        for ret in &mut self.returns {
            let (Some(tally), Some(execution)) = (&mut ret.tally, self.state.get_mut(ret.execution)) else {
                continue;
            };
            let (Some(runs), view) = (execution.runs(), &ret.view) else { continue };
            let read = |place| elements(&view.policy.rules, view.found, place);
            match tally.take(view.get(), runs, read, |value| execution.key.digest(&execution.id, value)) {
                Ok(()) => {}
                Err(fault) => {
                    let spelling = tally.spelling(&fault).map(str::to_owned);
                    violations.push(Violation { spelling, ..Violation::at(execution, fault, None) });
                }
            }
        }
        self.report_message(violations, reporter);
        self.refusal.is_none()
    }
}

impl Served {
    /// [`Checked::take_message`] for the reply to call `id`, or for the request's own if there is no `id`.
    pub fn take_message(&mut self, id: Option<CallId>, elements: Elements, reporter: &dyn Reporter) -> bool {
        match id {
            Some(id) => self.check_call(id, |call| call.take_message(elements, reporter)) == Some(true),
            None => self.request.take_message(elements, reporter),
        }
    }

    /// [`Checked::refuse_upload`] for call `id`, or for the request if there is no `id` or that call has ended.
    #[cold]
    pub fn refuse_upload(
        &mut self,
        id: Option<CallId>,
        upload: &Upload,
        fault: Fault,
        reporter: &dyn Reporter,
    ) {
        if id.and_then(|id| self.check_call(id, |call| call.refuse_upload(upload, fault, reporter))).is_none()
        {
            self.request.refuse_upload(upload, fault, reporter);
        }
    }
}
