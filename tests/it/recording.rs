//! From live traffic to files, and back to call trees.

use std::sync::Arc;

use rustix::process::Signal;
use serde_json::json;

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node, OWN_ROWS, Style, front, read, reading};
use crate::support::process::{Folder, Sidecar};
use crate::support::rig::{Rig, finish};

const FILES: &str = "0.jsonl 1.jsonl 2.jsonl";

/// Plays `trees` through three recording sidecars, and stops them.
fn record(policy: &str, flags: &str, trees: Vec<Node>) -> (Arc<Folder>, Vec<Message>) {
    let mut mesh =
        Mesh::start(policy, &[BAGGAGE, Style::Threads, BAGGAGE], &format!("--record {{n}}.jsonl {flags}"));
    let responses = trees.into_iter().map(|tree| mesh.play(tree)).collect();
    for sidecar in &mut mesh.sidecars {
        sidecar.signal(Signal::TERM);
        assert_eq!(sidecar.exit_code(), Some(0));
    }
    (mesh.sidecars[0].folder.clone(), responses)
}

/// A chain through all three services, and then two reads at once.
fn deep(innermost: &str) -> Node {
    let hidden = Node::calling(Message::request("GET /undeclared"), [Node::calling(read(innermost), [])]);
    let mut root = Node::calling(
        front("secret-ann"),
        [Node::calling(read("secret-ann"), [Node::calling(read("secret-ann"), [hidden])])],
    );
    root.stages.push([(); 2].map(|()| Arc::new(Node::calling(read("secret-ann"), []))).into());
    root
}

#[test]
fn declarations_alone_record_trees_that_keep_equalities_and_no_values() {
    let apis = OWN_ROWS.split("policy").next().unwrap();
    let (folder, _) = record(
        apis,
        "",
        vec![deep("secret-ann"), deep("secret-bob"), Node::calling(Message::request("GET /probe"), [])],
    );
    let all: String = FILES.split(' ').map(|file| folder.read(file)).collect();
    assert!(
        all.lines().count() == 28 && !all.contains("secret") && all.contains(r#""status":"200","ok":"true""#),
        "{all}"
    );

    folder.write("p.snom", OWN_ROWS);
    let replay = folder.safenom(&format!("replay --policy p.snom --format json {FILES} 1.jsonl"));
    let violations: Vec<_> = replay.json_lines().iter().map(|line| line["violations"].clone()).collect();
    assert_eq!(violations, [json!([]), json!([{"policy": "own_rows", "event": 4, "reason": "not_equal"}])]);
}

#[test]
fn a_trace_with_any_line_missing_has_a_gap_and_is_not_judged() {
    let (folder, _) = record(OWN_ROWS, "--mode log", vec![deep("secret-bob")]);
    let lines: Vec<String> = FILES
        .split(' ')
        .flat_map(|file| folder.read(file).lines().map(str::to_owned).collect::<Vec<_>>())
        .collect();
    let cut = [&lines[1..], &[lines[0][..30].to_owned()]].concat();
    for kept in (0..lines.len()).map(|lost| [&lines[..lost], &lines[lost + 1..]].concat()).chain([cut]) {
        folder.write("part.jsonl", kept.join("\n"));
        let replay = folder.safenom("replay --policy p.snom --format json part.jsonl");
        assert_eq!(
            (replay.code, &replay.json_lines()[0]["gap"], &replay.json_lines()[0]["violations"]),
            (0, &json!(true), &json!([]))
        );
    }
    assert_eq!(folder.safenom("replay --policy p.snom --format json 0.jsonl").json_lines()[0]["gap"], true);
}

#[test]
fn explain_finds_an_execution_and_constants_stay_readable() {
    let policy = OWN_ROWS.replace("own_rows", "own_rows when call Front(user != \"admin\")");
    let (folder, responses) = record(
        &policy,
        "",
        vec![reading("admin", &["bob"]), reading("ann", &["ann", "bob"]), reading("cy", &["bob"])],
    );
    assert!(folder.read("0.jsonl").contains(r#""user":"admin""#));
    let problem: serde_json::Value = serde_json::from_slice(&responses[1].body).unwrap();
    let explained = folder.safenom(&format!(
        "explain --policy p.snom {FILES} --execution {}",
        problem["execution"].as_str().unwrap()
    ));
    assert_eq!((explained.code, explained.out.matches("trace ").count()), (1, 1));
    for part in [
        "starts, opens new u, binds u to #",
        "user = u holds",
        "✗ violates own_rows: not_equal",
        "p.snom:5:",
        "expected: call Read(user = u)",
    ] {
        assert!(explained.out.contains(part), "{part} is not in {}", explained.out);
    }
    assert_eq!(folder.safenom(&format!("explain --policy p.snom {FILES} --execution 00")).code, 2);
}

#[test]
fn sampling_takes_whole_trees() {
    let (folder, _) = record(OWN_ROWS, "--record-sample 0.5", (0..60).map(|_| deep("secret-ann")).collect());
    let replay = folder.safenom(&format!("replay --policy p.snom --format json {FILES}"));
    let traces = replay.json_lines().len();
    assert!((5..55).contains(&traces) && !replay.out.contains("gap"));
    assert_eq!(FILES.split(' ').map(|file| folder.read(file).lines().count()).sum::<usize>(), 14 * traces);
}

#[test]
fn a_full_or_stuck_file_drops_events_and_not_requests() {
    let (service, folder) = (Server::echo(), Arc::new(Folder::with_policy(OWN_ROWS)));
    let sidecar = Sidecar::start_in(
        folder.clone(),
        &format!("--upstream {} --record r.jsonl --record-max 1KiB", service.address),
    );
    (0..20).for_each(|_| assert_eq!(ask(sidecar.ingress, &front("ann")).status(), 200));
    crate::support::wait_for("each event to be written or counted", || {
        folder.read("r.jsonl").lines().count() as u64 + sidecar.metric("dropped_records_total", &[]) == 40
    });
    assert!((800..=1024).contains(&folder.read("r.jsonl").len()));

    assert!(folder.command("/usr/bin/mkfifo", "unread").status().unwrap().success());
    let sidecar = Sidecar::start_in(folder, &format!("--upstream {} --record unread", service.address));
    let mut client = Connection::to(sidecar.ingress);
    (0..5000).for_each(|_| assert_eq!(client.send(&front("ann")).read().status(), 200));
    assert!(sidecar.metric("dropped_records_total", &[]) > 0);
}

#[test]
fn recording_makes_no_body_wait() {
    let rig = Rig::start(
        r#"api A = POST "/a" { call v = json "v" ret v = json "v" }"#,
        "--record r.jsonl --max-held 1",
    );
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write(Message::request("POST /a").with("Content-Length", 7).head() + "{\"v\"");
    let mut service = rig.service.accept();
    assert!(service.head().is_some() && service.bytes(4).is_some());
    assert_eq!(finish(rig.begin(&Message::request("POST /a"))), "200");
    client.write(":7}");
    assert!(service.bytes(3).is_some());
    service.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\n{\"v\"\r\n");
    assert!(client.head().is_some() && client.chunk().is_some());
    service.write("3\r\n:7}\r\n0\r\n\r\n");

    let folder = &rig.sidecar.folder;
    crate::support::wait_for("both traces", || folder.read("r.jsonl").lines().count() == 4);
    folder.write("q.snom", "policy q { new x { call A(v = x) ret A(v = x) } }");
    let replay = folder.safenom("replay --policy p.snom --policy q.snom r.jsonl --format json").json_lines();
    assert_eq!(
        Vec::from_iter(replay.iter().map(|line| line["violations"][0]["reason"].as_str())),
        [Some("missing_value"), None]
    );
}

#[test]
fn replay_finds_what_the_sidecars_found_and_no_more() {
    let in_turn = "policy in_turn { call Front call Read ret Read call Other ret Other ret Front } api Other = GET \"/other\"";
    let calls =
        |owner| [read(owner), Message::request("GET /other")].map(|request| Node::calling(request, []));
    let together = Node::new(front("ann"), Message::response(200), vec![calls("ann").map(Arc::new).into()]);
    let trees = vec![
        Node::calling(front("ann"), calls("ann")),
        together,
        Node::calling(front("ann"), calls("bob").into_iter().take(1)),
    ];
    let (folder, responses) = record(&format!("{OWN_ROWS}{in_turn}"), "", trees);
    let replay = folder.safenom(&format!("replay --policy p.snom --format json {FILES}")).json_lines();
    let found = |line: &serde_json::Value| {
        Vec::from_iter(
            line["violations"]
                .as_array()
                .unwrap()
                .iter()
                .map(|found| found["policy"].as_str().unwrap().to_owned()),
        )
    };
    assert_eq!(Vec::from_iter(replay.iter().map(found)), [vec![], vec!["in_turn"], vec!["own_rows"]]);
    assert_eq!(
        Vec::from_iter(responses.iter().map(|response| response.header("x-safenom-violation"))),
        [None, Some("in_turn"), Some("own_rows")]
    );
    assert!(
        folder
            .safenom(&format!("explain --policy p.snom {FILES}"))
            .out
            .contains("call Other  (began beside 1 call in flight)")
    );
}
