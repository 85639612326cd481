//! What goes in comes out: on ingress, on egress, through both, and whether or not a policy is watching.

use std::io::Read;
use std::net::SocketAddr;

use crate::support::http::{Connection, Manual, Message, Server};
use crate::support::process::Sidecar;

const WATCHING: &str = r#"api All = ANY "/{*path}" { call id = header "x-id" } api Top = ANY "/" policy p over Top { call All any* }"#;
const READING: &str =
    r#"api All = ANY "/{*path}" { call id = json "id" } policy p { call All(id != "bad") any* }"#;

/// Runs `check` with the address of each way to `service`.
fn each_way_with(policy: &str, flags: &str, service: SocketAddr, check: impl Fn(SocketAddr)) {
    for policy in [policy, ""] {
        let callee = Sidecar::start(policy, service, &format!("--route service={service} {flags}"));
        let caller = Sidecar::start(policy, service, &format!("--route service={} {flags}", callee.ingress));
        [callee.ingress, callee.egress, caller.egress].into_iter().for_each(&check);
    }
}

fn each_way(check: impl Fn(Connection, &Manual)) {
    let service = Manual::start();
    each_way_with(WATCHING, "", service.server.address, |address| check(Connection::to(address), &service));
}

fn get() -> Message {
    Message::request("GET /x")
}

#[test]
fn spelling_repeats_and_reason_phrases_survive() {
    each_way(|mut client, service| {
        let sent = Message::request("GET /A//b/%2Fc/../d;v?q=%zz&&")
            .with("X-AuthCode", "1")
            .with("x-REPEAT", "b")
            .with("X-Repeat", "a")
            .with("X-Empty", "");
        client.send(&sent);
        let mut pending = service.next();
        assert_eq!(
            (&pending.request.start, pending.request.only(&["host", "x-a", "x-r", "x-e"])),
            (&sent.start, sent.headers)
        );
        pending.connection.write(
            "HTTP/1.1 299 Fine By Me\r\nSet-Cookie: b=2\r\nSET-COOKIE: a=1\r\nContent-Length: 0\r\n\r\n",
        );
        assert_eq!(
            client.read().head(),
            "HTTP/1.1 299 Fine By Me\r\nSet-Cookie: b=2\r\nSET-COOKIE: a=1\r\nContent-Length: 0\r\n\r\n"
        );
    });
}

#[test]
fn hop_by_hop_headers_stop_here() {
    each_way(|mut client, service| {
        client.send(
            &get()
                .with("Connection", "keep-alive, X-Secret")
                .with("x-secret", 1)
                .with("Keep-Alive", "timeout=5")
                .with("Proxy-Connection", "keep-alive"),
        );
        let pending = service.next();
        assert_eq!(pending.request.only(&["connection", "x-secret", "keep-alive", "proxy-"]), []);
        pending.answer(Message::response(200).with("Connection", "x-inner").with("X-Inner", 1));
        assert_eq!(client.read().only(&["connection", "x-inner"]), [("Connection".into(), "close".into())]);
    });
}

#[test]
fn the_service_decides_on_expect_unless_a_policy_needs_the_body() {
    let head = Message::request("POST /x").with("Expect", "100-continue").with("Content-Length", 2).head();
    each_way(|mut client, service| {
        client.write(&head);
        let mut upstream = service.accept();
        assert_eq!(upstream.head().unwrap().header("expect"), Some("100-continue"));
        upstream.send(&Message::response(401).with("Connection", "close"));
        assert_eq!(client.read().status(), 401);
    });
    each_way(|mut client, service| {
        client.write(&head);
        let mut upstream = service.accept();
        let request = upstream.head().unwrap();
        upstream.write("HTTP/1.1 100 Continue\r\n\r\n");
        assert_eq!(client.head().unwrap().status(), 100);
        client.write("{}");
        assert_eq!(upstream.body_of(request).unwrap().text(), "{}");
    });
    let service = Server::echo();
    let sidecar = Sidecar::start(READING, service.address, "");
    let mut client = Connection::to(sidecar.ingress);
    assert_eq!(client.write(&head).head().unwrap().status(), 100);
    assert_eq!(client.write("{}").read().text(), "{}");
}

#[test]
fn chunks_and_trailers_arrive() {
    let (service, body) = (Manual::start(), "1\r\n{\r\n1;ext=1\r\n}\r\n0\r\nX-Sum: 7\r\n\r\n");
    let chunked = |message: Message| {
        message.with("Transfer-Encoding", "chunked").with("Trailer", "X-Sum").head() + body
    };
    let check = |message: &Message| {
        assert_eq!(
            (message.text(), message.trailers[0].0.to_lowercase(), &*message.trailers[0].1),
            ("{}".into(), "x-sum".into(), "7")
        )
    };
    for policy in [
        WATCHING,
        &READING.replace("any*", "ret All(id != 1)").replace("{ call id", "{ ret id = json \"id\" call id"),
    ] {
        each_way_with(policy, "", service.server.address, |address| {
            for method in ["POST", "GET"] {
                let mut client = Connection::to(address);
                client.write(chunked(Message::request(&format!("{method} /x")).with("TE", "trailers")));
                let mut pending = service.next();
                check(&pending.request);
                pending.connection.write(chunked(Message::response(200).with("Connection", "close")));
                check(&client.read());
            }
        });
    }
}

#[test]
fn replies_without_a_body_get_none_invented() {
    each_way(|mut client, service| {
        let mut upstream = None;
        for (method, status, length) in [
            ("HEAD", 200, Some("12")),
            ("HEAD", 200, None),
            ("GET", 204, None),
            ("GET", 304, None),
            ("GET", 304, Some("12")),
        ] {
            client.write(Message::request(&format!("{method} /x")).head());
            let upstream = upstream.get_or_insert_with(|| service.accept());
            assert_eq!(upstream.read().only(&["content-length", "transfer-encoding"]), []);
            let lengths =
                Vec::from_iter(length.map(|length| ("Content-Length".to_owned(), length.to_owned())));
            upstream.write(Message::response(status).with_all(lengths.clone()).head());
            let response = client.head().unwrap();
            assert_eq!((response.status(), response.headers), (status, lengths), "{method}");
        }
    });
}

#[test]
fn http_1_0_is_served_without_chunks() {
    let service = Manual::start();
    let sidecar = Sidecar::start(WATCHING, service.server.address, "");
    let mut client = Connection::to(sidecar.ingress);
    client.write("GET / HTTP/1.0\r\n\r\n");
    service
        .next()
        .connection
        .write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n");
    let response = client.read();
    assert_eq!((response.text().as_str(), response.header("transfer-encoding")), ("hi", None));
    each_way(|mut client, service| {
        client.send(&get());
        service.next().connection.write("HTTP/1.0 200 OK\r\n\r\nuntil the close");
        assert_eq!(client.read().text(), "until the close");
    });
}

#[test]
fn a_client_that_shuts_its_write_side_gets_its_response() {
    each_way(|mut client, service| {
        client.send(&Message::request("POST /x").with_body("body")).shut_write();
        service.next().answer(Message::response(201).with_body("made"));
        let response = client.read();
        assert_eq!((response.start.as_str(), response.text().as_str()), ("HTTP/1.1 201 Status", "made"));
    });
}

#[test]
fn pipelined_requests_keep_their_order_and_their_connection() {
    let service = Server::echo();
    let sidecar = Sidecar::start(READING, service.address, "");
    let numbered = |n: usize| Message::request("POST /x").with_body(n.to_string());
    let mut client = Connection::to(sidecar.ingress);
    (0..20).for_each(|n| _ = client.send(&numbered(n)));
    (0..20).for_each(|n| assert_eq!(client.read().text(), n.to_string()));
    assert_eq!(service.connections(), 1);
}

#[test]
fn an_upgrade_that_would_hide_requests_is_dropped() {
    for protocol in ["h2c", "TLS/1.2"] {
        each_way(|mut client, service| {
            client.send(
                &get()
                    .with("Connection", "Upgrade, HTTP2-Settings")
                    .with("Upgrade", protocol)
                    .with("HTTP2-Settings", "AAMAAABk"),
            );
            let pending = service.next();
            assert_eq!(pending.request.only(&["upgrade", "connection", "http2-"]), []);
            pending.answer(Message::response(101).with("Upgrade", protocol));
            assert_eq!(client.read().status(), 502);
        });
    }
}

#[test]
fn websockets_and_event_streams_outlive_every_time_out() {
    let service = Manual::start();
    each_way_with(WATCHING, "--idle-timeout 400ms --head-timeout 400ms", service.server.address, |address| {
        let mut socket = Connection::to(address);
        socket.send(&get().with("Connection", "keep-alive, Upgrade").with("Upgrade", "websocket"));
        let mut peer = service.next().connection;
        peer.write(
            Message::response(101).with("Connection", "Upgrade").with("Upgrade", "websocket").head()
                + "early\n",
        );
        assert_eq!(
            (socket.head().unwrap().header("upgrade"), socket.line().as_deref()),
            (Some("websocket"), Some("early"))
        );

        let mut listener = Connection::to(address);
        listener.send(&get());
        let mut events = service.next().connection;
        events.write(Message::response(200).with("Transfer-Encoding", "chunked").head());
        assert_eq!(listener.head().unwrap().status(), 200);

        let (mut idle, mut slow) = (Connection::to(address), Connection::to(address));
        assert!(slow.write("GET / HTTP/1.1\r\nHost:").is_closed() && idle.is_closed());
        for line in ["data: 1", "data: 2"] {
            events.write(format!("7\r\n{line}\r\n"));
            assert_eq!(listener.chunk().unwrap(), line.as_bytes());
        }
        socket.write("ping\n");
        assert_eq!(peer.line().as_deref(), Some("ping"));
    });
}

#[test]
fn large_heads_pass_and_larger_ones_are_refused() {
    let many: Vec<_> = (0..150).map(|n| (format!("X-H{n}"), "v".repeat(410))).collect();
    each_way(|mut client, service| {
        client.send(&get().with_all(many.clone()));
        let pending = service.next();
        assert_eq!(pending.request.only(&["x-h"]).len(), 150);
        let mut upstream = pending.connection;
        upstream.send(&Message::response(200).with_all(many.clone()));
        assert_eq!(client.read().only(&["x-h"]).len(), 150);
        assert_eq!(client.send(&get().with("X-Huge", "v".repeat(200_000))).read().status(), 431);
    });
}

#[test]
fn absolute_form_goes_on_as_origin_form() {
    each_way(|mut client, service| {
        client.write(
            "GET http://service?q=1 HTTP/1.1\r\nHost: Service:80\r\nProxy-Authorization: Basic eA==\r\n\r\n",
        );
        let pending = service.next();
        let seen = &pending.request;
        assert_eq!(
            (seen.start.as_str(), seen.all("host"), seen.header("proxy-authorization")),
            ("GET /?q=1 HTTP/1.1", vec!["Service:80"], None)
        );
    });
}

#[test]
fn an_answer_in_the_middle_of_an_upload_reaches_the_client() {
    each_way(|mut client, service| {
        let mut writer = Connection::new(client.0.get_ref().try_clone().unwrap());
        let upload = std::thread::spawn(move || {
            _ = writer.send(&Message::request("POST /x").with_body(vec![b'x'; 30 << 20]))
        });
        let mut upstream = service.accept();
        assert!(upstream.head().is_some() && upstream.bytes(1 << 20).is_some());
        upstream.send(&Message::response(413).with("Connection", "close").with_body("too large"));
        drop(upstream);
        upload.join().unwrap();
        assert_eq!(client.read().text(), "too large");
    });
}

#[test]
fn framing_has_only_one_reading() {
    let service = Server::answering(|request| {
        Message::response(200).with_body(format!("{:?} {}", request.all("content-length"), request.text()))
    });
    each_way_with(READING, "", service.address, |address| {
        let answer = |headers: &str| {
            Connection::to(address)
                .write(format!(
                    "POST /x HTTP/1.1\r\nHost: service\r\n{headers}\r\n\r\n2\r\n{{}}\r\n0\r\n\r\n"
                ))
                .read()
        };
        let both = answer("Content-Length: 3\r\nTransfer-Encoding: chunked");
        assert!(both.status() == 400 || both.text() == "[] {}", "{both:?}");
        for headers in [
            "Content-Length: 3\r\nContent-Length: 4",
            "Content-Length: +3",
            "Transfer-Encoding : chunked",
            "Transfer-Encoding: chunked, gzip",
            "Host: other",
        ] {
            assert_eq!(answer(headers).status(), 400, "{headers}");
        }
        assert_eq!(answer("Transfer-Encoding: gzip, chunked").status(), 501);
    });
}

#[test]
fn a_response_that_is_cut_short_does_not_look_whole() {
    each_way(|mut client, service| {
        client.send(&get());
        service.next().connection.write("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n");
        assert!(client.try_read().is_none_or(|response| response.status() == 502));
    });
}

#[test]
#[cfg(target_os = "linux")]
fn a_gibibyte_passes_each_way_in_flat_memory() {
    const SIZE: u64 = 1 << 30;
    let pour = |connection: &mut Connection, head: Message| {
        connection.write(head.with("Content-Length", SIZE).head());
        let block = vec![0; 1 << 20];
        (0..SIZE >> 20).for_each(|_| _ = connection.write(&block));
    };
    let drain = |connection: &mut Connection| {
        connection.head().unwrap();
        let (mut rest, mut block) = ((&mut connection.0).take(SIZE), vec![0; 1 << 20]);
        assert_eq!(
            std::iter::from_fn(|| rest.read(&mut block).ok().filter(|&len| len > 0)).sum::<usize>() as u64,
            SIZE
        );
    };
    let service = Server::raw(move |mut connection| {
        drain(&mut connection);
        pour(&mut connection, Message::response(200));
    });
    let sidecar = Sidecar::start(WATCHING, service.address, "");
    let (before, mut client) = (sidecar.peak_memory(), Connection::to(sidecar.ingress));
    pour(&mut client, Message::request("POST /x"));
    drain(&mut client);
    assert!(sidecar.peak_memory() - before < 16 << 20);
}

#[test]
fn odd_responses_get_one_reading_or_a_502() {
    each_way(|mut client, service| {
        for (head, status, header) in [
            ("200 OK\r\nContent-Length: 0, 0", 200, Some(("content-length", "0"))),
            (
                "426 No\r\nConnection: Upgrade\r\nUpgrade: websocket\r\nContent-Length: 0",
                426,
                Some(("upgrade", "websocket")),
            ),
            ("200 OK\r\nTransfer-Encoding: gzip, chunked", 502, None),
        ] {
            let mut client = Connection::to(client.0.get_ref().peer_addr().unwrap());
            client.send(&get());
            service.next().connection.write(format!("HTTP/1.1 {head}\r\nConnection: close\r\n\r\n"));
            let response = client.read();
            assert!(
                response.status() == status
                    && header.is_none_or(|(name, value)| response.all(name) == [value]),
                "{response:?}"
            );
        }
        assert_eq!(client.send(&Message::request("GET word")).read().status(), 400);
    });
}

#[test]
fn malformed_chunks_are_refused_whatever_the_service_makes_of_the_rest() {
    let rig = crate::support::rig::Rig::start("", "");
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write("POST / HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\nzz\r\n");
    let mut service = rig.service.accept();
    assert!(service.try_read().is_none());
    service.send(&Message::response(200));
    assert!(client.read().text().contains("chunks are malformed"));
    assert_eq!(rig.sidecar.metric("refused_requests_total", &["400"]), 1);
}
