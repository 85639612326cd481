//! `replay` with policies that were edited after the recording, and what shows that a policy is idle.

use std::sync::Arc;

use rustix::process::Signal;

use crate::support::http::Message;
use crate::support::mesh::{BAGGAGE, Mesh, Node, OWN_ROWS, front, read};
use crate::support::process::{Folder, repository};

const KNOWN: &str = r#"policy known { call Front(user != "root") ret Front }"#;

/// Two trees. Only the first has a call that nothing declares.
fn recorded(flags: &str) -> Arc<Folder> {
    let mut mesh =
        Mesh::start(&format!("{OWN_ROWS}{KNOWN}"), &[BAGGAGE; 2], &format!("--record {{n}}.jsonl {flags}"));
    let other = Node::calling(Message::request("GET /other"), []);
    mesh.play(Node::calling(front("secret-ann"), [Node::calling(read("secret-ann"), []), other]));
    mesh.play(Node::calling(front("secret-bob"), []));
    let seen = |api, direction| mesh.sidecars[0].metric("recognised_requests_total", &[api, direction]);
    assert_eq!([seen("Front", "ingress"), seen("Read", "egress"), seen("Front", "egress")], [2, 1, 0]);
    for sidecar in &mut mesh.sidecars {
        sidecar.signal(Signal::TERM);
        assert_eq!(sidecar.exit_code(), Some(0));
    }
    mesh.sidecars[0].folder.clone()
}

/// The verdict on each trace of `files` under `policy`, as text and sorted.
fn verdicts(folder: &Folder, policy: &str, files: &str) -> Vec<String> {
    folder.write("later.snom", policy);
    let out = folder.safenom(&format!("replay --policy later.snom {files}")).out;
    let mut verdicts = Vec::from_iter(out.lines().map(|line| line.split_once(": ").unwrap().1.to_owned()));
    verdicts.sort();
    verdicts
}

#[test]
fn what_was_added_after_the_recording_is_not_judged_and_the_rest_is() {
    let folder = recorded("");
    assert!(!folder.read("0.jsonl").contains("secret") && !folder.read("0.jsonl").contains("root"));
    let more_fields = OWN_ROWS.replacen("call user =", r#"call role = header "role" call user ="#, 1);
    for (apis, added, expected) in [
        (OWN_ROWS, KNOWN, ["ok", "ok"]),
        (OWN_ROWS, r#"policy q { call Front always { call Read(user != "root") } ret Front }"#, ["ok", "ok"]),
        (
            OWN_ROWS,
            r#"policy q { call Front always { call Read(user != "secret-ann") } ret Front }"#,
            ["without the constant \"secret-ann\"", "ok"],
        ),
        (&more_fields, "policy q { call Front(role != any) ret Front }", ["without the field `role`"; 2]),
        (&more_fields, "", ["ok", "ok"]),
        (&OWN_ROWS.replacen("header \"", "header \"other-", 1), "", ["without the field `user`"; 2]),
        (
            OWN_ROWS,
            r#"api Other = GET "/other" policy q over Other { call Front ret Front }"#,
            ["without the API `Other`", "ok"],
        ),
        (
            OWN_ROWS,
            r#"api Rest = ANY "/{*rest}" policy q when call Rest { never }"#,
            ["without the API `Rest`", "ok"],
        ),
        (OWN_ROWS, r#"api Other = GET "/other""#, ["ok", "ok"]),
    ] {
        let found = verdicts(&folder, &format!("{apis}{added}"), "0.jsonl 1.jsonl");
        let is_right = |(found, expected): (&String, &str)| {
            if expected == "ok" { found == "ok" } else { found.contains(expected) }
        };
        assert!(found.len() == 2 && found.iter().zip(expected).all(is_right), "{added}: {found:?}");
    }
}

#[test]
fn a_discovery_recording_has_every_field_and_no_new_constant() {
    let folder = recorded("--discover");
    let policy =
        r#"api Other = GET "/other" policy q over Other { call Front always { call Read } ret Front }"#;
    assert!(
        verdicts(&folder, &format!("{OWN_ROWS}{policy}"), "0.jsonl 1.jsonl")[1].starts_with("violates q")
    );
    let policy = r#"policy q { call Front(user != "eve") ret Front }"#;
    assert!(
        verdicts(&folder, &format!("{OWN_ROWS}{policy}"), "0.jsonl 1.jsonl")[1].starts_with("cannot judge q")
    );
}

#[test]
fn a_recording_of_the_first_release_keeps_its_violations_and_says_what_it_cannot_know() {
    let release =
        |file: &str| std::fs::read_to_string(repository(&format!("tests/releases/0.1.0/{file}"))).unwrap();
    let folder = Folder::with_policy("");
    folder.write("r.jsonl", release("recording.jsonl"));
    let added = r#"policy q { call Orders(user != "ann") ret Orders }"#;
    let found = verdicts(&folder, &(release("policy.snom") + added), "r.jsonl");
    let count = |words: &str| found.iter().filter(|verdict| verdict.contains(words)).count();
    assert_eq!(
        (count("violates"), count("never shows the constant \"ann\""), count("violates q")),
        (2, 3, 0),
        "{found:?}"
    );
}

#[test]
fn the_summary_shows_a_policy_that_never_starts() {
    let folder = Folder::with_policy(OWN_ROWS);
    folder.write("t.jsonl", "{\"call\": \"Read\"}\n{\"ret\": \"Read\"}\n");
    for format in ["text", "json"] {
        let replay = folder.safenom(&format!("replay --policy p.snom t.jsonl --format {format}"));
        assert!(replay.err.starts_with("own_rows: never started"), "{replay:?}");
        assert!(
            replay.err.ends_with("1 trace: 1 ok, 0 with a violation, 0 with a gap; 1 policy never started\n")
        );
    }
}

#[test]
fn a_call_of_a_moved_or_renamed_api_is_not_judged() {
    let folder = recorded("");
    let ban = "policy q when call Read { never }";
    for (policy, expected) in [
        (OWN_ROWS.replace("\"/read\"", "\"/reed\"") + ban, "today's routes of `Read`"),
        (OWN_ROWS.replace("\"/read\"", "\"/read\" where query \"a\" = 1"), "today's routes of `Read`"),
        (OWN_ROWS.replace("Read", "Fetch"), "the API `Fetch`"),
    ] {
        let found = verdicts(&folder, &policy, "0.jsonl 1.jsonl");
        assert!(found[0].starts_with("cannot judge") && found[0].contains(expected), "{found:?}");
        assert_eq!(found[1], "ok");
    }
    let front = OWN_ROWS.lines().find(|line| line.contains("api Front")).unwrap().split('{').next().unwrap();
    // Neither `Read` nor any field is declared any more.
    let policy = format!("{front} policy q {{ call Front ret Front }}");
    assert_eq!(verdicts(&folder, &policy, "0.jsonl 1.jsonl"), ["ok", "ok"]);
}

/// A folder with `t.jsonl`, in which a sidecar with `policy` has recorded one call of `A`.
fn recording_of_one_call(policy: &str) -> Folder {
    let program = policy_lang::Program::from_text(policy).unwrap();
    let mut call = serde_json::json!({"trace": "t", "span": "1", "call": "A"});
    let vocabulary = sidecar::extract::vocabulary::Vocabulary::of(&program);
    vocabulary.write_into(call.as_object_mut().unwrap());
    let ret = serde_json::json!({"trace": "t", "span": "1", "ret": "A", "children": 0, "vocabulary": vocabulary.id});
    let folder = Folder::with_policy("");
    folder.write("t.jsonl", format!("{call}\n{ret}\n"));
    folder
}

#[test]
fn losing_one_of_several_routes_shows_and_gaining_one_does_not() {
    let policy = |routes: &str| format!("api A = {routes} policy q when call A {{ never }}");
    let folder = recording_of_one_call(&policy(r#"GET "/a" | GET "/b""#));
    for (routes, expected) in
        [(r#"GET "/a""#, "cannot judge q"), (r#"GET "/c" | GET "/b" | GET "/a""#, "violates q")]
    {
        let found = verdicts(&folder, &policy(routes), "t.jsonl");
        assert!(found[0].starts_with(expected), "{found:?}");
    }
}

#[test]
fn the_calls_of_a_deleted_api_may_fall_to_a_catch_all() {
    let kept = r#"api Rest = ANY "/{*rest}" policy q when call Rest { never }"#;
    let folder = recording_of_one_call(&format!(r#"api A = GET "/a" {kept}"#));
    let found = verdicts(&folder, kept, "t.jsonl");
    assert!(found[0].starts_with("cannot judge q"), "{found:?}");
}
