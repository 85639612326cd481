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

#[test]
fn later_words_name_apis_fields_names_and_policies() {
    let words = "each keys stream all some no set into in not or always split match matches lower default present \
        of peer issuer jwks iss aud by where null";
    for word in words.split(' ') {
        let api = if word == "all" { "All" } else { word };
        // `some not in s` is about a field named `some`.
        let test = if word == "not" { "= 1" } else { &format!("in {word}") };
        let text = format!(
            r#"api {api} = GET "/a" {{ call {word} = body ret {word} = each json "l" }}
               issuer {word} = jwks "https://keys" {{ iss "i" aud "a" }}
               policy {word} over {api} {{ let {word} {{
                 call {api}({word} = {word}, {word} != 1 or {word} in [2] or {word} not in [3]) !{{{api}}}
                 set {word} {{ ret {api}({word} into {word}, some {word} {test} or no {word} = 1) }}
               }} }}
               test "t" violates {word} {{ call {api} ret {api}({word} = []) }}"#
        );
        let program = Program::from_text(&text).unwrap_or_else(|errors| panic!("{errors}"));
        let tidy = policy_lang::format(&policy_lang::Source::new("p", &text)).unwrap();
        assert_eq!(tidy.lines().count(), 7, "{tidy}");
        assert_eq!(
            Program::from_text(&tidy).unwrap().policies()[0].fingerprint(),
            program.policies()[0].fingerprint()
        );
    }
}

#[test]
fn conditions_that_exclude_each_other_are_no_ambiguity() {
    let compiles = |first: &str, second: &str| {
        Program::from_text(&format!(
            r#"api A = GET "/a" {{ call n = query "n" call m = query "m" call l = each query "l" }}
               policy p {{ let x {{ (call A({first}, m = x) | call A({second})) ret A }} }}"#
        ))
        .is_ok()
    };
    for (first, second, exclude_each_other) in [
        ("n <= 100", "n > 100", true),
        ("n <= 100", "n >= 100", false),
        ("n < 1", "n in [1, 2, \"a\"]", true),
        ("n < 1.5", "n in [1, 2]", false),
        ("some l = 1", "no l = 1", true),
        ("all l < 5", "some l = 7", true),
        ("all l = 1", "all l = 2", false),
        ("n = 1 or some l = 1", "n != 1, no l = 1", true),
    ] {
        assert_eq!(compiles(first, second), exclude_each_other, "{first} and {second}");
    }
}

#[test]
fn every_later_word_is_part_of_the_fingerprint() {
    let base = r#"issuer I = jwks "https://k" { iss "i" aud "a" }
        api A = POST "/a" where json "m" = "x" {
          call u = claim "sub" by I lower default "d" call n = query "n" match "a+" ret l = each json "l" split " " }
        policy p when call A(n > 1 or u = 1) { let x { set s {
          call A(u = x, n into s) always { ret A(all l in s, no l < x, some l in [1]) } } } }"#;
    let of = |text: &str| Program::from_text(text).unwrap().policies()[0].fingerprint();
    let changes = "//k>//l|\"i\">\"j\"|\"a\" }>\"b\" }|\"m\">\"n\"|\"x\">\"y\"| by I>| lower>|\"d\">\"e\"|a+>b+|each>keys|\
        \" \">\",\"|1 or>2 or| or>,|n into>u into|all l>no l|l in s>l not in s|l < x>l <= x|some>all|[1]>[2]|always>let y";
    for (old, new) in changes.split('|').filter_map(|change| change.split_once('>')) {
        assert_ne!(of(&base.replace(old, new)), of(base), "{old} to {new}");
    }
    assert_eq!(
        of(&base.replace(" I", " Login").replace(" s {", " t {").replace(" s,", " t,").replace(" s)", " t)")),
        of(base)
    );
}

#[test]
fn where_picks_the_closest_route_whose_field_holds() {
    let program = Program::from_text(
        r#"api Send = POST "/mcp" where json "name" = "send"  api Read = POST "/mcp" where json "name" = 7
           api Plain = POST "/mcp"  api Hosted = POST "/mcp" on "tools"  api Bare = POST "/rpc" where json "name" = "send""#,
    )
    .unwrap();
    let apis = program.apis();
    let dispatch = |host, path, value| {
        let dispatched = apis.dispatch("POST", &[host], path, &[value]);
        let undecided = dispatched.undecided.iter().map(|&api| apis[api].name());
        Vec::from_iter([apis.name_of(dispatched.found.map(|found| found.api))].into_iter().chain(undecided))
            .join(" ")
    };
    let json = policy_lang::Content::from_json;
    assert_eq!(dispatch("web", "/MCP/", json("\"send\"")), "Send");
    assert_eq!(dispatch("web", "/mcp", json("\"7.0\"")), "Read");
    assert_eq!(dispatch("web", "/mcp", json("\"Send\"")), "Plain");
    assert_eq!(dispatch("web", "/mcp", json("[\"send\"]")), "Plain Send Read Plain");
    assert_eq!(dispatch("web", "/rpc", json("null")), "*");
    assert_eq!(dispatch("tools", "/mcp", json("\"send\"")), "Hosted");
    assert_eq!(dispatch("web", "/mcp", policy_lang::Content::Unreadable), "Plain Send Read Plain");
    assert_eq!(
        [("web", "/mcp"), ("tools", "/mcp")]
            .map(|(host, path)| apis.selectors_for("POST", &[host], path).len()),
        [1, 0]
    );
}

#[test]
fn a_program_knows_whether_the_first_release_compiles_it() {
    let base = r#"api A = GET "/a" { call u = header "u" call b = body } api B = GET "/b"
        policy p strict { let x { call A(u = x, b != 1) (call B ret B)* ret A } }"#;
    assert!(Program::from_text(base).unwrap().is_language_1());
    for (old, new) in [
        ("\"u\"", "\"u\" lower"),
        ("body", "peer"),
        ("\"/b\"", "\"/b\" where query \"q\" = 1"),
        ("strict", "strict B"),
        ("b != 1", "b != 1.0"),
        ("b != 1", "b != x"),
        ("b != 1", "b < 1"),
        ("b != 1", "b = 1 or b = 2"),
        ("(call B ret B)*", "always { call B }"),
    ] {
        assert!(!Program::from_text(&base.replace(old, new)).unwrap().is_language_1(), "{new}");
    }
}
