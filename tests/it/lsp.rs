//! `safenom lsp`, through the protocol.

use serde_json::{Value, json};

use crate::support::editor::{Editor, edited, offsets};
use crate::support::process::repository;

const APIS: &str = r#"import "proto/shop.proto"
# A customer's own orders.
api Orders = GET "/orders" { call user = header "x-user" }
api Rows = grpc "shop.Db/Read" {
  call owner = proto "filter.owner"
  ret owners = each proto "rows.*.owner"
}
"#;
const PROTO: &str = r#"syntax = "proto3";
package shop;
// message Row { string owner = 1; }
message Row { string owner = 1; int64 id = 2; }
message Query { message Filter { string owner = 1; } Filter filter = 1; }
message Found { repeated Row rows = 1; }
service Db { rpc Read(Query) returns (Found); }
"#;
const RULES: &str = r#"policy own_rows {
  let u { call Orders(user = u) always { call Rows(owner = u) ret Rows(all owners = u) } ret Orders }
}
test "😀 another user" violates own_rows {
  call Orders(user = "ann") call Rows(owner = "bob") ret Rows(owners = []) ret Orders
}
"#;

fn shop() -> Editor {
    let files =
        [("my shop/apis.snom", APIS), ("my shop/proto/shop.proto", PROTO), ("my shop/rules.snom", RULES)];
    Editor::start(&files, Value::Null)
}

fn marked(text: &str, from: &str, to: &str) -> String {
    assert!(text.contains(from), "{from}");
    text.replacen(from, to, 1)
}

#[test]
fn diagnostics_follow_the_unsaved_text_of_every_file_and_come_with_fixes() {
    let mut editor = shop();
    editor.open("my shop/rules.snom", RULES);
    assert_eq!(editor.diagnostics("my shop/rules.snom"), [] as [Value; 0]);

    let typo = marked(RULES, "\"ann\") call Rows", "\"zoë😀\") call Ro‸sw").replace('\n', "\r\n");
    let text = typo.replace('‸', "");
    editor.change("my shop/rules.snom", &text);
    let found = editor.diagnostics("my shop/rules.snom");
    assert_eq!((found.len(), &text[offsets(&text, &found[0]["range"])]), (1, "Rosw"));
    let actions =
        editor.ask("codeAction", "my shop/rules.snom", &typo, json!({"context": {"only": ["quickfix"]}}));
    let fixed = edited(&text, &actions[0]["edit"]["changes"][editor.uri("my shop/rules.snom")]);
    assert_eq!(fixed, text.replace("Rosw", "Rows"));

    let uri = json!({"textDocument": {"uri": editor.uri("my shop/rules.snom")}});
    editor.notify("textDocument/didClose", uri);
    editor.open("my shop/apis.snom", &APIS.replace("call user", "call who"));
    let is_about_user =
        |message: &Value| message["params"]["diagnostics"][0]["message"].to_string().contains("`user`");
    assert_eq!(editor.wait_for(is_about_user)["params"]["uri"], editor.uri("my shop/rules.snom"));
    editor.change("my shop/apis.snom", APIS);
    assert_eq!(editor.diagnostics("my shop/rules.snom"), [] as [Value; 0]);
}

#[test]
fn a_name_space_is_a_folder_or_the_folders_that_need_each_other() {
    let alone = r#"api Orders = GET "/orders" policy own_rows { call Orders ret Orders }"#;
    let files = [
        ("a/apis/apis.snom", APIS),
        ("a/apis/proto/shop.proto", PROTO),
        ("a/rules/rules.snom", RULES),
        ("b/p.snom", alone),
    ];
    let mut editor = Editor::start(&files, Value::Null);
    for (name, text) in [files[2], files[3]] {
        editor.open(name, text);
        assert_eq!(editor.diagnostics(name), [] as [Value; 0]);
    }
    let uses = editor.ask("references", files[0].0, &marked(APIS, "api Orders", "api ‸Orders"), json!({}));
    assert_eq!(uses.as_array().unwrap().len(), 4);

    for (paths, errors) in [(json!([]), true), (json!(["old.snom", "new.snom"]), false)] {
        let mut editor = Editor::start(&[("old.snom", alone), ("new.snom", alone)], json!({"paths": paths}));
        editor.open("old.snom", alone);
        assert_eq!(editor.diagnostics("old.snom").iter().any(|found| found["severity"] == 1), errors);
    }
}

#[test]
fn completion_works_in_half_typed_text() {
    let mut editor = shop();
    for (text, expected) in [
        ("policy p { call ‸", "Orders Rows"),
        ("policy p { call Or‸\ntest \"t\" passes {", "Orders Rows"),
        ("policy p over Orders, ‸", "Orders Rows"),
        ("policy p { call Orders !{ret ‸", "Orders Rows"),
        ("policy p { call Rows(‸", "owner all some no"),
        ("policy p { always { ret Rows(ok = true, all ‸) } }", "owners"),
        ("policy p { let u { let gone { } set s { new v { call Rows(owner = ‸", "v u any true false"),
        ("policy p { let u { set s { call Rows(owner not in ‸\n ret Rows } } }", "s"),
        ("test \"t\" violates ‸ {}", "own_rows"),
        ("test \"t\" passes { call Orders(‸", "user"),
        ("api G = grpc \"‸", "shop.Db/Read"),
        ("api G = grpc \"shop.Db/Read\" { call f = proto \"‸", "filter"),
        ("api G = grpc \"shop.Db/Read\" { ret f = each proto \"rows.‸\" }", "* 0"),
        ("api G = grpc \"shop.Db/Read\" { ret f = each proto \"rows.*.o‸\n}", "owner id"),
        ("policy p { call Orders ret Orders }\n‸", "api policy test import issuer"),
        ("policy p { # call ‸", ""),
    ] {
        let items = editor.ask("completion", "my shop/new.snom", text, json!({}));
        let labels =
            Vec::from_iter(items.as_array().unwrap().iter().map(|item| item["label"].as_str().unwrap()));
        assert_eq!(labels.join(" "), expected, "{text}");
    }
}

#[test]
fn definitions_and_hovers_reach_other_files_and_schemas() {
    let mut editor = shop();
    let (rules, apis, proto) = ("my shop/rules.snom", "my shop/apis.snom", "my shop/proto/shop.proto");
    for (name, cursor, target, found, hover) in [
        (rules, "call Ord‸ers", apis, "Orders = GET", "# A customer's own orders.\napi Orders"),
        (rules, "all ‸owners", apis, "owners = each", r#"each proto "rows.*.owner""#),
        (rules, "owner = u‸", rules, "u { call", "let u"),
        (rules, "violates ‸own_rows", rules, "own_rows {\n  let", "policy own_rows"),
        (apis, "Db/‸Read", proto, "Read(Query)", "returns (shop.Found)"),
        (apis, "\"fil‸ter.owner", proto, "filter = 1", "shop.Query.Filter shop.Query.filter = 1"),
        (apis, "\"filter.‸owner", proto, "owner = 1; } Filter", "string"),
        (apis, "*.‸owner", proto, "owner = 1; int64", "string shop.Row.owner"),
    ] {
        let text = marked(&editor.folder.read(name), &cursor.replace('‸', ""), cursor);
        let (place, declaring) =
            (editor.ask("definition", name, &text, json!({})), editor.folder.read(target));
        assert_eq!(place["uri"], editor.uri(target), "{cursor}");
        assert!(declaring[offsets(&declaring, &place["range"]).start..].starts_with(found), "{cursor}");
        let shown = editor.ask("hover", name, &text, json!({}));
        assert!(shown["contents"]["value"].as_str().unwrap().contains(hover), "{shown}");
    }
    assert_eq!(
        editor.ask("definition", apis, &marked(APIS, "proto/", "‸proto/"), json!({}))["uri"],
        editor.uri(proto)
    );
}

#[test]
fn renaming_reaches_every_use_and_refuses_a_clash() {
    let mut editor = shop();
    let uris = ["my shop/apis.snom", "my shop/rules.snom"].map(|name| editor.uri(name));
    let mut rename =
        |text: &str, name: &str| editor.ask("rename", "my shop/rules.snom", text, json!({"newName": name}));
    for (cursor, name, from, to) in [
        ("call ‸Rows", "Table", "Rows", "Table"),
        ("(‸owner =", "tenant", "owner =", "tenant ="),
        ("violates ‸own_rows", "mine", "own_rows", "mine"),
    ] {
        let changes = &rename(&marked(RULES, &cursor.replace('‸', ""), cursor), name)["changes"];
        for (text, uri) in [APIS, RULES].into_iter().zip(&uris) {
            assert_eq!(edited(text, changes.get(uri).unwrap_or(&json!([]))), text.replace(from, to));
        }
    }
    let scopes = "policy p { let ‸x, y { call Orders(user = x) let x, z { call Rows(owner = x) } ret Rows(all owners = x) } }";
    assert_eq!(
        edited(&scopes.replace('‸', ""), &rename(scopes, "z")["changes"][&uris[1]]),
        "policy p { let z, y { call Orders(user = z) let x, z { call Rows(owner = x) } ret Rows(all owners = z) } }"
    );
    assert_eq!(rename(scopes, "y"), "`y` is in use already");
    let api = marked(RULES, "Rows", "‸Rows");
    assert_eq!(rename(&api, "Orders"), "`Orders` is in use already");
    assert_eq!(rename(&api, "json"), "`json` cannot name an API");
    assert_eq!(rename(&marked(RULES, "owners", "‸owners"), "status"), "`status` cannot name this field");
    assert!(rename(&api, "A B").as_str().unwrap().contains("is no name"));
}

#[test]
fn it_formats_and_runs_the_tests_of_the_buffer() {
    let mut editor = shop();
    let untidy = marked(RULES, "  let u {", "let   u{");
    assert_eq!(edited(&untidy, &editor.ask("formatting", "my shop/rules.snom", &untidy, json!({}))), RULES);
    assert_eq!(editor.ask("formatting", "my shop/rules.snom", "policy {", json!({})), json!([]));

    for (text, passed) in [(RULES.to_owned(), true), (RULES.replace("bob", "ann"), false)] {
        let lenses = editor.ask("codeLens", "my shop/rules.snom", &text, json!({}));
        let outcome = editor.request("workspace/executeCommand", lenses[0]["command"].clone());
        assert_eq!(outcome["passed"], passed, "{outcome}");
    }
    assert_eq!(editor.request("shutdown", Value::Null), Value::Null);
    editor.notify("exit", Value::Null);
    assert!(editor.server.wait().unwrap().success());
}

/// The server has a reader of its own for names. If it missed a use, the renamed files would not compile.
#[test]
fn every_name_of_the_examples_can_be_renamed() {
    let examples =
        ["cookbook", "paper"].map(|folder| std::fs::read_dir(repository("examples").join(folder)).unwrap());
    let mut editor = Editor::start(&[], Value::Null);
    for path in examples.into_iter().flatten().map(|entry| entry.unwrap().path()) {
        let mut text = std::fs::read_to_string(&path).unwrap();
        let tokens = editor.ask("semanticTokens/full", "e.snom", &text, json!({}))["data"].clone();
        let (mut line, mut character, mut names) = (0, 0, Vec::new());
        for token in serde_json::from_value::<Vec<usize>>(tokens).unwrap().chunks(5) {
            (line, character) = (line + token[0], token[1] + if token[0] == 0 { character } else { 0 });
            if token[3] >= 5 {
                names.push((
                    text.lines().take(line).map(|it| it.len() + 1).sum::<usize>() + character,
                    token[2],
                ));
            }
        }
        assert!(names.len() > 5);
        // A name keeps its length, so the others keep their places.
        for (offset, length) in names {
            let name = text[offset..offset + length].to_owned();
            if !name.starts_with(['Q', 'Z']) && !["ok", "status"].contains(&&*name) {
                let cursor = format!("{}‸{}", &text[..offset], &text[offset..]);
                let renamed = ["Q", "Z"].into_iter().find_map(|first| {
                    let params = json!({"newName": format!("{first}{}", &name[1..])});
                    editor.ask("rename", "e.snom", &cursor, params).get("changes").cloned()
                });
                if let Some(changes) = renamed {
                    text = edited(&text, &changes[editor.uri("e.snom")]);
                }
            }
        }
        editor.folder.write("renamed/e.snom", &text);
        assert!(text.contains("policy Q") && editor.folder.safenom("test renamed").code == 0, "{text}");
        std::fs::remove_file(editor.folder.path("renamed/e.snom")).unwrap();
    }
}

#[test]
fn no_broken_text_or_parameter_stops_the_server() {
    let mut editor = shop();
    let mut rng = fastrand::Rng::with_seed(1);
    let whole = format!(
        "{APIS}{RULES} policy q over A, B when call A(all in s or x not in [1, 2]) {{ !{{call A}} é( \"\r"
    );
    let words = Vec::from_iter(whole.split_inclusive([' ', '(', '"']));
    for _ in 0..100 {
        let pieces = (0..3).flat_map(|_| words.iter().skip(rng.usize(..words.len())).take(rng.usize(..12)));
        let mut pieces = Vec::from_iter(pieces.copied());
        pieces.insert(rng.usize(..=pieces.len()), "‸");
        for method in ["completion", "hover", "definition", "rename", "codeAction", "semanticTokens/full"] {
            editor.ask(method, "my shop/new.snom", &pieces.concat(), json!({"newName": "x"}));
        }
    }
    editor.notify("textDocument/didChange", json!({"textDocument": 7}));
    let mut hover = |params| editor.request("textDocument/hover", params);
    assert!(hover(json!([])).as_str().unwrap().starts_with("bad parameter"));
    let past_the_end = json!({"line": u32::MAX, "character": u32::MAX});
    assert!(hover(json!({"textDocument": {"uri": "untitled:1"}, "position": past_the_end})).is_string());
    let params = json!({"textDocument": {"uri": editor.uri("my shop/rules.snom")}, "position": past_the_end});
    assert_eq!(editor.request("textDocument/hover", params), Value::Null);
}

#[test]
fn a_malformed_message_is_passed_over() {
    use std::io::Write;

    let mut editor = shop();
    let input = editor.server.stdin.as_mut().unwrap();
    input.write_all(b"Content-Length: 5\r\n\r\n{\"a\":Content-Length: 1\r\n\r\n\xFF").unwrap();
    editor.open("my shop/rules.snom", RULES);
    assert_eq!(editor.diagnostics("my shop/rules.snom"), [] as [Value; 0]);
}
