//! `stream json`: each message is checked before it is passed on. `tests/outside` has gRPC.

use std::io::Write;
use std::sync::Arc;

use rustix::process::Signal;

use crate::support::http::{Connection, Manual, Message, Server, ask};
use crate::support::process::{Folder, Sidecar};
use crate::support::rig::{Rig, finish};
use crate::support::wait_for;

const APIS: &str = r#"
api Watch = GET "/watch" { call user = header "x-user" ret owners = stream json "owner" ret ids = stream json "id" }
api Upload = POST "/upload" { call user = header "x-user" call owners = stream json "owner" }
api Front = GET "/front" { call user = header "x-user" }
api Use = GET "/use" { call id = query "id" }
"#;
const OWN_EVENTS: &str = "let u { call Watch(user = u) ret Watch(all owners = u, no ids = u) }";
const EVENTS: &str = "text/event-stream";
const LINES: &str = "application/x-ndjson";
const END: &str = "0\r\n\r\n";

fn policy(pattern: &str) -> String {
    format!("{APIS} policy p {{ {pattern} }}")
}

fn as_ann(line: &str) -> Message {
    Message::request(line).with("x-user", "ann")
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}

fn message(media: &str, owner: &str) -> String {
    let json = format!("{{\"owner\": \"{owner}\"}}");
    if media == EVENTS { format!("event: row\r\ndata: {json}\r\n\r\n") } else { json + "\n" }
}

fn streaming(media: &str) -> String {
    Message::response(200).with("Content-Type", media).with("Transfer-Encoding", "chunked").head()
}

/// Begins a request, and gives the client's connection and the service's.
fn open(rig: &Rig, request: &str) -> (Connection, Connection, Message) {
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write(request);
    let mut service = rig.service.accept();
    let head = service.head().unwrap();
    (client, service, head)
}

/// Stops the sidecar, and judges what it has recorded.
fn replay(rig: &mut Rig) -> String {
    rig.sidecar.signal(Signal::TERM);
    assert_eq!(rig.sidecar.exit_code(), Some(0));
    rig.sidecar.folder.safenom("replay --policy p.snom r.jsonl").out
}

#[test]
fn messages_flow_one_by_one_and_the_first_wrong_one_cuts_the_stream() {
    for media in [EVENTS, LINES] {
        let mut rig =
            Rig::start(&policy(OWN_EVENTS).replace("policy p", "policy p abortable"), "--record r.jsonl");
        let (mut client, mut service, head) =
            open(&rig, &as_ann("GET /watch").with("Accept-Encoding", "gzip").head());
        assert_eq!(head.header("accept-encoding"), Some("identity"));
        service.write(streaming(media));
        assert_eq!(client.head().unwrap().status(), 200);
        let (good, bad) = (message(media, "ann"), message(media, "bob"));
        for _ in 0..3 {
            let (start, end) = good.split_at(9);
            service.write(chunk(start)).write(chunk(end));
            assert_eq!(client.chunk().unwrap(), good.as_bytes());
        }
        service.write(chunk(&format!("{good}{bad}{good}")) + END);
        assert_eq!([client.chunk(), client.chunk()], [Some(good.into_bytes()), None]);
        assert_eq!(rig.sidecar.violation_log()[0]["reason"], "not_equal");
        wait_for("the verdict", || rig.sidecar.verdicts() == ["violated"]);
        assert!(replay(&mut rig).contains("(ret Watch): not_equal"));
    }
}

#[test]
fn a_failed_reply_is_excused_only_for_the_messages_that_cannot_be_read() {
    let mut rig = Rig::start(
        &policy("let u { call Watch(user = u) always { ret Watch(all owners = u) } }"),
        "--record r.jsonl",
    );
    for (owner, expected) in [("ann", "500"), ("bob", "not_equal")] {
        let (mut client, pending) = rig.begin(&as_ann("GET /watch"));
        pending.answer(Message::response(500).with_body(format!("oops\n{}oops\n", message(LINES, owner))));
        assert_eq!(client.read().outcome(), expected);
    }
    let replay = replay(&mut rig);
    assert!(replay.contains(": ok\n") && replay.ends_with("not_equal\n"), "{replay}");
}

#[test]
fn a_reply_that_comes_whole_is_refused_whole() {
    let service = Server::answering(|request| {
        Message::response(200).with_body(request.header("x-body").unwrap().replace('|', "\n"))
    });
    let sidecar = Sidecar::start(&policy(OWN_EVENTS), service.address, "--max-body 1KiB");
    let large = format!("{{\"owner\": \"ann\", \"pad\": \"{}\"}}", "x".repeat(2000));
    for (body, expected) in [
        (r#"{|  "owner": "ann"|}"#, "200"),
        ("", "200"),
        (r#"{"owner": "ann"}|{"owner": "bob"}"#, "not_equal"),
        (r#"{"owner": "ann"}|{}"#, "missing_value"),
        (r#"{"owner": "ann"} {"owner": "bob"}"#, "unreadable_value"),
    ] {
        assert_eq!(
            ask(sidecar.ingress, &as_ann("GET /watch").with("x-body", body)).outcome(),
            expected,
            "{body}"
        );
    }
    let too_large =
        Connection::to(sidecar.ingress).send(&as_ann("GET /watch").with("x-body", large)).try_read();
    assert!(too_large.is_none_or(|reply| reply.status() == 403));
}

#[test]
fn memory_does_not_grow_with_a_stream() {
    let rig = Rig::start(&policy(OWN_EVENTS), "--max-body 4KiB");
    let (mut client, mut service, _) = open(&rig, &as_ann("GET /watch").head());
    service.write(streaming(LINES));
    client.head().unwrap();
    let mut pass = |batches: std::ops::Range<usize>| {
        for batch in batches {
            let lines: String =
                (0..500).map(|line| format!("{{\"owner\":\"ann\",\"id\":\"{batch}-{line}\"}}\n")).collect();
            service.write(chunk(&lines));
            let mut received = 0;
            while received < lines.len() {
                received += client.chunk().unwrap().len();
            }
        }
        rig.sidecar.peak_memory()
    };
    let (early, late) = (pass(0..5), pass(5..80));
    // Keeping each id would take 2 MB.
    assert!(late < early + (1 << 20), "{early} then {late}");
    service.write(END);
    assert_eq!(client.chunk(), Some(Vec::new()));
    wait_for("the verdict", || rig.sidecar.verdicts() == ["satisfied"]);
}

#[test]
fn some_is_decided_when_the_stream_ends() {
    for (owners, ends_well) in [(["bob", "ann"], true), (["bob", "cy"], false)] {
        let rig = Rig::start(&policy("let u { call Watch(user = u) ret Watch(some owners = u) }"), "");
        let (mut client, mut service, _) = open(&rig, &as_ann("GET /watch").head());
        service.write(streaming(LINES));
        client.head().unwrap();
        for owner in owners {
            service.write(chunk(&message(LINES, owner)));
            assert!(client.chunk().is_some());
        }
        service.write(END);
        assert_eq!(client.chunk().is_some(), ends_well);
    }
}

#[test]
fn a_callee_s_stream_fills_a_set_and_is_recorded() {
    let pattern = "let u { set s { call Front(user = u) always { ret Watch(all owners = u, ids into s) call Use(id in s) } ret Front } }";
    let mut rig = Rig::start(&policy(pattern), "--record r.jsonl --max-body 1KiB");
    let event = |id: usize| format!("data: {{\"owner\": \"ann\", \"id\": {id}}}\n\n");
    let request = rig.begin(&as_ann("GET /front"));
    let (mut caller, at_db) = rig.begin_call(&request.1.call("GET http://db/watch"));
    at_db.answer(Message::response(200).with_body(message(LINES, "ann") + &message(LINES, "bob")));
    assert_eq!([caller.read().outcome(), finish(request)], ["not_equal"; 2]);
    for (count, used, expected) in [(3, 2, "200"), (3, 3, "not_in_set"), (100, 99, "200")] {
        let request = rig.begin(&as_ann("GET /front"));
        let (mut caller, at_db) = rig.begin_call(&request.1.call("GET http://db/watch"));
        let events: String = (0..count).map(event).collect();
        at_db.answer(Message::response(200).with("Content-Type", EVENTS).with_body(events.clone()));
        assert_eq!(caller.read().text(), events);
        let call = request.1.call(&format!("GET http://db/use?id={used}"));
        assert_eq!(
            if expected == "200" { rig.call(&call).1.outcome() } else { rig.refusal(&call) },
            expected
        );
        assert_eq!(finish(request), expected);
    }
    let replay = replay(&mut rig);
    let lines: [&str; 4] = Vec::from_iter(replay.lines()).try_into().unwrap();
    assert!(
        ["not_equal", "ok", "not_in_set", "cannot judge"]
            .iter()
            .zip(lines)
            .all(|(word, line)| line.contains(word)),
        "{replay}"
    );
}

#[test]
fn a_service_may_act_on_each_message_and_stop_reading_when_it_likes() {
    let pattern = "set s { call Front always { ret Watch(ids into s) call Use(id in s) } ret Front }";
    for reads_to_the_end in [true, false] {
        let mut rig = Rig::start(&policy(pattern), "--record r.jsonl");
        let request = rig.begin(&as_ann("GET /front"));
        let using = |id: u8| request.1.call(&format!("GET http://db/use?id={id}"));
        let mut caller = Connection::to(rig.sidecar.egress);
        caller.send(&request.1.call("GET http://db/watch"));
        let mut db = rig.db.accept();
        db.head().unwrap();
        db.write(streaming(LINES));
        caller.head().unwrap();
        for id in [1, 2] {
            db.write(chunk(&format!("{{\"id\": {id}}}\n")));
            caller.chunk().unwrap();
            assert_eq!(rig.call(&using(id)).1.status(), 200);
        }
        if reads_to_the_end {
            db.write(END);
            caller.chunk().unwrap();
        } else {
            caller.shut_write();
            assert!(db.is_closed());
        }
        assert_eq!([rig.call(&using(1)).1.outcome(), rig.refusal(&using(3))], ["200", "not_in_set"]);
        finish(request);
        drop(db);
        assert!(replay(&mut rig).contains(if reads_to_the_end {
            "at event 9 (call Use): not_in_set"
        } else {
            "has a gap"
        }));
    }
}

#[test]
fn hanging_up_on_a_callee_s_sidecar_does_not_open_a_set() {
    let pattern = "set s { call Front always { ret Watch(ids into s) call Use(id in s) } ret Front }";
    let (policy, store, front) = (policy(pattern), Manual::start(), Manual::start());
    let folder = Arc::new(Folder::with_policy(&policy));
    let callee = Sidecar::start_in(folder.clone(), &format!("--upstream {}", store.server.address));
    let flags = format!("--upstream {} --route db={} --mesh db", front.server.address, callee.ingress);
    let caller = Sidecar::start_in(folder, &flags);
    let mut client = Connection::to(caller.ingress);
    client.send(&as_ann("GET /front"));
    let request = front.next();
    let mut reader = Connection::to(caller.egress);
    reader.send(&request.call("GET http://db/watch"));
    let mut db = store.accept();
    db.head().unwrap();
    db.write(streaming(LINES) + &chunk("{\"id\": 1}\n"));
    reader.head().and_then(|_| reader.chunk()).unwrap();
    drop(reader);
    assert!(db.is_closed());
    assert_eq!(ask(caller.egress, &request.call("GET http://db/use?id=2")).outcome(), "not_in_set");
}

#[test]
fn a_compressed_stream_is_checked_whole() {
    let service = Server::answering(|request| {
        let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        packed
            .write_all(
                (message(LINES, "ann") + &message(LINES, request.header("x-last").unwrap())).as_bytes(),
            )
            .unwrap();
        Message::response(200).with("Content-Encoding", "gzip").with_body(packed.finish().unwrap())
    });
    let sidecar = Sidecar::start(&policy(OWN_EVENTS), service.address, "");
    let outcome = |last| ask(sidecar.ingress, &as_ann("GET /watch").with("x-last", last)).outcome();
    assert_eq!(["ann", "bob"].map(outcome), ["200", "not_equal"]);
}

#[test]
fn a_request_s_messages_are_checked_before_the_service_gets_them() {
    let rig = Rig::start(&policy("let u { call Upload(user = u, all owners = u) ret Upload }"), "");
    let head = as_ann("POST /upload").with("Transfer-Encoding", "chunked").head();
    let (good, bad) = (message(LINES, "ann"), message(LINES, "bob"));
    let (mut client, mut service, _) = open(&rig, &(head + &chunk(&good)));
    assert_eq!(service.chunk().unwrap(), good.as_bytes());
    client.write(chunk(&bad) + END);
    assert_eq!(service.chunk(), None);
    assert_eq!(client.read().outcome(), "not_equal");
    wait_for("the verdict", || rig.sidecar.verdicts() == ["violated"]);

    let service = Server::echo();
    for (condition, outcomes) in [("all", ["200", "not_equal"]), ("some", ["200", "200"])] {
        let pattern = format!("let u {{ call Upload(user = u, {condition} owners = u) ret Upload }}");
        let sidecar = Sidecar::start(&policy(&pattern), service.address, "");
        let upload = |body: String| ask(sidecar.ingress, &as_ann("POST /upload").with_body(body)).outcome();
        assert_eq!([upload(good.repeat(2)), upload(format!("{bad}{good}"))], outcomes);
    }
}

#[test]
fn in_log_mode_every_byte_passes() {
    let rig = Rig::start(&policy(OWN_EVENTS), "--mode log --max-body 1KiB");
    let (mut client, mut service, _) = open(&rig, &as_ann("GET /watch").head());
    let body = message(LINES, "bob") + &"x".repeat(5000) + &message(LINES, "cy");
    service.write(streaming(LINES) + &chunk(&body) + END);
    assert_eq!((client.read().text(), rig.sidecar.violations()), (body, 1));
}
