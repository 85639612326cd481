//! Context that is lost, shared or tampered with never ends `satisfied`, and never refuses what conforms.

use crate::support::http::{Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node, OWN_ROWS, front, reading};
use crate::support::process::Sidecar;
use crate::support::rig::{Rig, bare_read, finish, read_for};

const TRACEPARENT: &str = "00-0af7651916cd43dd8448eb211c80319c-b7ad6b7169203331-01";

#[test]
fn a_call_without_context_leaves_the_held_executions_unverifiable() {
    let starts_at_read = format!("{OWN_ROWS} policy reads {{ call Read ret Read }}");
    for policy in [OWN_ROWS, &starts_at_read] {
        let rig = Rig::start(policy, "");
        let held = [rig.begin(&front("ann")), rig.begin(&front("bob"))];
        rig.call(&bare_read("eve"));
        let after_it = rig.begin(&front("ann"));
        assert_eq!(held.map(finish), ["200", "200"]);
        finish(after_it);
        let count = |name, values: &[&str]| rig.sidecar.metric(name, values);
        assert_eq!(count("unverifiable_total", &["own_rows", "orphan_call"]), 2);
        assert_eq!(count("executions_total", &["own_rows", "satisfied"]), 1);
        assert_eq!(count("orphan_calls_total", &["Read"]), 1);
        let lines = rig.sidecar.wait_for_log("unverifiable", 1);
        assert_eq!(
            (lines.len(), lines[0]["cause"].as_str()),
            (1, Some("orphan_call")),
            "the rate is bounded"
        );
    }
}

#[test]
fn an_orphan_that_only_a_later_sidecar_recognises_is_heard_of() {
    let policy = OWN_ROWS.replace("\"/read\"", "\"/read\" on \"rows\"");
    let db = Server::echo();
    let callee = Sidecar::start(&policy, db.address, "--service rows");
    let rig = Rig::start(&policy, &format!("--route alias={} --mesh alias", callee.ingress));
    let held = rig.begin(&front("ann"));
    assert_eq!(rig.refusal(&Message::request("GET http://alias/read").with("x-user", "bob")), "200");
    assert_eq!((finish(held).as_str(), rig.sidecar.verdicts()), ("200", vec!["unverifiable"]));
}

#[test]
fn a_call_into_the_mesh_without_context_casts_doubt_if_its_reply_is_lost() {
    for (fate, verdict) in
        [("answered", "satisfied"), ("closed", "unverifiable"), ("given up", "unverifiable")]
    {
        let rig = Rig::start(OWN_ROWS, "--mesh db");
        let held = rig.begin(&front("ann"));
        let (mut caller, at_db) = rig.begin_call(&Message::request("GET http://db/other"));
        match fate {
            "answered" => assert_eq!(finish((caller, at_db)), "200"),
            "closed" => {
                drop(at_db);
                assert!(caller.is_closed());
            }
            _ => drop(caller),
        }
        assert_eq!((finish(held).as_str(), rig.sidecar.verdicts()), ("200", vec![verdict]), "{fate}");
    }
}

#[test]
fn a_healthy_application_has_no_orphan_and_nothing_unverifiable() {
    let mesh = Mesh::start(OWN_ROWS, &[BAGGAGE; 2], "--mesh 127.0.0.1");
    assert_eq!(mesh.play(reading("ann", &["ann"])).status(), 200);
    let read = Node::calling(crate::support::mesh::read("bob"), []);
    assert_eq!(mesh.play(Node::calling(Message::request("GET /login"), [read])).status(), 200);
    assert_eq!([mesh.sum("orphan_calls_total", &[]), mesh.sum("unverifiable_total", &[])], [0, 0]);
}

#[test]
fn a_call_that_no_policy_could_be_about_is_no_cause() {
    let rig = Rig::start(OWN_ROWS, "");
    let (client, pending) = rig.begin(&front("ann"));
    rig.call(&Message::request("GET http://db/analytics"));
    let _open = rig.begin_call(&pending.call("GET http://db/analytics"));
    let (mut caller, at_db) = rig.begin_call(&pending.call("GET http://db/analytics"));
    drop(at_db);
    assert!(caller.is_closed());
    assert_eq!((finish((client, pending)).as_str(), rig.sidecar.verdicts()), ("200", vec!["satisfied"]));
}

#[test]
fn under_over_all_an_undeclared_call_is_an_orphan_only_while_a_request_is_held() {
    let rig = Rig::start(&OWN_ROWS.replace("own_rows", "own_rows over all"), "");
    let poll = Message::request("GET http://db/poll");
    rig.call(&poll);
    let held = rig.begin(&front("ann"));
    rig.call(&poll);
    finish(held);
    assert_eq!(
        (rig.sidecar.verdicts(), rig.sidecar.metric("orphan_calls_total", &["*"])),
        (vec!["unverifiable"], 1)
    );
}

#[test]
fn requests_of_one_trace_keep_their_own_calls() {
    let rig = Rig::start(OWN_ROWS, "");
    let traced = |request: Message| request.with("traceparent", TRACEPARENT);
    let (orders, banner) =
        (rig.begin(&traced(front("ann"))), rig.begin(&traced(Message::request("GET /banner"))));
    assert_eq!(rig.call(&traced(read_for(&banner.1, "everyone"))).1.status(), 200);
    assert_eq!(rig.call(&traced(read_for(&orders.1, "ann"))).1.status(), 200);
    assert_eq!([finish(orders), finish(banner)], ["200", "200"]);
    assert_eq!(
        (rig.sidecar.verdicts(), rig.sidecar.metric("orphan_calls_total", &[])),
        (vec!["satisfied"], 0)
    );
}

#[test]
fn no_header_of_a_clients_makes_a_library_drop_the_handle() {
    let rig = Rig::start(OWN_ROWS, "--edge --carrier jaeger,sentry");
    for (name, value) in
        [("uber-trace-id", "x"), ("uber_trace_id", "x"), ("uberctx-a", "%zz"), ("sentry-trace", "x")]
    {
        let (_client, pending) = rig.begin(&front("ann").with(name, value));
        assert!(!pending.request.all(name).contains(&value), "{name}");
        // Jaeger's clients read the one beside a trace id, and the other without.
        let carrier = if name == "uber-trace-id" { "uberctx-safenom" } else { "jaeger-baggage" };
        assert!(pending.request.header(carrier).is_some(), "{name}");
        let sentrys =
            pending.request.header("baggage").unwrap().split(',').find(|it| it.starts_with("sentry-"));
        assert_eq!(rig.refusal(&bare_read("bob").with("baggage", sentrys.unwrap())), "not_equal");
    }
}

#[test]
fn an_edge_that_is_called_from_inside_without_a_certificate_is_unverifiable() {
    let inner = Rig::start(OWN_ROWS, "--edge");
    let outer = Rig::start(OWN_ROWS, &format!("--route inner={}", inner.sidecar.ingress));
    let (client, pending) = outer.begin(&front("ann"));
    let mut caller = crate::support::http::Connection::to(outer.sidecar.egress);
    caller.send(&pending.call("GET http://inner/other"));
    let at_inner = inner.service.next();
    inner.call(&read_for(&at_inner, "bob"));
    assert_eq!([finish((caller, at_inner)), finish((client, pending))], ["200", "200"]);
    assert_eq!(outer.sidecar.metric("unverifiable_total", &["state_rejected"]), 1);
}

#[test]
fn a_request_that_misses_a_route_only_by_its_host_is_counted_and_logged() {
    let (service, policy) = (Server::echo(), OWN_ROWS.replace("\"/front\"", "\"/front\" on \"shop\""));
    let unnamed = Sidecar::start(&policy, service.address, "");
    assert_eq!(unnamed.logged("a route has `on` and there is no --service").len(), 1);
    assert_eq!(ask(unnamed.ingress, &front("ann")).status(), 200);
    assert_eq!(unnamed.metric("host_mismatches_total", &["Front", "ingress"]), 1);
    assert_eq!(unnamed.wait_for_log("a request missed a route", 1)[0]["route_host"], "shop");

    let named = Sidecar::start(&policy, service.address, "--service shop");
    ask(named.ingress, &front("ann"));
    assert_eq!((named.verdicts(), named.logged("a route has").len()), (vec!["satisfied"], 0));
}

#[test]
fn at_debug_level_a_request_tells_its_way_and_no_value() {
    let rig = Rig::start(OWN_ROWS, "--log-level debug");
    let (client, pending) = rig.begin(&front("secret-ann"));
    rig.call(&read_for(&pending, "secret-ann"));
    finish((client, pending));
    rig.sidecar.wait_for_log("verdict", 1);
    let column = |message, key: &str| -> Vec<String> {
        rig.sidecar.logged(message).iter().map(|line| line[key].as_str().unwrap().to_owned()).collect()
    };
    assert_eq!(
        [column("request", "api"), column("request", "context")],
        [["Front", "Read"], ["no state", "a handle"]]
    );
    assert_eq!(column("step", "event"), ["call Front", "call Read", "ret Read", "ret Front"]);
    assert!(!format!("{:?}", rig.sidecar.logged("")).contains("secret-ann"));
}
