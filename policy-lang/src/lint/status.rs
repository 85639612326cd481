//! Conditions on `status` that no reply meets, or that every reply does.

use super::Subject;
use crate::Scalar;
use crate::api::protocol::Protocol;
use crate::api::{Api, FieldSource, Side};
use crate::diagnostic::{Problem, Warning};
use crate::number::Order;
use crate::syntax::ast::{Comparison, Condition, Constant, Event, Operand, Operator};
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
const OK_IS_WIDER: &str = "in HTTP, `ok = true` admits every status below 400, so also 3xx";
/// Conditions of one event, and constants of one condition, that are tried on every status.
const MAX_TRIED: usize = 8;

pub(super) fn check(subject: Subject, comparison: &Comparison, condition: &Condition) -> Option<Problem> {
    if !matches!(subject.field.source, FieldSource::Status) {
        return None;
    }
    let protocol = subject.api.protocol();
    if let (Operator::Order(order), Operand::Constant(bound)) = (comparison.operator, &comparison.operand) {
        if protocol != Protocol::Grpc {
            // `status < 500 or status >= 600` is how to say "not 5xx".
            return beyond_http(comparison, order, bound, protocol)
                .filter(|_| condition.alternatives.len() == 1);
        }
        let is_http_bound = bound.text.parse().is_ok_and(|bound: u16| bound >= 100);
        return is_http_bound.then(|| {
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
            let is_wider = protocol != Protocol::Grpc && mended.starts_with("ok");
            let problem = problem.write(comparison.span, mended);
            if is_wider { problem.help(OK_IS_WIDER) } else { problem }
        }
        _ if protocol == Protocol::Grpc => problem.help("write `ok = true`, or `status in [0, 5]`"),
        _ => problem.help("write `status >= 200, status < 300`, or `status in [200, 204]`").help(OK_IS_WIDER),
    })
}

fn is_possible(text: &str, protocol: Protocol) -> bool {
    text.parse().is_ok_and(|status| protocol.has_status(status))
}

fn beyond_http(
    comparison: &Comparison,
    order: Order,
    bound: &Constant,
    protocol: Protocol,
) -> Option<Problem> {
    let bound: f64 = bound.text.parse().ok()?;
    let is_beyond = match order {
        Order::More => bound >= 599.0,
        Order::AtLeast => bound > 599.0,
        Order::Less => protocol == Protocol::Http && bound <= 100.0,
        Order::AtMost => protocol == Protocol::Http && bound < 100.0,
    };
    is_beyond.then(|| {
        Problem::warning(Warning::WrongStatus, comparison.span, "HTTP defines only statuses from 100 to 599")
            .help("write `status >= 500` for an error of the server, or `ok = false` for any failure")
    })
}

/// A condition on `ok` that none of the statuses meets which the same event allows.
pub(super) fn against_ok(api: &Api, event: &Event) -> Option<Problem> {
    let required = event.conditions.iter().filter_map(|condition| match &condition.alternatives[..] {
        [only] if event.side == Side::Ret => Some(only),
        _ => None,
    });
    let on_ok = required.clone().find(|one| one.field.text == "ok")?;
    let Operand::Constant(wanted) = &on_ok.operand else { return None };
    let wants_ok = wanted.text.parse::<bool>().ok()? != on_ok.operator.is_negated();
    let on_status = Vec::from_iter(required.filter(|one| one.field.text == "status").take(MAX_TRIED));
    let (first, protocol) = (on_status.first()?, api.protocol());
    let mut allowed = (0..1000)
        .filter(|&status| protocol.has_status(status) && on_status.iter().all(|one| may_hold(one, status)))
        .peekable();
    allowed.peek()?;
    allowed.all(|status| matches!(status, 0 | 100..400) != wants_ok).then(|| {
        Problem::warning(Warning::NeverHolds, on_ok.span, "no reply meets both of these conditions")
            .also(first.span, "the other one")
            .help("`ok` follows from `status`: it is true below 400, and for the gRPC code 0")
    })
}

fn may_hold(comparison: &Comparison, status: u16) -> bool {
    let status = Scalar::from_canonical_number(status.to_string().into_bytes());
    match (comparison.operator, &comparison.operand) {
        (_, Operand::Name(_) | Operand::Any) => true,
        (_, Operand::List(items)) if items.len() > MAX_TRIED => true,
        (Operator::Order(order), Operand::Constant(bound)) => {
            status.is_ordered(order, bound.text.as_bytes()) != Some(false)
        }
        (operator, operand) => operand.constants().any(|one| one.is(&status)) != operator.is_negated(),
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
