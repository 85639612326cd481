//! What a request at ingress and a call at egress have in common: each waits for a return.

use std::task::Context;

use http::{HeaderMap, Response};

use super::checkpoint::Checkpoint;
use super::judged::Judged;
use super::messages::Owner;
use super::reading::{Subjects, subjects};
use crate::judge::{Checked, Message};
use crate::net::{Body, Failure, Pending};

pub enum Responded {
    Now(Response<Body>),
    /// Something has to be read or waited for first.
    Later(Pending),
}

pub trait Returning: Send + Sync + Sized + Unpin + 'static {
    fn checkpoint(&self) -> &Checkpoint;

    fn owner(&self) -> Owner;

    /// Whether `failure` says that the client is gone. A request that a violation has cut short fails in the same way.
    fn is_abandoned(&self, failure: &Failure) -> bool {
        matches!(failure, Failure::Client)
            && self.with_request(|request| request.refusal.is_some()) != Some(true)
    }

    /// `None` for a call that has been given up.
    fn with_request<T>(&self, work: impl FnOnce(&mut Checked) -> T) -> Option<T>;

    /// Takes the state out of a response's head or trailers. `is_last` when nothing later can bring it.
    fn take_state(&mut self, headers: &mut HeaderMap, is_last: bool);

    /// Adds what the head of a response has to carry although its return comes later.
    fn mark_head(&self, _: &mut HeaderMap) {}

    /// Whether a response that is on its way has to stop. If not, `cx` is woken when that may have changed.
    fn is_refused(&self, _: &Context<'_>) -> bool {
        false
    }

    /// Whether the return would be a violation, and one more call of the service's could change that.
    fn could_be_mended(&self, _: &dyn Message) -> bool {
        false
    }

    /// Gives calls that the service has already sent the time to be read.
    fn let_calls_arrive(&self) -> impl Future<Output = ()> + Send {
        std::future::ready(())
    }

    /// Takes the return. Fails if nobody may have the response any more.
    fn conclude(self, message: &dyn Message) -> Result<Judged, Failure>;

    /// No whole response has come. Fails if that is no return, and should be passed on as it is.
    fn fail(self, failure: &Failure) -> Result<Judged, Failure>;

    /// The declarations under which some condition is about the response's body.
    fn body_readers(&self) -> Subjects {
        self.with_request(|request| request.may_need_body().then(|| subjects(request.views())))
            .flatten()
            .unwrap_or_default()
    }
}
