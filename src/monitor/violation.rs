//! The one place where a violation becomes a metric, a log line and an answer.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, StatusCode};
use policy_lang::{Evidence, Fault, Reason, Recognised, Run};

use super::Monitor;
use crate::catalog::{PolicyRef, Rules};
use crate::metrics::{NO_POLICY, action};
use crate::net::Direction;
use crate::net::answer::{Answer, code};
use crate::wire::VIOLATION;
use crate::wire::seal::{BadState, Heading, sealed_len};
use crate::wire::state::{Blame, ExecutionId, Journal, State, Status, Track};

pub struct Violation {
    policy: Option<PolicyRef>,
    pub execution: ExecutionId,
    reason: Reason,
    fault: Option<Fault>,
    cause: Option<BadState>,
    /// How the message spells a field that it has only in another case.
    spelling: Option<String>,
}

impl Violation {
    /// Ends the checking of `track`: an execution has at most one violation.
    #[cold]
    pub fn of(track: &mut Track, reason: Reason, cause: Option<BadState>) -> Violation {
        track.status = Status::Violated;
        Violation {
            policy: track.policy.clone(),
            execution: track.execution,
            reason,
            fault: None,
            cause,
            spelling: None,
        }
    }

    #[cold]
    pub fn at(track: &mut Track, fault: Fault) -> Violation {
        Violation { fault: Some(fault), ..Violation::of(track, fault.reason, None) }
    }

    #[cold]
    pub fn in_event(track: &mut Track, fault: Fault, event: &Evidence) -> Violation {
        Violation { spelling: event.spelling(&fault).map(str::to_owned), ..Violation::at(track, fault) }
    }

    #[cold]
    pub fn of_all(state: &mut State, reason: Reason, cause: Option<BadState>) -> Vec<Violation> {
        let running = state.tracks.iter_mut().filter(|track| track.run().is_some());
        running.map(|track| Violation::of(track, reason, cause)).collect()
    }

    /// A call outside any execution. It gets an id all the same, to tie its answer to its log line.
    #[cold]
    pub fn stray(policy: PolicyRef, fault: Fault) -> Violation {
        Violation {
            policy: Some(policy),
            execution: rand::random(),
            reason: fault.reason,
            fault: Some(fault),
            cause: None,
            spelling: None,
        }
    }

    #[cold]
    pub fn without_policy(cause: BadState) -> Violation {
        Violation {
            policy: None,
            execution: rand::random(),
            reason: Reason::BadState,
            fault: None,
            cause: Some(cause),
            spelling: None,
        }
    }
}

/// The request that a sidecar is looking at.
#[derive(Clone)]
pub struct Site {
    pub monitor: Arc<Monitor>,
    pub direction: Direction,
    pub rules: Arc<Rules>,
    pub found: Option<Recognised>,
    pub trace_id: Option<[u8; 16]>,
}

impl Site {
    pub fn blocks(&self, policy: Option<&PolicyRef>) -> bool {
        self.monitor.catalog.load().local.blocks(policy.map(PolicyRef::get))
    }

    /// Counts and logs `violations`. If one is blocked, `state` is refused from here on and this says why.
    #[inline]
    pub fn rule(&self, state: &mut State, violations: Vec<Violation>) -> Option<Box<Blame>> {
        if violations.is_empty() { None } else { self.rule_on_some(state, violations) }
    }

    #[cold]
    fn rule_on_some(&self, state: &mut State, violations: Vec<Violation>) -> Option<Box<Blame>> {
        let mut blame = None;
        for violation in violations {
            let blocked = self.blocks(violation.policy.as_ref());
            let name = violation.policy.as_ref().map_or(NO_POLICY, |policy| policy.get().name());
            self.monitor.metrics.violated(name, violation.reason, blocked);
            self.log(&violation, name, blocked);
            if blocked && blame.is_none() {
                blame = Some(Box::new(Blame {
                    policy: name.to_owned(),
                    reason: violation.reason,
                    execution: violation.execution,
                }));
            }
        }
        blame.inspect(|blame| state.refuse(blame))
    }

    fn log(&self, violation: &Violation, name: &str, blocked: bool) {
        let policy = violation.policy.as_ref().map(PolicyRef::get);
        let stepped = policy.zip(violation.fault.as_ref());
        let place = stepped
            .map(|(policy, fault)| policy.blame(fault))
            .or_else(|| policy.map(|policy| policy.location()));
        let api = stepped
            .and_then(|(policy, fault)| policy.failed_api(fault))
            .unwrap_or(self.rules.api_name(self.found));
        tracing::warn!(
            policy = name,
            reason = violation.reason.as_str(),
            action = action(blocked),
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
            cause = violation.cause.map(|cause| cause.to_string()),
            "violation"
        );
    }

    /// Brings `state` within `--max-state`.
    pub fn fit(&self, state: &mut State, heading: Heading) -> Option<Box<Blame>> {
        // More than the headers can take without journals, in characters.
        let bound = 384
            + 6 * state.strays.len()
            + state.tracks.iter().map(|track| 90 + 48 * stored(track)).sum::<usize>();
        let fits = bound <= self.monitor.settings.max_state
            && state.tracks.iter().all(|track| journal_len(track, heading) == 0);
        if fits { None } else { self.shrink(state, heading) }
    }

    /// Journals go first: they may never have to be replayed.
    #[cold]
    fn shrink(&self, state: &mut State, heading: Heading) -> Option<Box<Blame>> {
        let mut violations = Vec::new();
        while sealed_len(state, heading) > self.monitor.settings.max_state {
            if let Some(track) = state
                .tracks
                .iter_mut()
                .filter(|track| journal_len(track, heading) > 0)
                .max_by_key(|track| journal_len(track, heading))
            {
                track.journal = Journal::Overflowed;
            } else if let Some(track) = state
                .tracks
                .iter_mut()
                .filter(|track| track.run().is_some())
                .max_by_key(|track| stored(track))
            {
                violations.push(Violation::of(track, Reason::LimitExceeded, None));
            } else {
                break;
            }
        }
        self.rule(state, violations)
    }
}

fn stored(track: &Track) -> usize {
    track.run().map_or(0, Run::value_count)
}

/// The events that travel with `track`.
fn journal_len(track: &Track, heading: Heading) -> usize {
    if let (Journal::On(events), false) = (&track.journal, heading.is_downward()) { events.len() } else { 0 }
}

impl Blame {
    #[cold]
    pub fn answer(&self) -> Answer {
        let mut headers = HeaderMap::new();
        headers.extend(HeaderValue::try_from(&self.policy).ok().map(|policy| (VIOLATION, policy)));
        let members = vec![
            ("policy", self.policy.clone()),
            ("reason", self.reason.to_string()),
            ("execution", hex::encode(self.execution)),
        ];
        Answer {
            status: StatusCode::FORBIDDEN,
            grpc_code: code::PERMISSION_DENIED,
            detail: self.reason.meaning().into(),
            members,
            headers,
        }
    }
}
