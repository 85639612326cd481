//! How egress finds held state, and that no client can keep it from doing so.

use crate::support::http::{Connection, Message};
use crate::support::mesh::{OWN_ROWS, front};
use crate::support::rig::{Rig, bare_read, finish, read_for};

const TRACE: &str = "0000000000000000a3ce929d0e0e4736";

fn traceparent() -> String {
    format!("00-{TRACE}-00f067aa0ba902b7-00")
}

#[test]
fn the_handle_goes_first_and_leaves_no_trace() {
    let rig = Rig::start(OWN_ROWS, "");
    let sent = front("ann")
        .with("baggage", "a=1;p")
        .with("baggage", "b=2")
        .with("tracestate", "v=x y")
        .with("traceparent", traceparent());
    let (_client, pending) = rig.begin(&sent);
    let (seen, handle) = (&pending.request, pending.request.header("x-safenom-ctx").unwrap());
    assert_eq!(seen.all("baggage"), [format!("safenom={handle},a=1;p,b=2")]);
    assert_eq!(seen.all("tracestate"), [format!("safenom={handle},v=x y")]);
    assert_eq!(seen.all("traceparent"), [traceparent()]);

    let (at_db, _) = rig.call(&bare_read("ann").with_all(seen.only(&["baggage", "trace", "x-safenom-"])));
    assert_eq!([at_db.all("baggage"), at_db.all("tracestate")], [["a=1;p,b=2"], ["v=x y"]]);
    assert!(
        !at_db.head().contains(handle) && at_db.header("x-safenom-state") != seen.header("x-safenom-state")
    );

    let (_client, plain) = rig.begin(&front("ann"));
    assert_eq!(plain.request.header("traceparent"), None);
    assert_eq!(rig.call(&read_for(&plain, "ann")).0.header("baggage"), None);
}

#[test]
fn a_signed_header_leaves_egress_as_it_was_signed_and_ingress_believes_no_signature() {
    let rig = Rig::start(OWN_ROWS, "");
    for (query, name, signature) in [
        ("", "Authorization", "AWS4-HMAC-SHA256 Credential=a/b, SignedHeaders=baggage;host, Signature=00"),
        ("", "Signature-Input", r#"one=("@method"), two=("@path" "baggage";sf);created=1"#),
        ("", "Signature", r#"keyId="k",headers="(request-target) baggage",signature="AA==""#),
        ("?X-Amz-SignedHeaders=baggage%3Bhost&X-Amz-Signature=00", "X-Unsigned", "headers=tracestate"),
    ] {
        let (_client, pending) = rig.begin(&front("ann").with("baggage", "a=1").with(name, signature));
        let carriers = pending.request.only(&["baggage", "tracestate"]);
        let read = |owner| {
            let request = Message::request(&format!("GET http://db/read{query}")).with("x-user", owner);
            request.with_all(carriers.clone()).with(name, signature)
        };
        assert_eq!(
            rig.call(&read("ann")).0.only(&["baggage", "tracestate"]),
            pending.request.only(&["baggage"])
        );
        assert_eq!(rig.refusal(&read("bob")), "not_equal");
    }
}

#[test]
fn a_request_gets_no_header_when_no_call_of_its_could_be_mistaken() {
    let rig = Rig::start(
        &OWN_ROWS
            .replace("own_rows", "own_rows when call Front(user != \"admin\")")
            .replace("(call Read(user = u) | ret Read)*", ""),
        "--carrier traceparent,x-request-id,jaeger",
    );
    for request in [front("admin"), Message::request("GET /other").with("baggage", "not valid,,")] {
        assert_eq!(rig.begin(&request).1.request.headers, request.headers);
    }
}

#[test]
fn nothing_in_a_clients_context_switches_the_policy_off() {
    let rig = Rig::start(OWN_ROWS, "");
    let (_bob, of_bob) = rig.begin(&front("bob"));
    let stolen = of_bob.request.header("x-safenom-ctx").unwrap();
    let full = (0..300).map(|n| format!("k{n}={}", "v".repeat(120))).collect::<Vec<_>>().join(",");
    let own = [
        format!("safenom={stolen}"),
        format!("a=1, SafeNom = {stolen};p"),
        format!("%73afenom={stolen}"),
        "safenom=".into(),
    ];
    for list in own.into_iter().chain([full, "\"broken,a=%zz,=,b==\u{e9}".into()]) {
        let sent = front("ann")
            .with("baggage", &list)
            .with("tracestate", &list)
            .with("x-safenom-ctx", stolen)
            .with("uberctx-safenom", stolen);
        for (name, max_members, max_bytes) in [("baggage", 64, 8192), ("tracestate", 32, 512)] {
            let (client, pending) =
                rig.begin(&sent.clone().with("Connection", "baggage, tracestate, x-safenom-ctx"));
            assert_eq!(rig.refusal(&read_for(&pending, "bob")), "not_equal");
            finish((client, pending));
            let (client, pending) = rig.begin(&sent);
            let seen = pending.request.header(name).unwrap();
            assert!(
                seen.len() <= max_bytes
                    && seen.split(',').count() <= max_members
                    && seen.is_ascii()
                    && !seen.contains('"')
            );
            assert!(!pending.request.head().contains(stolen));
            assert_eq!(rig.refusal(&bare_read("bob").with(name, seen)), "not_equal");
            assert_eq!(finish((client, pending)), "not_equal");
        }
    }
}

#[test]
fn carriers_add_places_for_the_handle() {
    let rig = Rig::start(OWN_ROWS, "--carrier traceparent --carrier jaeger --carrier x-request-id");
    let (mut client, pending) = rig.begin(&front("ann").with("X-Request-Id", "mine"));
    let created = pending.request.header("traceparent").unwrap();
    assert!(created.len() == 55 && created.ends_with("-00"));
    let (at_db, _) =
        rig.call(&bare_read("ann").with_all(pending.request.only(&["x-request-id", "uberctx-", "jaeger-"])));
    assert_eq!((at_db.all("x-request-id"), at_db.only(&["uberctx-", "jaeger-"])), (vec!["mine"], vec![]));
    let echoed = pending.request.only(&["x-request-id"]);
    pending.answer(Message::response(200).with_all(echoed));
    assert_eq!(client.read().all("x-request-id"), ["mine"]);

    for name in ["x-request-id", "uberctx-safenom", "jaeger-baggage"] {
        let (_client, pending) = rig.begin(&front("ann"));
        assert_eq!(
            rig.refusal(&bare_read("bob").with_all(pending.request.only(&[name]))),
            "not_equal",
            "{name}"
        );
    }
    let seen = |sent: &str| {
        rig.begin(&front("ann").with("traceparent", sent)).1.request.header("traceparent").unwrap().to_owned()
    };
    assert_eq!(seen(&traceparent()), traceparent());
    let mended = seen(&format!("00-{}-0-01", TRACE.to_uppercase()));
    assert!(mended.starts_with(&format!("00-{TRACE}-")) && mended.ends_with("-01") && mended.len() == 55);
}

#[test]
fn a_trace_id_in_any_format_is_the_last_resort() {
    let rig = Rig::start(OWN_ROWS, "");
    let short = &TRACE[16..];
    let formats = [
        ("traceparent", traceparent()),
        ("b3", format!("{short}-1-1")),
        ("X-B3-TraceId", short.into()),
        ("uber-trace-id", format!("{short}%3A1%3A0%3A1")),
    ];
    let request_id = ("x-request-id", "r1".to_owned());
    for (inbound, outbound) in
        formats.iter().zip(formats.iter().cycle().skip(1)).chain([(&request_id, &request_id)])
    {
        let (client, pending) = rig.begin(&front("ann").with(inbound.0, &inbound.1));
        assert_eq!(rig.refusal(&bare_read("bob").with(outbound.0, &outbound.1)), "not_equal", "{inbound:?}");
        finish((client, pending));
    }
}

#[test]
fn a_trace_id_that_two_requests_share_fails_closed() {
    let rig = Rig::start(OWN_ROWS, "");
    let traced = |request: Message| request.with("traceparent", traceparent());
    for (other, fate) in [(front("bob"), "ambiguous_context"), (Message::request("GET /unwatched"), "200")] {
        let (first, second) =
            (rig.begin(&traced(other)), rig.begin(&traced(front("ann")).with("x-request-id", "only-ann")));
        assert_eq!(rig.call(&traced(read_for(&second.1, "ann"))).1.status(), 200, "a handle settles it");
        assert_eq!(
            rig.call(&traced(bare_read("ann")).with("x-request-id", "only-ann")).1.status(),
            200,
            "so does an id of its own"
        );
        assert_eq!(rig.refusal(&traced(bare_read("bob"))), "ambiguous_context");
        assert_eq!([finish(first), finish(second)], [fate, "ambiguous_context"]);
    }
}

#[test]
fn a_late_call_does_not_land_in_the_next_request_of_its_trace() {
    let rig = Rig::start(OWN_ROWS, "");
    let first = rig.begin(&front("bob").with("traceparent", traceparent()));
    let late = read_for(&first.1, "bob").with("traceparent", traceparent());
    finish(first);
    let second = rig.begin(&front("ann").with("traceparent", traceparent()));
    rig.call(&late);
    assert_eq!((finish(second).as_str(), rig.sidecar.metric("orphan_calls_total", &[])), ("200", 1));
}

#[test]
fn every_way_into_egress_is_monitored() {
    let rig = Rig::start(&OWN_ROWS.replace("\"/read\"", "\"/read\" on \"db\""), "");
    for (is_tunnelled, target, host) in [
        (false, "/read", "db:81"),
        (false, "http://db/read", "other"),
        (true, "/read", "db"),
        (true, "/read", "other"),
    ] {
        let (_client, pending) = rig.begin(&front("ann"));
        let mut caller = Connection::to(rig.sidecar.egress);
        if is_tunnelled {
            assert_eq!(caller.write("CONNECT db:80 HTTP/1.1\r\n\r\n").head().unwrap().status(), 200);
        }
        let mut request = pending.call(&format!("GET {target}")).with("x-user", "bob");
        request.headers[0].1 = host.into();
        assert_eq!(caller.send(&request).read().outcome(), "not_equal", "{target} {host}");
    }
}

#[test]
fn a_tunnel_passes_what_is_not_http_as_bytes() {
    let rig = Rig::start(OWN_ROWS, "");
    for (from_client, from_server) in
        [(&b"\x16\x03\x01hello"[..], &b""[..]), (b"", b"220 mail ready\r\n"), (b"*1\r\n$4\r\nPING\r\n", b"")]
    {
        let mut client = Connection::to(rig.sidecar.egress);
        assert_eq!(
            client.write([b"CONNECT db:25 HTTP/1.1\r\n\r\n", from_client].concat()).head().unwrap().status(),
            200
        );
        let mut server = rig.db.accept();
        assert_eq!(server.write(from_server).bytes(from_client.len()).unwrap(), from_client);
        assert_eq!(client.bytes(from_server.len()).unwrap(), from_server);
        client.write("last\n").shut_write();
        assert_eq!((server.line().as_deref(), server.is_closed()), (Some("last"), true));
        server.write("after the half-close\n");
        assert_eq!(client.line().as_deref(), Some("after the half-close"));
    }
    assert_eq!(rig.sidecar.metric("opaque_connections_total", &["egress"]), 3);
}

#[test]
fn egress_finds_names_and_refuses_itself() {
    let rig = Rig::start(OWN_ROWS, "");
    let by_name = Message::request(&format!("GET http://localhost:{}/x", rig.db.server.address.port()));
    assert_eq!(rig.call(&by_name).1.status(), 200);
    let port = rig.sidecar.egress.port();
    for host in ["127.0.0.1", "localhost", "0.0.0.0", "[::ffff:127.0.0.1]"] {
        assert_eq!(rig.refusal(&Message::request(&format!("GET http://{host}:{port}/"))), "508", "{host}");
        assert_eq!(rig.refusal(&Message::request(&format!("CONNECT {host}:{port}"))), "508", "{host}");
    }
}
