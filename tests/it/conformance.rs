//! The cases in `tests/conformance`, through `replay` and over HTTP.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use policy_lang::{FieldSource, Program, Side};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use crate::support::http::Message;
use crate::support::mesh::{BAGGAGE, Mesh, Node, Style};
use crate::support::process::{Folder, repository};

#[derive(Deserialize)]
struct Case {
    id: String,
    must_compile: bool,
    policy: String,
    traces: Vec<Trace>,
}

#[derive(Deserialize)]
struct Trace {
    events: Vec<Value>,
    violations: Vec<usize>,
}

/// The cases that compile.
fn cases() -> Vec<(Case, Program)> {
    let text = ["paper", "random"]
        .map(|name| std::fs::read_to_string(repository(&format!("tests/conformance/{name}.jsonl"))).unwrap())
        .concat();
    let compiled = text.lines().map(|line| serde_json::from_str::<Case>(line).unwrap()).filter_map(|case| {
        match Program::from_text(&case.policy) {
            Ok(program) => Some((case, program)),
            Err(errors) if !case.must_compile && errors.to_string().contains("ambiguous") => None,
            Err(errors) => panic!("{}: {errors}", case.id),
        }
    });
    let cases: Vec<_> = compiled.collect();
    assert!(cases.len() > 50);
    cases
}

#[test]
fn through_replay() {
    for (case, _) in cases() {
        let folder = Folder::with_policy(&case.policy);
        // Interleaved, one event of each trace in turn.
        let longest = case.traces.iter().map(|trace| trace.events.len()).max().unwrap();
        let turns = (0..longest).flat_map(|turn| {
            case.traces
                .iter()
                .zip(0..)
                .filter_map(move |(trace, id)| Some((trace.events.get(turn)?.clone(), id)))
        });
        let lines = turns.map(|(mut event, id)| {
            event["trace"] = json!(format!("t{id}"));
            format!("{event}\n")
        });
        folder.write("t.jsonl", lines.collect::<String>());
        let replay = folder.safenom("replay --policy p.snom t.jsonl --format json");
        let indexes = |line: &Value| {
            line["violations"]
                .as_array()
                .unwrap()
                .iter()
                .map(|found| found["event"].as_u64().unwrap() as usize)
                .collect()
        };
        let found: Vec<Vec<usize>> = replay.json_lines().iter().map(indexes).collect();
        assert_eq!(
            found,
            case.traces.iter().map(|trace| trace.violations.clone()).collect::<Vec<_>>(),
            "{}",
            case.id
        );
        assert_eq!(replay.code, i32::from(found.iter().any(|violations| !violations.is_empty())));
    }
}

fn message(event: &Value, program: &Program, policy: &str) -> Message {
    let (side, name) = event["call"]
        .as_str()
        .map_or_else(|| (Side::Ret, event["ret"].as_str().unwrap()), |name| (Side::Call, name));
    let path = policy.split(&format!("api {name} = POST \"")).nth(1).unwrap().split('"').next().unwrap();
    let is_ok = event["fields"]["ok"] != "false" && event["fields"]["ok"] != false;
    let mut message = if side == Side::Call {
        Message::request(&format!("POST {path}"))
    } else {
        Message::response(if is_ok { 200 } else { 500 })
    };
    let mut body = Map::new();
    for field in program.apis()[program.apis().named(name).unwrap()].fields(side) {
        match (&field.source, event["fields"][&field.name].as_str()) {
            (FieldSource::Header(header), Some(value)) => message = message.with(header, value),
            (FieldSource::Json(path), Some(value)) => drop(body.insert(path[0].clone(), value.into())),
            _ => {}
        }
    }
    message.with_body(Value::Object(body).to_string())
}

/// The roots of a trace, and each of its calls with the indexes of its two events.
type Trees = (Vec<Arc<Node>>, Vec<(Arc<Node>, usize, usize)>);

fn trees(trace: &Trace, program: &Program, policy: &str) -> Trees {
    let (mut open, mut children, mut all) = (Vec::new(), Vec::new(), Vec::new());
    for (index, event) in trace.events.iter().enumerate() {
        let message = message(event, program, policy);
        if event.get("call").is_some() {
            let context = format!("00-{:032x}-00f067aa0ba902b7-01", fastrand::u128(1..));
            open.push((
                index,
                if open.is_empty() { message.with("traceparent", context) } else { message },
                std::mem::take(&mut children),
            ));
            continue;
        }
        let (call, request, siblings) = open.pop().unwrap();
        let node = Arc::new(Node::new(request, message, std::mem::replace(&mut children, siblings)));
        children.push(vec![node.clone()]);
        all.push((node, call, index));
    }
    (children.concat(), all)
}

/// Plays one case in `stride`. A style that differs only in where the handle travels does not need them all.
fn over_http(style: Style, flags: &str, stride: usize) {
    for ((case, program), mode) in
        cases().iter().step_by(stride).flat_map(|case| [(case, "block"), (case, "log")])
    {
        let mesh = Mesh::start(&case.policy, &[style, style], &format!("--mode {mode} {flags}"));
        for (trace, number) in case.traces.iter().zip(0..) {
            let (roots, calls) = trees(trace, program, &case.policy);
            for root in roots {
                assert_eq!(
                    mesh.play(root).only(&["x-safenom-state", "x-safenom-store", "x-safenom-ctx"]),
                    []
                );
            }
            let changed = calls
                .iter()
                .filter(|(node, ..)| ![0, node.response.status()].contains(&node.status.load(SeqCst)));
            let refused = changed.map(|(node, call, ret)| {
                assert_eq!(node.status.load(SeqCst), 403);
                if node.arrived.load(SeqCst) { ret } else { call }
            });
            assert_eq!(
                refused.min(),
                trace.violations.first().filter(|_| mode == "block"),
                "{} trace {number} in {mode} mode",
                case.id
            );
        }
        // A call that is blocked has no children, whose own violations would then be missing.
        if mode == "log" || !case.policy.contains("strict") {
            let side_of = |event: &Value| if event.get("call").is_some() { "call" } else { "ret" };
            let events = case
                .traces
                .iter()
                .flat_map(|trace| trace.violations.iter().map(|&index| &trace.events[index]));
            let mut expected: Vec<String> = events
                .map(|event| format!("{} {}", side_of(event), event[side_of(event)].as_str().unwrap()))
                .collect();
            let mut found: Vec<String> =
                mesh.violation_log().iter().map(|line| line["event"].as_str().unwrap().to_owned()).collect();
            expected.sort();
            found.sort();
            assert_eq!(found, expected, "{} in {mode} mode", case.id);
        }
        assert_eq!(
            mesh.sum("executions_total", &["unverifiable"]) + mesh.sum("held_requests", &[]),
            0,
            "{}",
            case.id
        );
    }
}

#[test]
fn with_services_that_thread_state() {
    over_http(Style::Threads, "--egress off", 1);
}

#[test]
fn with_services_that_pass_on_baggage() {
    over_http(BAGGAGE, "", 1);
}

#[test]
fn with_services_that_pass_on_w3c_trace_context() {
    over_http(Style::Passes(&["traceparent", "tracestate"]), "", 7);
}

#[test]
fn with_services_that_pass_on_a_request_id() {
    over_http(Style::Passes(&["x-request-id"]), "--carrier x-request-id", 7);
}
