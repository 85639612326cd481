//! Callees that are cached, outside the mesh or without a sidecar, and replies that have no body to check.

use std::sync::Arc;

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node, ONE_READ, OWN_ROWS, front, read};
use crate::support::process::{Folder, Sidecar};
use crate::support::rig::{Rig, finish, read_for};

#[test]
fn state_that_was_meant_for_another_request_is_no_state() {
    let db = Server::echo();
    let callee = Sidecar::start(ONE_READ, db.address, "");
    let (rig, mut cached) = (Rig::start(ONE_READ, ""), None);
    for _ in 0..3 {
        let (client, pending) = rig.begin(&front("ann"));
        let (mut caller, at_cache) = rig.begin_call(&read_for(&pending, "ann"));
        let reply =
            cached.get_or_insert_with(|| ask(callee.ingress, &at_cache.request).only(&["x-safenom-"]));
        assert!(!reply.is_empty());
        at_cache.answer(Message::response(200).with_all(reply.clone()));
        assert_eq!((caller.read().status(), finish((client, pending)).as_str()), (200, "200"));
    }
    assert_eq!(rig.sidecar.verdicts(), ["satisfied"; 3]);
}

const READS_REPLY: &str = r#"
api Front = GET "/front" { call user = header "x-user" ret owner = json "owner" }
policy p { new u { call Front(user = u) ret Front(owner = u) } }
"#;

#[test]
fn conditional_and_head_requests_get_normal_answers_that_have_been_checked() {
    let service =
        Server::answering(|request| match request.header("if-none-match").or(request.header("range")) {
            None if request.start.starts_with("GET") => Message::response(200)
                .with("ETag", "\"v,1\"")
                .with("Content-Type", "application/json")
                .with_body(r#"{"owner":"ann"}"#),
            _ => Message::response(500),
        });
    let sidecar = Sidecar::start(READS_REPLY, service.address, "");
    let mut client = Connection::to(sidecar.ingress);
    for (user, known) in [("ann", 304), ("bob", 403)] {
        let head = client.send(&front(user).with("If-None-Match", "\"v0\", W/\"v,1\"")).head().unwrap();
        assert_eq!(head.status(), known);
        assert!(known == 304 || client.body_of(head).is_some());
        let head = client.send(&Message::request("HEAD /front").with("x-user", user)).head().unwrap();
        assert_eq!(head.status(), if user == "ann" { 200 } else { 403 });
    }
    for (name, value) in [("If-None-Match", "\"v0\""), ("Range", "bytes=2-")] {
        assert_eq!(client.send(&front("ann").with(name, value)).read().text(), r#"{"owner":"ann"}"#);
    }
}

const NEEDS_INNER: &str = r#"
api Front = GET "/front" { call user = header "x-user" } api Mid = GET "/mid"
api Read = GET "/read" { call user = header "x-user" }
policy p { new u { call Front(user = u) call Mid call Read(user = u) ret Read ret Mid (call Read(user = u) ret Read)? ret Front } }
"#;

#[test]
fn a_mesh_callee_without_a_sidecar_may_have_made_the_calls_that_are_required() {
    let rig = Rig::start(NEEDS_INNER, "--mesh db");
    for (owner, outcome) in [("ann", "200"), ("bob", "not_equal")] {
        let (client, pending) = rig.begin(&front("ann"));
        assert_eq!(rig.call(&pending.call("GET http://db/mid")).1.status(), 200);
        match owner {
            "ann" => drop(rig.call(&read_for(&pending, owner))),
            _ => assert_eq!(
                rig.refusal(&read_for(&pending, owner)),
                "not_equal",
                "no lost call could make it right"
            ),
        }
        assert_eq!(finish((client, pending)), outcome);
    }
    assert_eq!(rig.sidecar.metric("unverifiable_total", &["no_state"]), 1);

    for (policy, flags) in
        [(NEEDS_INNER.replace("policy p", "policy p strict"), "--mesh db"), (NEEDS_INNER.into(), "")]
    {
        let rig = Rig::start(&policy, flags);
        let (_client, pending) = rig.begin(&front("ann"));
        assert_eq!(rig.call(&pending.call("GET http://db/mid")).1.outcome(), "unexpected_event");
        let cause = rig.sidecar.violation_log()[0]["cause"].to_string();
        assert_eq!(cause.contains("returned no state"), flags.is_empty(), "{cause}");
    }
}

#[test]
fn log_mode_refuses_nothing_whatever_a_partner_says() {
    let (db, folder) = (Server::echo(), Folder::with_policy(OWN_ROWS));
    folder.write("mesh.key", "e".repeat(64));
    let partner = Sidecar::start_in(folder.into(), &format!("--upstream {} --mode log", db.address));
    let rig = Rig::start(OWN_ROWS, &format!("--mode log --route partner={}", partner.ingress));
    let (client, pending) = rig.begin(&front("ann"));
    assert_eq!(rig.refusal(&pending.call("GET http://partner/read").with("x-user", "ann")), "200");
    for (name, value) in [("x-safenom-rejected", "blocked"), ("x-safenom-state", "AAAA")] {
        let (mut caller, at_db) = rig.begin_call(&read_for(&pending, "ann"));
        at_db.answer(Message::response(200).with(name, value));
        assert_eq!(caller.read().status(), 200);
    }
    assert_eq!(finish((client, pending)), "200");
}

#[test]
fn an_outside_host_gets_no_state_and_is_not_heard_but_calls_to_it_are_checked() {
    for (flags, is_outside) in [
        ("--outside db", true),
        ("--outside 127.0.0.0/8", true),
        ("--outside public", false),
        ("--outside db --mesh db", false),
    ] {
        let rig = Rig::start(OWN_ROWS, flags);
        let (client, pending) = rig.begin(&front("ann"));
        let (mut caller, at_db) = rig.begin_call(&read_for(&pending, "ann"));
        assert_eq!(at_db.request.only(&["x-safenom-", "baggage"]).is_empty(), is_outside, "{flags}");
        at_db.answer(
            Message::response(200).with("x-safenom-state", "AAAA").with("x-safenom-rejected", "blocked"),
        );
        assert_eq!(
            [caller.read().status() == 200, finish((client, pending)) == "200"],
            [is_outside; 2],
            "{flags}"
        );
        assert_eq!(rig.sidecar.verdicts() == ["satisfied"], is_outside);
        assert_eq!(rig.refusal(&read_for(&rig.begin(&front("ann")).1, "bob")), "not_equal");
    }
}

#[test]
fn state_does_not_grow_with_calls_that_change_nothing() {
    let policy = OWN_ROWS.replace(
        "(call Read(user = u) | ret Read)*",
        "(call Mid (call Read(user = u) ret Read)* ret Mid){1,2}",
    );
    let mesh = Mesh::start(&format!("{policy} api Mid = GET \"/mid\""), &[BAGGAGE; 3], "");
    let mid = |reads| {
        Arc::new(Node::calling(
            Message::request("GET /mid"),
            (0..reads).map(|_| Node::calling(read("ann"), [])),
        ))
    };
    let root = Node::new(front("ann"), Message::response(200), vec![vec![mid(1), mid(300)]]);
    assert_eq!((mesh.play(root).outcome().as_str(), mesh.sidecars[0].verdicts()), ("200", vec!["satisfied"]));
}

#[test]
fn check_and_start_up_warn_of_state_that_can_grow_too_large() {
    let service = Server::echo();
    for (count, warning) in [(125, Some("--max-state")), (70, Some("nginx")), (20, None)] {
        let policies = (0..count).map(|n| format!("policy p{n} {{ new u {{ call Front(user = u) (call Read(user = u) ret Read)* ret Front }} }}\n"));
        let text = OWN_ROWS.to_owned() + &policies.collect::<String>();
        let sidecar = Sidecar::start(&text, service.address, "");
        let said =
            [sidecar.folder.safenom("check p.snom").err, format!("{:?}", sidecar.logged("state may grow"))];
        for said in said {
            assert!(
                warning.map_or(!said.contains("bytes of headers"), |limit| said.contains(limit)),
                "{count}: {said}"
            );
        }
    }
}
