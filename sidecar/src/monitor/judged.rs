//! A request whose return has been taken, and what its client gets.

use http::{HeaderMap, HeaderValue, Response, StatusCode};

use super::checkpoint::Checkpoint;
use crate::judge::{Blame, Concluded, State, Verdict};
use crate::net::answer::{Answer, code};
use crate::net::{Body, Failure};
use crate::wire::seal::{self, Recipient};
use crate::wire::{REJECTED, RequestId, VIOLATION, carrier};

/// What a response has to carry for its client's side of the mesh.
#[derive(Clone, Copy, Default)]
pub struct WayBack {
    /// Who waits for the state, and for which of its requests.
    pub state_to: Option<(Recipient, RequestId)>,
    /// The request's state was not accepted. This says what became of the request.
    pub rejected: Option<&'static str>,
    /// For a service that takes the handle for its next call from this response.
    pub handle: Option<RequestId>,
}

impl WayBack {
    pub fn add_to(&self, headers: &mut HeaderMap, state: &State, checkpoint: &Checkpoint) {
        self.add_marks(headers);
        if let Some(state_to) = self.state_to.filter(|_| !state.is_empty()) {
            seal::seal(state, state_to, &checkpoint.monitor.keys.load(), headers);
        }
    }

    /// All but the state.
    pub fn add_marks(&self, headers: &mut HeaderMap) {
        if let Some(handle) = self.handle {
            carrier::add_ctx(headers, handle);
        }
        if let Some(action) = self.rejected {
            headers.insert(REJECTED, HeaderValue::from_static(action));
        }
    }
}

pub struct Judged {
    checkpoint: Checkpoint,
    state: State,
    refusal: Option<Box<Blame>>,
    way_back: WayBack,
}

impl Judged {
    pub fn new(
        checkpoint: Checkpoint,
        Concluded { mut state, refusal }: Concluded,
        way_back: WayBack,
    ) -> Judged {
        let too_large = way_back.state_to.and_then(|(recipient, _)| checkpoint.fit(&mut state, recipient));
        Judged { refusal: refusal.or(too_large), checkpoint, state, way_back }
    }

    pub fn give_back(&self, headers: &mut HeaderMap) {
        self.way_back.add_to(headers, &self.state, &self.checkpoint);
    }

    /// What goes back in place of a response that is refused.
    pub fn refusal(&self) -> Option<Answer> {
        let mut answer = answer_for(self.refusal.as_ref()?);
        self.checkpoint.remark(Verdict::Violated.as_str());
        self.give_back(&mut answer.headers);
        Some(answer)
    }

    pub fn deliver(self, mut response: Response<Body>) -> Response<Body> {
        if let Some(refusal) = self.refusal() {
            return refusal.into_response(self.checkpoint.is_grpc());
        }
        self.give_back(response.headers_mut());
        response
    }

    /// For a request that got no response. `Err` when the client is better shown the failure as it is.
    #[cold]
    pub fn answer_failure(&self, failure: &Failure) -> Result<Answer, Failure> {
        if let Some(refusal) = self.refusal() {
            return Ok(refusal);
        }
        let mut answer = failure.answer();
        self.give_back(&mut answer.headers);
        let is_mirrored = matches!(failure, Failure::Unanswered(_) | Failure::Reset(_) | Failure::Client)
            || (matches!(failure, Failure::Cut(_)) && self.checkpoint.is_grpc());
        if is_mirrored || answer.headers.is_empty() { Err(failure.clone()) } else { Ok(answer) }
    }

    #[cold]
    pub fn deliver_failure(self, failure: Failure) -> Result<Response<Body>, Failure> {
        let mut response = self.answer_failure(&failure)?.into_response(self.checkpoint.is_grpc());
        // The connection still has to end as the failure demands.
        response.extensions_mut().insert(failure);
        Ok(response)
    }
}

#[cold]
fn answer_for(blame: &Blame) -> Answer {
    let mut headers = HeaderMap::new();
    headers.extend(HeaderValue::try_from(&blame.policy).ok().map(|policy| (VIOLATION, policy)));
    let members = vec![
        ("policy", blame.policy.clone()),
        ("reason", blame.reason.to_string()),
        ("execution", hex::encode(blame.execution)),
    ];
    let detail = blame.reason.meaning().into();
    Answer { status: StatusCode::FORBIDDEN, grpc_code: code::PERMISSION_DENIED, detail, members, headers }
}
