//! `safenom check` and `safenom test` as CI runs them, and tests on HTTP messages.

use crate::support::http::{Message, Server, ask};
use crate::support::process::{Folder, Sidecar, repository};

const SHOP: &str = r#"issuer Login = jwks "https://login.example/keys" { iss "login" aud "shop" }
api Orders = GET "/users/{id}/orders" on "shop" { call user = claim "sub" by Login }
api Rows = POST "/query" {
  call owner = json "filter.owner"
  ret owners = stream json "owner"
}
api Audit = POST "/audit" { call user = json "user" }
policy own_rows {
  let u {
    call Orders(user = u)
    always { call Rows(owner = u) ret Rows(all owners = u) call Audit(user = u) }
    ret Orders
  }
}
"#;

fn shop_test(expectation: &str, inner: &str) -> Folder {
    Folder::with_policy(&format!(
        r#"{SHOP}test "a <b> & \"c\"" {expectation} {{
  call Orders = GET "http://shop/users/7/orders" {{ claims {{"sub": "ann"}} }}
  {inner}
  ret Orders = 200
}}"#
    ))
}

#[test]
fn a_test_on_messages_goes_through_routes_and_sources() {
    let query = r#"call Rows = POST "/query" { json {"filter": {"owner": "ann"}} }"#;
    let rows = |second: &str| {
        format!(r#"{query} ret Rows = 200 {{ json {{"owner": "ann"}} json {{"owner": "{second}"}} }}"#)
    };
    for (expectation, inner, code, said) in [
        ("passes", rows("ann") + r#" call _ = GET "/health" ret _ = 204"#, 0, "1 passed"),
        ("passes", rows("bob"), 1, "it should pass, but violates own_rows"),
        ("violates own_rows with not_equal", rows("bob"), 0, "1 passed"),
        ("violates own_rows with not_fresh", rows("bob"), 1, "with not_fresh, but does with not_equal"),
        (
            "passes",
            rows("ann").replace("/query", "/queries"),
            1,
            "on line 17, the request is undeclared, and not Rows",
        ),
        ("passes", rows("ann").replace("/query", "/querry"), 1, r#"not Rows, which is POST "/query""#),
        (
            "passes",
            r#"call _ = POST "/audit" ret _ = 200"#.into(),
            1,
            "the request is Audit, and not undeclared",
        ),
        ("violates own_rows with unreadable_value", rows("ann").replacen("owner", "Owner", 1), 0, "1 passed"),
        (
            "violates own_rows",
            rows("ann").replace("filter", "where"),
            0,
            "`call Rows` lacks `owner` [missing-reason]",
        ),
        ("passes", r#"call Rows(owner = "ann") ret Rows = 503 { body "<html>" }"#.into(), 0, "1 passed"),
    ] {
        let ran = shop_test(expectation, &inner).safenom("test p.snom");
        assert!(ran.code == code && (ran.out.clone() + &ran.err).contains(said), "{inner}\n{ran:?}");
    }
}

#[test]
fn grpc_messages_are_given_as_json() {
    let folder = Folder::with_policy(
        r#"import "s.proto"
        api Get = grpc "s.S/Get" { call id = proto "id" ret ids = stream proto "id" }
        policy same { let x { call Get(id = x) always { ret Get(all ids = x) } } }
        test "one" passes { call Get = grpc "s.S/Get" { json {"id": 7} } ret Get = 0 { json {"id": 7} } }
        test "failed" passes { call Get = grpc "s.S/Get" { json {"id": 7} } ret Get = 14 }
        test "two" violates same with not_equal {
          call Get = grpc "s.S/Get" { json {"id": 7} } ret Get = 0 { json {"id": 7} json {"id": 8} }
        }"#,
    );
    let schema = r#"syntax = "proto3"; package s; message M { int32 id = 1; } service S { rpc Get(M) returns (stream M); }"#;
    folder.write("s.proto", schema);
    let ran = folder.safenom("test p.snom --deny-warnings");
    assert!(ran.code == 0 && ran.out.ends_with("3 passed, 0 failed\n"), "{ran:?}");
}

#[test]
fn a_runner_that_knows_no_messages_fails_such_a_test() {
    let text = format!(r#"{SHOP} test "t" passes {{ call Audit = POST "/audit" ret Audit = 200 }}"#);
    let program = policy_lang::Program::from_text(&text).unwrap();
    assert!(program.tests()[0].violates.is_some() && program.tests()[0].events.is_empty());
    assert!(!program.is_language_1());
}

#[test]
fn coverage_names_the_steps_and_fields_that_no_test_has() {
    let ran = shop_test("passes", r#"call Rows(owner = "ann") ret Rows(owners = [])"#)
        .safenom("test p.snom --coverage");
    let expected = "own_rows: 1 execution started, 4 of 5 steps taken
  never taken: call Audit(user = u) at p.snom:11:60
  never seen: call Audit.user
  never seen: ret Rows.owners
";
    assert!(ran.code == 0 && ran.out.contains(expected), "{ran:?}");

    // The minimal automaton has one transition for both of these returns.
    let text = r#"api A = GET "/a" api B = GET "/b" { call n = query "n" }
        policy p { call A (call B(n = 1) ret B | call B(n = 2) ret B) ret A }
        test "t" passes { call A call B(n = 2) ret B ret A }"#;
    assert!(Folder::with_policy(text).safenom("test p.snom --coverage").out.contains("4 of 6 steps taken"));
}

#[test]
fn junit_has_a_case_for_each_test() {
    let ran =
        shop_test("passes", r#"call Rows(owner = "<bob>") ret Rows"#).safenom("test p.snom --format junit");
    for part in [
        r#"<testsuite name="p.snom" tests="1" failures="1" errors="0" skipped="0">"#,
        r#"<testcase name="a &lt;b&gt; &amp; &quot;c&quot;" classname="p.snom" file="p.snom" line="15">"#,
        r#"<failure message="it should pass, but violates own_rows">"#,
        "owner = &quot;&lt;bob&gt;&quot;",
    ] {
        assert!(ran.code == 1 && ran.out.contains(part), "{part}\n{ran:?}");
    }
}

#[test]
fn warnings_fail_a_check_on_request_and_come_as_sarif() {
    let folder = Folder::with_policy("api Users = GET \"/é/:id\"\n");
    let codes = ["", "--deny-warnings", "--deny-warnings --format json", "--deny-warnings --format sarif"]
        .map(|flags| folder.safenom(&format!("check p.snom {flags}")).code);
    assert_eq!(codes, [0, 1, 1, 1]);
    let result = &folder.safenom("check . --format sarif").json_lines()[0]["runs"][0]["results"][0];
    let replacement = &result["fixes"][0]["artifactChanges"][0]["replacements"][0];
    assert_eq!(result["ruleId"], "literal-path");
    assert_eq!(result["locations"][0]["physicalLocation"]["artifactLocation"]["uri"], "p.snom");
    assert_eq!(
        (&replacement["deletedRegion"]["endColumn"], &replacement["insertedContent"]["text"]),
        (&25.into(), &"\"/é/{id}\"".into())
    );

    folder.write("p.snom", "api Admin = ANY \"/admin/{*rest}\" policy no_admin when call Admin { never }");
    assert_eq!(folder.safenom("check p.snom --deny-warnings").code, 0);
    let missing = folder.safenom("check nowhere.snom --format sarif");
    assert_eq!(
        (missing.code, &missing.json_lines()[0]["runs"][0]["invocations"][0]["executionSuccessful"]),
        (2, &false.into())
    );
}

#[test]
fn the_manual_has_every_warning() {
    let docs = std::fs::read_dir(repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let manual: String = docs.filter_map(|path| std::fs::read_to_string(path).ok()).collect();
    for warning in policy_lang::Warning::ALL {
        assert!(manual.contains(&format!("`{}`", warning.code())), "{} is not in the manual", warning.code());
    }
}

#[test]
fn a_sidecar_refuses_a_banned_call() {
    let policy = r#"api Export = GET "/export" { call format = query "format" }
        policy only_csv when call Export(format != "csv") { never }"#;
    let service = Server::echo();
    let sidecar = Sidecar::start(policy, service.address, "");
    let status = |target: &str| ask(sidecar.ingress, &Message::request(&format!("GET {target}"))).status();
    assert_eq!(
        ["/export?format=csv", "/export?format=sql", "/export", "/other"].map(status),
        [200, 403, 403, 200]
    );
}

#[test]
fn junit_shows_every_cause_of_a_failed_run() {
    let ran = Folder::with_policy("policy p { call A }").safenom("test p.snom --format junit");
    assert!(ran.code == 2 && ran.out.contains("<error message=\"error: there is no API"), "{ran:?}");
    let folder = Folder::with_policy(r#"api A = GET "/:id" test "t" passes { call A ret A }"#);
    let ran = folder.safenom("test p.snom --format junit --deny-warnings");
    assert!(ran.out.contains(r#"<testsuites name="safenom" tests="2" failures="1""#), "{ran:?}");
    assert!(ran.code == 1 && ran.out.contains("[literal-path]"), "{ran:?}");
}

#[test]
fn coverage_knows_bans_and_fields_that_have_to_be_absent() {
    let text = r#"api A = GET "/a" { ret ssn = json "ssn" } api B = GET "/b"
        policy p { call A ret A(ssn != any) } policy ban when call B { never }
        test "a" passes { call A ret A } test "b" violates ban { call B ret B }"#;
    let out = Folder::with_policy(text).safenom("test p.snom --coverage").out;
    assert!(
        out.contains("  always absent, as the policy asks: ret A.ssn\nban: 1 execution started\n"),
        "{out}"
    );
}
