//! Outages and hang-ups: nothing is skipped silently, and nothing stays held.

use crate::support::http::{Message, Server, ask, dead_port};
use crate::support::mesh::{ONE_READ, OWN_ROWS, front};
use crate::support::process::{Folder, Sidecar};
use crate::support::rig::{Rig, finish, read_for};
use crate::support::wait_for;

const CHECK_FIRST: &str = r#"
api Front = GET "/front" api Check = GET "/check" api Book = GET "/book"
policy check_first abortable { call Front call Check ret Check(ok = true) call Book ret Book ret Front }
"#;

#[test]
fn a_service_that_is_down_gives_502() {
    let (address, _reserved) = dead_port();
    let sidecar = Sidecar::start(OWN_ROWS, address, "");
    for request in [front("ann"), Message::request("GET /other")] {
        let response = ask(sidecar.ingress, &request);
        assert!(response.status() == 502 && response.text().contains("cannot connect"), "{response:?}");
    }
    assert_eq!(sidecar.metric("requests_total", &["ingress", "502"]), 2);
    assert_eq!(ask(Sidecar::start(CHECK_FIRST, address, "").ingress, &front("ann")).status(), 502);
    assert_eq!(
        ask(Sidecar::start(ONE_READ, address, "").ingress, &front("ann")).outcome(),
        "unexpected_event"
    );
}

#[test]
fn a_callee_that_is_down_is_a_failed_return() {
    let (address, _reserved) = dead_port();
    let rig = Rig::start(CHECK_FIRST, &format!("--route down={address}"));
    let (mut client, pending) = rig.begin(&front("ann"));
    assert_eq!(rig.refusal(&pending.call("GET http://down/check")), "502");
    pending.answer(Message::response(503));
    assert_eq!((client.read().status(), rig.sidecar.verdicts()), (503, vec!["aborted"]));

    let (_client, pending) = rig.begin(&front("ann"));
    assert_eq!(rig.refusal(&pending.call("GET http://down/check")), "502");
    assert_eq!(rig.refusal(&pending.call("GET http://db/book")), "after_abort");
}

#[test]
fn after_a_call_that_died_or_was_given_up_checking_goes_on() {
    for gives_up in [false, true] {
        let rig = Rig::start(CHECK_FIRST, "");
        for books in [false, true] {
            let (mut client, pending) = rig.begin(&front("ann"));
            let (mut caller, mut at_db) = rig.begin_call(&pending.call("GET http://db/check"));
            if gives_up {
                drop(caller);
                assert!(at_db.connection.is_closed());
                drop(at_db);
                wait_for("the call to end", || rig.sidecar.metric("requests_in_flight", &["egress"]) == 0);
            } else {
                drop(at_db);
                assert!(caller.is_closed());
            }
            if books {
                assert_eq!(rig.refusal(&pending.call("GET http://db/book")), "after_abort");
            }
            pending.answer(Message::response(500));
            assert_eq!(client.read().status(), if books { 403 } else { 500 });
        }
        assert_eq!(rig.sidecar.verdicts(), ["unverifiable", "violated"]);
    }
}

#[test]
fn a_reply_with_no_state_means_lost_calls_only_from_the_mesh() {
    for (flags, verdict) in [("", "satisfied"), ("--mesh db", "unverifiable"), ("--mesh *.svc", "satisfied")]
    {
        let rig = Rig::start(ONE_READ, flags);
        let (client, pending) = rig.begin(&front("ann"));
        rig.call(&read_for(&pending, "ann"));
        assert_eq!((finish((client, pending)).as_str(), rig.sidecar.verdicts()), ("200", vec![verdict]));
    }
}

#[test]
fn a_sidecar_that_lacks_the_policy_passes_it_unchecked() {
    let db = Server::echo();
    for theirs in [OWN_ROWS.replace("own_rows", "one_read strict"), "api X = GET \"/x\"".into()] {
        let callee = Sidecar::start(&theirs, db.address, "");
        let rig = Rig::start(ONE_READ, &format!("--route other={}", callee.ingress));
        let (client, pending) = rig.begin(&front("ann"));
        assert_eq!(rig.refusal(&pending.call("GET http://other/read").with("x-user", "ann")), "200");
        rig.call(&read_for(&pending, "bob"));
        assert_eq!(
            (finish((client, pending)).as_str(), rig.sidecar.verdicts()),
            ("200", vec!["unverifiable"])
        );
        assert_eq!(rig.sidecar.violations() + callee.violations(), 0);
    }
}

#[test]
fn calls_are_still_checked_after_the_client_hangs_up() {
    let rig = Rig::start(OWN_ROWS, "--grace 1h");
    for (resets, leaks) in [(false, false), (false, true), (true, false), (true, true)] {
        let (client, mut pending) = rig.begin(&front("ann"));
        if resets {
            client.reset()
        } else {
            drop(client)
        }
        assert!(pending.connection.is_closed());
        rig.call(&read_for(&pending, "ann"));
        if leaks {
            assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
        }
        assert_eq!(rig.sidecar.metric("held_requests", &[]), 1);
        pending.ok();
        rig.sidecar.wait_until_nothing_is_held();
    }
    // A close looks like a half-close, so that answer was judged and sent.
    assert_eq!(rig.sidecar.verdicts(), ["cancelled", "satisfied", "violated", "violated"]);
}

#[test]
fn the_grace_period_frees_what_a_silent_service_holds() {
    let rig = Rig::start(OWN_ROWS, "--grace 100ms");
    let (client, mut pending) = rig.begin(&front("ann"));
    drop(client);
    assert!(pending.connection.is_closed());

    let mut uploader = crate::support::http::Connection::to(rig.sidecar.ingress);
    uploader.write(front("ann").with("Content-Length", 100).head() + "half");
    let mut service = rig.service.accept();
    assert!(service.head().is_some());
    drop(uploader);
    rig.sidecar.wait_until_nothing_is_held();
    assert_eq!(rig.sidecar.verdicts(), ["cancelled", "cancelled"]);
}

#[test]
fn a_reply_that_breaks_off_while_it_is_read_is_a_failed_return() {
    let rig = Rig::start(
        r#"api Front = GET "/front" { ret id = json "id" } policy p abortable { call Front ret Front(id = 1) }"#,
        "",
    );
    let (mut client, mut pending) = rig.begin(&front("ann"));
    pending.connection.write("HTTP/1.1 200 OK\r\nContent-Length: 100\r\n\r\n{\"id\":1}");
    drop(pending);
    assert_eq!((client.read().status(), rig.sidecar.verdicts()), (502, vec!["unverifiable"]));
    rig.sidecar.wait_until_nothing_is_held();
}

#[test]
fn state_that_the_callee_cannot_open_does_not_end_satisfied() {
    let db = Server::echo();
    for (mode, outcome, verdict) in [("block", "bad_state", "violated"), ("log", "200", "unverifiable")] {
        let folder = Folder::with_policy(ONE_READ);
        folder.write("mesh.key", "e".repeat(64));
        let callee = Sidecar::start_in(folder.into(), &format!("--upstream {} --mode {mode}", db.address));
        let rig = Rig::start(ONE_READ, &format!("--route other={}", callee.ingress));
        let (client, pending) = rig.begin(&front("ann"));
        assert_eq!(rig.refusal(&pending.call("GET http://other/read").with("x-user", "ann")), outcome);
        assert_eq!((finish((client, pending)).as_str(), rig.sidecar.verdicts()), (outcome, vec![verdict]));
        assert_eq!([&rig.sidecar, &callee].map(Sidecar::violations), [0, 1]);
    }
}
