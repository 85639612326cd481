//! What is too large is refused with the name of its limit, and what users really bring is not.

use policy_lang::{Program, limits};

const APIS: &str = "api A = GET \"/a\" { call id = header \"id\" }\napi B = GET \"/b\"\n";

#[test]
fn each_refusal_names_its_limit() {
    let names: Vec<String> = (0..40).map(|n| format!("x{n}")).collect();
    for (pattern, limit) in [
        ("call A any* call B any{40}".to_owned(), limits::STATES),
        ("(".repeat(100_000), limits::NESTING),
        ("call A any{1001}".to_owned(), limits::REPEAT_COUNT as usize),
        ("call A any{99999999999999999999999}".to_owned(), limits::REPEAT_COUNT as usize),
        ("call A ((any{1000}){1000}){1000}".to_owned(), limits::PATTERN_NODES),
        (format!("call A any{}", "*".repeat(50_000)), limits::STACKED_REPEATS),
        (format!("call A ({})", ["call B ret B"; 40].join(" & ")), limits::PATTERN_NODES),
        (format!("new {} {{ call A ret A }}", names.join(", ")), limits::SCOPES),
        (format!("new {} {{ call A }}", "x".repeat(1000)), limits::NAME_BYTES),
        ("any ".repeat(limits::TOKENS), limits::TOKENS),
    ] {
        let errors =
            Program::from_text(&format!("{APIS}policy p {{ {pattern} }}")).err().unwrap().to_string();
        assert!(
            errors.contains(&format!("limit of {limit} ")) && errors.len() < 100_000,
            "{}",
            &errors[..errors.len().min(600)]
        );
    }
}

#[test]
fn long_and_deep_patterns_within_the_limits_compile() {
    let deep = format!("{}call B ret B{}", "(".repeat(95), ")*".repeat(95));
    for pattern in [
        "call B ret B ".repeat(5000),
        ["call B ret B"; 5000].join(" | "),
        "(call B ret B){0,1000}".to_owned(),
        deep,
    ] {
        let program = Program::from_text(&format!("{APIS}policy p {{ call A ({pattern}) ret A }}"));
        assert_eq!(
            program.map(|program| program.policies().len()).map_err(|errors| errors.to_string()),
            Ok(1)
        );
    }
}

#[test]
fn a_large_system_compiles() {
    let apis: String = (0..200)
        .map(|n| {
            format!("api S{n} = POST \"/s{n}/{{id}}\" {{ call id = path \"id\" ret id = json \"id\" }}\n")
        })
        .collect();
    let policy = |n: usize| {
        let (a, b, c) = (4 * n, 4 * n + 1, 4 * n + 2);
        format!(
            "policy p{n} over all {{ new x {{ call S{a}(id = x) (call S{b}(id = x) | ret S{b} | call S{c} | ret S{c}(id = x) | _)* ret S{a} }} }}\n"
        )
    };
    assert_eq!(
        Program::from_text(&(apis + &(0..50).map(policy).collect::<String>())).unwrap().policies().len(),
        50
    );
}
