//! `safenom view`: what goes into the page, and who gets it. `tests/outside/test_view.py` opens it in a browser.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use crate::support::http::{Connection, Message, ask};
use crate::support::mesh::OWN_ROWS;
use crate::support::process::{Finished, Folder, TOOL, repository};
use crate::support::wait_for;

fn report_in(page: &str) -> Value {
    let data = page.split_once(r#"id="report">"#).unwrap().1;
    serde_json::from_str(data.split_once("</script>").unwrap().0).unwrap()
}

fn page_of(policy: &str, traces: &str) -> String {
    let folder = Folder::with_policy(policy);
    folder.write("t.jsonl", traces);
    let viewed = folder.safenom("view --policy p.snom t.jsonl --output report.html");
    assert_eq!((viewed.code, viewed.out.as_str()), (0, ""), "{viewed:?}");
    folder.read("report.html")
}

/// A tree of `Front` for `user`, with a `Read` for each of `owners`.
fn tree(trace: impl Into<Value>, user: &str, owners: &[&str]) -> String {
    let trace = trace.into();
    let mut events = vec![json!({"trace": trace, "call": "Front", "fields": {"user": user}})];
    for owner in owners {
        events.push(json!({"trace": trace, "call": "Read", "fields": {"user": owner}}));
        events.push(json!({"trace": trace, "ret": "Read"}));
    }
    events.push(json!({"trace": trace, "ret": "Front"}));
    events.iter().map(|event| format!("{event}\n")).collect()
}

fn each(list: &Value, key: &str) -> Value {
    list.as_array().unwrap().iter().map(|item| item[key].clone()).collect()
}

fn total(list: &Value, key: &str) -> u64 {
    list.as_array().unwrap().iter().map(|item| item[key].as_u64().unwrap()).sum()
}

/// A `safenom` that serves a page, and is killed when the test ends.
struct Serving {
    child: Child,
    lines: Box<dyn Iterator<Item = String>>,
}

impl Serving {
    fn start(folder: &Folder, args: &str) -> Serving {
        let mut command = folder.command(TOOL, args);
        let mut child = command.env("TMPDIR", folder.path("")).stdout(Stdio::piped()).spawn().unwrap();
        let lines = Box::new(BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap));
        Serving { child, lines }
    }

    fn next_address(&mut self) -> SocketAddr {
        self.lines.find_map(|line| line.split("http://").nth(1)?.split('/').next()?.parse().ok()).unwrap()
    }
}

impl Drop for Serving {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn ask_as(host: &str, line: &str, address: SocketAddr) -> Message {
    Connection::to(address).write(format!("{line} HTTP/1.1\r\nhost: {host}\r\n\r\n")).read()
}

#[test]
fn the_violations_are_those_that_replay_finds() {
    let cases = std::fs::read_to_string(repository("tests/conformance/paper.jsonl")).unwrap();
    let cases = cases.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    for case in cases.filter(|case| case["must_compile"] == true) {
        let (mut lines, mut expected) = (String::new(), 0);
        for (id, trace) in case["traces"].as_array().unwrap().iter().enumerate() {
            expected += trace["violations"].as_array().unwrap().len() as u64;
            for mut event in trace["events"].as_array().unwrap().clone() {
                event["trace"] = id.into();
                lines += &format!("{event}\n");
            }
        }
        let report = report_in(&page_of(case["policy"].as_str().unwrap(), &lines));
        let counts = [total(&report["violations"], "count"), total(&report["policies"], "violated")];
        assert_eq!(counts, [expected; 2], "{}", case["id"]);
    }
}

#[test]
fn each_execution_has_one_verdict() {
    let policy = OWN_ROWS.replace("policy own_rows", "policy own_rows strict")
        + "policy two_reads abortable { call Front (call Read ret Read){2} ret Front }
           policy never_starts when call Read(user = \"nobody\") { call Read ret Read }";
    let others = r#"{"trace": "failed", "call": "Front", "fields": {"user": "ann"}}
        {"trace": "failed", "ret": "Front", "fields": {"status": 500}}
        {"trace": "stray", "call": "Read", "fields": {"user": "ann"}}
        {"trace": "stray", "ret": "Read"}
        {"trace": "cut", "call": "Front", "span": "1"}"#;
    let traces = tree("twice", "ann", &["ann", "ann"]) + &tree("twice", "ann", &["bob", "eve"]) + others;
    let report = report_in(&page_of(&policy, &traces));
    let verdicts = ["satisfied", "violated", "aborted"].map(|verdict| each(&report["policies"], verdict));
    assert_eq!(verdicts, [json!([2, 2, 0]), json!([2, 0, 0]), json!([0, 1, 0])]);
    assert_eq!(report["gaps"], json!([{"cause": "a return is missing", "traces": 1, "example": "cut"}]));
}

#[test]
fn a_recording_of_the_first_release_opens() {
    let read = |name: &str| std::fs::read_to_string(repository("tests/releases/0.1.0").join(name)).unwrap();
    let report = report_in(&page_of(&read("policy.snom"), &read("recording.jsonl")));
    let is_write = |api: &&Value| api["name"] == "WriteRow";
    let write = report["apis"].as_array().unwrap().iter().find(is_write).unwrap();
    assert_eq!(
        [&report["trees"], &write["service"], &write["route"]],
        [&json!(5), &json!("db"), &json!("POST /write")]
    );
    assert_eq!(each(&report["violations"], "api"), json!(["ReadRows", "WriteRow"]));
}

#[test]
fn a_violation_keeps_what_explains_it_and_counts_the_rest() {
    let long = [vec!["ann"; 100], vec!["bob"], vec!["ann"; 100]].concat();
    let short = (0..30).map(|number| tree(format!("short {number}"), "ann", &["bob"]));
    let report = report_in(&page_of(OWN_ROWS, &(tree("long", "ann", &long) + &String::from_iter(short))));
    let kind = &report["violations"][0];
    assert_eq!((&kind["count"], kind["examples"].as_array().unwrap().len()), (&json!(31), 20));
    assert_eq!((&kind["line"], &kind["source"]["firstLine"]), (&json!(5), &json!(4)));

    let example = &kind["examples"][0];
    let rows = example["rows"].as_array().unwrap();
    let left_out = total(&example["rows"], "eventsBefore") + example["eventsAfter"].as_u64().unwrap();
    assert_eq!((rows.len(), left_out), (38, 404 - 38));
    assert_eq!(rows[0]["notes"], r#"starts, opens new u, binds u to "ann""#);
    let offending = rows.iter().find(|row| row["isOffending"] == true).unwrap();
    assert_eq!(offending["notes"], r#"user = u fails: user is "bob" and u is "ann""#);
}

#[test]
fn a_policys_text_ends_at_its_own_brace() {
    let own = [
        "# Why.",
        "policy p { # }",
        r#"  call Front(user = "}\"}") (call Read ret Read){2}"#,
        "  ret Front }",
    ];
    let report = report_in(&page_of(&format!("{OWN_ROWS}{}\n# After.\n", own.join("\r\n")), ""));
    assert_eq!(report["policies"][1]["source"], json!({"firstLine": 7, "lines": own, "more": 0}));
}

#[test]
fn past_the_limit_the_least_used_apis_are_left_out_and_counted() {
    let (mut policy, mut traces) = (String::new(), String::new());
    for number in 0..2_003 {
        policy += &format!("api A{number} = GET \"/{number}\"\n");
    }
    for number in (0..2_003).chain([2_002]) {
        traces += &format!("{{\"call\": \"A{number}\"}}\n{{\"ret\": \"A{number}\"}}\n");
    }
    let report = report_in(&page_of(&policy, &traces));
    assert_eq!((&report["more"]["apis"], &report["more"]["edges"]), (&json!(3), &json!(3)));
    assert_eq!(report["apis"][0]["name"], "A2002");
    assert_eq!(report["edges"][0], json!({"caller": null, "callee": 0, "calls": 2}));
}

#[test]
fn no_text_can_end_the_element_that_holds_it() {
    let text = "</script><!--<script>";
    let policy = OWN_ROWS.replace("policy own_rows", &format!("# {text}\npolicy own_rows"));
    let page = page_of(&policy, &tree(text, text, &["\u{202E}"]));
    assert_eq!(
        ["<script", "</script", "<!--", "\u{202E}"].map(|part| page.matches(part).count()),
        [2, 2, 0, 0]
    );
    assert_eq!(report_in(&page)["violations"][0]["examples"][0]["trace"], text);
}

#[test]
fn it_reads_a_pipe_and_leaves_files_alone_when_the_input_is_wrong() {
    let folder = Folder::with_policy(OWN_ROWS);
    let traces = tree(1, "ann", &["bob"]);
    folder.write("t.jsonl", &traces);
    let script = format!("cat t.jsonl | {TOOL} view --policy p.snom - -o -");
    let report = report_in(&Finished::of(folder.command("/bin/sh", "-c").arg(script)).out);
    assert_eq!((&report["trees"], total(&report["violations"], "count")), (&json!(1), 1));

    folder.write("bad.jsonl", "nonsense");
    folder.write("old.html", "old");
    let cases = [
        ("bad.jsonl --output old.html", "bad.jsonl:1"),
        ("--output t.jsonl t.jsonl", "named like an input"),
        ("t.jsonl --output no/such.html", "cannot write no/such.html"),
    ];
    for (args, words) in cases {
        let refused = folder.safenom(&format!("view --policy p.snom {args}"));
        assert!(refused.code == 2 && refused.err.contains(words), "{refused:?}");
    }
    assert_eq!((folder.read("old.html"), folder.read("t.jsonl")), ("old".into(), traces));
}

#[test]
fn it_serves_only_those_who_ask_for_loopback() {
    let folder = Folder::with_policy(OWN_ROWS);
    folder.write("t.jsonl", tree(1, "ann", &["bob"]));
    let mut serving = Serving::start(&folder, "view --policy p.snom t.jsonl");
    let address = serving.next_address();
    assert!(address.ip().is_loopback());
    for host in [&address.to_string(), "LOCALHOST:8080", "[::1]"] {
        assert_eq!(report_in(&ask_as(host, "GET /", address).text())["trees"], 1);
    }
    for host in ["rebound.example", "localhost.rebound.example", "127.0.0.1.rebound.example:80", ""] {
        assert_eq!(ask_as(host, "GET /", address).status(), 403, "{host}");
    }
    assert_eq!(
        ["GET /t.jsonl", "POST /"].map(|line| ask_as("localhost", line, address).status()),
        [404, 405]
    );

    let taken = folder.safenom(&format!("view t.jsonl --port {}", address.port()));
    assert!(taken.code == 2 && taken.err.contains("cannot listen"), "{taken:?}");
    kill_process(Pid::from_child(&serving.child), Signal::INT).unwrap();
    assert_eq!(serving.child.wait().unwrap().code(), Some(0));
}

#[test]
fn the_demo_ends_with_a_page_of_its_own_traffic() {
    let folder = Folder::with_policy("");
    let demo = Finished::of(folder.command(TOOL, "demo").env("TMPDIR", folder.path("")));
    let path = demo.out.lines().last().unwrap().trim().strip_prefix("file://").unwrap();
    let report = report_in(&std::fs::read_to_string(path).unwrap());
    assert_eq!((demo.code, demo.err.as_str(), &report["trees"]), (0, "", &json!(63)));
    assert_eq!(each(&report["policies"], "satisfied"), json!([31, 30]));
    assert_eq!(each(&report["violations"], "field"), json!(["owner", "value"]));
}

#[test]
fn the_page_of_a_serving_demo_shows_later_requests() {
    let folder = Folder::with_policy("");
    let mut demo = Serving::start(&folder, "demo --serve --traffic 1");
    let (page, shop) = (demo.next_address(), demo.next_address());
    ask(shop, &Message::request("GET /orders?owner=bob").with("x-user", "ann"));
    wait_for("the violation to be in the page", || {
        total(&report_in(&ask_as("localhost", "GET /", page).text())["violations"], "count") == 1
    });
}
