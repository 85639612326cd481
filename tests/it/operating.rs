//! What people who come from Envoy rely on: the access log, forwarded headers, and the admin port.

use std::process::Stdio;
use std::sync::Arc;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::http::{Connection, Message, Server, ask, dead_port};
use crate::support::mesh::{OWN_ROWS, front};
use crate::support::process::{Folder, PROXY, Sidecar};
use crate::support::rig::{Rig, finish, read_for};
use crate::support::wait_for;

fn access_lines(sidecar: &Sidecar, count: usize) -> Vec<String> {
    wait_for("the access log", || sidecar.folder.read("access.log").matches('\n').count() >= count);
    sidecar.folder.read("access.log").lines().map(str::to_owned).collect()
}

#[test]
fn the_access_log_has_envoys_format_and_text_stays_text() {
    let rig = Rig::start(OWN_ROWS, "--access-log access.log");
    let request =
        Message::request("GET /front?token=secret").with("x-user", "secret").with("x-request-id", "r1");
    let (mut client, pending) = rig.begin(&request.with("User-Agent", "a\" \"b\u{9b}").with_body("12345"));
    pending.answer(Message::response(201).with_body("abc"));
    client.read();
    let line = access_lines(&rig.sidecar, 1).remove(0);
    let words: Vec<&str> = line.splitn(11, ' ').collect();
    assert!(humantime::parse_rfc3339(words[0].trim_matches(['[', ']'])).is_ok(), "{line}");
    assert_eq!(words[1..8].join(" "), "\"GET /front HTTP/1.1\" 201 - 5 3");
    assert!(words[8..10].iter().all(|millis| millis.parse::<u32>().is_ok()), "{line}");
    let upstream = rig.service.server.address;
    assert_eq!(
        words[10],
        format!(r#""-" "a\x22 \x22b\xC2\x9B" "r1" "service" "{upstream}" "Front" "satisfied""#)
    );
}

#[test]
fn the_access_log_as_json_has_each_outcome_and_no_field_value() {
    let policy = format!(
        r#"{OWN_ROWS} api User = GET "/users/{{id}}" {{ call id = path "id" call via = header "user-agent" }}"#
    );
    let (down, _reserved) = dead_port();
    let rig = Rig::start(&policy, &format!("--access-log access.log --log-format json --route down={down}"));
    let (client, pending) = rig.begin(&front("secret"));
    rig.call(&read_for(&pending, "secret"));
    rig.refusal(&read_for(&pending, "other-secret"));
    finish((client, pending));
    rig.refusal(&Message::request("GET http://down/users/secret").with("User-Agent", "secret"));
    Connection::to(rig.sidecar.ingress).write("junk\r\n").read();
    let lines = access_lines(&rig.sidecar, 5);
    let columns = |line: &String| {
        let line: Value = serde_json::from_str(line).unwrap();
        Value::from_iter(
            ["direction", "path", "response_code", "response_flags", "api", "verdict"]
                .map(|key| line[key].clone()),
        )
    };
    assert_eq!(
        Value::from_iter(lines.iter().map(columns)),
        json!([
            ["egress", "/read", 200, "-", "Read", "allowed"],
            ["egress", "/read", 403, "-", "Read", "violated"],
            ["ingress", "/front", 403, "-", "Front", "violated"],
            ["egress", "/users/{id}", 502, "UF", "User", null],
            ["ingress", null, 400, "DPE", null, null],
        ])
    );
    assert!(!lines.concat().contains("secret"));
}

#[test]
fn an_access_log_that_nobody_reads_stalls_no_request() {
    let (folder, service) = (Arc::new(Folder::with_policy("")), Server::echo());
    let mut command = folder.proxy(PROXY, &format!("--upstream {} --access-log -", service.address));
    let (sidecar, _log) = Sidecar::unheard(command.stdout(Stdio::piped()), folder);
    let (mut client, request) =
        (Connection::to(sidecar.ingress), front("ann").with("User-Agent", "x".repeat(1000)));
    wait_for("lines to be dropped", || {
        for _ in 0..1000 {
            assert_eq!(client.send(&request).read().status(), 200);
        }
        sidecar.metric("dropped_log_lines_total", &[]) > 0
    });
}

#[test]
fn forwarded_for_appends_the_client_at_ingress_only() {
    let sent = |line| {
        let request =
            Message::request(line).with("X-Forwarded-For", "192.0.2.1").with("X-Forwarded-For", "192.0.2.2");
        request.with("X-Forwarded-Client-Cert", "URI=admin").with("X_Forwarded_Client_Cert", "URI=admin")
    };
    let forwarded = |message: &Message| message.only(&["x-forwarded", "x_forwarded"]);
    let rig = Rig::start("", "--forwarded-for");
    assert_eq!(
        forwarded(&rig.begin(&sent("GET /")).1.request),
        [("X-Forwarded-For".into(), "192.0.2.1,192.0.2.2,127.0.0.1".into())]
    );
    assert_eq!(forwarded(&rig.call(&sent("GET http://db/")).0), forwarded(&sent("GET /")));
    assert_eq!(forwarded(&Rig::start("", "").begin(&sent("GET /")).1.request), forwarded(&sent("GET /")));
}

#[test]
fn the_admin_port_takes_envoys_paths_and_quits_only_when_asked_directly() {
    let mut rig = Rig::start(OWN_ROWS, "--grace 100ms");
    let (admin, quit) = (rig.sidecar.admin, Message::request("POST /quitquitquit"));
    assert_eq!(ask(admin, &Message::request("GET /ready")).text(), "LIVE\n");
    assert!(ask(admin, &Message::request("GET /stats/prometheus")).text().contains("safenom_policy_info"));
    assert_eq!(ask(admin, &Message::request("GET /quitquitquit")).status(), 405);
    assert_eq!(rig.refusal(&Message::request(&format!("POST http://{admin}/quitquitquit"))), "403");
    let mut tunnel = Connection::to(rig.sidecar.egress);
    tunnel.write(format!("CONNECT {admin} HTTP/1.1\r\n\r\n")).head().unwrap();
    assert_eq!(tunnel.send(&quit).read().status(), 403);
    assert_eq!(ask(admin, &Message::request("GET /ready")).status(), 200);
    assert_eq!((ask(admin, &quit).status(), rig.sidecar.exit_code()), (200, Some(0)));
}

#[test]
fn during_a_stop_clients_are_served_and_told_to_reconnect() {
    let mut rig = Rig::start(OWN_ROWS, "--grace 1h");
    let mut idle = Connection::to(rig.sidecar.ingress);
    let (client, pending) = rig.begin(&front("ann"));
    rig.sidecar.signal(Signal::TERM);
    wait_for("readiness to fail", || ask(rig.sidecar.admin, &Message::request("GET /ready")).status() == 503);
    for late in [&mut idle, &mut Connection::to(rig.sidecar.ingress)] {
        late.send(&front("bob"));
        let mut service = rig.service.next().connection;
        service.send(&Message::response(200).with("Connection", "keep-alive"));
        let response = late.read();
        assert_eq!(
            (response.status(), response.all("connection"), late.is_closed()),
            (200, vec!["close"], true)
        );
    }
    assert_eq!(rig.call(&read_for(&pending, "ann")).1.status(), 200);
    assert_eq!((finish((client, pending)).as_str(), rig.sidecar.exit_code()), ("200", Some(0)));
}
