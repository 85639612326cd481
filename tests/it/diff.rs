//! `safenom diff`, on changes whose verdict is known.

use serde_json::{Value, json};

use crate::support::process::{Finished, Folder, repository};

const APIS: &str = r#"
api A = GET "/a" { call f = header "f"  call g = header "g"  ret f = header "f" }
api B = GET "/b/{id}" { call f = header "f"  call g = header "g"  ret f = header "f"  ret l = each json "l" }
api C = GET "/c" { call f = header "f"  call l = each json "l" }
"#;

fn diff(old: &str, new: &str, flags: &str) -> (Folder, Finished) {
    let folder = Folder::with_policy("");
    folder.write("old.snom", old);
    folder.write("new.snom", new);
    let finished = folder.safenom(&format!("diff old.snom new.snom {flags}"));
    (folder, finished)
}

/// The entry of the first policy. Each of its examples is replayed under both versions first.
fn compared(old: &str, new: &str) -> Value {
    let (folder, finished) = diff(old, new, "--format json");
    assert!(finished.code < 2, "{new}\n{}", finished.err);
    let entry = finished.json_lines()[0]["policies"][0].clone();
    assert_eq!(finished.code == 0, entry["verdict"] == "same");
    for example in entry["examples"].as_array().unwrap() {
        let Some(version) = example["written_for"].as_str() else { continue };
        let lines = example["trace"].as_array().unwrap().iter().map(|line| format!("{line}\n"));
        folder.write("trace.jsonl", String::from_iter(lines));
        let replayed = folder.safenom(&format!("replay --policy {version}.snom trace.jsonl"));
        assert_eq!(replayed.code, i32::from(example["refused_by"] == version), "{example}\n{replayed:?}");
        if let Some(test) = example["test"].as_str() {
            folder.write("test.snom", test);
            let tested = folder.safenom(&format!("test {version}.snom test.snom"));
            assert!(
                tested.out.contains(&format!("ok   \"{}: ", entry["name"].as_str().unwrap())),
                "{test}{tested:?}"
            );
        }
    }
    entry
}

/// Each case is a verdict, and the two versions of what follows `policy p`. It is tried both ways round.
fn expect(cases: &[(&str, &str, &str)]) {
    for (verdict, old, new) in cases {
        let [old, new] = [old, new].map(|policy| format!("{APIS}policy p {policy}"));
        assert_eq!(compared(&old, &new)["verdict"], *verdict, "{old}\n{new}");
        let opposite = if *verdict == "stricter" { "looser" } else { verdict };
        assert_eq!(compared(&new, &old)["verdict"], opposite, "{new}\n{old}");
    }
}

#[test]
fn patterns_are_compared_on_whole_call_trees() {
    expect(&[
        ("same", "{ call A (call B ret B)+ ret A }", "{ call A call B (ret B call B)* ret B ret A }"),
        ("stricter", "{ call A (call B ret B)* ret A }", "{ call A (call B ret B){0,40} ret A }"),
        ("stricter", "{ call A always { call B } ret A }", "{ call A (call B ret B)* ret A }"),
        // As sequences of events these differ, but only where calls and returns do not pair up.
        ("same", "{ call A (call B)* ret B ret A }", "{ call A call B ret B ret A }"),
        (
            "neither",
            "{ call A call B ret B call C ret C ret A }",
            "{ call A call C ret C call B ret B ret A }",
        ),
    ]);
}

#[test]
fn options_and_starts_are_part_of_the_verdict() {
    let body = "{ call A call B ret B ret A }";
    for (verdict, old, new) in [
        ("stricter", "abortable", ""),
        ("stricter", "log", ""),
        ("stricter", "", "strict"),
        ("stricter", "", "over C"),
        ("stricter", "over C", "over all"),
        ("stricter", r#"when call A(f = "EU")"#, r#"when call A(f in ["EU", "CH"])"#),
        ("neither", "", "log strict"),
    ] {
        expect(&[(verdict, &format!("{old} {body}"), &format!("{new} {body}"))]);
    }
    expect(&[("stricter", "{ call A ret A }", "when call A { never }")]);
    let entry = compared(
        &format!("{APIS}policy p {body}"),
        &format!("{APIS}policy p log {{ call C call B ret B ret C }}"),
    );
    let notes = [
        "`log`, which blocks nothing, is added",
        "executions now start at C",
        "executions no longer start at A",
    ];
    assert_eq!(entry["notes"], json!(notes));
}

#[test]
fn names_constants_and_numbers_are_compared_for_all_values() {
    expect(&[
        (
            "stricter",
            "{ let x, y { call A(f = x, g = y) ret A } }",
            "{ new x, y { call A(f = x, g = y) ret A } }",
        ),
        (
            "same",
            "{ let x { call A(f = x, g = any, g != x) ret A } }",
            "{ new x, y { call A(f = x, g = y) ret A } }",
        ),
        ("stricter", "{ call A(f <= 100) ret A }", "{ call A(f < 100) ret A }"),
        ("same", "{ call A(f > 0, f > -5) ret A }", "{ call A(f >= 0, f != 0) ret A }"),
        ("stricter", "{ call A(f = 20) ret A }", r#"{ call A(f = "20") ret A }"#),
        (
            "same",
            "{ call A ret A(status >= 200, status < 300) }",
            "{ call A ret A(ok = true, status > 199, status <= 299) }",
        ),
        ("stricter", "{ call A ret A }", "{ call A(f = any or f != any) ret A }"),
        (
            "same",
            "{ let x { call A(f = x, f < 9) call B(f <= x) ret B ret A } }",
            "{ let x { call A(f = x, f < 9) call B(f <= x, f < 9) ret B ret A } }",
        ),
        // The number 1 equals the texts `1.0` and `1.00`, which differ.
        (
            "neither",
            "{ let x { call A(f = x, g = x) ret A(f = x) } }",
            "{ let x { call A(g = x, f = x) ret A(f = x) } }",
        ),
    ]);
}

#[test]
fn lists_sets_and_forbidden_values_are_compared() {
    let rows =
        |condition: &str| format!("{{ let u {{ call A(f = u) always {{ ret B({condition}) }} ret A }} }}");
    let ids = |condition: &str| {
        format!("{{ set s, t {{ call A always {{ ret B(l into s) call C({condition}) }} ret A }} }}")
    };
    let each =
        |kind: &str| format!("{{ new x {{ call A ({kind} y {{ call B(f = y) ret B }})* ret A(f = x) }} }}");
    expect(&[
        ("stricter", &rows("some l = u or all l = u"), &rows("all l = u")),
        ("neither", &rows("some l = u"), &rows("all l = u")),
        ("stricter", "{ call C(no l = 1) ret C }", "{ call C(all l > 1) ret C }"),
        ("stricter", &ids("f in s"), &ids("f in s, f not in t, f into t")),
        ("same", &ids("f in s"), &ids("f = any, f in s")),
        ("neither", &ids("f in s"), &ids("f not in s")),
        ("stricter", &each("let"), &each("new")),
    ]);
}

#[test]
fn what_it_cannot_decide_is_never_called_the_same() {
    // These are the same, but only because of which values the set holds.
    let old = format!("{APIS}policy p {{ let u {{ call A(f = u) ret A(f = u) }} }}");
    let new = format!("{APIS}policy p {{ set s {{ call A(f = any, f into s) ret A(f in s) }} }}");
    let entry = compared(&old, &new);
    assert_eq!(entry["verdict"], "undecided");
    assert!(entry["doubts"][0].as_str().unwrap().contains("which values a set holds"), "{entry}");

    let counted = |most: u32| format!("{APIS}policy p {{ call A (call B ret B){{0,{most}}} ret A }}");
    let (_, stopped) = diff(&counted(500), &counted(501), "--max-steps 100 --allow looser");
    assert!(
        stopped.code == 1
            && stopped.out.starts_with("p: cannot decide")
            && stopped.out.contains("--max-steps")
    );
    let bounded = |most: &str| format!("{APIS}policy p {{ call A(f < {most}) ret A }}");
    assert_eq!(compared(&bounded("1"), &bounded("1.0000000000000001"))["verdict"], "undecided");
}

#[test]
fn changed_declarations_are_reported_and_renamings_are_not() {
    let old = format!("{APIS}policy p {{ let u {{ call A(f = u) always {{ call B(g = u) }} ret A }} }}");
    for (from, to, change) in [
        (r#""/a""#, r#""/a" on "shop""#, r#"`api A = GET "/a"` is now `api A = GET "/a" on "shop"`"#),
        (r#"header "g""#, r#"query "g""#, r#"in B, `call g = header "g"` is now `call g = query "g"`"#),
        ("api C", r#"api Me = GET "/b/me" api C"#, r#"`api Me = GET "/b/me"` now takes requests from B"#),
    ] {
        let entry = compared(&old, &old.replace(from, to));
        assert_eq!((&entry["verdict"], &entry["verdict_on_events"]), (&json!("undecided"), &json!("same")));
        assert_eq!(entry["declarations"], json!([change]));
    }
    for (from, to) in
        [(" B", " Rows"), ("g =", "owner ="), ("/c", "/d"), ("api C", r#"api All = ANY "/{*rest}" api C"#)]
    {
        assert_eq!(compared(&old, &old.replace(from, to))["verdict"], "same", "{to}");
    }
    // The two APIs have swapped their routes, so the policy now guards the other one.
    let swapped = old.replace("/a", "/x").replace("/c", "/a").replace("/x", "/c");
    assert_ne!(compared(&old, &swapped)["verdict"], "same");
    let listed = old.replace(r#"header "g""#, r#"each header "g""#).replace("(g = u)", "(all g = u)");
    let replaced = old.replace(" B", " Rows").replace("{id}", "{*rest}");
    for (new, change) in [(listed, "is now `call g = each header"), (replaced, "may get its requests")] {
        let entry = compared(&old, &new);
        assert!(
            entry["verdict"] == "undecided" && entry["declarations"].to_string().contains(change),
            "{entry}"
        );
    }
}

#[test]
fn naming_an_api_that_a_field_chooses_refuses_requests_where_that_is_unreadable() {
    let apis = format!(r#"{APIS}api Send = POST "/mcp" where json "tool" = "send" "#);
    let entry = compared(
        &format!("{apis}policy p {{ call A ret A }}"),
        &format!("{apis}policy p {{ call A always {{ call Send }} ret A }}"),
    );
    assert_eq!(
        (&entry["verdict"], &entry["examples"][0]["trace"][0]["undecided"]),
        (&json!("stricter"), &json!(["Send"]))
    );
}

#[test]
fn an_edit_of_an_example_is_told_with_a_test_to_paste() {
    let old = std::fs::read_to_string(repository("examples/cookbook/refund_at_most_paid.snom")).unwrap();
    let new = old.replace("amount > 0, ", "") + "policy more { call ReturnItem ret ReturnItem }";
    let (_, told) = diff(&old, &new, "");
    let expected = r#"refund_at_most_paid: looser

  test "refund_at_most_paid: this was refused, and now passes" passes {
    call ReturnItem
      call Payment(id = "a")
      ret Payment(amount = 0)
      call PayBack(payment = "a", amount = 0) # unexpected_event for the old version
      ret PayBack
    ret ReturnItem
  }

more: added
2 policies: 1 looser, 1 added
"#;
    assert_eq!((told.code, &*told.out), (1, expected));
    assert_eq!(diff(&old, &new, "--allow looser,added").1.code, 0);
    assert!(diff(&new, &old, "--allow stricter").1.out.contains("more: removed"));
    let broken = diff(&old, "policy", "").1;
    assert!(broken.code == 2 && broken.err.contains("new.snom"), "{broken:?}");
}

#[test]
fn only_real_statuses_are_tried() {
    expect(&[("same", "{ call A ret A(ok = true) }", "{ call A ret A(status < 400) }")]);
    let grpc = |condition: &str| format!(r#"api G = grpc "s.S/M" policy p {{ call G ret G({condition}) }}"#);
    assert_eq!(compared(&grpc("ok = true"), &grpc("status = 0"))["verdict"], "same");
}

#[test]
fn a_placeholder_counts_by_its_place() {
    let policy = |path: &str, name: &str| {
        format!(r#"api A = GET "{path}" {{ call f = path "{name}" }} policy p {{ call A(f != 1) ret A }}"#)
    };
    let old = policy("/a/{id}/{x}", "id");
    assert_eq!(compared(&old, &policy("/a/{k}/{x}", "k"))["verdict"], "same");
    assert_eq!(compared(&old, &policy("/a/{x}/{id}", "id"))["verdict"], "undecided");
}

#[test]
fn a_version_with_log_is_not_said_to_refuse() {
    let [old, new] =
        ["", "(f != 1)"].map(|condition| format!("{APIS}policy p log {{ call A{condition} ret A }}"));
    assert!(diff(&old, &new, "").1.out.contains("this was passed, and is now logged"));
}
