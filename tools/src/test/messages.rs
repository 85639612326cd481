//! Turns the HTTP messages of a test into events, as a sidecar would read them.

use anyhow::bail;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use policy_lang::{Event, Given, Message, MessageBody, Script, Side, StartLine};

use crate::matching::misses;
use crate::message::{Call, Reader, Request, Response, Tokens};

#[derive(Default)]
pub struct Read {
    pub events: Vec<Event>,
    pub notes: Vec<String>,
    /// Why the events end early: a message cannot be sent, or is another API than the test says.
    pub mismatch: Option<String>,
}

pub fn read(script: &Script, reader: &Reader) -> Read {
    let mut read = Read::default();
    // The calls that have not returned. `None` for one that is given by its values.
    let mut open: Vec<Option<Call>> = Vec::new();
    for step in &script.steps {
        match step {
            Given::Values(event) => {
                match event.side {
                    Side::Call => open.push(None),
                    Side::Ret => drop(open.pop()),
                }
                read.events.push(event.clone());
            }
            Given::Message(message) => {
                if let Err(error) = read.add(message, &mut open, reader) {
                    let line = reader.program().location_of_message(message).line;
                    read.mismatch = Some(format!("on line {line}, {error:#}"));
                    break;
                }
            }
        }
    }
    read
}

impl Read {
    fn add(
        &mut self,
        message: &Message,
        open: &mut Vec<Option<Call>>,
        reader: &Reader,
    ) -> anyhow::Result<()> {
        let apis = reader.program().apis();
        let Parts { headers, body, tokens } = Parts::of(message);
        let (method, url) = match &message.start {
            StartLine::Http { method, target } => (method.clone(), target.clone()),
            StartLine::Grpc { target } if target.contains("://") => ("POST".to_owned(), target.clone()),
            StartLine::Grpc { target } => ("POST".to_owned(), format!("/{}", target.trim_start_matches('/'))),
            &StartLine::Status(status) => {
                let response = Response { status, headers, body, tokens };
                let ret = match (open.pop().flatten(), message.api) {
                    (Some(call), _) => reader.ret(&call, &response)?,
                    (None, Some(api)) => reader.ret_of(api, &response)?,
                    (None, None) => bail!("`ret _` has no `call _`"),
                };
                self.note(message, &ret.notes, reader);
                self.events.push(ret.event);
                return Ok(());
            }
        };
        let request = Request { method, url, headers, body, peer: None, tokens };
        let mut call = reader.call(&request)?;
        self.note(message, &call.notes, reader);
        if message.api.is_some_and(|api| call.event.undecided.contains(&api)) && call.event.api != message.api
        {
            // The request may be any API on its route, so the test's own word for it is as good as another.
            call.event.api = message.api;
            call.event.values.clear();
            self.events.push(call.event);
            open.push(None);
            return Ok(());
        }
        if call.event.api != message.api {
            self.notes.extend(misses::explain(reader, &request.method, &call));
            let name = |api: Option<_>| api.map_or("undeclared", |api| apis[api].name());
            bail!("the request is {}, and not {}", name(call.event.api), name(message.api));
        }
        self.events.push(call.event.clone());
        open.push(Some(call));
        Ok(())
    }

    fn note(&mut self, message: &Message, notes: &[String], reader: &Reader) {
        for note in notes {
            self.notes.push(format!("line {}: {note}", reader.program().location_of_message(message).line));
        }
    }
}

/// What a request and a response have in common, with all that the test leaves unsaid.
struct Parts {
    headers: Vec<(String, String)>,
    body: Vec<u8>,
    tokens: Tokens,
}

impl Parts {
    fn of(message: &Message) -> Parts {
        let mut headers = message.headers.clone();
        let is_grpc = matches!(message.start, StartLine::Grpc { .. } | StartLine::Status(..100));
        let given_type =
            headers.iter().find(|(name, _)| name == "content-type").map(|(_, value)| value.as_str());
        let (body, usual_type) = match &message.body {
            MessageBody::Text(text) => (text.clone(), None),
            MessageBody::Json(events)
                if given_type.is_some_and(|given| given.starts_with("text/event-stream")) =>
            {
                (events.iter().map(|event| format!("data: {event}\n\n")).collect(), None)
            }
            MessageBody::Json(one) if one.len() == 1 => (one.concat(), Some("application/json")),
            MessageBody::Json(lines) => (lines.join("\n") + "\n", Some("application/x-ndjson")),
            _ => (String::new(), None),
        };
        let usual_type = if is_grpc { Some("application/grpc") } else { usual_type };
        if let (None, Some(usual)) = (given_type, usual_type) {
            headers.push(("content-type".to_owned(), usual.to_owned()));
        }
        let Some(claims) = &message.claims else {
            return Parts { headers, body: body.into(), tokens: Tokens::Verify };
        };
        let [head, payload] = [r#"{"alg":"none"}"#, claims].map(|part| URL_SAFE_NO_PAD.encode(part));
        headers.push(("authorization".to_owned(), format!("Bearer {head}.{payload}.")));
        Parts { headers, body: body.into(), tokens: Tokens::Trust }
    }
}
