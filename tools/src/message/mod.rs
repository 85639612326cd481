//! From an HTTP request or response to the API and the fields that a sidecar would read, with nothing sent.
//!
//! This module only puts a message into the form in which it would reach a sidecar. The sidecar's own code then
//! recognises and reads it, so the two cannot differ.

mod grpc;

use anyhow::{Context, anyhow, bail};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, HOST};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use policy_lang::text::quoted;
use policy_lang::{ApiId, Content, Event, Program, Recognised, Side};
use sidecar::net::answer::is_grpc;
pub use sidecar::offline::Tokens;
use sidecar::offline::{Asked, Offline, ReadCall, Reading, TokenDoubt};

/// The default of a sidecar's `--max-body`.
pub const MAX_BODY: usize = 1 << 20;
/// More headers than this are refused by every server, and by [`HeaderMap`] somewhat later.
const MAX_HEADERS: usize = 10_000;

#[derive(Clone, Debug, Default)]
pub struct Request {
    pub method: String,
    /// A whole URL, or only a path and a query. A `Host` header may name the host then.
    pub url: String,
    pub headers: Vec<(String, String)>,
    /// As it is sent, so compressed if `Content-Encoding` says so. Under a gRPC content type it may also be JSON:
    /// one object for each message.
    pub body: Vec<u8>,
    /// The caller's name under mutual TLS.
    pub peer: Option<String>,
    pub tokens: Tokens,
}

#[derive(Clone, Debug, Default)]
pub struct Response {
    /// Below 100 it is a gRPC code, and the content type of gRPC goes without saying.
    pub status: u16,
    /// With the trailers of gRPC.
    pub headers: Vec<(String, String)>,
    /// As for a request.
    pub body: Vec<u8>,
    pub tokens: Tokens,
}

/// A request, as a sidecar has read it.
pub struct Call {
    /// Its `api` is `None` for a request that no API declares.
    pub event: Event,
    /// What a user should know and the event does not show, such as why a token was not accepted.
    pub notes: Vec<String>,
    pub uri: Uri,
    /// The names that its destination goes by.
    pub hosts: Vec<String>,
    read: ReadCall,
}

/// A response, as a sidecar has read it.
pub struct Ret {
    pub event: Event,
    pub notes: Vec<String>,
}

/// Reads messages by the declarations of one program.
pub struct Reader {
    offline: Offline,
    max_body: usize,
}

impl Call {
    /// The API, and which of its routes.
    pub fn found(&self) -> Option<Recognised> {
        self.read.dispatched.found
    }

    /// The value of the field at `place` among the program's selectors, if a `where` has asked for it.
    pub fn selector(&self, place: usize) -> Option<&Content<'static>> {
        self.read.selectors.iter().find(|(own, _)| *own == place).map(|(_, reading)| &reading.content)
    }
}

impl Reader {
    /// `max_body` stands for a sidecar's `--max-body`. Fails for a file of keys that a sidecar would refuse.
    pub fn new(program: Program, max_body: usize) -> anyhow::Result<Reader> {
        Ok(Reader { offline: Offline::new(program, max_body)?, max_body })
    }

    pub fn program(&self) -> &Program {
        self.offline.program()
    }

    /// Fails only for what could not be sent.
    pub fn call(&self, request: &Request) -> anyhow::Result<Call> {
        let method = Method::from_bytes(request.method.as_bytes())
            .map_err(|_| anyhow!("{} is not an HTTP method", quoted(&request.method)))?;
        let mut headers = header_map(&request.headers)?;
        let uri = uri(&request.url)?;
        if let (false, Some(authority)) = (headers.contains_key(HOST), uri.authority()) {
            headers.insert(HOST, HeaderValue::from_str(authority.as_str())?);
        }
        let hosts: Vec<&str> = sidecar::net::authorities(&uri, &headers).collect();
        let body = match is_grpc(&headers) && grpc::is_json(&headers, &request.body) {
            true => {
                grpc::frames(grpc::request_type(self.program().apis(), &hosts, uri.path()), &request.body)?
            }
            false => request.body.clone(),
        };
        let hosts = hosts.into_iter().map(str::to_owned).collect();
        let mut notes = self.body_notes(&body);

        let mut sent = http::Request::new(Bytes::from(body));
        (*sent.method_mut(), *sent.uri_mut(), *sent.headers_mut()) = (method, uri.clone(), headers);
        let read = self.offline.call(sent, request.peer.as_deref(), request.tokens);
        let found = read.dispatched.found;
        if found.is_some_and(Recognised::is_ambiguous) {
            notes.push(
                "a sidecar answers 400: the path hides `..` behind an encoded slash, so servers disagree on its API"
                    .to_owned(),
            );
        }
        for doubt in read.selectors.iter().filter_map(|(_, reading)| reading.token.as_ref()) {
            notes.push(format!("in a `where`: {}", token_note(doubt)));
        }
        let mut event = self.event(Side::Call, found, &read.fields, &mut notes)?;
        event.undecided.clone_from(&read.dispatched.undecided);
        Ok(Call { event, notes, uri, hosts, read })
    }

    /// Reads the response to `call`.
    pub fn ret(&self, call: &Call, response: &Response) -> anyhow::Result<Ret> {
        self.read_response(call.read.asked, response)
    }

    /// Reads a response of `api` whose request is not at hand.
    pub fn ret_of(&self, api: ApiId, response: &Response) -> anyhow::Result<Ret> {
        let found = Recognised::by_first_route(api);
        self.read_response(
            Asked { found: Some(found), is_grpc: self.program().apis().is_grpc(found) },
            response,
        )
    }

    fn read_response(&self, mut asked: Asked, response: &Response) -> anyhow::Result<Ret> {
        let (mut headers, mut trailers) = (header_map(&response.headers)?, HeaderMap::new());
        let status = if response.status < 100 {
            headers.entry(CONTENT_TYPE).or_insert(HeaderValue::from_static(grpc::CONTENT_TYPE));
            trailers.insert("grpc-status", response.status.into());
            // A code means a reply of gRPC, whatever the request said.
            asked.is_grpc = true;
            StatusCode::OK
        } else {
            StatusCode::from_u16(response.status)
                .map_err(|_| anyhow!("{} is not an HTTP status", response.status))?
        };
        let body = match is_grpc(&headers) && grpc::is_json(&headers, &response.body) {
            true => {
                let fields =
                    asked.found.map_or(&[][..], |found| self.program().apis()[found.api].fields(Side::Ret));
                grpc::frames(grpc::type_read_by(fields), &response.body)?
            }
            false => response.body.clone(),
        };
        let mut notes = self.body_notes(&body);
        let mut sent = http::Response::new(Bytes::from(body));
        (*sent.status_mut(), *sent.headers_mut()) = (status, headers);
        let fields = self.offline.ret(asked, &sent, &trailers, response.tokens);
        let event = match asked.found {
            Some(_) => self.event(Side::Ret, asked.found, &fields, &mut notes)?,
            None => Event::ret(None, vec![policy_lang::Value::owned(response.status.to_string())])?,
        };
        Ok(Ret { event, notes })
    }

    fn body_notes(&self, body: &[u8]) -> Vec<String> {
        let mut notes = Vec::new();
        if body.len() > self.max_body {
            notes.push(format!("the body has {} bytes, and --max-body is {}", body.len(), self.max_body));
        }
        notes
    }

    fn event(
        &self,
        side: Side,
        found: Option<Recognised>,
        readings: &[Reading],
        notes: &mut Vec<String>,
    ) -> anyhow::Result<Event> {
        let api = found.map(|found| found.api);
        let fields = api.map_or(&[][..], |api| self.program().apis()[api].fields(side));
        for (field, reading) in fields.iter().zip(readings) {
            if let Some(doubt) = &reading.token {
                notes.push(format!("`{}`: {}", field.name, token_note(doubt)));
            }
            if let Some(spelling) = reading.content.spelling() {
                notes.push(format!("`{}`: the message spells it {}", field.name, quoted(spelling)));
            }
        }
        Ok(Event::new(side, api, readings.iter().map(|reading| reading.content.clone()).collect())?)
    }
}

fn token_note(TokenDoubt { issuer, refusal }: &TokenDoubt) -> String {
    match refusal {
        Some(cause) => format!("issuer `{issuer}` does not accept the token: {cause}"),
        None => format!(
            "the token's signature is NOT verified, since the keys of issuer `{issuer}` are behind a URL and nothing is fetched"
        ),
    }
}

fn header_map(lines: &[(String, String)]) -> anyhow::Result<HeaderMap> {
    if lines.len() > MAX_HEADERS {
        bail!("the message is past the limit of {MAX_HEADERS} headers");
    }
    let mut headers = HeaderMap::new();
    for (name, value) in lines {
        let parsed = HeaderName::from_bytes(name.as_bytes())
            .map_err(|_| anyhow!("{} is not a header name", quoted(name)))?;
        let value = HeaderValue::from_bytes(value.trim_matches([' ', '\t']).as_bytes())
            .map_err(|_| anyhow!("the header {} has a line break or a control character", quoted(name)))?;
        headers.append(parsed, value);
    }
    Ok(headers)
}

/// What a client would send of `url`: no fragment, no user, and only ASCII.
fn uri(url: &str) -> anyhow::Result<Uri> {
    const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let sent = url.split('#').next().unwrap_or(url);
    let sent = match sent.split_once("://").filter(|_| !sent.starts_with('/')) {
        Some((scheme, rest)) => {
            let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
            let slash = if target.starts_with('/') { "" } else { "/" };
            format!("{scheme}://{}{slash}{target}", authority.rsplit('@').next().unwrap_or(authority))
        }
        None if sent.starts_with('/') => sent.to_owned(),
        None => bail!("{} is neither a URL nor a path: begin it with `http://` or `/`", quoted(url)),
    };
    let sent = utf8_percent_encode(&sent, ESCAPED).to_string();
    sent.parse().with_context(|| format!("{} is not a URL", quoted(url)))
}
