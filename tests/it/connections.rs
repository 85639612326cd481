//! A client and a server see what they would have seen without the sidecar. So each test here also runs
//! without one. `tests/outside/test_connections.py` has the same with real clients.

use std::io::{ErrorKind, Read};
use std::net::SocketAddr;

use crate::support::http::{Connection, Manual, Message, Server, ask, dead_port};
use crate::support::mesh::{OWN_ROWS, front};
use crate::support::process::Sidecar;
use crate::support::rig::{Rig, read_for};

const WATCHING: &str =
    r#"api All = ANY "/{*path}" { call id = query "id" } policy p { call All(id != "bad") any* }"#;

/// Runs `check` with the service's own address, and then with each way through sidecars.
fn with_and_without(service: SocketAddr, check: impl Fn(SocketAddr)) {
    check(service);
    for policy in ["", WATCHING] {
        let callee = Sidecar::start(policy, service, &format!("--route service={service}"));
        let caller = Sidecar::start(policy, service, &format!("--route service={}", callee.ingress));
        for address in [callee.ingress, callee.egress, caller.egress] {
            check(address);
        }
    }
}

/// The same, with a request that has reached the service.
fn after_request(request: &Message, check: impl Fn(Connection, Connection)) {
    let service = Manual::start();
    with_and_without(service.server.address, |address| {
        let mut client = Connection::to(address);
        client.send(request);
        check(client, service.next().connection);
    });
}

fn get() -> Message {
    Message::request("GET /x")
}

/// All that comes until the connection ends, and the error that it ends with.
fn rest(mut connection: Connection) -> (String, Option<ErrorKind>) {
    let mut bytes = Vec::new();
    let error = connection.0.read_to_end(&mut bytes).err().map(|error| error.kind());
    (String::from_utf8_lossy(&bytes).into_owned(), error)
}

#[test]
fn each_client_connection_has_one_onward_connection_of_its_own() {
    let service = Server::raw(|mut connection| {
        let mut user = None;
        while let Some(request) = connection.try_read() {
            user = request.header("authorization").map(str::to_owned).or(user);
            connection.send(&Message::response(if user.is_some() { 200 } else { 401 }));
        }
    });
    with_and_without(service.address, |address| {
        let (before, mut first) = (service.connections(), Connection::to(address));
        assert_eq!(first.send(&get().with("Authorization", "NTLM TlRM")).read().status(), 200);
        assert_eq!(ask(address, &get()).status(), 401);
        assert_eq!(first.send(&get()).read().status(), 200);
        drop(first);
        assert_eq!((ask(address, &get()).status(), service.connections() - before), (401, 3));
    });
}

#[test]
fn a_response_arrives_as_it_was_written_and_its_close_with_it() {
    for response in [
        "HTTP/1.1 200 OK\r\nConnection: Close\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.1 200 OK\r\nConnection: Keep-Alive\r\nKeep-Alive: timeout=5\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.0 200 OK\r\nContent-Length: 2\r\n\r\nhi",
        "HTTP/1.1 200\r\n\r\nuntil the close",
        "HTTP/1.1 200 Tr\u{e8}s bien\r\nContent-Length: 9\r\n\r\ncut",
        "HTTP/1.1 102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\nHTTP/1.1 204 None\r\n\r\n",
        "",
    ] {
        after_request(&get(), |client, mut service| {
            service.write(response);
            drop(service);
            let (got, error) = rest(client);
            // Between two sidecars, a slow body's length travels in another header.
            assert_eq!(
                (got.replace("content-length: 9", "Content-Length: 9"), error),
                (response.into(), None)
            );
        });
    }
}

#[test]
fn a_reset_arrives_as_a_reset() {
    for sent in ["", "HTTP/1.1 200 OK\r\n\r\nwould look whole after a close"] {
        after_request(&get(), |mut client, mut service| {
            service.write(sent);
            assert_eq!(client.bytes(sent.len()).unwrap(), sent.as_bytes());
            service.reset();
            assert_eq!(rest(client).1, Some(ErrorKind::ConnectionReset));
        });
    }
}

#[test]
fn nothing_is_sent_twice_when_a_kept_connection_closes_on_a_request() {
    for method in ["GET", "POST"] {
        after_request(&get(), |mut client, mut service| {
            service.send(&Message::response(200));
            client.read();
            client.send(&Message::request(&format!("{method} /again")));
            service.read();
            drop(service);
            // A second try would come to the next round's service in place of its own request.
            assert_eq!(rest(client), (String::new(), None));
        });
    }
}

#[test]
fn a_client_that_closes_is_heard_of_at_once() {
    for (answered, response) in [
        (false, ""),
        (true, "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"),
        (true, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n"),
    ] {
        after_request(&get(), |mut client, mut service| {
            service.write(response);
            assert!(!answered || client.head().is_some());
            drop(client);
            assert_eq!(rest(service), (String::new(), None));
        });
    }
    after_request(&get(), |mut client, mut service| {
        client.shut_write();
        assert!(service.is_closed());
        service.send(&Message::response(200).with_body("still wanted"));
        assert_eq!(client.read().text(), "still wanted");
    });
}

#[test]
fn a_half_closed_client_is_answered_even_after_the_grace_period() {
    let rig = Rig::start(OWN_ROWS, "--grace 1ms");
    let (mut client, pending) = rig.begin(&front("ann"));
    assert_eq!(client.shut_write().0.get_ref().peek(&mut [0]).unwrap(), 1, "it is asked if it is there");
    assert_eq!(rig.call(&read_for(&pending, "ann")).1.status(), 200);
    pending.ok();
    assert_eq!(
        (client.read().start.as_str(), rig.sidecar.verdicts()),
        ("HTTP/1.1 200 Status", vec!["satisfied"])
    );
}

#[test]
fn a_client_that_cannot_be_connected_is_told_and_closed() {
    let (address, _reserved) = dead_port();
    let callee = Sidecar::start("", address, &format!("--route service={address}"));
    let caller = Sidecar::start("", address, &format!("--route service={}", callee.ingress));
    for address in [callee.ingress, callee.egress, caller.egress] {
        let mut client = Connection::to(address);
        let response = client.send(&get()).read();
        assert_eq!(
            (response.status(), response.header("connection"), client.is_closed()),
            (502, Some("close"), true)
        );
    }
    let opening = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
    let (mut direct, mut tunnel) = (Connection::to(callee.ingress), Connection::to(caller.egress));
    assert_eq!(tunnel.write("CONNECT service:80 HTTP/1.1\r\n\r\n").head().unwrap().status(), 200);
    for client in [&mut direct, &mut tunnel] {
        assert_eq!(client.write(opening).bytes(1), None, "it got settings");
    }
}

#[test]
fn at_egress_one_destination_closes_without_the_others() {
    let (a, b) = (Manual::start(), Manual::start());
    let flags = format!("--route a={} --route b={}", a.server.address, b.server.address);
    let sidecar = Sidecar::start("", a.server.address, &flags);
    let mut client = Connection::to(sidecar.egress);
    let [mut at_a, mut at_b] = [("a", &a), ("b", &b)].map(|(host, service)| {
        client.send(&Message::request(&format!("GET http://{host}/")));
        let mut connection = service.next().connection;
        connection.send(&Message::response(200));
        client.read();
        connection
    });
    assert!(at_a.shut_write().is_closed());
    client.send(&Message::request("POST http://b/again"));
    assert_eq!(at_b.read().start, "POST /again HTTP/1.1");
    at_b.send(&Message::response(200));
    assert_eq!(client.read().status(), 200);
    drop(at_b);
    assert!(client.is_closed());
}

#[test]
fn a_target_goes_on_byte_for_byte_and_is_still_read() {
    let service = Manual::start();
    with_and_without(service.server.address, |address| {
        for target in
            [&b"/q?query=up{job=\"api\"}"[..], b"/q?where=n>5&m<6", b"/a`b/<c>", b"/caf\xE9?q=\xFF|^\\"]
        {
            let line = [b"GET ", target, b" HTTP/1.1\r\n"].concat();
            let mut client = Connection::to(address);
            client.write(&line).write("Host: service\r\n\r\n");
            assert_eq!(service.accept().bytes(line.len()).unwrap(), line);
        }
    });
    let sidecar = Sidecar::start(&WATCHING.replace("bad", "<\\\"a\\\">"), service.server.address, "");
    assert_eq!(ask(sidecar.ingress, &Message::request("GET /q?id=<\"a\">")).status(), 403);
}

#[test]
fn a_sloppy_reply_with_one_reading_is_delivered() {
    let service = Manual::start();
    let policy = r#"api A = GET "/x" { ret text = body } policy p { call A ret A(text = "hi") }"#;
    let chunks = "\r\n\r\n2\r\nhi\r\n0\r\n\r\n";
    for policy in ["", policy] {
        let sidecar = Sidecar::start(policy, service.server.address, "");
        for reply in [
            format!("HTTP/1.1 200 \r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: chunked{chunks}"),
            format!("HTTP/1.1 200 OK\r\nTransfer-Encoding: Chunked, identity, chunked{chunks}"),
            format!("HTTP/1.1 200 OK\r\nContent-Length: many\r\nTransfer-Encoding: chunked{chunks}"),
            format!("HTTP/1.0 200 OK\r\nTransfer-Encoding: chunked{chunks}"),
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\nContent-Length: 2\r\n\r\nhi".into(),
            "HTTP/1.1 200 OK\nTransfer-Encoding: chunked\n\n02 ;x=y\nhi\n0\n".into(),
            "\r\nHTTP/1.1  200  OK\r\nBad Name: 1\r\nno colon\r\nA : b\r\n c\r\nContent-Length: 2\r\n\r\nhi"
                .into(),
            "HTTP/1.1 200 OK\r\nContent-Length: 2\r\ncontent-length: 02\r\n\r\nhi and junk".into(),
        ] {
            let mut client = Connection::to(sidecar.ingress);
            client.send(&get());
            service.next().connection.write(&reply);
            let response = client.read();
            assert!(
                response.text() == "hi" && response.all("transfer-encoding").len() < 2,
                "{reply:?}: {response:?}"
            );
        }
    }
}

#[test]
fn a_proxy_protocol_header_goes_on_and_what_follows_is_checked() {
    let rig = Rig::start(OWN_ROWS, "");
    let v2 = [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[10; 12]].concat();
    for header in [&b"PROXY TCP4 192.0.2.1 192.0.2.2 4711 80\r\n"[..], &v2] {
        let mut client = Connection::to(rig.sidecar.ingress);
        client.write(header).send(&front("ann"));
        let mut connection = rig.service.accept();
        assert_eq!(connection.bytes(header.len()).unwrap(), header);
        let pending = crate::support::http::Pending { request: connection.read(), connection };

        let mut tunnel = Connection::to(rig.sidecar.egress);
        tunnel.write("CONNECT db:80 HTTP/1.1\r\n\r\n").head().unwrap();
        assert_eq!(tunnel.write(header).send(&read_for(&pending, "bob")).read().outcome(), "not_equal");
        assert_eq!(rig.db.accept().bytes(header.len()).unwrap(), header);
    }
}

#[test]
fn every_refusal_names_its_cause_and_is_logged_and_counted() {
    let service = Server::echo();
    let sidecar = Sidecar::start("", service.address, "");
    let cases = [
        ("GET /a b HTTP/1.1\r\n\r\n".to_owned(), 400, "%20"),
        ("GET /x\r\n".into(), 400, "first line"),
        ("GET /\x01 HTTP/1.1\r\n\r\n".into(), 400, "control byte"),
        ("\0\0\0\x08".into(), 400, "not an HTTP request"),
        ("GET / HTTP/3.0\r\n\r\n".into(), 400, "version"),
        ("GET / HTTP/1.1\r\nA: b\r\n c\r\n\r\n".into(), 400, "folded"),
        ("POST / HTTP/1.1\r\nContent-Length: -1\r\n\r\n".into(), 400, "Content-Length"),
        ("POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2;a\nhi\r\n0\r\n\r\n".into(), 400, "chunks"),
        ("CONNECT db:80 HTTP/1.1\r\n\r\n".into(), 405, "CONNECT"),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "x".repeat(70_000)), 414, "65,534"),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "a: b\r\n".repeat(513)), 431, "512 lines"),
    ];
    for (count, (request, status, cause)) in (1..).zip(cases) {
        let response = Connection::to(sidecar.ingress).write(&request).read();
        assert!(
            response.status() == status && response.text().contains(cause),
            "{cause}: {}",
            response.text()
        );
        assert!(
            sidecar.wait_for_log("refused a request", count)[count - 1]["cause"]
                .as_str()
                .unwrap()
                .contains(cause)
        );
        assert_eq!(sidecar.metric("refused_requests_total", &["ingress"]), count as u64);
    }
}
