//! The place at which a request is being judged. Every violation and verdict becomes a metric and a log line here.

use std::sync::Arc;

use http::{Request, Version};
use policy_lang::{ApiId, Evidence};

use super::{Monitor, remarks};
use crate::catalog::PolicyRef;
use crate::judge::{Blame, Execution, Reporter, State, Subject, Verdict, Violation, enforce};
use crate::metrics::action;
use crate::net::access_log::Remarks;
use crate::net::answer::{self, code};
use crate::net::{Body, Direction, Failure};
use crate::wire::seal::Recipient;
use crate::wire::size;

/// The `status` of a call that its caller gave up on.
const CLIENT_CLOSED_REQUEST: u16 = 499;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http1,
    Http2,
    Grpc,
}

#[derive(Clone)]
pub struct Checkpoint {
    pub monitor: Arc<Monitor>,
    pub direction: Direction,
    pub protocol: Protocol,
    pub subject: Subject,
    /// Every API on its route, if the field after `where` does not tell which one it is.
    pub undecided: Vec<ApiId>,
    pub trace_id: Option<[u8; 16]>,
    remarks: Option<Remarks>,
}

impl Checkpoint {
    pub fn new(
        monitor: Arc<Monitor>,
        direction: Direction,
        subject: Subject,
        request: &Request<Body>,
    ) -> Checkpoint {
        let protocol = match request.version() {
            Version::HTTP_2 if answer::is_grpc(request.headers()) => Protocol::Grpc,
            Version::HTTP_2 => Protocol::Http2,
            _ => Protocol::Http1,
        };
        let remarks = remarks::begin(request, &subject.rules, subject.found);
        Checkpoint { monitor, direction, protocol, subject, undecided: Vec::new(), trace_id: None, remarks }
    }

    /// Whether a policy or a recording has a use for the request, whatever its context.
    pub fn is_of_interest(&self) -> bool {
        let Subject { rules, found } = &self.subject;
        rules.is_watched(*found)
            || (found.is_some() && self.monitor.recorder.is_on())
            || !self.undecided.is_empty()
    }

    /// Whether undeclared requests start recorded trees too.
    pub fn discovers(&self) -> bool {
        self.monitor.recorder.get().is_some_and(|recorder| recorder.discovery.is_some())
    }

    pub fn is_grpc(&self) -> bool {
        self.protocol == Protocol::Grpc
    }

    /// A client chooses its content type, so that alone must not decide how a reply is judged.
    pub fn is_grpc_reply(&self, headers: &http::HeaderMap) -> bool {
        let says_so = self.protocol != Protocol::Http1 && answer::is_grpc(headers);
        match self.subject.found {
            None => says_so,
            Some(_) if self.subject.is_grpc() => says_so || self.is_grpc(),
            Some(_) => says_so && self.is_grpc(),
        }
    }

    /// The `status` of a return that ends in `failure`.
    pub fn status_of(&self, failure: &Failure) -> u16 {
        match (failure, self.is_grpc()) {
            (Failure::Client, true) => code::CANCELLED,
            (Failure::Client, false) => CLIENT_CLOSED_REQUEST,
            (_, true) => failure.answer().grpc_code,
            (_, false) => failure.status().as_u16(),
        }
    }

    /// Brings `state` within `--max-state`. If that takes a violation that is blocked, this says so.
    pub fn fit(&self, state: &mut State, recipient: Recipient) -> Option<Box<Blame>> {
        enforce(size::fit(state, recipient, self.monitor.settings.max_state), state, self)
    }

    /// Tells the access log, if there is one.
    pub fn remark(&self, verdict: &'static str) {
        if let Some(remarks) = &self.remarks {
            remarks::note_verdict(remarks, verdict);
        }
    }

    /// `context` says where the request's state was found.
    pub fn log_arrival(&self, context: &'static str, state: Option<&State>) {
        tracing::debug!(
            direction = self.direction.as_str(),
            api = self.subject.name(),
            context,
            executions = state.map(|state| {
                state
                    .executions
                    .iter()
                    .map(|execution| hex::encode(execution.id))
                    .collect::<Vec<_>>()
                    .join(",")
            }),
            trace_id = self.trace_id.map(hex::encode),
            "request"
        );
    }
}

impl Reporter for Checkpoint {
    fn blocks(&self, policy: Option<&PolicyRef>) -> bool {
        self.monitor.catalog.load().local.blocks(policy.map(PolicyRef::get))
    }

    #[cold]
    fn violation(&self, violation: &Violation, is_blocked: bool) {
        self.monitor.metrics.violated(violation.policy_name(), violation.reason, is_blocked);
        self.remark(Verdict::Violated.as_str());
        let policy = violation.policy.as_ref().map(PolicyRef::get);
        let stepped = policy.zip(violation.fault.as_ref());
        let place = stepped
            .map(|(policy, fault)| policy.blame(fault))
            .or_else(|| policy.map(|policy| policy.location()));
        let api = stepped.and_then(|(policy, fault)| policy.failed_api(fault)).unwrap_or(self.subject.name());
        tracing::warn!(
            policy = violation.policy_name(),
            reason = violation.reason.as_str(),
            action = action(is_blocked),
            api,
            event = violation.fault.map(|fault| format!("{} {api}", fault.side())),
            field = stepped.and_then(|(policy, fault)| policy.failed_field(fault)),
            spelling = violation.spelling,
            execution = hex::encode(violation.execution),
            trace_id = self.trace_id.map(hex::encode),
            direction = self.direction.as_str(),
            file = place.as_ref().map(|place| place.file.as_str()),
            line = place.as_ref().map(|place| place.line),
            expected = stepped
                .map(|(policy, fault)| policy.expected(fault).join(" | "))
                .filter(|steps| !steps.is_empty()),
            cause = violation.cause,
            "violation"
        );
    }

    fn verdict(&self, execution: &Execution, verdict: Verdict) {
        let Some(policy) = &execution.policy else { return };
        policy.verdicts().count(verdict);
        self.remark(verdict.as_str());
        let (name, id) = (policy.get().name(), || hex::encode(execution.id));
        tracing::debug!(policy = name, execution = id(), verdict = verdict.as_str(), "verdict");
        if let Verdict::Unverifiable(cause) = verdict
            && self.monitor.throttle.allows(execution.name, cause.as_str())
        {
            tracing::warn!(
                policy = name,
                cause = cause.as_str(),
                detail = cause.meaning(),
                api = self.subject.name(),
                execution = id(),
                trace_id = self.trace_id.map(hex::encode),
                "unverifiable"
            );
        }
    }

    fn step(&self, execution: &Execution, event: &Evidence) {
        self.remark(remarks::ALLOWED);
        let policy = execution.policy.as_ref().map(PolicyRef::get);
        tracing::debug!(
            policy = policy.map(|policy| policy.name()),
            execution = hex::encode(execution.id),
            event = policy.map(|policy| policy.describe(event.label())),
            ok = event.is_ok(),
            direction = self.direction.as_str(),
            "step"
        );
    }
}
