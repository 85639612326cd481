//! Lists, and the words after a source, as a sidecar reads them from real requests.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::support::http::{Message, Server, ask};
use crate::support::process::Sidecar;

const FAILS: &str = "unexpected_event";
const UNREADABLE: &str = "unreadable_value";

/// Sends each request to a sidecar that holds the field `v` to `condition`.
#[track_caller]
fn check<const N: usize>(source: &str, condition: &str, cases: [(Message, &str); N]) {
    let policy = format!(
        "api A = POST \"/a/{{id}}\" {{ call user = header \"x-user\" default \"ann\" call v = {source} }}
         policy p {{ let u {{ call A(user = u, {condition}) ret A }} }}"
    );
    let service = Server::echo();
    let sidecar = Sidecar::start(&policy, service.address, "");
    for (request, expected) in cases {
        assert_eq!(
            ask(sidecar.ingress, &request).outcome(),
            expected,
            "{}{:.200}",
            request.head(),
            request.text()
        );
    }
}

fn post(body: &str) -> Message {
    Message::request("POST /a/1").with_body(body)
}

fn jwt(claims: &str) -> String {
    format!("e30.{}.sig", URL_SAFE_NO_PAD.encode(claims))
}

#[test]
fn a_list_fails_closed() {
    let bodies = [
        r#"{"items": [{"owner": "ann"}, {"owner": "ann"}]}"#,
        r#"{"items": [{"owner": "ann"}, {"owner": "bob"}]}"#,
        r#"{"items": [{"owner": "ann"}, {}]}"#,
        r#"{"items": []}"#,
        r#"{"items": null}"#,
        r#"{"other": []}"#,
        "",
        r#"{"items": [{"Owner": "ann"}]}"#,
        r#"{"items": [{"owner": "ann"}"#,
    ];
    let (missing, forbidden) = ("missing_value", "forbidden_value");
    for (condition, outcomes) in [
        ("all v = u", ["200", "not_equal", missing, "200", "200", missing, missing]),
        ("some v = u", ["200", "200", "200", missing, missing, missing, missing]),
        ("no v = u", [forbidden, forbidden, forbidden, "200", "200", "200", "200"]),
        ("all v in [\"ann\"]", ["200", FAILS, FAILS, "200", "200", FAILS, FAILS]),
        ("no v = \"bob\"", ["200", FAILS, "200", "200", "200", "200", "200"]),
    ] {
        let case = |place: usize| (post(bodies[place]), outcomes.get(place).copied().unwrap_or(UNREADABLE));
        check::<9>("each json \"items.*.owner\"", condition, std::array::from_fn(case));
    }
}

#[test]
fn parameters_and_headers_that_repeat() {
    let query = |query: &str| Message::request(&format!("POST /a/1?{query}"));
    check(
        "each query \"id\"",
        "all v < 10",
        [(query("id=1&id=9.5"), "200"), (query("id=1&%69d=10"), FAILS), (query("x=1"), FAILS)],
    );
    let part = |value: &str| format!("--b\r\nContent-Disposition: form-data; name=\"to\"\r\n\r\n{value}\r\n");
    let multipart = post(&(part("ann") + &part("bob") + "--b--\r\n"))
        .with("Content-Type", "multipart/form-data; boundary=b");
    check(
        "each form \"to\"",
        "all v = u",
        [(post("to=ann&to=ann"), "200"), (post("to=ann&to=bob"), "not_equal"), (multipart, "not_equal")],
    );
    let groups = |lines: &[(&str, &str)]| {
        lines.iter().fold(post(""), |request, (name, line)| request.with(name, line))
    };
    check(
        "each header \"x-group\"",
        "no v = \"root\"",
        [
            (groups(&[("X-Group", "a"), ("X-Group", "\"b, root\"")]), "200"),
            (groups(&[("X-Group", "a"), ("X-Group", "root")]), FAILS),
            (groups(&[("X-Group", "a, root")]), FAILS),
            (groups(&[("X_Group", "root")]), FAILS),
        ],
    );
}

#[test]
fn keys_and_scalars_at_any_depth() {
    check(
        "keys json \"\"",
        "all v in [\"name\", \"mail\"]",
        [
            (post(r#"{"name": {"role": 1}}"#), "200"),
            (post(r#"{"name": 1, "\u0072ole": null}"#), FAILS),
            (post("[]"), FAILS),
        ],
    );
    check(
        "each json \"**\" matches \"[a-z]{3}\"",
        "no v = u",
        [
            (post(r#"{"ann": [1, null, "bob"]}"#), "200"),
            (post(r#"{"a": [{"b": "to \u0061nn!"}]}"#), "forbidden_value"),
        ],
    );
}

#[test]
fn words_after_a_source() {
    let bearer = |claims: &str| post("").with("Authorization", format!("Bearer {}", jwt(claims)));
    check(
        "claim \"scope\" split \" \"",
        "some v = \"admin\"",
        [
            (bearer(r#"{"scope": "read  admin"}"#), "200"),
            (bearer(r#"{"scope": ["read", "admin"]}"#), "200"),
            (bearer(r#"{"scope": "admin:read"}"#), FAILS),
            (post(""), FAILS),
        ],
    );
    check(
        "each claim \"realm.roles\"",
        "some v = u",
        [(bearer(r#"{"realm": {"roles": ["x", "ann"]}}"#), "200")],
    );
    let index = |name: &str| Message::request(&format!("POST /a/{name}"));
    check(
        "path \"id\" match \"^logs-(.+)$\" lower",
        "v = u",
        [
            (index("logs-ANN"), "200"),
            (index("logs-bob"), "not_equal"),
            (index("ann"), "missing_value"),
            (index("logs-ann%0Ax"), "missing_value"),
        ],
    );
    let card = |line: &str| post(line).with("x-user", "4111111111111111");
    check(
        "body matches \"[0-9]{13,19}\"",
        "no v = u",
        [
            (card("paid with 4111111111111111."), "forbidden_value"),
            (card("order 2030050100000042"), "200"),
            (card(""), "200"),
        ],
    );
    let some_ids = || post(r#"[{"id": "ann"}, {}]"#);
    check("each json \"*.id\" present", "all v = u", [(some_ids(), "200"), (post(""), "missing_value")]);
    check(
        "each json \"*.id\" default \"bob\"",
        "all v = u",
        [(some_ids(), "not_equal"), (post(""), "not_equal")],
    );
    check(
        "json \"n\" default 0",
        "v >= 0",
        [(post("{}"), "200"), (post("{"), UNREADABLE), (post(r#"{"n": -1}"#), FAILS)],
    );
}

#[test]
fn one_source_out_of_another() {
    let token = |text: String| post("").with("x-jwt", text);
    let ann = jwt(r#"{"sub": "Ann"}"#);
    check(
        "claim \"sub\" of header \"x-jwt\" lower",
        "v = u",
        [
            (token(ann.clone()), "200"),
            (token(format!("Bearer {ann}")), "200"),
            (token("opaque".into()), UNREADABLE),
            (post(""), "missing_value"),
        ],
    );
    check(
        "claim \"sub\" of (header \"x-jwt\" match \"^Token (.+)\")",
        "v = \"Ann\"",
        [(token(format!("Token {ann}")), "200")],
    );
    let texts = |second: &str| {
        post(&serde_json::json!([{"text": r#"{"to": ["ann"]}"#}, {"text": second}]).to_string())
    };
    check(
        "each json \"to\" of each json \"*.text\"",
        "all v = u",
        [
            (texts(r#"{"to": []}"#), "200"),
            (texts(r#"{"to": ["ann", "bob"]}"#), "not_equal"),
            (texts("prose"), UNREADABLE),
        ],
    );
}
