//! What `safenom match` prints of each request, as text or as JSON.

use std::process::ExitCode;

use policy_lang::text::{printable, quoted};
use policy_lang::{Content, DeclaredApi, DeclaredRoute, Entry, Event, Judge, Program, Reason, Scalar, Side};
use serde_json::{Map, Value as Json, json};

use super::Exchange;
use super::misses::{self, Miss};
use crate::Format;
use crate::message::{Call, Reader, Ret};
use crate::output::{BAD, GOOD, NOTICE, Output, STRONG, counted, note};

/// As text, longer values and lists are cut. JSON has all of them.
const SHOWN_CHARACTERS: usize = 200;
const SHOWN_ELEMENTS: usize = 20;

pub struct Reporter<'r> {
    reader: &'r Reader,
    declared: Vec<DeclaredApi>,
    format: Format,
    recognised: usize,
    undeclared: usize,
    failed: usize,
}

/// All that is known of one exchange.
struct Outcome<'o> {
    method: &'o str,
    call: Call,
    ret: Option<Ret>,
    route: Option<&'o DeclaredRoute>,
    misses: Vec<Miss<'o>>,
    policies: Vec<Interest<'o>>,
    notes: Vec<String>,
}

/// What a request means to a policy that sees it.
struct Interest<'p> {
    policy: &'p str,
    entry: Entry,
    /// What the request violates by itself, outside any execution.
    violation: Option<Reason>,
}

impl<'r> Reporter<'r> {
    pub fn new(reader: &'r Reader, format: Format) -> Reporter<'r> {
        let declared = reader.program().declarations();
        Reporter { reader, declared, format, recognised: 0, undeclared: 0, failed: 0 }
    }

    pub fn report(&mut self, exchange: &Exchange, out: &mut Output) -> anyhow::Result<()> {
        let (program, method) = (self.reader.program(), &exchange.request.method);
        let call = self.reader.call(&exchange.request)?;
        let response = exchange.response.as_ref().filter(|_| call.found().is_some());
        let ret = response.map(|response| self.reader.ret(&call, response)).transpose()?;
        let mut notes = call.notes.clone();
        notes.extend(ret.iter().flat_map(|ret| ret.notes.clone()));
        if call.found().is_some() || exchange.response.is_none() {
            notes.extend(exchange.notes.clone());
        }
        let outcome = Outcome {
            method,
            route: call.found().map(|found| &self.declared[found.api.index()].routes[found.route()]),
            misses: misses::nearest(&self.declared, method, &call),
            policies: interests(program, &call.event),
            call,
            ret,
            notes,
        };
        match self.format {
            Format::Json => out.line(outcome.to_json(program)),
            Format::Text => outcome.print(program, out),
        }
        match outcome.route {
            Some(_) => self.recognised += 1,
            None => self.undeclared += 1,
        }
        Ok(())
    }

    /// One request that could not have been sent does not hide the others.
    pub fn report_failure(
        &mut self,
        place: usize,
        exchange: &Exchange,
        error: &anyhow::Error,
        out: &mut Output,
    ) {
        self.failed += 1;
        let (request, cause) = (&exchange.request, format!("{error:#}"));
        match self.format {
            Format::Json => out.line(json!({"method": request.method, "url": request.url, "error": cause})),
            Format::Text => note(format_args!("error: request {}: {}", place + 1, printable(&cause))),
        }
    }

    pub fn finish(self, out: &mut Output) -> ExitCode {
        let total = self.recognised + self.undeclared + self.failed;
        if total > 1 && self.format == Format::Text {
            out.line(format_args!(
                "{}: {} recognised, {} not",
                counted(total, "request"),
                self.recognised,
                total - self.recognised
            ));
        }
        if self.failed > 0 { ExitCode::from(2) } else { crate::exit_code(self.recognised > 0) }
    }
}

fn interests<'p>(program: &'p Program, call: &Event) -> Vec<Interest<'p>> {
    let findings = Judge::new(program).push(call);
    let mut interests = Vec::new();
    for (place, policy) in program.policies().iter().enumerate() {
        let fault = findings.iter().find(|finding| finding.policy == place).and_then(|finding| finding.fault);
        let entry = match call.evidence(policy) {
            Some(evidence) => policy.entry(&evidence.observation).unwrap_or(Entry::Starts),
            None if fault.is_some() => Entry::Stray,
            None => continue,
        };
        interests.push(Interest { policy: policy.name(), entry, violation: fault.map(|fault| fault.reason) });
    }
    interests
}

impl Outcome<'_> {
    /// Without a scheme, which a sidecar does not go by.
    fn url(&self) -> String {
        let target = self.call.uri.path_and_query().map_or("/", |target| target.as_str());
        format!("{}{target}", self.call.hosts.first().map_or("", String::as_str))
    }

    fn undecided<'p>(&self, program: &'p Program) -> Vec<&'p str> {
        self.call.event.undecided.iter().map(|&api| program.apis()[api].name()).collect()
    }

    fn print(&self, program: &Program, out: &mut Output) {
        let palette = out.palette;
        out.line(palette.paint(STRONG, printable(&format!("{} {}", self.method, cut(&self.url())))));
        let described = |route: &DeclaredRoute| {
            format!("{} at {}", printable(&route.text), program.location_of_mark(route.mark))
        };
        let name = |route: &DeclaredRoute| program.apis()[route.api].name();
        match self.route {
            Some(route) => {
                out.line(format_args!("  is {}: {}", palette.paint(GOOD, name(route)), described(route)))
            }
            None if self.misses.is_empty() => {
                out.line(format_args!("  is {}, and no route is near", palette.paint(NOTICE, "no API")))
            }
            None => out.line(format_args!("  is {}", palette.paint(NOTICE, "no API"))),
        }
        if !self.call.event.undecided.is_empty() {
            out.line(format_args!(
                "  could be any of {}, since its `where` is undecided",
                self.undecided(program).join(", ")
            ));
        }
        for event in self.events() {
            for (field, content) in fields(program, event) {
                let is_built_in = event.side == Side::Ret && matches!(field, "status" | "ok");
                let text = if is_built_in { shown(&content).replace('"', "") } else { shown(&content) };
                out.line(format_args!("    {} {field} {text}", event.side));
            }
        }
        for Miss { route, differences, .. } in &self.misses {
            out.line(format_args!("  not {}: {}", name(route), described(route)));
            for difference in differences {
                out.line(format_args!("    {}", difference.message));
            }
        }
        for Interest { policy, entry, violation } in &self.policies {
            let role = match entry {
                Entry::Starts => "starts an execution",
                Entry::Exempt => "starts no execution, since its `when` does not hold",
                Entry::Stray => "checks it inside an execution",
            };
            out.text(format_args!("  policy {policy} {role}"));
            if let Some(reason) = violation {
                out.text(format_args!(
                    ". By itself it is {}: {}",
                    palette.paint(BAD, "a violation"),
                    reason.as_str()
                ));
            }
            out.line("");
        }
        if self.route.is_some() && self.policies.is_empty() {
            out.line(format_args!("  {}", palette.paint(NOTICE, "no policy sees it")));
        }
        for text in &self.notes {
            out.line(format_args!("  {}: {text}", palette.paint(NOTICE, "note")));
        }
    }

    fn events(&self) -> impl Iterator<Item = &Event> {
        std::iter::once(&self.call.event).chain(self.ret.as_ref().map(|ret| &ret.event))
    }

    fn to_json(&self, program: &Program) -> Json {
        let route = |route: &DeclaredRoute| {
            let place = program.location_of_mark(route.mark);
            json!({"api": program.apis()[route.api].name(), "text": route.text, "file": place.file, "line": place.line})
        };
        let miss = |miss: &Miss| {
            let differences =
                miss.differences.iter().map(|it| json!({"part": it.part, "message": it.message}));
            json!({"route": route(miss.route), "differences": Json::from_iter(differences)})
        };
        let policy = |interest: &Interest| {
            let role = match interest.entry {
                Entry::Starts => "starts",
                Entry::Exempt => "exempt",
                Entry::Stray => "inside",
            };
            json!({"name": interest.policy, "role": role, "violation": interest.violation.map(Reason::as_str)})
        };
        json!({
            "method": self.method,
            "url": self.url(),
            "api": self.route.map(|route| program.apis()[route.api].name()),
            "route": self.route.map(route),
            "undecided": self.undecided(program),
            "call": event_json(program, &self.call.event),
            "ret": self.ret.as_ref().map(|ret| event_json(program, &ret.event)),
            "policies": Json::from_iter(self.policies.iter().map(policy)),
            "nearest": Json::from_iter(self.misses.iter().map(miss)),
            "notes": self.notes,
        })
    }
}

fn fields<'e>(program: &'e Program, event: &'e Event) -> impl Iterator<Item = (&'e str, Content<'e>)> {
    let declared = event.api.map_or(&[][..], |api| program.apis()[api].fields(event.side));
    declared.iter().enumerate().map(|(place, field)| (field.name.as_str(), event.content(place)))
}

fn cut(text: &str) -> String {
    match text.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

fn shown(content: &Content) -> String {
    let scalar = |value: &Scalar| {
        let text = cut(&String::from_utf8_lossy(value.text()));
        if value.is_number() { text } else { quoted(&text) }
    };
    match content {
        _ if content.is_unreadable() => "is unreadable".to_owned(),
        Content::One(value) => format!("= {}", scalar(value)),
        Content::List(list) => {
            let first = list.iter().take(SHOWN_ELEMENTS);
            let mut elements = Vec::from_iter(first.map(|it| it.as_ref().map_or("null".to_owned(), scalar)));
            if list.len() > SHOWN_ELEMENTS {
                elements.push(format!("and {} more", list.len() - SHOWN_ELEMENTS));
            }
            format!("= [{}]", elements.join(", "))
        }
        _ => "is absent".to_owned(),
    }
}

/// Values are strings, since they are compared as text and a number may have any number of digits.
fn event_json(program: &Program, event: &Event) -> Json {
    let text = |value: &Scalar| Json::from(String::from_utf8_lossy(value.text()));
    let (mut values, mut unreadable) = (Map::new(), Vec::new());
    for (name, content) in fields(program, event) {
        let value = match &content {
            _ if content.is_unreadable() => {
                unreadable.push(name);
                continue;
            }
            Content::One(value) => text(value),
            Content::List(list) => list.iter().map(|it| it.as_ref().map_or(Json::Null, text)).collect(),
            _ => Json::Null,
        };
        values.insert(name.to_owned(), value);
    }
    json!({"fields": values, "unreadable": unreadable})
}
