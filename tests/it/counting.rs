//! Each event is counted exactly once, by the first sidecar that recognises it.

use crate::support::http::{Connection, Manual, Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node, ONE_READ, OWN_ROWS, Style, front, read};
use crate::support::process::Sidecar;
use crate::support::rig::{Rig, bare_read, finish, read_for};

const NESTED: &str = r#"
api Front = GET "/front" { call user = header "x-user" }
api Read = GET "/read" { call user = header "x-user" }
policy nested { new u { call Front(user = u) call Read(user = u){3} ret Read{3} call Read(user = u) ret Read ret Front } }
"#;

fn nested(innermost: &str) -> Node {
    let hidden = Node::calling(Message::request("GET /undeclared"), [Node::calling(read(innermost), [])]);
    Node::calling(
        front("ann"),
        [Node::calling(read("ann"), [Node::calling(read("ann"), [hidden])]), Node::calling(read("ann"), [])],
    )
}

#[test]
fn in_meshes_of_every_make() {
    let copies_everything = Style::Passes(&["x-safenom-", "baggage", "tracestate"]);
    let meshes: [&[Style]; 7] = [
        &[BAGGAGE],
        &[Style::Threads],
        &[BAGGAGE, BAGGAGE],
        &[BAGGAGE, Style::Threads],
        &[Style::Threads, BAGGAGE, Style::Threads],
        &[copies_everything, Style::Passes(&["x-safenom-ctx"])],
        &[Style::Passes(&["x-safenom-state", "x-safenom-store"]), Style::Passes(&["tracestate"])],
    ];
    for styles in meshes {
        let mesh = Mesh::start(NESTED, styles, "");
        assert_eq!(
            [nested("ann"), nested("bob")].map(|tree| mesh.play(tree).outcome()),
            ["200", "not_equal"],
            "{styles:?}"
        );
        assert_eq!(mesh.sidecars[0].verdicts(), ["satisfied", "violated"], "{styles:?}");
        assert_eq!(
            ["violations_total", "executions_total", "orphan_calls_total", "held_requests"]
                .map(|name| mesh.sum(name, &[])),
            [1, 2, 0, 0]
        );
    }
}

#[test]
fn with_a_callee_that_has_no_sidecar() {
    let rig = Rig::start(ONE_READ, "");
    let (client, pending) = rig.begin(&front("ann"));
    rig.call(&read_for(&pending, "ann"));
    assert_eq!(finish((client, pending)), "200");
    assert_eq!(finish(rig.begin(&front("ann"))), "unexpected_event");
}

#[test]
fn an_execution_may_start_at_egress() {
    let callee = Rig::start(ONE_READ, "");
    let caller =
        Sidecar::start_in(callee.sidecar.folder.clone(), &format!("--route shop={}", callee.sidecar.ingress));
    let mut job = Connection::to(caller.egress);
    job.send(&Message::request("GET http://shop/front").with("x-user", "ann"));
    let pending = callee.service.next();
    callee.call(&read_for(&pending, "ann"));
    pending.ok();
    let response = job.read();
    assert_eq!((response.status(), response.only(&["x-safenom-"])), (200, vec![]));
    assert_eq!([&caller, &callee.sidecar].map(Sidecar::verdicts), [vec!["satisfied"], vec![]]);
}

#[test]
fn the_callee_counts_for_what_only_it_knows() {
    let db = Server::echo();
    let policy = ONE_READ.replace("\"/read\"", "\"/read\" on \"store\"");
    let own = "policy no_guests { call Read(user != \"guest\") ret Read }";
    let callee = Sidecar::start(&format!("{policy}{own}"), db.address, "--service store");
    let rig = Rig::start(&policy, &format!("--route store={}", callee.ingress));
    for (host, user, owner, expected, refuser) in [
        ("store".to_owned(), "ann", "ann", "200", None),
        (callee.ingress.to_string(), "ann", "ann", "200", None),
        (callee.ingress.to_string(), "ann", "bob", "not_equal", Some("one_read")),
        ("store".to_owned(), "guest", "guest", "unexpected_event", Some("no_guests")),
    ] {
        let (mut client, pending) = rig.begin(&front(user));
        ask(rig.sidecar.egress, &pending.call(&format!("GET http://{host}/read")).with("x-user", owner));
        pending.ok();
        let response = client.read();
        assert_eq!(
            (response.outcome().as_str(), response.header("x-safenom-violation")),
            (expected, refuser),
            "{host} {owner}"
        );
    }
    assert_eq!([&rig.sidecar, &callee].map(Sidecar::violations), [0, 2]);
}

#[test]
fn another_api_at_the_callee_counts_inside_the_first() {
    let policy = r#"api Front = GET "/front" api Outer = GET "/x" on "alias" api Inner = GET "/x" on "real"
        policy p { call Front call Outer call Inner ret Inner ret Outer ret Front }"#;
    let db = Server::echo();
    let callee = Sidecar::start(policy, db.address, "--service real");
    let rig = Rig::start(policy, &format!("--route alias={}", callee.ingress));
    let (client, pending) = rig.begin(&front("ann"));
    ask(rig.sidecar.egress, &pending.call("GET http://alias/x"));
    assert_eq!(finish((client, pending)), "200");
    assert_eq!(callee.wait_for_log("the caller's sidecar counted another", 1)[0]["api"], "Inner");
}

#[test]
fn an_orphan_is_counted_once_and_strict_blocks_it() {
    let db = Manual::start();
    let callee = Sidecar::start(OWN_ROWS, db.server.address, "");
    let caller = Sidecar::start_in(callee.folder.clone(), &format!("--route db={}", callee.ingress));
    for (address, request) in [(caller.egress, bare_read("bob")), (callee.ingress, read("bob"))] {
        let mut client = Connection::to(address);
        client.send(&request);
        let pending = db.next();
        assert_eq!(pending.request.header("x-safenom-state"), None);
        assert_eq!(finish((client, pending)), "200");
    }
    assert_eq!([&caller, &callee].map(|sidecar| sidecar.metric("orphan_calls_total", &["Read"])), [1, 1]);

    let rig = Rig::start(&OWN_ROWS.replace("own_rows", "own_rows strict"), "");
    let (client, pending) = rig.begin(&front("ann"));
    let late = read_for(&pending, "ann");
    assert_eq!(rig.refusal(&bare_read("ann")), "no_execution");
    assert_eq!(finish((client, pending)), "200");
    assert_eq!(rig.refusal(&late), "no_execution");
}

#[test]
fn a_threading_service_behind_egress_keeps_its_context() {
    let rig = Rig::start(OWN_ROWS, "");
    let (_client, pending) = rig.begin(&front("ann"));
    let (_, first) = rig.call(&bare_read("ann").with_all(pending.request.only(&["x-safenom-"])));
    assert_eq!(first.only(&["x-safenom-s"]), []);
    assert_eq!(rig.refusal(&bare_read("bob").with_all(first.only(&["x-safenom-"]))), "not_equal");
}

#[test]
fn threading_and_egress_in_one_request_is_unverifiable() {
    let (rig, db) = (Rig::start(ONE_READ, ""), Server::echo());
    let callee = Sidecar::start(ONE_READ, db.address, "");
    let (mut client, pending) = rig.begin(&front("ann"));
    let moved = ask(callee.ingress, &read("ann").with_all(pending.request.only(&["x-safenom-"])));
    rig.call(&pending.call("GET http://db/other"));
    pending.answer(Message::response(200).with_all(moved.only(&["x-safenom-"])));
    assert_eq!((client.read().status(), rig.sidecar.verdicts()), (200, vec!["unverifiable"]));
}
