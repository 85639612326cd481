//! Calls that a service makes after the head of its response, or leaves open when it answers.

use crate::support::http::{Connection, Manual, Message, Pending};
use crate::support::mesh::{ONE_READ, OWN_ROWS, front};
use crate::support::process::{PREVIOUS_PROXY, PROXY};
use crate::support::rig::{Rig, finish, read_for};

const CHUNKED: &str = "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\nConnection: close\r\n\r\n";
const LAST_CHUNKS: &str = "4\r\nrows\r\n0\r\n\r\n";

fn send_head(client: &mut Connection, pending: &mut Pending) -> Message {
    pending.connection.write(CHUNKED);
    client.head().unwrap()
}

#[test]
fn a_read_after_the_head_is_checked_and_a_violation_cuts_the_stream() {
    for policy in [OWN_ROWS.to_owned(), OWN_ROWS.replace("own_rows", "own_rows strict")] {
        let rig = Rig::start(&policy, "");
        let (mut client, mut pending) = rig.begin(&front("ann"));
        let head = send_head(&mut client, &mut pending);
        assert_eq!(rig.call(&read_for(&pending, "ann")).1.status(), 200);
        assert_eq!(rig.sidecar.verdicts(), [""; 0]);
        pending.connection.write(LAST_CHUNKS);
        assert_eq!(
            (client.body_of(head).unwrap().text().as_str(), rig.sidecar.verdicts()),
            ("rows", vec!["satisfied"])
        );

        let (mut client, mut pending) = rig.begin(&front("ann"));
        let head = send_head(&mut client, &mut pending);
        assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
        assert!(client.body_of(head).is_none(), "the stream is cut without the service's help");
        rig.sidecar.wait_until_nothing_is_held();
        assert_eq!(rig.sidecar.verdicts(), ["satisfied", "violated"]);
    }
}

#[test]
fn in_log_mode_a_late_violation_is_counted_and_the_stream_goes_on() {
    let rig = Rig::start(OWN_ROWS, "--mode log");
    let (mut client, mut pending) = rig.begin(&front("ann"));
    let head = send_head(&mut client, &mut pending);
    rig.call(&read_for(&pending, "bob"));
    pending.connection.write(LAST_CHUNKS);
    assert_eq!(
        (client.body_of(head).unwrap().text().as_str(), rig.sidecar.verdicts()),
        ("rows", vec!["violated"])
    );
}

#[test]
fn a_head_that_would_violate_is_held_until_a_call_mends_it() {
    for (flags, reads, ends, outcome) in [
        ("", true, true, "200"),
        ("", false, true, "unexpected_event"),
        ("--grace 50ms", false, false, "unexpected_event"),
    ] {
        let rig = Rig::start(ONE_READ, flags);
        let (mut client, mut pending) = rig.begin(&front("ann"));
        pending.connection.write(CHUNKED).write("6\r\nsecret\r\n");
        if reads {
            rig.call(&read_for(&pending, "ann"));
        }
        if ends {
            pending.connection.write(LAST_CHUNKS);
        }
        let response = client.read();
        assert_eq!((response.outcome().as_str(), response.text().contains("secret")), (outcome, reads));
    }
}

#[test]
fn a_client_cannot_end_the_checks_early_with_head_or_an_upgrade() {
    let upgrade = |message: Message| message.with("Connection", "Upgrade").with("Upgrade", "websocket");
    for (request, head) in [
        (Message::request("HEAD /front").with("x-user", "ann"), CHUNKED.to_owned()),
        (upgrade(front("ann")), upgrade(Message::response(101)).head()),
    ] {
        let rig = Rig::start(OWN_ROWS, "--grace 1h");
        let (mut client, mut pending) = rig.begin(&request);
        pending.connection.write(head);
        let is_tunnel = client.head().unwrap().status() == 101;
        rig.call(&read_for(&pending, "ann"));
        assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
        drop((client, pending));
        if is_tunnel {
            rig.sidecar.wait_until_nothing_is_held();
            assert_eq!(rig.sidecar.verdicts(), ["violated"]);
        }
    }
    let rig = Rig::start(OWN_ROWS, "--grace 10ms");
    let (mut client, mut pending) = rig.begin(&Message::request("HEAD /front").with("x-user", "ann"));
    send_head(&mut client, &mut pending);
    rig.sidecar.wait_until_nothing_is_held();
    assert_eq!(rig.sidecar.verdicts(), ["satisfied"]);
}

/// `Front` calls `Mid`, which has a sidecar of its own, and that calls `Read`.
struct Chain {
    front: Rig,
    mid: Rig,
}

const THROUGH_MID: &str = r#"
api Front = GET "/front" { call user = header "x-user" }
api Mid = GET "/mid"
api Read = GET "/read" { call user = header "x-user" }
policy p { new u { call Front(user = u) call Mid (call Read(user = u) ret Read)REPEAT ret Mid ret Front } }
"#;

impl Chain {
    fn start(repeat: &str) -> Chain {
        Chain::of([PROXY; 2], repeat, "")
    }

    fn of([at_front, at_mid]: [&str; 2], repeat: &str, mid_flags: &str) -> Chain {
        let policy = THROUGH_MID.replace("REPEAT", repeat);
        let mid = Rig::of(at_mid, &policy, mid_flags);
        Chain { front: Rig::of(at_front, &policy, &format!("--route mid={}", mid.sidecar.ingress)), mid }
    }

    /// The request at `Front`, its call, and the same call at `Mid`.
    fn begin(&self) -> ((Connection, Pending), Connection, Pending) {
        let at_front = self.front.begin(&front("ann"));
        let mut caller = Connection::to(self.front.sidecar.egress);
        caller.send(&at_front.1.call("GET http://mid/mid"));
        (at_front, caller, self.mid.service.next())
    }
}

#[test]
fn a_callees_late_calls_reach_the_callers_verdict() {
    for (repeat, owner, breaks_off, outcome, verdict) in [
        ("*", "ann", false, "200", "satisfied"),
        ("*", "bob", false, "not_equal", "violated"),
        ("*", "ann", true, "200", "unverifiable"),
    ] {
        for head in [CHUNKED, "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\n"] {
            let chain = Chain::start(repeat);
            let (at_front, mut caller, mut at_mid) = chain.begin();
            at_mid.connection.write(head);
            let got = caller.head().unwrap();
            assert_eq!(got.header("content-length").is_some(), head != CHUNKED, "{got:?}");
            assert_eq!(got.only(&["x-safenom-", "keep-alive"]), []);
            match owner {
                "ann" => drop(chain.mid.call(&read_for(&at_mid, owner))),
                _ => assert_eq!(chain.mid.refusal(&read_for(&at_mid, owner)), "not_equal"),
            }
            if !breaks_off {
                at_mid.connection.write(if head == CHUNKED { LAST_CHUNKS } else { "rows" });
            }
            drop(at_mid);
            let body = caller.body_of(got).map(|reply| (reply.text(), reply.trailers));
            assert_eq!(body, (verdict == "satisfied").then(|| ("rows".into(), Vec::new())));
            let ended = (finish(at_front), chain.front.sidecar.verdicts());
            match owner {
                "ann" => assert_eq!(ended, (outcome.into(), vec![verdict])),
                // A cut stream has no trailers, so the caller's sidecar hears only that it broke off.
                _ => assert_eq!((ended.1, chain.mid.sidecar.violations()), (vec!["unverifiable"], 1)),
            }
        }
    }
}

#[test]
fn a_callee_does_not_release_the_reply_of_a_refused_execution_to_a_cache() {
    let policy = THROUGH_MID.replace("REPEAT", "*");
    let (front_rig, mid) = (Rig::start(&policy, ""), Rig::start(&policy, ""));
    let (_client, pending) = front_rig.begin(&front("ann"));
    let (_caller, at_cache) = front_rig.begin_call(&pending.call("GET http://db/mid"));
    let (cache, at_mid) = mid.begin(&at_cache.request);
    assert_eq!(mid.refusal(&read_for(&at_mid, "bob")), "not_equal");
    assert_eq!(finish((cache, at_mid)), "not_equal");
}

#[test]
fn late_calls_that_change_the_state_leave_the_caller_unverifiable() {
    let chain = Chain::start("?");
    let (at_front, mut caller, mut at_mid) = chain.begin();
    let head = send_head(&mut caller, &mut at_mid);
    chain.mid.call(&read_for(&at_mid, "ann"));
    at_mid.connection.write(LAST_CHUNKS);
    assert_eq!(caller.body_of(head).unwrap().text(), "rows");
    assert_eq!(finish(at_front), "200");
    assert_eq!(chain.front.sidecar.metric("unverifiable_total", &["p", "late_calls"]), 1);
}

#[test]
#[ignore = "needs the sidecar of the last release"]
fn beside_the_last_release_late_and_lost_calls_give_no_false_verdict() {
    for owner in ["ann", "bob"] {
        let chain = Chain::of([PREVIOUS_PROXY, PROXY], "?", "");
        let (at_front, mut caller, mut at_mid) = chain.begin();
        let head = send_head(&mut caller, &mut at_mid);
        match owner {
            "ann" => drop(chain.mid.call(&read_for(&at_mid, owner))),
            _ => assert_eq!(chain.mid.refusal(&read_for(&at_mid, owner)), "not_equal"),
        }
        at_mid.connection.write(LAST_CHUNKS);
        assert_eq!(caller.body_of(head).is_some(), owner == "ann");
        assert_eq!(
            (finish(at_front).as_str(), chain.front.sidecar.verdicts()),
            ("200", vec!["unverifiable"])
        );
    }
    for programs in [[PREVIOUS_PROXY, PROXY], [PROXY, PREVIOUS_PROXY]] {
        // The required read can have been made only by the callee that has no sidecar.
        let chain = Chain::of(programs, "", "--mesh db");
        let (at_front, caller, at_mid) = chain.begin();
        chain.mid.call(&at_mid.call("GET http://db/other"));
        assert_eq!([finish((caller, at_mid)), finish(at_front)], ["200"; 2], "{programs:?}");
        assert_eq!(chain.front.sidecar.verdicts(), ["unverifiable"]);
    }
}

const PAYOUT: &str = r#"
api Front = GET "/front" api Pay = GET "/pay" api Fallback = GET "/fallback"
policy p { call Front PATTERN ret Front }
"#;

#[test]
fn a_call_that_has_begun_counts_and_its_return_is_taken_to_fit() {
    for (pattern, calls, outcome, verdict) in [
        ("(call Pay ret Pay)?", 2, "unexpected_event", "violated"),
        ("call Pay ret Pay", 1, "200", "satisfied"),
        ("call Pay ret Pay(ok = true)", 1, "200", "unverifiable"),
    ] {
        let rig = Rig::start(&PAYOUT.replace("PATTERN", pattern), "");
        let (client, pending) = rig.begin(&front("ann"));
        let _open: Vec<_> = (0..calls).map(|_| rig.begin_call(&pending.call("GET http://db/pay"))).collect();
        assert_eq!((finish((client, pending)).as_str(), rig.sidecar.verdicts()), (outcome, vec![verdict]));
    }
}

#[test]
fn a_call_that_is_sent_just_before_the_answer_counts() {
    let rig = Rig::start(&PAYOUT.replace("PATTERN", "call Pay ret Pay"), "");
    for _ in 0..40 {
        let (client, pending) = rig.begin(&front("ann"));
        let mut caller = Connection::to(rig.sidecar.egress);
        caller.send(&pending.call("GET http://db/pay"));
        assert_eq!(finish((client, pending)), "200");
    }
}

#[test]
fn a_service_may_time_out_and_go_on_at_once() {
    let fallback = "call Pay ret Pay(ok = false) call Fallback ret Fallback";
    for (pattern, half_closes) in [("call Pay ret Pay", false), (fallback, false), (fallback, true)] {
        let second = Manual::start();
        let rig = Rig::start(
            &PAYOUT.replace("PATTERN", pattern),
            &format!("--route second={}", second.server.address),
        );
        for _ in 0..40 {
            let (client, pending) = rig.begin(&front("ann"));
            let (mut caller, at_db) = rig.begin_call(&pending.call("GET http://db/pay"));
            // Closing alone sends nothing while another test's new process still has a copy of the socket.
            caller.shut_write();
            let caller = half_closes.then_some(caller);
            if pattern == fallback {
                let mut next = Connection::to(rig.sidecar.egress);
                next.send(&pending.call("GET http://second/fallback"));
                assert_eq!(finish((next, second.next())), "200");
            }
            at_db.answer(Message::response(200).with_body("too late"));
            assert!(caller.is_none_or(|mut caller| caller.try_read().is_none()), "the reply was given up");
            assert_eq!(finish((client, pending)), "200");
        }
        assert_eq!(rig.sidecar.violations(), 0);
    }
}
