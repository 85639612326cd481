//! The exact text of errors and warnings.

use policy_lang::Program;

const APIS: &str = r#"api A = GET "/a" { call id = header "id" ret id = json "id" }
api B = POST "/b" { call id = json "id" }
"#;

fn messages(cases: &[&str]) -> String {
    let each = cases.iter().map(|case| {
        let text = match Program::from_text(&format!("{APIS}{case}")) {
            Ok(program) => program.warnings().iter().map(ToString::to_string).collect(),
            Err(errors) => format!("{errors}\n"),
        };
        assert!(!text.is_empty(), "nothing is said of {case}");
        text
    });
    each.collect::<Vec<String>>().join("\n")
}

#[test]
fn syntax() {
    insta::assert_snapshot!(messages(&[
        "policy p { call A (id = x) ret A }",
        "policy p { call A ret A ",
        "api C = GET “/c”",
        "api C = get \"/c\"",
        "api C = GET \"/c",
        "api path = GET \"/c\"",
        "policy p { call A | }\npolicy q { call A( ret A }",
    ]));
}

#[test]
fn names() {
    insta::assert_snapshot!(messages(&[
        "api Orders = GET \"/o\"\npolicy p { new user { call Order call A(idd = user) ret A(id = usr) } }",
        "policy p log log { call A (call B ret B){3,1} ret A }",
        "policy p { new x { call A(id != x) ret A } }",
        "policy p { call A (new x { call B(id = x) } & ret B) ret A }",
        "policy p { any* }",
        "api C = GET \"/A/\"",
        "api C = GET \"/c/{x}\" { call y = path \"y\" }",
        "api C = grpc \"a.B/C\" { call y = proto \"y\" }",
        "import \"missing.proto\"",
        "policy p { call A ret A }\ntest \"t\" violates q { call A ret B }",
    ]));
}

#[test]
fn conditions() {
    let list = r#"api L = GET "/l" { call ids = each query "id" }"#;
    let policy = |body: &str| {
        format!("{list}\npolicy p {{ let x {{ set s {{ call A(id = x, id into s) {body} ret A }} }} }}")
    };
    let cases = [
        "call L(ids = x) ret L",
        "call B(all id = x) ret B",
        "call L(all ids into s) ret L",
        "call B(id = s) ret B",
        "call B(id in x) ret B",
        "call B(id in t) ret B",
        "call B(id = [1]) ret B",
        "call B(id < \"9\") ret B",
        "call B(id < 1e3) ret B",
        "call B(id = x or id into s) ret B",
        "let y { call B(id = x or id = y) ret B }",
        "let y { always { call B(id = y) } }",
        "let y { call L(all ids = y) ret L }",
        "set t { call B(id in t) ret B }",
        "always { call B(id in s) } call B ret B",
        "always { ret A(id = x) }",
        "call B(id = null) ret B",
    ];
    let cases = cases.map(policy);
    insta::assert_snapshot!(messages(&cases.each_ref().map(String::as_str)));
}

#[test]
fn sources() {
    let field = |source: &str| format!("api C = POST \"/c\" {{ call v = {source} }}");
    let cases = [
        field("json \"rows.*.owner\""),
        field("body matches \"\\bword\""),
        field("query \"r\" lower") + "policy p { call C(v != \"Admin\") ret C }",
        field("each cookie \"c\""),
        field("eahc json \"a\""),
        field("json \"a\" lowr"),
        field("json \"a\" present"),
        field("json \"a\" split"),
        field("body match \"(?<=a)b\""),
        field("header \"a\" of json \"b\""),
        field("claim \"sub\" by Login"),
        field("header \"a\" by Login"),
        "issuer I = jwks \"http://login/keys\" { iss \"a\" aud \"b\" }".into(),
        "issuer I = jwks \"https://login/keys\" { iss \"a\" }".into(),
        "api C = POST \"/b\" where each json \"m\" = 1".into(),
        "api C = POST \"/b\" where json \"m\" = 1 api D = POST \"/b\" where json \"m\" = 1".into(),
        "api C = POST \"/b\" where json \"m\" = 1 api D = POST \"/b\" where json \"n\" = 1".into(),
        "policy p strict B { call A ret A }".into(),
    ];
    insta::assert_snapshot!(messages(&cases.each_ref().map(String::as_str)));
}

#[test]
fn ambiguity() {
    insta::assert_snapshot!(messages(&[
        "policy p { new x { call A (call B(id = x) | any)* } }",
        "policy p { new x { call A(id = x) !{B} ret A(id = x) } }",
        "policy p { (call A ret A)* new x { call A(id = x) ret A } }",
        "policy p { call A (new x { (call B(id = x) ret B)* })* ret A }",
        "policy p { let u { call A(id = u) (call B(id = u) | call B(id != any)) ret B ret A } }",
        "policy p { let u { call A(id = u) (call B(id = u) ret B | call B(id != any) ret B(ok = false)) ret A } }",
        "policy p { let u { call A(id = u) (call B(id = u) ret B | call B(id != u) ret B(ok = false)) ret A } }",
    ]));
}

#[test]
fn warnings() {
    insta::assert_snapshot!(messages(&[
        "policy p { call A ret A call B ret B }",
        "policy p { call A(id = 1) ret A }",
        "policy p when call A(id = 1) strict { call A call B ret B ret A }",
        "policy p { new x { call A ret A } }",
    ]));
}
