//! Every source, in the spellings that clients really send.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, ZlibEncoder};

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::process::Sidecar;

const ABSENT: &str = "missing_value";
const UNREADABLE: &str = "unreadable_value";
const OTHER: &str = "not_equal";
const EQUAL: &str = "200";

/// Compares `source` of a request with its `x-want` header, at ingress and at egress.
struct Probe {
    sidecar: Sidecar,
    service: Server,
}

impl Probe {
    fn new(source: &str) -> Probe {
        let policy = format!(
            "api A = ANY \"/a/{{id}}\" {{ call want = header \"x-want\" call v = {source} }}
             policy p {{ let x {{ call A(want = x, v = x) ret A }} }}"
        );
        let service = Server::echo();
        let sidecar = Sidecar::start(
            &policy,
            service.address,
            &format!("--max-body 64KiB --route service={}", service.address),
        );
        Probe { sidecar, service }
    }

    #[track_caller]
    fn check(&self, request: Message, want: &str, expected: &str) {
        for address in [self.sidecar.ingress, self.sidecar.egress] {
            let response = ask(address, &request.clone().with("x-want", want));
            assert_eq!(response.outcome(), expected, "{}{:.200}", request.head(), request.text());
            assert!(expected != EQUAL || response.body == request.body, "the body was changed");
        }
    }
}

fn post(body: impl Into<Vec<u8>>) -> Message {
    Message::request("POST /a/1").with_body(body)
}

#[test]
fn path_and_query() {
    let get = |target: &str| Message::request(&format!("GET {target}"));
    let probe = Probe::new("path \"id\"");
    for (target, want) in [
        ("/a//x", "x"),
        ("/A/./x;v=1/", "x"),
        ("/b/../a/%78", "x"),
        ("/a/group%2Fname", "group/name"),
        ("/a/x+y", "x+y"),
    ] {
        probe.check(get(target), want, EQUAL);
        probe.check(get(target), "X", OTHER);
    }
    probe.check(get("/a%2Fx"), "y", OTHER);
    probe.check(get("/a/x;%2f..%2fy"), "x", UNREADABLE);
    let two = Sidecar::start(
        "api Public = GET \"/public/{name}\" api Admin = GET \"/admin\" policy p { call Admin ret Admin }",
        probe.service.address,
        "",
    );
    assert_eq!(
        ["/public/a%2Fb", "/public/..%2Fadmin"].map(|path| ask(two.ingress, &get(path)).status()),
        [200, 400]
    );
    let probe = Probe::new("query \"a\"");
    for (query, want, expected) in [
        ("b=1&a=x+y", "x y", EQUAL),
        ("%61=%C3%A9", "é", EQUAL),
        ("a=1&a=1", "1", EQUAL),
        ("a=1&a=2", "1", UNREADABLE),
        ("a=%ff", "\u{FFFD}", OTHER),
        ("aa=1", "1", ABSENT),
    ] {
        probe.check(get(&format!("/a/1?{query}")), want, expected);
    }
}

#[test]
fn headers_and_cookies() {
    let probe = Probe::new("header \"X-User\"");
    probe.check(post("").with("x-USER", "ann").with("X-User", " ann "), "ann", EQUAL);
    probe.check(post("").with("X-User", "ann").with("X-User", "bob"), "ann", UNREADABLE);
    probe.check(post("").with("X-User", "ann").with("X_User", "bob"), "ann", UNREADABLE);
    probe.check(post("").with("X-User", "ann").with("Connection", "x-user"), "ann", ABSENT);
    let probe = Probe::new("cookie \"s\"");
    for (cookie, want, expected) in [
        ("a=1; s=\"x y\"", "x y", EQUAL),
        ("s=a%3Db=c", "a=b=c", EQUAL),
        ("s=1; s=2", "1", UNREADABLE),
        ("ss=1", "1", ABSENT),
    ] {
        probe.check(post("").with("Cookie", cookie), want, expected);
    }
}

#[test]
fn bearer_tokens_and_claims() {
    let jwt = |claims: &str| {
        post("").with("Authorization", format!("bearer  e30.{}.sig", URL_SAFE_NO_PAD.encode(claims)))
    };
    Probe::new("bearer").check(post("").with("Authorization", "Bearer t0k"), "t0k", EQUAL);
    Probe::new("claim \"https://example.com/org\"").check(
        jwt(r#"{"https://example.com/org":7}"#),
        "7",
        EQUAL,
    );
    let probe = Probe::new("claim \"sub\"");
    probe.check(jwt(r#"{"sub":"ann"}"#), "ann", EQUAL);
    probe.check(jwt(r#"{"sub":"ann","sub":"bob"}"#), "ann", UNREADABLE);
    probe.check(post("").with("Authorization", "Bearer opaque"), "ann", UNREADABLE);
    probe.check(post("").with("Authorization", "Basic YW5u"), "ann", ABSENT);
}

#[test]
fn json_values() {
    let probe = Probe::new("json \"u\"");
    let deep = format!("{{\"pad\":{}{},\"u\":1}}", "[".repeat(5000), "]".repeat(5000));
    for (body, want, expected) in [
        (r#"{"u":"a\/b"}"#, "a/b", EQUAL),
        (r#"{"\u0075":"\u00e9\ud83d\ude00"}"#, "é😀", EQUAL),
        ("\r\n{\r\n\t\"u\" : 4.20e1\r\n}\r\n", "42", EQUAL),
        (r#"{"u":"042"}"#, "42", OTHER),
        (r#"{"u":9007199254740993}"#, "9007199254740992", OTHER),
        (r#"{"u":9007199254740993,"x":1e999,"y":NaN,"z":"\ud800"}"#, "9007199254740993", EQUAL),
        (r#"{"u":{"b":1.0, "a":[true]}}"#, r#"{"a":[true],"b":1}"#, EQUAL),
        (r#"{"u":1,"u":1.0}"#, "1", EQUAL),
        (&deep, "1", EQUAL),
        (r#"{"U":1,"u":1}"#, "1", EQUAL),
        (r#"{"u":19.90}"#, "19.900", EQUAL),
        (r#"{"u":0}"#, "-0.0", EQUAL),
        (r#"{"u":"19.9"}"#, "19.90", OTHER),
        (r#"{"u":1000}"#, "1e3", OTHER),
        (r#"{"U":1}"#, "1", UNREADABLE),
        (r#"{"u":1,"U":2}"#, "1", UNREADABLE),
        (r#"{"u":1,"u":null}"#, "1", UNREADABLE),
        (r#"{"u":1}{"u":2}"#, "1", UNREADABLE),
        (r#"{"u":1,}"#, "1", UNREADABLE),
        (r#"{"u":null}"#, "null", ABSENT),
        ("[1]", "1", ABSENT),
        ("", "1", ABSENT),
    ] {
        probe.check(post(body), want, expected);
    }
    Probe::new("json \"items.1.sku\"").check(post(r#"{"items":[{"sku":1},{"sku":2}]}"#), "2", EQUAL);
    Probe::new("json \"/a~1b/c.d\"").check(post(r#"{"a/b":{"c.d":3}}"#), "3", EQUAL);
}

#[test]
fn a_key_in_another_case_is_unreadable_and_the_log_spells_it() {
    let probe = Probe::new("json \"filter.owner\"");
    for (body, spelling) in [
        (r#"{"Filter": {"Owner": "ann"}}"#, "Filter.Owner"),
        (r#"{"FILTER": {"owner": "ann"}}"#, "FILTER"),
        (r#"{"filter": {"owneR": "ann"}}"#, "owneR"),
    ] {
        let logged = probe.sidecar.violations() as usize;
        probe.check(post(body), "ann", UNREADABLE);
        let line = probe.sidecar.wait_for_log("violation", logged + 2).pop().unwrap();
        assert!(line["spelling"] == spelling && !line.to_string().contains("ann"), "{line}");
    }
    probe.check(post(r#"{"Filter": {"kind": 1}}"#), "ann", ABSENT);
}

#[test]
fn json_in_every_encoding() {
    let (probe, text) = (Probe::new("json \"u\""), "{\"u\":\"é\"}");
    for text in [text.to_owned(), format!("\u{FEFF}{text}")] {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        let utf32 = text.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect();
        for body in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), utf32] {
            probe.check(post(body), "é", EQUAL);
        }
    }
    for media in [
        "application/vnd.api+json",
        "Application/JSON; charset=utf-8",
        "text/plain;charset=\"UTF-8\"",
        "application/json; charset=utf8;",
    ] {
        probe.check(post(text).with("Content-Type", media), "é", EQUAL);
    }
    let latin = post(&b"{\"u\":\"\xE9\"}"[..]);
    probe.check(latin.clone().with("Content-Type", "application/json; charset=ISO-8859-1"), "é", EQUAL);
    probe.check(latin, "é", UNREADABLE);
}

#[test]
fn forms_and_whole_bodies() {
    let probe = Probe::new("form \"a\"");
    probe.check(
        post("b=1&a=x+%C3%A9").with("Content-Type", "application/x-www-form-urlencoded"),
        "x é",
        EQUAL,
    );
    let part = |name: &str, value: &str| {
        format!("--b 1\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let multipart = |parts: &[String]| {
        post(parts.concat() + "--b 1--\r\n").with("Content-Type", "multipart/form-data; boundary=\"b 1\"")
    };
    probe.check(multipart(&[part("file", "a=2"), part("a", "x+y")]), "x+y", EQUAL);
    probe.check(multipart(&[part("a", "1"), part("a", "2")]), "1", UNREADABLE);
    probe.check(multipart(&[part("b", "1")]), "1", ABSENT);
    Probe::new("body").check(post("plain text"), "plain text", EQUAL);
}

fn packed(coding: &str, plain: &[u8]) -> Vec<u8> {
    let (mut out, level) = (Vec::new(), Compression::fast());
    let mut writer: Box<dyn Write> = match coding {
        "gzip" => Box::new(GzEncoder::new(&mut out, level)),
        "deflate" => Box::new(ZlibEncoder::new(&mut out, level)),
        "Deflate" => Box::new(DeflateEncoder::new(&mut out, level)),
        "br" => Box::new(brotli::CompressorWriter::new(&mut out, 4096, 1, 22)),
        _ => return ruzstd::encoding::compress_to_vec(plain, ruzstd::encoding::CompressionLevel::Fastest),
    };
    writer.write_all(plain).unwrap();
    drop(writer);
    out
}

#[test]
fn compressed_bodies_are_read_up_to_the_limit() {
    let (probe, small) = (Probe::new("json \"u\""), br#"{"u":1}"#);
    let bomb = [&small[..], &vec![b' '; 70_000]].concat();
    for coding in ["gzip", "deflate", "Deflate", "br", "zstd"] {
        let whole = packed(coding, small);
        probe.check(post(whole.clone()).with("Content-Encoding", coding), "1", EQUAL);
        probe.check(post(&whole[..whole.len() / 2]).with("Content-Encoding", coding), "1", UNREADABLE);
        probe.check(post(packed(coding, &bomb)).with("Content-Encoding", coding), "1", UNREADABLE);
    }
    probe.check(post(packed("br", &packed("gzip", small))).with("Content-Encoding", "gzip, br"), "1", EQUAL);
    probe.check(post(small).with("Content-Encoding", "compress"), "1", UNREADABLE);
}

#[test]
fn padding_cannot_switch_a_policy_off() {
    let policy = r#"api A = POST "/a/1" { call region = json "region" call kind = header "kind" }
        policy by_body when call A(region = "EU") { call A ret A }"#;
    let (service, padded) = (Server::echo(), format!("{{\"region\":\"EU\"}}{}", " ".repeat(3000)));
    let chunked = |request: Message| {
        request.with("Transfer-Encoding", "chunked").head()
            + &format!("{:x}\r\n{padded}\r\n0\r\n\r\n", padded.len())
    };
    let blocking = Sidecar::start(policy, service.address, "--max-body 1KiB");
    assert_eq!(ask(blocking.ingress, &post(padded.clone())).outcome(), UNREADABLE);
    assert_eq!(Connection::to(blocking.ingress).write(chunked(post(""))).read().outcome(), UNREADABLE);

    let logging = Sidecar::start(policy, service.address, "--max-body 1KiB --mode log");
    assert_eq!(
        (Connection::to(logging.ingress).write(chunked(post(""))).read().text(), logging.violations()),
        (padded.clone(), 1)
    );

    let exempting = policy.replace("A(region = \"EU\") { call A", "A(kind = 1) { call A(region = any)");
    assert_eq!(
        ask(Sidecar::start(&exempting, service.address, "--max-body 1KiB").ingress, &post(padded)).status(),
        200
    );
}

#[test]
fn a_return_has_its_own_sources_and_a_refused_one_is_not_delivered() {
    let policy = r#"api A = POST "/a/1" { call v = query "v" ret cookie = cookie "s" ret body = json "v" }
        policy p { let x { call A(v = x) ret A(cookie = x, body = x, status = 201) } }"#;
    let service = Server::answering(|request| {
        let cookies =
            Message::response(201).with("Set-Cookie", "other=1; s=9").with("Set-Cookie", "s=7; Path=/");
        cookies.with("Content-Encoding", "gzip").with_body(packed("gzip", &request.body))
    });
    let sidecar = Sidecar::start(policy, service.address, "");
    let answer = |body: &str| ask(sidecar.ingress, &Message::request("POST /a/1?v=7").with_body(body));
    assert_eq!(answer(r#"{"v":7.0}"#).body, packed("gzip", br#"{"v":7.0}"#));
    let refused = answer(r#"{"v":"leak"}"#);
    assert_eq!(
        (refused.outcome().as_str(), refused.only(&["set-cookie", "content-encoding"])),
        (OTHER, vec![])
    );
}

#[test]
fn a_compressed_body_cannot_hide_another_form() {
    let probe = Probe::new("form \"u\"");
    for coding in ["gzip", "deflate", "br", "zstd"] {
        probe.check(post(packed(coding, b"a=1&u=ann")).with("Content-Encoding", coding), "ann", EQUAL);
        probe.check(
            post([packed(coding, b"u=ann"), b"&u=bob".into()].concat()).with("Content-Encoding", coding),
            "ann",
            UNREADABLE,
        );
    }
    let mut commented = flate2::GzBuilder::new().comment("&u=bob&").write(Vec::new(), Compression::fast());
    commented.write_all(b"u=ann").unwrap();
    probe.check(post(commented.finish().unwrap()).with("Content-Encoding", "gzip"), "ann", UNREADABLE);
}

#[test]
fn no_spelling_of_a_host_hides_its_api() {
    let policy = r#"api Db = GET "/c/{x}" on "db" api Other = GET "/c/lit" on "other" policy p { call Db ret Db(ok = false) }"#;
    let service = Server::echo();
    let sidecar = Sidecar::start(policy, service.address, &format!("--route db={}", service.address));
    let status = |address, target: &str, host: &[u8]| {
        Connection::to(address)
            .write([format!("GET {target} HTTP/1.1\r\nHost: ").as_bytes(), host, b"\r\n\r\n"].concat())
            .read()
            .status()
    };
    for host in [&b"DB.prod.svc:8080"[..], b"db.", b"db:\xE9", b"db/", b"db, other"] {
        assert_eq!(status(sidecar.ingress, "/c/lit", host), 403, "{host:?}");
    }
    assert_eq!(
        [status(sidecar.egress, "http://db/c/lit", b"other"), status(sidecar.ingress, "/c/lit", b"db2")],
        [403, 200]
    );
}
