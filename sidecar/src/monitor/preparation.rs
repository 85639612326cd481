//! What has to be at hand before a request can be recognised and judged: the name of its caller, the body if a
//! `where` reads it, and an issuer's new keys. Policies that use none of these never come here.
//!
//! What is found is left in the request's extensions.

use std::sync::Arc;

use http::Request;
use policy_lang::{Content, Dispatched, FieldSource, Side};

use super::Monitor;
use super::reading::{AtLimit, HttpMessage};
use super::recognition::{dispatch, hosts};
use crate::catalog::{Catalog, Rules};
use crate::extract::capture::{Captured, Sender};
use crate::extract::{Head, Verifier};
use crate::judge::Message;
use crate::net::answer::is_grpc;
use crate::net::{Body, Direction, Failure, Onward, Peer, Pending};

/// What `peer` reads.
#[derive(Clone)]
pub struct PeerName(pub String);

/// The body that the fields after `where` are read from, and the limit for decompressing it.
#[derive(Clone)]
pub struct SelectorBody(pub Captured, pub usize);

impl Monitor {
    #[inline(never)]
    pub(super) fn prepare(
        self: &Arc<Self>,
        peer: &Peer,
        mut request: Request<Body>,
        onward: Arc<dyn Onward>,
    ) -> Pending {
        let identity = match peer.direction {
            Direction::Ingress => peer.identity.clone(),
            Direction::Egress => self.own_identity.load_full(),
        };
        if let Some(name) = identity.and_then(|it| it.uris.first().or(it.hosts.first()).cloned()) {
            request.extensions_mut().insert(PeerName(name));
        }
        let catalog = self.catalog.load_full();
        if body_selectors(&catalog, peer, &request).is_empty()
            && lacking_keys(&catalog, peer, &request).is_empty()
        {
            return self.route(&catalog, peer, request, onward);
        }
        let (monitor, peer) = (self.clone(), peer.clone());
        Box::pin(async move {
            monitor.read_selectors(&catalog, &peer, &mut request).await?;
            for verifier in lacking_keys(&catalog, &peer, &request) {
                verifier.wait_for_keys().await;
            }
            monitor.route(&catalog, &peer, request, onward).await
        })
    }

    async fn read_selectors(
        &self,
        catalog: &Catalog,
        peer: &Peer,
        request: &mut Request<Body>,
    ) -> Result<(), Failure> {
        let is_proto = |source: &FieldSource| matches!(source, FieldSource::Proto(_));
        let Some(reads_proto) = body_selectors(catalog, peer, request).into_iter().map(is_proto).max() else {
            return Ok(());
        };
        let (mut body, headers) = (std::mem::take(request.body_mut()), std::mem::take(request.headers_mut()));
        let captured = match reads_proto && is_grpc(&headers) {
            true => {
                self.capturer.first_message(&mut body, Sender::StreamingClient(self.settings.stall)).await
            }
            false => self.capturer.whole(&headers, &mut body, Sender::Client(self.settings.stall)).await,
        };
        (*request.headers_mut(), *request.body_mut()) = (headers, body);
        // Reading has told the client to go on.
        request.headers_mut().remove(http::header::EXPECT);
        let blocks =
            catalog.current.program.policies().iter().any(|policy| catalog.local.blocks(Some(policy)));
        let captured = AtLimit::when(blocks).apply(captured)?.unwrap_or(Captured::TooLarge);
        request.extensions_mut().insert(SelectorBody(captured, self.capturer.limit));
        Ok(())
    }
}

/// The sources in the body that tell which API the request is. An execution that began before a reload goes by
/// the declarations of that time.
fn body_selectors<'c>(catalog: &'c Catalog, peer: &Peer, request: &Request<Body>) -> Vec<&'c FieldSource> {
    let (method, hosts, path) =
        (request.method().as_str(), hosts(catalog, peer, request), request.uri().path());
    let fields = catalog.all_rules().map(|rules| rules.program.apis()).flat_map(move |apis| {
        apis.selectors_for(method, &hosts, path).into_iter().filter_map(|place| apis.selectors().get(place))
    });
    fields.map(|field| &field.source).filter(|source| source.reads_body()).collect()
}

/// The issuers with keys from a URL whose token in this request does not pass with the keys at hand.
fn lacking_keys(catalog: &Catalog, peer: &Peer, request: &Request<Body>) -> Vec<Arc<Verifier>> {
    let rules = &catalog.current;
    if !rules.verifiers.iter().any(|verifier| verifier.is_remote()) {
        return Vec::new();
    }
    let (found, call) = (dispatch(rules, catalog, peer, request).found, HttpMessage::call(request, None));
    let verifiers =
        rules.api(found).reader(Side::Call).remote_verifiers().filter(|_| rules.is_watched(found));
    let lacking = verifiers.filter(|(place, _)| call.field(rules, found, *place).is_unreadable());
    lacking.map(|(_, verifier)| verifier.clone()).collect()
}

/// Tells which API the request is by the fields at `places` among the selectors of `rules`.
pub fn choose(rules: &Rules, places: &[usize], hosts: &[&str], request: &Request<Body>) -> Dispatched {
    let head = Head::Call { uri: request.uri(), headers: request.headers() };
    let peer = request.extensions().get().map(|PeerName(name)| name.as_str());
    let values = rules.selectors.iter().enumerate().map(|(place, reader)| match request.extensions().get() {
        _ if !places.contains(&place) => Content::Absent,
        _ if !reader.has_fields() => reader.read_head(0, head, None, peer),
        Some(SelectorBody(body, limit)) => {
            reader.read(request.headers(), body, *limit).pop().unwrap_or_default()
        }
        None => Content::Unreadable,
    });
    rules.program.apis().dispatch(
        request.method().as_str(),
        hosts,
        request.uri().path(),
        &Vec::from_iter(values),
    )
}
