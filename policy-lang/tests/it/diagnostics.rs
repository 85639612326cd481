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
fn ambiguity() {
    insta::assert_snapshot!(messages(&[
        "policy p { new x { call A (call B(id = x) | any)* } }",
        "policy p { new x { call A(id = x) !{B} ret A(id = x) } }",
        "policy p { (call A ret A)* new x { call A(id = x) ret A } }",
        "policy p { call A (new x { (call B(id = x) ret B)* })* ret A }",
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
