//! Sealed state on the wire, and what a violation looks like from outside.

use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::http::{Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, ONE_READ, OWN_ROWS, Style, front, read, reading};
use crate::support::process::{Folder, PROXY, Sidecar};
use crate::support::rig::{Rig, finish, read_for};

const STATE: &[&str] = &["x-safenom-state", "x-safenom-store"];

#[test]
fn a_violation_is_refused_logged_and_counted_once() {
    let mesh = Mesh::start(OWN_ROWS, &[BAGGAGE, BAGGAGE], "");
    assert!(mesh.sidecars[0].metrics().contains(
        "safenom_violations_total{action=\"blocked\",policy=\"own_rows\",reason=\"not_equal\"} 0\n"
    ));
    let mut tree = reading("secret-ann", &["secret-bob", "secret-bob", "secret-ann"]);
    tree.request =
        tree.request.with("traceparent", "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01");
    let response = mesh.play(tree);

    assert_eq!((response.status(), response.header("content-type")), (403, Some("application/problem+json")));
    assert_eq!(response.only(&["x-safenom-"]), [("x-safenom-violation".into(), "own_rows".into())]);
    let problem: Value = serde_json::from_slice(&response.body).unwrap();
    assert_eq!([&problem["policy"], &problem["reason"]], ["own_rows", "not_equal"]);
    assert!(!response.text().contains("p.snom") && !response.text().contains("call Read"));
    assert_eq!(mesh.servers[1].connections(), 0);

    let [line] = &mesh.violation_log()[..] else { panic!("not one violation") };
    let expected = json!({"policy": "own_rows", "reason": "not_equal", "action": "blocked", "api": "Read", "field": "user", "file": "p.snom", "line": 5,
        "execution": problem["execution"], "trace_id": "4bf92f3577b34da6a3ce929d0e0e4736", "expected": "call Read(user = u) | ret Read | ret Front"});
    expected.as_object().unwrap().iter().for_each(|(key, value)| assert_eq!(&line[key], value, "{key}"));
    assert!(!format!("{:?}{}", mesh.sidecars[0].logged(""), mesh.sidecars[0].metrics()).contains("secret"));
    assert_eq!(mesh.sidecars[0].verdicts(), ["violated"]);
}

#[test]
fn a_log_policy_is_not_blocked_beside_one_that_is() {
    let tried = "policy tried log { call Front ret Front }";
    let mesh = Mesh::start(&format!("{OWN_ROWS}{tried}"), &[BAGGAGE, BAGGAGE], "");
    assert_eq!(mesh.play(reading("ann", &["ann"])).outcome(), "200");
    assert_eq!(mesh.sum("violations_total", &[]), 0, "Read is not in its alphabet");
    let mesh =
        Mesh::start(&format!("{OWN_ROWS}{}", tried.replace("log", "log over Read")), &[BAGGAGE, BAGGAGE], "");
    assert_eq!(mesh.play(reading("ann", &["ann"])).outcome(), "200");
    assert_eq!(mesh.play(reading("ann", &["bob"])).header("x-safenom-violation"), Some("own_rows"));
    assert_eq!(
        [["tried", "logged"], ["own_rows", "blocked"]].map(|labels| mesh.sum("violations_total", &labels)),
        [2, 1]
    );
}

#[test]
fn one_refusal_ends_every_live_execution() {
    let rig = Rig::start(&format!("{OWN_ROWS} policy other over Read {{ call Front any* }}"), "");
    let (client, pending) = rig.begin(&front("ann"));
    assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
    assert_eq!(rig.refusal(&read_for(&pending, "ann")), "not_equal");
    assert_eq!(rig.call(&pending.call("GET http://db/unwatched")).1.status(), 200);
    assert_eq!(finish((client, pending)), "not_equal");
    assert_eq!((rig.sidecar.violations(), rig.sidecar.verdicts()), (1, vec!["aborted", "violated"]));
}

#[test]
fn what_log_mode_let_through_is_not_blocked_further_on() {
    let db = Server::echo();
    let policy = ONE_READ.replace("policy one_read", "policy one_read strict");
    let blocking = Sidecar::start(&policy, db.address, "");
    let rig = Rig::start(&policy, &format!("--mode log --route guarded={}", blocking.ingress));
    let (client, pending) = rig.begin(&front("ann"));
    for call in [pending.call("GET http://guarded/read"), Message::request("GET http://guarded/read")] {
        assert_eq!(ask(rig.sidecar.egress, &call.with("x-user", "bob")).status(), 200);
    }
    assert_eq!(finish((client, pending)), "200");
    assert_eq!([&rig.sidecar, &blocking].map(Sidecar::violations), [2, 0]);
    assert_eq!(ask(blocking.ingress, &read("bob")).outcome(), "no_execution");
}

#[test]
fn no_changed_character_of_a_state_is_accepted() {
    let (rig, db) = (Rig::start(OWN_ROWS, ""), Server::echo());
    let callee = Sidecar::start(OWN_ROWS, db.address, "");
    let (_client, pending) = rig.begin(&front("ann"));
    let state = pending.request.only(STATE);
    assert!(state[0].1.len() <= 128 && state[1].1.len() <= 24);
    assert_eq!(ask(callee.ingress, &read("ann").with_all(state.clone())).status(), 200);
    let mut damaged = vec![
        state[..1].to_vec(),
        [state.clone(), vec![(STATE[0].into(), "AAAA".into())]].concat(),
        vec![(STATE[0].into(), String::new())],
    ];
    for (header, at) in
        [0, 1].into_iter().flat_map(|header| (0..state[header].1.len()).map(move |at| (header, at)))
    {
        let mut changed = state.clone();
        changed[header]
            .1
            .replace_range(at..=at, if state[header].1.as_bytes()[at] == b'A' { "B" } else { "A" });
        damaged.push(changed);
    }
    for state in &damaged {
        assert_eq!(
            ask(callee.ingress, &read("ann").with_all(state.clone())).outcome(),
            "bad_state",
            "{state:?}"
        );
    }
    assert_eq!(callee.metric("violations_total", &["bad_state"]), damaged.len() as u64);
}

#[test]
fn the_same_value_looks_different_in_each_execution() {
    let rig = Rig::start(OWN_ROWS, "");
    let stores = [(); 2].map(|()| rig.begin(&front("ann")).1.request.header(STATE[1]).unwrap().to_owned());
    assert_ne!(stores[0], stores[1]);
}

#[test]
fn an_edge_drops_what_clients_send_unread() {
    let rig = Rig::start(OWN_ROWS, "--edge");
    let (_client, earlier) = rig.begin(&front("bob"));
    for sent in [
        earlier.request.only(&["x-safenom-"]),
        vec![(STATE[0].into(), "forged".into()), ("X_SafeNom_State".into(), "forged".into())],
    ] {
        let (client, pending) = rig.begin(&front("ann").with_all(sent.clone()));
        assert!(sent.iter().all(|header| !pending.request.head().contains(&header.1)));
        assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
        assert_eq!(finish((client, pending)), "not_equal");
    }
    assert_eq!(rig.sidecar.metric("violations_total", &["bad_state"]), 0);
}

#[test]
fn state_that_is_moved_to_another_request_does_not_vouch_for_it() {
    let (rig, db) = (Rig::start(ONE_READ, ""), Server::echo());
    let callee = Sidecar::start(ONE_READ, db.address, "");
    let (_client, pending) = rig.begin(&front("ann"));
    let (mut caller, at_db) = rig.begin_call(&read_for(&pending, "ann"));
    let to_callee = at_db.request.only(STATE);

    assert_eq!(ask(callee.ingress, &read("bob").with_all(to_callee.clone())).outcome(), "unexpected_event");
    assert_eq!(ask(callee.ingress, &front("ann").with_all(to_callee.clone())).outcome(), "unexpected_event");
    let back = ask(callee.ingress, &read("ann").with_all(to_callee)).only(STATE);
    assert_eq!(ask(callee.ingress, &read("ann").with_all(back.clone())).outcome(), "bad_state");
    at_db.answer(Message::response(200).with_all(back.clone()));
    let response = caller.read();
    assert_eq!((response.status(), response.only(&["x-safenom-"])), (200, vec![]));

    let (_client, later) = rig.begin(&front("ann"));
    let (mut caller, at_db) = rig.begin_call(&read_for(&later, "ann"));
    at_db.answer(Message::response(200).with_all(back));
    assert_eq!(caller.read().outcome(), "200", "it is no state");
}

#[test]
fn a_service_may_echo_state_but_not_forge_it() {
    let rig = Rig::start(OWN_ROWS, "");
    let (_other, other) = rig.begin(&front("bob"));
    for (own, expected) in [
        (None, "200"),
        (Some(other.request.only(STATE)), "200"),
        (Some(vec![(STATE[0].into(), "forged".into())]), "bad_state"),
    ] {
        let (mut client, pending) = rig.begin(&front("ann"));
        let sent = own.unwrap_or_else(|| pending.request.only(&["x-safenom-"]));
        pending.answer(Message::response(200).with_all(sent));
        let response = client.read();
        assert_eq!(
            (response.outcome().as_str(), response.only(&["x-safenom-s", "x-safenom-c"])),
            (expected, vec![])
        );
    }
}

#[test]
fn a_stale_store_is_ignored() {
    let policy = "api Front = GET \"/front\" api Read = GET \"/read\" policy p { call Front call Read ret Read ret Front }";
    let (rig, db) = (Rig::start(policy, ""), Server::echo());
    let callee = Sidecar::start(policy, db.address, "");
    let (_client, pending) = rig.begin(&front("ann"));
    assert_eq!(pending.request.header(STATE[1]), None);
    assert_eq!(
        ask(callee.ingress, &read("ann").with_all(pending.request.only(STATE)).with(STATE[1], "stale"))
            .status(),
        200
    );
}

#[test]
fn without_a_key_it_warns_and_works_on_one_machine() {
    let (folder, service) = (Arc::new(Folder::with_policy(OWN_ROWS)), crate::support::http::Manual::start());
    let mut command = folder.proxy(PROXY, &format!("--upstream {}", service.server.address));
    let (sidecar, _log) = Sidecar::unheard(command.env_remove("SAFENOM_KEY_FILE"), folder);
    assert_eq!(sidecar.logged("no --key-file").len(), 1);
    let mut client = crate::support::http::Connection::to(sidecar.ingress);
    client.send(&front("ann"));
    let pending = service.next();
    assert_eq!(
        ask(sidecar.ingress, &read("bob").with_all(pending.request.only(STATE))).outcome(),
        "not_equal"
    );
    let keyed = Sidecar::start(OWN_ROWS, service.server.address, "");
    assert_eq!(ask(keyed.ingress, &read("ann").with_all(pending.request.only(STATE))).outcome(), "bad_state");
}

#[test]
fn a_forbidden_set_past_the_size_limit_is_a_violation() {
    let policy = r#"api Front = GET "/front" { ret user = header "x-user" } api Read = GET "/read" { call user = header "x-user" }
        policy p { new last { call Front new each { call Read(user = each) ret Read }* ret Front(user = last) } }"#;
    let owners: Vec<String> = (0..60).map(|n| n.to_string()).collect();
    for style in [Style::Threads, BAGGAGE] {
        let mesh = Mesh::start(policy, &[style, style], "--max-state 1KiB");
        for (count, last, expected) in
            [(30, "new", "200"), (30, "7", "not_fresh"), (60, "new", "limit_exceeded")]
        {
            let mut tree = reading("ann", &owners[..count].iter().map(String::as_str).collect::<Vec<_>>());
            tree.response = tree.response.with("x-user", last);
            assert_eq!(mesh.play(tree).outcome(), expected, "{style:?}");
        }
    }
}
