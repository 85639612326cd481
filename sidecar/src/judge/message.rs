//! What the judge needs to know of a request or a response, which is only the values of its fields.

use std::sync::Arc;

use policy_lang::{Api, Content, Evidence, Label, Policy, Recognised, Side, Slots, Value};

use super::state::{Execution, State};
use crate::catalog::{PolicyRef, Rules};

/// Which API a request is under one set of declarations.
#[derive(Clone)]
pub struct Subject {
    pub rules: Arc<Rules>,
    /// `None` for an undeclared request.
    pub found: Option<Recognised>,
}

impl Subject {
    pub fn name(&self) -> &str {
        self.rules.api_name(self.found)
    }

    /// The policies that see the request, and have no execution in `state`.
    pub fn policies_without_execution(&self, state: &State) -> impl Iterator<Item = PolicyView> {
        let watching = self.rules.watching(self.found);
        let outside = watching.filter(|policy| !state.foreign && !state.has_policy(policy.name_hash()));
        outside.filter_map(|policy| PolicyView::new(policy, self.found))
    }

    pub fn is_grpc(&self) -> bool {
        self.found.is_some_and(|found| self.rules.program.apis().is_grpc(found))
    }
}

pub trait Message {
    fn side(&self) -> Side;

    /// `true` for a call.
    fn is_ok(&self) -> bool;

    /// `false` when its body has been passed on unread, so that the fields in it are unknown.
    fn is_read(&self) -> bool;

    /// The field at `place` of the API that the request was `found` to be.
    fn field(&self, rules: &Arc<Rules>, found: Option<Recognised>, place: usize) -> Content<'_>;
}

/// The return of a call that got no response, with its `status`.
pub struct FailedReturn(pub u16);

impl Message for FailedReturn {
    fn side(&self) -> Side {
        Side::Ret
    }

    fn is_ok(&self) -> bool {
        false
    }

    fn is_read(&self) -> bool {
        true
    }

    fn field(&self, _: &Arc<Rules>, _: Option<Recognised>, place: usize) -> Content<'_> {
        match place {
            Api::STATUS => Value::owned(self.0.to_string()).into(),
            Api::OK => Value::borrowed("false").into(),
            _ => Content::Absent,
        }
    }
}

/// A request as one policy sees it. After a reload, older executions go by older declarations.
#[derive(Clone)]
pub struct PolicyView {
    pub policy: PolicyRef,
    pub found: Option<Recognised>,
    /// Of the call.
    pub label: Label,
}

impl PolicyView {
    /// `None` when the request is invisible to `policy`.
    pub fn new(policy: PolicyRef, found: Option<Recognised>) -> Option<PolicyView> {
        let label = policy.get().label(Side::Call, found.map(|found| found.api))?;
        Some(PolicyView { policy, found, label })
    }

    pub fn get(&self) -> &Policy {
        self.policy.get()
    }

    pub fn label_of(&self, side: Side) -> Label {
        if side == Side::Call { self.label } else { self.label.ret() }
    }

    pub fn reads_body(&self, side: Side, slots: Slots) -> bool {
        self.get().reads_body(self.label_of(side), slots)
    }

    /// Whether the policy checks the messages of that side's stream one by one.
    pub fn flows(&self, side: Side) -> bool {
        self.get().flowing(self.label_of(side)) != Slots::default()
    }

    /// Without an execution there is nothing to make digests for, and only constants can be compared.
    pub fn examine(&self, message: &dyn Message, slots: Slots, execution: Option<&Execution>) -> Evidence {
        let digest = |value: &[u8]| execution.map_or([0; 16], |it| it.key.digest(&it.id, value));
        let (label, flows) = (self.label_of(message.side()), self.flows(message.side()));
        let read = |place| match message.field(&self.policy.rules, self.found, place) {
            // Its elements come with the messages, whatever else may have had the body read.
            content if flows && content != Content::Absent && self.get().flows(label, place) => {
                Content::list([])
            }
            content => content,
        };
        self.get().examine((label, message.is_ok()), slots, read, digest)
    }
}
