//! Checks an event that a test gives as an HTTP message.

use super::paths::header_name;
use crate::api::{ApiId, Side};
use crate::diagnostic::Problem;
use crate::message::{Message, MessageBody, StartLine};
use crate::syntax::ast::{self, MessagePart, Word};
use crate::syntax::string_text;

const PARTS: [&str; 4] = ["header", "claims", "json", "body"];
const FORMS: &str = r#"write `header "name" = "value"`, `claims { … }`, `json { … }` or `body "text"`"#;

pub(super) fn check(written: &ast::Message, api: Option<ApiId>) -> Result<Message, Problem> {
    let mut message = Message {
        api,
        start: start_line(written)?,
        headers: Vec::new(),
        claims: None,
        body: MessageBody::None,
        span: written.span,
    };
    for part in &written.parts {
        add(&mut message, part)?;
    }
    if message.claims.is_some() && message.headers.iter().any(|(name, _)| name == "authorization") {
        let problem = Problem::error(written.span, "`claims` makes the header `authorization`");
        return Err(problem.help("give only one of the two"));
    }
    Ok(message)
}

fn start_line(written: &ast::Message) -> Result<StartLine, Problem> {
    let Word { text: first, span } = &written.start;
    match (written.side, &written.target) {
        (Side::Call, Some(target)) if first == "grpc" => Ok(StartLine::Grpc { target: target.text.clone() }),
        (Side::Call, Some(_)) if first == "ANY" || first.bytes().any(|byte| byte.is_ascii_lowercase()) => {
            let problem = Problem::error(*span, format!("`{first}` is not the method of a request"));
            Err(problem.help("write one in upper case, as in `GET`, or `grpc`"))
        }
        (Side::Call, Some(target)) if !target.text.starts_with('/') && !target.text.contains("://") => {
            let problem = Problem::error(target.span, "this is neither a path nor a URL");
            Err(problem.help(r#"write "/orders?page=2", or with a host "http://shop/orders""#))
        }
        (Side::Call, Some(target)) => {
            Ok(StartLine::Http { method: first.clone(), target: target.text.clone() })
        }
        (Side::Call, None) => Err(Problem::error(*span, "a call is a request, and this is a status")
            .help(r#"write a method and a path, as in `GET "/orders"`"#)),
        (Side::Ret, _) => match first.parse() {
            Ok(status @ (0..=16 | 100..=599)) => Ok(StartLine::Status(status)),
            _ => Err(Problem::error(*span, "a return begins with its status")
                .help("write an HTTP status such as `200`, or a gRPC code such as `0`")),
        },
    }
}

fn add(message: &mut Message, part: &MessagePart) -> Result<(), Problem> {
    let MessagePart { kind, name, value } = part;
    let is_string = value.text.starts_with('"');
    match (kind.text.as_str(), name, &mut message.body) {
        ("header", Some(name), _) if !value.text.starts_with(['{', '[']) => {
            let text = if is_string { string_text(&value.text) } else { value.text.clone() };
            if text.contains(['\r', '\n', '\0']) {
                return Err(Problem::error(value.span, "a header is one line").help("remove the line end"));
            }
            message.headers.push((header_name(name)?, text));
        }
        ("claims", None, _) if value.text.starts_with('{') && message.claims.is_none() => {
            message.claims = Some(value.text.clone());
        }
        ("json", None, MessageBody::Json(earlier)) => earlier.push(value.text.clone()),
        ("json", None, MessageBody::None) => message.body = MessageBody::Json(vec![value.text.clone()]),
        ("body", None, MessageBody::None) if is_string => {
            message.body = MessageBody::Text(string_text(&value.text));
        }
        ("json" | "body", None, MessageBody::Json(_) | MessageBody::Text(_)) => {
            let problem = Problem::error(kind.span, "this message has a body already");
            return Err(problem.help("give one `body`, or a `json` for each message of a stream"));
        }
        (known, ..) if PARTS.contains(&known) => {
            return Err(Problem::error(kind.span, format!("this is not how `{known}` is given")).help(FORMS));
        }
        ("query" | "path", ..) => {
            let problem = Problem::error(kind.span, format!("the {} is part of the URL", kind.text));
            return Err(problem.help(r#"write it there, as in `GET "/users/7?page=2"`"#));
        }
        (other, ..) => {
            let problem = Problem::error(kind.span, format!("a message has no `{other}`"));
            return Err(problem.suggest(other, PARTS, FORMS.into()));
        }
    }
    Ok(())
}
