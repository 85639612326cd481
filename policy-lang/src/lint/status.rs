//! Conditions on `status` that no reply meets, or that every reply does.

use super::Subject;
use crate::api::FieldSource;
use crate::api::route::{Route, Segment};
use crate::diagnostic::{Problem, Warning};
use crate::syntax::ast::{Comparison, Condition, Constant, Operand, Operator};
use crate::text::quoted;

/// The names of gRPC's codes, from 0 on.
const GRPC_CODES: &str = "ok cancelled unknown invalidargument deadlineexceeded notfound alreadyexists \
    permissiondenied resourceexhausted failedprecondition aborted outofrange unimplemented internal unavailable \
    dataloss unauthenticated";
/// The HTTP statuses that people know by name, each with the gRPC code that is nearest.
const HTTP_STATUSES: [(u16, &str, u16); 11] = [
    (200, "ok", 0),
    (201, "created", 0),
    (204, "nocontent", 0),
    (400, "badrequest", 3),
    (401, "unauthorized", 16),
    (403, "forbidden", 7),
    (404, "notfound", 5),
    (409, "conflict", 6),
    (429, "toomanyrequests", 8),
    (500, "internalservererror", 13),
    (503, "serviceunavailable", 14),
];
const LAST_GRPC_CODE: u16 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Http,
    Grpc,
    Either,
}

pub(super) fn check(subject: Subject, comparison: &Comparison, condition: &Condition) -> Option<Problem> {
    if !matches!(subject.field.source, FieldSource::Status) {
        return None;
    }
    let protocol = protocol(&subject.api.routes);
    if let (Operator::Order(order), Operand::Constant(bound)) = (comparison.operator, &comparison.operand) {
        let is_http_bound = bound.text.parse().is_ok_and(|bound: u16| bound >= 100);
        return (protocol == Protocol::Grpc && is_http_bound).then(|| {
            let outcome = order.holds(std::cmp::Ordering::Less);
            Problem::warning(
                Warning::WrongStatus,
                comparison.span,
                "the `status` of gRPC is a code from 0 to 16",
            )
            .write(comparison.span, format!("ok = {outcome}"))
        });
    }
    let constant = comparison.operand.constants().find(|constant| !is_possible(&constant.text, protocol))?;
    let kind = if protocol == Protocol::Grpc { "a gRPC code from 0 to 16" } else { "a number such as 200" };
    let message = format!("`status` is {kind}, so it is never {}", quoted(&constant.text));
    let problem = Problem::warning(Warning::WrongStatus, constant.span, message);
    if let Some(code) = code_named(&constant.text, protocol) {
        return Some(problem.write(constant.span, code.to_string()));
    }
    let is_alone = comparison.operand.constants().count() == 1;
    Some(match same_as(constant, comparison.operator.is_negated(), protocol) {
        // A comma binds less tightly than `or`, so it cannot go inside one.
        Some(mended) if is_alone && (condition.alternatives.len() == 1 || !mended.contains(", status")) => {
            problem.write(comparison.span, mended)
        }
        _ => problem.help("write `ok = true`, `status in [200, 204]`, or `status >= 200, status < 300`"),
    })
}

fn protocol(routes: &[Route]) -> Protocol {
    let may_carry_grpc = |route: &Route| {
        let fits = match &route.segments[..] {
            [Segment::Literal(service), _] => service.contains(&b'.'),
            [Segment::Rest(_)] | [Segment::One(_), _] => true,
            _ => false,
        };
        route.grpc || (fits && route.method.as_deref().is_none_or(|method| method == "POST"))
    };
    if routes.iter().all(|route| route.grpc) {
        Protocol::Grpc
    } else if routes.iter().any(may_carry_grpc) {
        Protocol::Either
    } else {
        Protocol::Http
    }
}

fn is_possible(text: &str, protocol: Protocol) -> bool {
    match text.parse::<u16>() {
        Ok(0..=LAST_GRPC_CODE) => protocol != Protocol::Http,
        Ok(100..=999) => protocol != Protocol::Grpc,
        _ => false,
    }
}

/// The one status that `text` stands for, as "NOT_FOUND" and "200 OK" do.
fn code_named(text: &str, protocol: Protocol) -> Option<u16> {
    let letters: String = text.chars().filter(char::is_ascii_alphabetic).collect::<String>().to_lowercase();
    let digits: String = text.chars().filter(char::is_ascii_digit).collect();
    let is_meant = |&&(status, name, _): &&(u16, &str, u16)| {
        (name == letters && digits.is_empty())
            || (status.to_string() == digits && (name == letters || text == digits))
    };
    let http = HTTP_STATUSES.iter().find(is_meant);
    match protocol {
        Protocol::Grpc => {
            let own = GRPC_CODES.split(' ').position(|name| name == letters).map(|code| code as u16);
            own.or(http.map(|&(.., code)| code))
        }
        _ => http.map(|&(status, ..)| status),
    }
}

/// The conditions that say what `status = constant`, or its negation, is meant to.
fn same_as(constant: &Constant, is_negated: bool, protocol: Protocol) -> Option<String> {
    let text = constant.text.to_lowercase().replace(' ', "");
    let numbers =
        |sign: &[char]| text.split(sign).map(|part| part.parse().ok()).collect::<Option<Vec<u16>>>();
    let (from, below) = match text.as_str() {
        "success" | "successful" => return Some(format!("ok = {}", !is_negated)),
        "error" | "failure" | "failed" => return Some(format!("ok = {is_negated}")),
        "*" | "any" | "default" | "xxx" => return None,
        _ if text.contains([',', '|']) => {
            let listed = Vec::from_iter(numbers(&[',', '|'])?.iter().map(u16::to_string)).join(", ");
            return Some(format!("status {}in [{listed}]", if is_negated { "not " } else { "" }));
        }
        _ if text.contains('-') => match numbers(&['-'])?[..] {
            [from, to] => (from, to.checked_add(1)?),
            _ => return None,
        },
        _ => {
            let text = text.trim_start_matches('^');
            let digits = text.bytes().take_while(u8::is_ascii_digit).count();
            let width = [100, 10].get(digits.checked_sub(1)?)?;
            let from = text[..digits].parse::<u16>().ok().filter(|&start| start > 0)? * width;
            (from, from + width)
        }
    };
    Some(match (protocol, is_negated) {
        (Protocol::Grpc, _) => format!("ok = {}", (from < 400) != is_negated),
        (_, false) => format!("status >= {from}, status < {below}"),
        (_, true) => format!("status < {from} or status >= {below}"),
    })
}
