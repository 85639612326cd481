//! Routes, fingerprints and the corners of the grammar.

use policy_lang::{Program, Value};

#[test]
fn a_request_is_the_api_that_its_service_would_see() {
    let program = Program::from_text(
        r#"api X = GET "/data/x"  api One = GET "/data/{id}"  api Rest = ANY "/data/{*rest}"
           api Post = POST "/data/{*all}"  api Db = ANY "/{*all}" on "db"  api Rpc = grpc "a.B/C""#,
    )
    .unwrap();
    let apis = program.apis();
    let name =
        |method, host, path| apis.name_of(apis.recognise(method, &[host], path).map(|found| found.api));
    for path in [
        "/data//x",
        "/data/./x",
        "/data/x;v=1",
        "/data/x/",
        "/DATA/%78",
        "/y/../data/x",
        "/../data/y/%2e%2E/x",
        "/y/..;/data/x",
    ] {
        assert_eq!(name("GET", "web", path), "X", "{path}");
    }
    for (method, host, path, api) in [
        ("HEAD", "web", "/data/x", "X"),
        ("GET", "web", "/data/y", "One"),
        ("GET", "web", "/data/y/z", "Rest"),
        ("POST", "web", "/data/x", "Post"),
        ("GET", "DB.prod.svc:8080", "/data/x", "Db"),
        ("GET", "db.", "/data/x", "Db"),
        ("GET", "db/x", "/other", "Db"),
        ("GET", "db2", "/other", "*"),
        ("POST", "web", "/a.B/C", "Rpc"),
    ] {
        assert_eq!(name(method, host, path), api, "{method} {host} {path}");
    }
    let id = |path| {
        apis.recognise("GET", &[], path)
            .map(|found| (apis.path_value(found, "id", path), found.is_ambiguous()))
    };
    assert_eq!(id("/data%2fy"), Some((Value::borrowed("y"), false)));
    assert_eq!(id("/data\\y"), Some((Value::borrowed("y"), false)));
    for path in ["/data/..%2fdata%2Fz", "/data/y;%2f%2e%2e%2fz", "/data/y%5c..%5cz", "/other/..%2fdata/z"] {
        assert_eq!(id(path), Some((Value::Unreadable, false)), "{path}");
    }
    assert_eq!(id("/data/y%2f..%2fx"), Some((Value::Unreadable, true)));
    let path = "/data/group%2Fname";
    assert_eq!(
        apis.path_value(apis.recognise("GET", &[], path).unwrap(), "id", path),
        Value::borrowed("group/name")
    );
}

#[test]
fn a_fingerprint_follows_meaning_alone() {
    let base = r#"api A = GET "/a" { call u = header "u" } api B = GET "/b" policy p { new x { call A(u = x) (call B ret B)* ret A } }"#;
    let of = |text: &str| {
        Program::from_text(text).unwrap().policies().iter().find(|p| p.name() == "p").unwrap().fingerprint()
    };
    let others = r#"api Z = GET "/z" policy q { call Z call B ret B ret Z }"#;
    for same in [
        format!("# note\n{}", base.replace(' ', "\n ")),
        format!("{others} {base}"),
        base.replace('x', "user"),
    ] {
        assert_eq!(of(&same), of(base), "{same}");
    }
    for (old, new) in
        [("new", "let"), (")*", ")+"), ("/b", "/c"), ("header", "query"), ("p {", "p abortable {")]
    {
        assert_ne!(of(&base.replace(old, new)), of(base), "{new}");
    }
}

#[test]
fn keywords_work_as_names() {
    let text = r#"api A = GET "/{path}" { call path = path "path" call body = body ret log = header "l" }
        policy test log { new policy, on { call A(path = policy, body = on,) !{A,} ret A(log = policy) } }
        test "t" violates test { call A(path = 1, body = true) ret A(log = "2") }"#;
    let program = Program::from_text(text).unwrap();
    assert_eq!((program.policies()[0].name(), program.tests()[0].violates), ("test", Some(0)));
}

#[test]
fn strict_can_name_its_apis() {
    let violations = |options: &str| {
        let program = Program::from_text(&format!(
            r#"api A = GET "/a" api B = GET "/b" api C = GET "/c" api D = GET "/d"
               policy p {options} {{ call A call B ret B call C ret C ret A }}
               test "strays" passes {{ call B ret B call C ret C call D ret D }}"#
        ))
        .unwrap();
        let mut judge = policy_lang::Judge::new(&program);
        let calls = program.tests()[0].events.iter().step_by(2);
        let found: Vec<bool> = calls.map(|call| !judge.push(call).is_empty()).collect();
        (found, program.policies()[0].fingerprint())
    };
    assert_eq!(violations("strict").0, [true, true, false]);
    assert_eq!(violations("strict C abortable").0, [false, true, false]);
    assert_eq!(violations("strict D, B over all").0, [true, false, true]);
    assert_ne!(violations("strict B").1, violations("strict C").1);
    assert_eq!(violations("strict B, C").1, violations("strict C, B").1);
}
