//! Reads a request and its response that are at hand as a whole, for the `safenom` command.
//!
//! It goes through the functions that the data path calls, so that a test cannot see another API or other values
//! than a sidecar would. The one difference is that it fetches no keys, and it says so of each token that needs them.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Request, Response, StatusCode};
use policy_lang::{Apis, Content, Dispatched, Field, FieldSource, Program, Recognised, Refinement, Side};
use smallvec::smallvec;

use super::preparation::{PeerName, SelectorBody};
use super::reading::{HttpMessage, Parsed};
use super::{grpc, recognition};
use crate::catalog::{Catalog, Rules};
use crate::extract::capture::Captured;
use crate::extract::{FieldReader, Head};
use crate::judge::{Message, Subject};
use crate::metrics::Metrics;
use crate::net::answer::{code, grpc_code_of, is_grpc};
use crate::net::{Body, Direction, Peer};

/// The declarations of a program, ready to read messages.
pub struct Offline {
    catalog: Catalog,
    /// As `--max-body`.
    limit: usize,
}

/// What `by` does with the tokens of a message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tokens {
    #[default]
    Verify,
    /// They are taken as valid, for a test that cannot sign.
    Trust,
}

/// What one field of a message holds.
pub struct Reading {
    pub content: Content<'static>,
    /// For a `claim … by` whose token was not simply accepted.
    pub token: Option<TokenDoubt>,
}

pub struct TokenDoubt {
    pub issuer: String,
    /// Why the token is not accepted. `None` when all but its signature holds, and the keys are behind a URL.
    pub refusal: Option<&'static str>,
}

pub struct ReadCall {
    pub dispatched: Dispatched,
    /// The fields after `where` that were asked, each with its place among [`Apis::selectors`].
    pub selectors: Vec<(usize, Reading)>,
    /// By place among the API's fields.
    pub fields: Vec<Reading>,
    pub asked: Asked,
}

/// What the reading of a response has to know of its request.
#[derive(Clone, Copy)]
pub struct Asked {
    pub found: Option<Recognised>,
    /// Whether it had the content type of gRPC.
    pub is_grpc: bool,
}

/// One message, with as much of its body as a sidecar would have read.
struct AtHand<'m> {
    head: Head<'m>,
    peer: Option<&'m str>,
    body: Captured,
    found: Option<Recognised>,
    tokens: Tokens,
}

impl Offline {
    pub fn new(program: Program, limit: usize) -> anyhow::Result<Offline> {
        Ok(Offline { catalog: Catalog::new(program, None, &Metrics::new()?)?, limit })
    }

    pub fn program(&self) -> &Program {
        &self.rules().program
    }

    fn rules(&self) -> &Arc<Rules> {
        &self.catalog.current
    }

    fn apis(&self) -> &Apis {
        self.program().apis()
    }

    /// Reads `request` as egress does. `peer` is what the source of that name gives.
    pub fn call(&self, request: Request<Bytes>, peer: Option<&str>, tokens: Tokens) -> ReadCall {
        let (head, body) = request.into_parts();
        let mut request = Request::from_parts(head, Body::default());
        if let Some(name) = peer {
            request.extensions_mut().insert(PeerName(name.to_owned()));
        }
        let (client, is_grpc) = (Peer::local(Direction::Egress), is_grpc(request.headers()));

        let hosts = recognition::hosts(&self.catalog, &client, &request);
        let asked = self.apis().selectors_for(request.method().as_str(), &hosts, request.uri().path());
        drop(hosts);
        let asked_fields = || asked.iter().filter_map(|&place| self.apis().selectors().get(place));
        let reads_proto = asked_fields().any(|field| matches!(field.source, FieldSource::Proto(_)));
        let selector_body = self.capture(&body, reads_proto && is_grpc);
        request.extensions_mut().insert(SelectorBody(selector_body.clone(), self.limit));
        let mut dispatched = recognition::dispatch(self.rules(), &self.catalog, &client, &request);

        let head = Head::Call { uri: request.uri(), headers: request.headers() };
        let for_selectors = AtHand { head, peer, body: selector_body, found: None, tokens };
        let mut selectors = Vec::new();
        for (&place, field) in asked.iter().zip(asked_fields()) {
            let token = self.token_doubt(field, &for_selectors);
            let reader = match is_taken_unverified(token.as_ref(), tokens) {
                true => FieldReader::for_selector(&without_by(field), &[]),
                false => FieldReader::for_selector(field, &self.rules().verifiers),
            };
            selectors.push((place, Reading { content: self.read_alone(&reader, &for_selectors), token }));
        }
        if selectors.iter().any(|(_, reading)| is_taken_unverified(reading.token.as_ref(), tokens)) {
            dispatched = self.dispatch_by(&selectors, &request);
        }

        let subject = Subject { rules: self.rules().clone(), found: dispatched.found };
        // A sidecar reads the later messages of a stream as they pass. Here they are all there already.
        let has_streams = self.rules().api(subject.found).reader(Side::Call).has_streams();
        let is_one_message = subject.is_grpc() && is_grpc && !has_streams;
        let message =
            AtHand { head, peer, body: self.capture(&body, is_one_message), found: subject.found, tokens };
        let asked = Asked { found: subject.found, is_grpc };
        ReadCall { fields: self.fields(Side::Call, &message), dispatched, selectors, asked }
    }

    /// The API of `request`, when a `where` has read a token that a sidecar with no keys could not.
    fn dispatch_by(&self, selectors: &[(usize, Reading)], request: &Request<Body>) -> Dispatched {
        let value = |place| selectors.iter().find(|(own, _)| *own == place).map(|(_, it)| it.content.clone());
        let values: Vec<Content> =
            (0..self.apis().selectors().len()).map(|at| value(at).unwrap_or_default()).collect();
        let client = Peer::local(Direction::Egress);
        let hosts = recognition::hosts(&self.catalog, &client, request);
        self.apis().dispatch(request.method().as_str(), &hosts, request.uri().path(), &values)
    }

    /// The fields of the response to `call`. A gRPC status may be among the headers or the `trailers`.
    pub fn ret(
        &self,
        call: Asked,
        response: &Response<Bytes>,
        trailers: &HeaderMap,
        tokens: Tokens,
    ) -> Vec<Reading> {
        let (found, headers, body) = (call.found, response.headers(), response.body());
        let is_grpc_reply = match found {
            None => is_grpc(headers),
            Some(found) if self.apis().is_grpc(found) => is_grpc(headers) || call.is_grpc,
            Some(_) => is_grpc(headers) && call.is_grpc,
        };
        if !is_grpc_reply {
            let status = response.status().as_u16();
            let head = Head::Ret { status, ok: status < 400, headers, trailers: None };
            return self.fields(
                Side::Ret,
                &AtHand { head, peer: None, body: self.capture(body, false), found, tokens },
            );
        }
        let has_messages = response.status() == StatusCode::OK && is_grpc(headers) && !body.is_empty();
        let given = grpc::status_of(trailers).or_else(|| grpc::status_of(headers));
        let status = match has_messages {
            true => given.unwrap_or(code::UNKNOWN),
            false => given
                .filter(|&status| status != 0 || response.status() == StatusCode::OK)
                .unwrap_or_else(|| grpc_code_of(response.status())),
        };
        let has_streams = self.rules().api(found).reader(Side::Ret).has_streams();
        let body = if has_messages { self.capture(body, !has_streams) } else { Captured::Nothing };
        let head = Head::Ret { status, ok: status == 0, headers, trailers: Some(trailers) };
        self.fields(Side::Ret, &AtHand { head, peer: None, body, found, tokens })
    }

    fn capture(&self, body: &Bytes, only_first_message: bool) -> Captured {
        match only_first_message {
            true => Captured::first_message(body.clone(), self.limit),
            false => Captured::whole(body.clone(), self.limit),
        }
    }

    fn fields(&self, side: Side, message: &AtHand) -> Vec<Reading> {
        let Some(found) = message.found else { return Vec::new() };
        let subjects = smallvec![Subject { rules: self.rules().clone(), found: message.found }];
        let parsed = Parsed::new(subjects, (side, message.head.headers()), &message.body, self.limit);
        let shown = HttpMessage { head: message.head, peer: message.peer, body: Some(&parsed) };
        let mut readings = Vec::new();
        for (place, field) in self.apis().get(found.api).fields(side).iter().enumerate() {
            let token = self.token_doubt(field, message);
            let content = match is_taken_unverified(token.as_ref(), message.tokens) {
                true => self.read_unverified(field, message),
                false => shown.field(self.rules(), message.found, place).into_owned(),
            };
            readings.push(Reading { content, token });
        }
        readings
    }

    /// What there is to say about the tokens that `field` verifies. A refusal goes first.
    fn token_doubt(&self, field: &Field, message: &AtHand) -> Option<TokenDoubt> {
        if message.tokens == Tokens::Trust {
            return None;
        }
        let mut unverified = None;
        for (step, refinement) in field.refinements.iter().enumerate() {
            let Refinement::Claim { issuer: Some(place), .. } = refinement else { continue };
            let verifier = self.rules().verifiers.get(*place)?;
            let issuer = &self.apis().issuers().get(*place)?.name;
            let mut up_to_token = field.clone();
            up_to_token.refinements.truncate(step);
            for token in self.read_unverified(&up_to_token, message).scalars() {
                let doubt =
                    TokenDoubt { issuer: issuer.clone(), refusal: verifier.offline_refusal(token.text()) };
                if doubt.refusal.is_some() {
                    return Some(doubt);
                } else if verifier.is_remote() {
                    unverified = Some(doubt);
                }
            }
        }
        unverified
    }

    fn read_unverified(&self, field: &Field, message: &AtHand) -> Content<'static> {
        self.read_alone(&FieldReader::new(&[without_by(field)], &[]), message)
    }

    /// The only field of `reader`.
    fn read_alone(&self, reader: &FieldReader, message: &AtHand) -> Content<'static> {
        if reader.has_fields() {
            return reader.read(message.head.headers(), &message.body, self.limit).pop().unwrap_or_default();
        }
        let route = message.found.map(|found| (self.apis(), found));
        reader.read_head(0, message.head, route, message.peer).into_owned()
    }
}

fn is_taken_unverified(doubt: Option<&TokenDoubt>, tokens: Tokens) -> bool {
    tokens == Tokens::Trust || doubt.is_some_and(|doubt| doubt.refusal.is_none())
}

fn without_by(field: &Field) -> Field {
    let mut field = field.clone();
    for refinement in &mut field.refinements {
        if let Refinement::Claim { issuer, .. } = refinement {
            *issuer = None;
        }
    }
    field
}
