//! Finds out which API a request is.

use std::sync::Arc;

use http::{Method, Request, StatusCode};
use policy_lang::{Dispatched, Recognised};
use smallvec::SmallVec;

use super::checkpoint::Checkpoint;
use super::{Monitor, preparation};
use crate::catalog::{Catalog, Rules};
use crate::judge::{Admission, Execution, State, Subject};
use crate::net::{Body, Direction, Failure, Peer, authorities};

pub type Hosts<'r> = SmallVec<[&'r str; 3]>;

/// The names that a request's destination goes by, the most telling first.
pub fn hosts<'r>(catalog: &'r Catalog, peer: &'r Peer, request: &'r Request<Body>) -> Hosts<'r> {
    let named = authorities(request.uri(), request.headers());
    match (peer.direction, &catalog.local.services[..]) {
        (Direction::Ingress, names @ [_, ..]) => names.iter().map(String::as_str).collect(),
        // The service goes by `Host`, and egress by the tunnel or the target.
        (Direction::Ingress, []) => named.rev().collect(),
        (Direction::Egress, _) => peer.tunnel.as_deref().into_iter().chain(named).collect(),
    }
}

pub fn dispatch(rules: &Rules, catalog: &Catalog, peer: &Peer, request: &Request<Body>) -> Dispatched {
    let (apis, hosts) = (rules.program.apis(), hosts(catalog, peer, request));
    let (method, path) = (request.method().as_str(), request.uri().path());
    match &apis.selectors_for(method, &hosts, path)[..] {
        [] => apis.recognise(method, &hosts, path).into(),
        selectors => preparation::choose(rules, selectors, &hosts, request),
    }
}

impl Checkpoint {
    /// What the request means to each policy, given the executions of `state` that it is inside.
    pub fn admission(
        &self,
        state: &mut State,
        catalog: &Catalog,
        peer: &Peer,
        request: &Request<Body>,
    ) -> Admission {
        let under = |rules: &Rules| dispatch(rules, catalog, peer, request);
        let mut admission = Admission::new(state, &self.subject, |rules| under(rules).found);
        let has_older = |execution: &Execution| {
            let rules = execution.policy.as_ref().map(|policy| &policy.rules);
            rules.is_some_and(|rules| !rules.selectors.is_empty() && !Arc::ptr_eq(rules, &self.subject.rules))
        };
        if !self.undecided.is_empty() || state.executions.iter().any(has_older) {
            admission.note_undecided(state, &self.subject.rules, |rules| under(rules).undecided);
        }
        admission
    }
}

impl Monitor {
    /// Fails for a request that no policy could check, unless this sidecar only logs.
    pub(super) fn recognise(
        self: &Arc<Self>,
        catalog: &Catalog,
        peer: &Peer,
        request: &Request<Body>,
    ) -> Result<Checkpoint, Failure> {
        let rules = &catalog.current;
        let Dispatched { found, undecided, .. } = dispatch(rules, catalog, peer, request);
        if let Some(recognised) = &rules.api(found).recognised {
            recognised.of(peer.direction).inc();
        }
        let subject = Subject { rules: rules.clone(), found };
        let is_watched = subject.found.is_some() && rules.is_watched(subject.found);
        // A request that has only missed a `where` has not missed the host.
        let has_reached_selector = || {
            let (method, path) = (request.method().as_str(), request.uri().path());
            !rules.program.apis().selectors_for(method, &hosts(catalog, peer, request), path).is_empty()
        };
        if !is_watched && (rules.selectors.is_empty() || !has_reached_selector()) {
            self.note_host_mismatch(rules, peer.direction, request);
        }
        let uncheckable = if subject.found.is_some_and(Recognised::is_ambiguous) {
            let cause =
                "the path hides `..` behind an encoded slash, so that servers disagree on which API it is";
            Some(Failure::bad_request(cause))
        } else if is_watched && request.method() == Method::CONNECT {
            let cause = "a policy checks this path, and could not check a tunnel to it";
            Some(Failure::Refused(StatusCode::METHOD_NOT_ALLOWED, cause))
        } else {
            None
        };
        if let Some(failure) = uncheckable {
            tracing::warn!(api = subject.name(), cause = failure.to_string(), "a request cannot be checked");
            if rules.program.policies().iter().any(|policy| catalog.local.blocks(Some(policy))) {
                return Err(failure);
            }
        }
        let mut checkpoint = Checkpoint::new(self.clone(), peer.direction, subject, request);
        checkpoint.undecided = undecided;
        Ok(checkpoint)
    }

    /// A wrong `on` or `--service`, or a client's choice of `Host`, would otherwise switch a policy off unseen.
    fn note_host_mismatch(&self, rules: &Rules, direction: Direction, request: &Request<Body>) {
        let (method, path) = (request.method().as_str(), request.uri().path());
        let missed = rules.program.apis().recognise_on_any_host(method, path);
        let Some(missed) = missed.filter(|&missed| rules.is_watched(Some(missed))) else { return };
        let api = rules.api_name(Some(missed));
        self.metrics.host_mismatches(api, direction).inc();
        if self.throttle.allows(rules.api(Some(missed)).name, direction.as_str()) {
            let (direction, route_host) = (direction.as_str(), rules.program.apis().route_host(missed));
            tracing::warn!(
                api,
                route_host,
                direction,
                "a request missed a route only by its host, and is not checked"
            );
        }
    }
}
