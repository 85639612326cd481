//! `safenom match`. `tests/outside/test_match.py` compares it with what a real curl sends.

use std::io::Write;

use base64::prelude::*;
use ring::signature::{Ed25519KeyPair, KeyPair};
use serde_json::{Value, json};

use crate::support::http::{Message, Server, ask};
use crate::support::process::{Finished, Folder, Sidecar, TOOL};

const POLICY: &str = r#"api Rows = POST "/v1/rows/{table}" on "db" {
  call table = path "table"
  call owner = json "filter.owner"
  call user = header "x-user" lower
  ret owners = each json "rows.*.owner"
}
api Send = POST "/mcp" where json "params.name" = "send_email"
api Files = GET "/files/{*name}" { call session = cookie "s" }
policy own_rows { let u { call Rows(user = u, owner = u) ret Rows } }
policy no_mail strict { call Files always { call Send } ret Files }
"#;

fn run(folder: &Folder, arguments: &[&str]) -> Finished {
    Finished::of(folder.command(TOOL, "match --policy p.snom").args(arguments))
}

/// The one line of JSON, with our flag after curl's.
fn outcome(folder: &Folder, arguments: &[&str]) -> Value {
    let finished = run(folder, &[arguments, &["--format", "json"]].concat());
    finished.json_lines().pop().unwrap_or_else(|| panic!("{finished:?}"))
}

#[test]
fn it_shows_the_api_its_fields_and_the_policies() {
    let arguments = [
        "curl",
        "-sS",
        "DB.prod:80/V1/Rows/a%2Fb/",
        "-HX-User: Ann",
        "--json",
        r#"{"filter": {"owner": "bob"}}"#,
    ];
    let finished = run(&Folder::with_policy(POLICY), &arguments);
    let expected = r#"POST DB.prod/V1/Rows/a%2Fb/
  is Rows: POST "/v1/rows/{table}" on "db" at p.snom:1:17
    call table = "a/b"
    call owner = "bob"
    call user = "ann"
  policy own_rows starts an execution. By itself it is a violation: not_equal
"#;
    assert_eq!((finished.code, &*finished.out), (0, expected), "{finished:?}");
}

#[test]
fn it_says_why_the_nearest_route_missed() {
    let folder = Folder::with_policy(POLICY);
    for (command, api, why) in [
        ("db/v1/rows/t", "Rows", "the method is GET, not POST"),
        ("-XPOST db-2/v1/rows/t", "Rows", r#"the host is "db-2", and the route is on "db""#),
        ("-XPOST db/v1/row/t", "Rows", r#"the path has "row" where the route has "rows""#),
        ("-XPOST db/api/v1/rows/t", "Rows", r#"the path has "api" at its start, and the route does not"#),
        ("-XPOST db/rows/t", "Rows", r#"the path lacks "v1" at its start"#),
        ("-XPOST db/v1/rows/", "Rows", r#"the path lacks "{table}" at its end"#),
        ("-XPOST db/v1/rows/t/7", "Rows", r#"the path has "7" at its end, and the route does not"#),
        ("h/static/files/a/b", "Files", r#"the path has "static" at its start, and the route does not"#),
        ("h/mcp -d {}", "Send", r#"`json "params.name"` is absent, and has to be "send_email""#),
        (
            r#"h/mcp -d {"params":{"name":"Send_Email"}}"#,
            "Send",
            r#"`json "params.name"` is "Send_Email", not "send_email": values are compared with their case"#,
        ),
    ] {
        let found = outcome(&folder, &Vec::from_iter(command.split(' ')));
        let nearest = &found["nearest"][0];
        assert_eq!((&found["api"], &nearest["route"]["api"]), (&Value::Null, &json!(api)), "{found}");
        assert_eq!(nearest["differences"][0]["message"], why, "{command}");
    }
    let far = run(&folder, &["h/health"]);
    assert_eq!((far.code, &*far.out), (1, "GET h/health\n  is no API, and no route is near\n"));
}

#[test]
fn it_agrees_with_a_running_sidecar() {
    let service = Server::echo();
    let sidecar = Sidecar::start(POLICY, service.address, "");
    let gzip = |text: &str| {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(text.as_bytes()).unwrap();
        encoder.finish().unwrap()
    };
    for (path, coding, body, verdict) in [
        ("/v1/rows/t", "identity", br#"{"filter": {"owner": "ann"}}"#.to_vec(), None),
        ("/v1/rows/t", "gzip", gzip(r#"{"filter": {"owner": "bob"}}"#), Some("not_equal")),
        ("/v1/rows/t", "gzip", b"not packed".to_vec(), Some("unreadable_value")),
        (
            "/v1/x/../rows/t",
            "identity",
            br#"{"filter": {"Owner": "ann"}}"#.to_vec(),
            Some("unreadable_value"),
        ),
        ("/v1/rows/t", "identity", Vec::new(), Some("missing_value")),
        ("/mcp", "gzip", gzip(r#"{"params": {"name": "send_email"}}"#), Some("no_execution")),
        ("/mcp", "identity", br#"[{"params": {"name": "other"}}]"#.to_vec(), Some("unreadable_value")),
    ] {
        sidecar.folder.write("body", &body);
        let (url, header) = (format!("db{path}"), format!("Content-Encoding: {coding}"));
        let found =
            outcome(&sidecar.folder, &[&url, "-H", &header, "-H", "x-user: ann", "--data-binary", "@body"]);
        let request = Message::request(&format!("POST http://db{path}")).with("content-encoding", coding);
        let answer = ask(sidecar.ingress, &request.with("x-user", "ann").with_body(body));
        assert_eq!(found["policies"][0]["violation"].as_str(), verdict, "{found}");
        assert_eq!(answer.outcome(), verdict.unwrap_or("200"), "{path}");
    }
}

#[test]
fn it_reads_what_browsers_copy() {
    let folder = Folder::with_policy(POLICY);
    let for_bash = "curl 'http://db/v1/rows/t?a\\[\\]=1' \\\n  -H 'x-user: ann' \\\n  --data-raw $'{\"filter\":{\"owner\":\"o\\'n\\u00e9\\\\n\"}}' \\\n  --compressed | jq . ;\ncurl http://h/files/a -b 's=1; t=2'";
    let for_cmd = "curl ^\"http://db/v1/rows/t^\" ^\r\n  -H ^\"x-user: ann^\" ^\r\n  --data-raw ^\"^{^\\^\"filter^\\^\":^{^\\^\"owner^\\^\":^\\^\"o'n\u{e9}^\\^\\n^\\^\"^}^}^\" &\r\ncurl ^\"http://h/files/a^\" -b ^\"s=1^\"";
    for pasted in [for_bash, for_cmd] {
        folder.write("pasted.txt", pasted);
        for arguments in [&["--format=json", pasted][..], &["--format=json", "--from", "pasted.txt"]] {
            let fields = Vec::from_iter(
                run(&folder, arguments).json_lines().iter().map(|line| line["call"]["fields"].clone()),
            );
            assert_eq!(
                fields,
                [json!({"table": "t", "owner": "o'né\n", "user": "ann"}), json!({"session": "1"})]
            );
        }
    }
}

#[test]
fn what_it_cannot_know_is_refused_by_name() {
    let folder = Folder::with_policy(POLICY);
    folder.write("cut.har", r#"{"log": {"entries": [{"#);
    for (arguments, cause) in [
        (&["db/x", "--aws-sigv4", "a", "-K", "c"][..], "with --aws-sigv4, -K:"),
        (&["db/x", "-H"], "--header needs a value"),
        (&["db/x", "-d", "@none.json"], "cannot read none.json"),
        (&["db/x", "-b", "jar.txt"], "a cookie jar is not read"),
        (&["POST", "db/x"], "write `-X POST`"),
        (&["-s"], "there is no URL"),
        (&["curl db/x -H \"Authorization: Bearer $TOKEN\""], "a shell would expand `$TOKEN`"),
        (&["curl 'db/x"], "never closed"),
        (&["cut.har"], "cannot read cut.har: it is not a HAR file"),
        (&["none.har"], "cannot read none.har"),
    ] {
        let finished = run(&folder, arguments);
        assert!(finished.code == 2 && finished.err.contains(cause), "{finished:?}");
    }
}

#[test]
fn a_har_gives_responses_too_with_their_compression_undone() {
    let folder = Folder::with_policy(POLICY);
    let header = |name: &str, value: &str| json!({"name": name, "value": value});
    let entry = |content: Value| {
        let headers = [header(":authority", "db"), header("x-user", "zoë")];
        let answered =
            [header("Content-Encoding", "br"), header("Content-Type", "application/json; charset=latin1")];
        json!({
            "request": {"method": "POST", "url": "https://db/v1/rows/t#top", "headers": headers},
            "response": {"status": 200, "headers": answered, "content": content},
        })
    };
    let entries = [
        entry(json!({"text": r#"{"rows": [{"owner": "zoë"}, {}]}"#})),
        entry(
            json!({"text": BASE64_STANDARD.encode(b"{\"rows\": [{\"owner\": \"zo\xEB\"}]}"), "encoding": "base64"}),
        ),
        entry(json!({"size": 12})),
        json!({"request": {"method": "GET", "url": "data:text/plain,a"}}),
        json!({"request": {"method": "GET", "url": "http://h/files/a"}, "response": {"status": 0}}),
    ];
    folder.write("s.har", format!("\u{FEFF}{}", json!({"log": {"entries": entries}})));
    let lines = run(&folder, &["s.har", "--format", "json"]).json_lines();
    let owners = Vec::from_iter(lines.iter().map(|line| line["ret"]["fields"]["owners"].clone()));
    assert_eq!(owners, [json!(["zoë", null]), json!(["zoë"]), Value::Null, Value::Null]);
    let mut latin_1 = entry(json!({}));
    latin_1["request"]["postData"] =
        json!({"mimeType": "text/plain", "text": r#"{"filter": {"owner": "zoÃ«"}}"#});
    folder
        .write("m.har", json!({"log": {"creator": {"name": "mitmproxy"}, "entries": [latin_1]}}).to_string());
    assert_eq!(outcome(&folder, &["m.har"])["call"]["fields"]["owner"], "zoë");
    assert!(lines[2]["notes"][0].as_str().unwrap().contains("lacks the response's body"));
    assert_eq!((&lines[0]["call"]["fields"]["user"], &lines[3]["api"]), (&json!("zoë"), &json!("Files")));
}

#[test]
fn it_says_what_became_of_a_token() {
    let folder = Folder::with_policy(
        r#"issuer Near = jwks "keys.json" { iss "i" aud "a" }
           issuer Far = jwks "https://127.0.0.1:1/keys" { iss "i" aud "a" }
           api A = GET "/a" { call near = claim "sub" by Near  call far = claim "sub" by Far }"#,
    );
    let (own, other) = [1, 2].map(|seed| Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()).into();
    let key = json!({"kty": "OKP", "crv": "Ed25519", "x": BASE64_URL_SAFE_NO_PAD.encode(own.public_key())});
    folder.write("keys.json", json!({"keys": [key]}).to_string());
    let read = |signer: &Ed25519KeyPair, exp: u64| {
        let parts = [json!({"alg": "EdDSA"}), json!({"sub": "ann", "iss": "i", "aud": "a", "exp": exp})];
        let signed = parts.map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
        let token = format!("{signed}.{}", BASE64_URL_SAFE_NO_PAD.encode(signer.sign(signed.as_bytes())));
        let found = outcome(&folder, &["h/a", "--oauth2-bearer", &token]);
        (found["call"]["fields"].clone(), found["notes"].to_string())
    };
    let (fields, notes) = read(&own, 1 << 40);
    assert_eq!(fields, json!({"near": "ann", "far": "ann"}));
    assert!(
        notes.contains("`far`: the token's signature is NOT verified") && !notes.contains("`near`"),
        "{notes}"
    );
    let (fields, notes) = read(&other, 1 << 40);
    assert!(
        fields == json!({"far": "ann"}) && notes.contains("none of the issuer's keys has signed it"),
        "{notes}"
    );
    let (fields, notes) = read(&own, 1);
    assert!(fields == json!({}) && notes.matches("it has expired").count() == 2, "{notes}");
}

#[test]
fn a_grpc_message_is_bytes_or_json() {
    let folder = Folder::with_policy(
        r#"import "s.proto"
           api Big = grpc "S/M" where proto "size" = 2 { call user = proto "user_id"  call users = stream proto "user_id" }"#,
    );
    folder.write("s.proto", r#"syntax = "proto3"; message R { string user_id = 1; int32 size = 2; } service S { rpc M(stream R) returns (R); }"#);
    folder.write("frames", b"\0\0\0\0\x05\x0A\x01a\x10\x02\0\0\0\0\x03\x0A\x01b");
    let call = |body| ["h/S/M", "-H", "content-type: application/grpc", "--data-binary", body];
    for body in ["@frames", r#"{"userId": "a", "size": 2} {"user_id": "b"}"#] {
        assert_eq!(
            outcome(&folder, &call(body))["call"]["fields"],
            json!({"user": "a", "users": ["a", "b"]})
        );
    }
    assert!(run(&folder, &call(r#"{"usr": 1}"#)).err.contains("the JSON is no `R`"));
}
