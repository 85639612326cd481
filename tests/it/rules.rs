//! `always`, sets, the order of numbers and `where`: in live sidecars, and again in their recordings.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::http::{Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node};
use crate::support::process::Sidecar;
use crate::support::rig::{Rig, finish};

const APIS: &str = r#"
api Front = POST "/front" { call user = query "user" call paid = query "paid" }
api List = POST "/list" { ret ids = each json "*" }
api Use = POST "/use" { call id = query "id" }
api Add = POST "/add" { call id = query "id" }
api Hop = POST "/hop"
"#;

fn post(target: &str) -> Message {
    Message::request(&format!("POST {target}"))
}

fn node(target: &str, children: impl IntoIterator<Item = Node>) -> Node {
    Node::calling(post(target), children)
}

fn list(status: u16, body: impl ToString) -> Node {
    Node::new(post("/list"), Message::response(status).with_body(body.to_string()), Vec::new())
}

fn ids(count: usize) -> Node {
    list(200, Value::from_iter((0..count).map(|id| format!("id{id}"))))
}

fn recording(pattern: &str) -> Mesh {
    Mesh::start(&format!("{APIS} policy p over Hop {{ {pattern} }}"), &[BAGGAGE; 3], "--record {n}.jsonl")
}

/// Stops the sidecars, and gives the lines of `replay` for what they have recorded.
fn replay(mesh: &mut Mesh) -> Vec<Value> {
    for sidecar in mesh.sidecars.iter_mut().filter(|sidecar| sidecar.folder.path("0.jsonl").exists()) {
        sidecar.signal(Signal::TERM);
        assert_eq!(sidecar.exit_code(), Some(0));
    }
    replay_again(mesh)
}

fn replay_again(mesh: &Mesh) -> Vec<Value> {
    mesh.sidecars[0]
        .folder
        .safenom("replay --policy p.snom --format json 0.jsonl 1.jsonl 2.jsonl")
        .json_lines()
}

/// Plays each tree, and checks its outcome both live and in the recording.
#[track_caller]
fn play_and_replay<const N: usize>(mesh: &mut Mesh, trees: [(Node, &str); N]) {
    let expected = trees.each_ref().map(|(_, outcome)| outcome.to_string());
    assert_eq!(trees.map(|(tree, _)| mesh.play(tree).outcome()), expected);
    let outcome = |line: &Value| match (&line["gap"], line["violations"][0]["reason"].as_str()) {
        (Value::Null, reason) => reason.unwrap_or("200").to_owned(),
        _ => line.to_string(),
    };
    assert_eq!(Vec::from_iter(replay(mesh).iter().map(outcome)), expected);
}

#[test]
fn always_lets_a_service_retry_and_still_checks_every_row() {
    let mut mesh =
        recording("let u { call Front(user = u) always { ret List(all ids = u) call Hop } ret Front }");
    let front = |children: Vec<Node>| node("/front?user=ann", children);
    let mut parallel = front(Vec::new());
    parallel
        .stages
        .push(vec![Arc::new(node("/hop", [list(200, json!(["ann"]))])), Arc::new(list(500, "oops"))]);
    play_and_replay(
        &mut mesh,
        [
            (front(vec![list(503, "<html>"), list(500, ""), list(200, json!(["ann", "ann"]))]), "200"),
            (parallel, "200"),
            (front(vec![list(200, json!(["ann", "bob"]))]), "not_equal"),
            (front(vec![node("/hop", [list(500, json!(["bob"]))])]), "not_equal"),
            (front(vec![list(500, r#"[{"a": 1, "a": 2}, "ann"]"#)]), "200"),
            (front(vec![list(500, r#"[{"a": 1, "a": 2}, "bob"]"#)]), "not_equal"),
            (front(vec![list(200, r#"[{"a": 1, "a": 2}, "ann"]"#)]), "unreadable_value"),
            (front(vec![list(200, "<html>")]), "unreadable_value"),
        ],
    );
}

const FROM_LIST: &str = "set s { call Front always { ret List(ids into s) call Add(id into s) call Use(id in s) call Hop } ret Front }";

#[test]
fn a_set_travels_with_300_values() {
    let deep = |id: &str| node("/front", [ids(300), node("/hop", [node(&format!("/use?id={id}"), [])])]);
    let comes_back = node("/front", [node("/hop", [ids(300)]), node("/use?id=id7", [])]);
    let failed = node("/front", [list(500, json!(["id0"])), node("/use?id=id0", [])]);
    let spelled = node("/front", [list(200, "[1.5]"), node("/hop", [node("/use?id=1.50", [])])]);
    let trees = [
        (deep("id299"), "200"),
        (deep("id300"), "not_in_set"),
        (comes_back, "200"),
        (failed, "not_in_set"),
        (spelled, "200"),
    ];
    play_and_replay(&mut recording(FROM_LIST), trees);
}

#[test]
fn a_larger_set_stays_where_it_is_and_works_there() {
    let mesh = recording(FROM_LIST);
    let outcome = |children: Vec<Node>| mesh.play(node("/front", children)).outcome();
    let using = |id: &str| node(&format!("/use?id={id}"), []);
    let added_below = || node("/hop", [node("/add?id=new", []), using("new")]);
    assert_eq!(outcome(vec![ids(10_000), using("id9999"), added_below(), using("new"), using("id0")]), "200");
    assert_eq!(outcome(vec![ids(10_000), added_below(), using("id10000")]), "not_in_set");
    assert_eq!(outcome(vec![ids(301), node("/hop", [using("id0")])]), "limit_exceeded");
    assert_eq!(outcome(vec![node("/hop", [ids(10_000), using("id0")])]), "200");
    assert_eq!(outcome(vec![node("/hop", [ids(10_000)]), using("id0")]), "limit_exceeded");

    let mut at_once = node("/front", [ids(10_000)]);
    at_once.stages.push(vec![Arc::new(added_below()), Arc::new(using("id1")), Arc::new(added_below())]);
    at_once.stages.push(vec![Arc::new(using("id2"))]);
    assert_eq!(mesh.play(at_once).outcome(), "200");
}

#[test]
fn a_call_adds_to_a_set_when_it_begins() {
    for pattern in [
        "set s { call Front always { call Add(id not in s, id into s) call Use(id in s) } ret Front }",
        "call Front set s { (call Add(id not in s, id into s) ret Add | call Use(id in s) ret Use)* } ret Front",
    ] {
        let rig = Rig::start(&format!("{APIS} policy p {{ {pattern} }}"), "");
        let request = rig.begin(&post("/front"));
        let call = |target: &str| request.1.call(&format!("POST http://db{target}"));
        let in_flight = ["/add?id=1", "/add?id=2", "/use?id=1"].map(|target| rig.begin_call(&call(target)));
        assert_eq!(in_flight.map(finish), ["200"; 3], "{pattern}");
        let _first = rig.begin_call(&call("/add?id=3"));
        assert_eq!(rig.refusal(&call("/add?id=3")), "already_in_set", "{pattern}");
    }
    let rig = Rig::start(
        &format!(
            "{APIS} policy p {{ call Front (set s {{ call Add(id not in s, id into s) ret Add }})* ret Front }}"
        ),
        "",
    );
    let request = rig.begin(&post("/front"));
    let each_in_its_own_set = [(); 2].map(|()| rig.begin_call(&request.1.call("POST http://db/add?id=1")));
    assert_eq!(
        (each_in_its_own_set.map(finish), finish(request)),
        (["200"; 2].map(String::from), "200".into())
    );
}

#[test]
fn after_lost_calls_a_set_may_hold_anything_and_all_else_is_still_checked() {
    let pattern = "set s, done { call Front always { ret List(ids into s) call Use(id in s, id not in done, id into done) call Hop } ret Front }";
    let rig = Rig::start(&format!("{APIS} policy p strict Use {{ {pattern} }}"), "--mesh db");
    let request = rig.begin(&post("/front"));
    let call = |target: &str| request.1.call(&format!("POST http://db{target}"));
    assert_eq!(["/hop", "/use?id=1"].map(|target| rig.call(&call(target)).1.status()), [200; 2]);
    assert_eq!(rig.refusal(&call("/use?id=1")), "already_in_set");
}

#[test]
fn a_recording_blames_a_duplicate_in_parallel_and_nothing_else() {
    let mut mesh = recording(
        "set s { call Front always { call Add(id not in s, id into s) call Use(id in s) } ret Front }",
    );
    let both = |first: &str, second: &str| {
        Node::new(
            post("/front"),
            Message::response(200),
            vec![[first, second].map(|target| Arc::new(node(target, []))).into()],
        )
    };
    play_and_replay(
        &mut mesh,
        [(both("/add?id=1", "/use?id=1"), "200"), (both("/add?id=1", "/add?id=1"), "already_in_set")],
    );
}

const REFUND: &str =
    "let most { call Front(paid = most) always { call Use(id > 0, id <= most) call Hop } ret Front }";

#[test]
fn numbers_are_compared_exactly_and_a_changed_comparison_is_not_judged() {
    let mut mesh = recording(REFUND);
    let refund = |paid: &str, amount: &str| {
        node(&format!("/front?paid={paid}"), [node("/hop", [node(&format!("/use?id={amount}"), [])])])
    };
    play_and_replay(
        &mut mesh,
        [
            (refund("1987.60", "1987.6"), "200"),
            (refund("1987.60", "1987.6000000000000000001"), "out_of_range"),
            (refund("1987.60", "-1"), "unexpected_event"),
            (refund("1987.60", "1e2"), "unexpected_event"),
            (refund("plenty", "1"), "out_of_range"),
        ],
    );
    let folder = &mesh.sidecars[0].folder;
    assert!(!(folder.read("0.jsonl") + &folder.read("1.jsonl")).contains("1987."));
    for (old, new) in [("id > 0", "id > 5"), ("id <= most", "id < most")] {
        folder.write("p.snom", format!("{APIS} policy p over Hop {{ {} }}", REFUND.replace(old, new)));
        let first = &replay_again(&mesh)[0];
        assert_eq!(
            (&first["violations"], &first["unjudged"]),
            (&json!([]), &json!([{"policy": "p", "event": 2}]))
        );
        for command in ["replay", "explain"] {
            assert!(
                folder
                    .safenom(&format!("{command} --policy p.snom 0.jsonl 1.jsonl 2.jsonl"))
                    .out
                    .contains("cannot judge p")
            );
        }
    }
}

#[test]
fn a_number_never_travels_in_clear() {
    let rig = Rig::start(&format!("{APIS} policy p {{ {REFUND} }}"), "--mesh db");
    let stores = ["1987.65", "7"].map(|paid| {
        let request = rig.begin(&post(&format!("/front?paid={paid}")));
        let (at_callee, _) = rig.call(&request.1.call("POST http://db/use?id=1"));
        URL_SAFE_NO_PAD.decode(at_callee.header("x-safenom-store").unwrap()).unwrap()
    });
    assert!(!stores[0].windows(4).any(|bytes| bytes == b"1987" || bytes == b"    "));
    assert_eq!(stores[0].len(), stores[1].len());
}

const TOOLS: &str = r#"
api Task = POST "/task"
api Send = POST "/mcp" where json "params.name" = "send" { call to = json "params.to" }
api Read = POST "/mcp" where json "params.name" = "read"
api Other = POST "/mcp"
api Ping = POST "/ping" where header "x-op" = "ping"
"#;

#[test]
fn a_field_picks_the_api_and_one_that_cannot_be_read_is_a_violation() {
    let tool = |body: &str| Node::calling(post("/mcp").with_body(body), []);
    let (to_ann, to_eve) =
        (r#"{"params": {"name": "send", "to": "ann"}}"#, r#"{"params": {"name": "s\u0065nd", "to": "eve"}}"#);
    let task = |body: &str| node("/task", [tool(r#"{"method": "initialize"}"#), tool(body)]);
    let policy = format!("{TOOLS} policy p {{ call Task always {{ call Send(to = \"ann\") }} ret Task }}");
    let mut mesh = Mesh::start(&policy, &[BAGGAGE; 3], "--record {n}.jsonl");
    play_and_replay(
        &mut mesh,
        [
            (task(to_ann), "200"),
            (task(r#"{"params": {"name": "read", "to": "eve"}}"#), "200"),
            (task(to_eve), "unexpected_event"),
            (task(&format!("[{to_eve}]")), "unreadable_value"),
            (task(r#"{"params": {"name": "read", "name": "send"}}"#), "unreadable_value"),
            (task(r#"{"params": {"Name": "send"}}"#), "unreadable_value"),
            (tool("{"), "unreadable_value"),
        ],
    );
}

#[test]
fn only_the_policies_that_name_an_api_on_the_route_mind_a_batch() {
    let service = Server::echo();
    let policies = "policy other { call Other ret Other } policy far { call Task ret Task } policy ping { call Ping ret Ping(ok = false) }";
    let sidecar = Sidecar::start(&format!("{TOOLS} {policies}"), service.address, "--mode log");
    let batch = post("/mcp").with_body("[{}]");
    assert_eq!(ask(sidecar.ingress, &batch).body, batch.body);
    for operation in ["ping", "pong"] {
        ask(sidecar.ingress, &post("/ping").with("x-op", operation));
    }
    let blamed = Vec::from_iter(
        sidecar.violation_log().into_iter().map(|line| json!([line["policy"], line["reason"]])),
    );
    assert_eq!(blamed, [json!(["other", "unreadable_value"]), json!(["ping", "unexpected_event"])]);
}
