//! `safenom demo`, `check`, `test`, `graph`, `fmt` and `keygen`.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use crate::support::http::{Message, ask};
use crate::support::mesh::OWN_ROWS;
use crate::support::process::{Finished, Folder, TOOL, repository};
use crate::support::wait_for;

#[test]
fn the_demo_shows_one_request_served_and_two_refused() {
    let demo = Folder::with_policy("").safenom("demo");
    let counts = [
        "Ann got 200",
        "Ann got 403",
        "✗ refused",
        "The database got nothing",
        "safenom_violations_total",
        "\x1b",
    ];
    assert_eq!(
        (demo.code, counts.map(|part| demo.out.matches(part).count())),
        (0, [1, 2, 2, 2, 2, 0]),
        "{demo:?}"
    );
}

#[test]
fn a_serving_demo_takes_requests_and_leaves_no_sidecar_when_killed() {
    let folder = Folder::with_policy("");
    let mut demo = folder
        .command(TOOL, "demo --serve")
        .env("TMPDIR", folder.path(""))
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address =
        lines.find_map(|line| line.split("'http://").nth(1)?.split('/').next()?.parse().ok()).unwrap();
    assert_eq!(
        ["/orders", "/orders?owner=bob"].map(|path| ask(
            address,
            &Message::request(&format!("GET {path}")).with("x-user", "ann")
        )
        .status()),
        [200, 403]
    );
    demo.kill().and_then(|()| demo.wait()).unwrap();
    wait_for("the sidecars to stop", || std::net::TcpStream::connect(address).is_err());
}

#[test]
fn the_examples_pass_their_tests_and_are_formatted() {
    let run =
        |args: &str| Finished::of(Folder::with_policy("").command(TOOL, args).current_dir(repository("")));
    let tested = run("test examples");
    assert!(
        tested.code == 0 && tested.err.is_empty() && tested.out.matches("ok ").count() > 40,
        "{tested:?}"
    );
    assert_eq!(run("fmt --check examples").code, 0);
}

#[test]
fn check_gives_sizes_or_errors_as_text_and_json() {
    let folder = Folder::with_policy(OWN_ROWS);
    assert!(
        folder
            .safenom("check p.snom . ./p.snom")
            .out
            .starts_with("own_rows: 6 states (3 in the transducer), 1 register, 130 bytes of headers\n")
    );
    let report = &folder.safenom("check p.snom --format json").json_lines()[0];
    assert_eq!((&report["ok"], &report["policies"][0]["registers"]), (&true.into(), &1.into()));
    folder.write("bad.snom", "policy q {\n  call Nope call Nada }");
    let (text, json) = (folder.safenom("check ."), folder.safenom("check . --format json"));
    assert_eq!((text.code, json.code, text.err.matches("error: ").count()), (2, 2, 2));
    assert_eq!(json.json_lines()[0]["diagnostics"][1]["column"], 18);
}

#[test]
fn a_failing_test_tells_its_story() {
    let trace = r#"{ call Front(user = "ann") call Read(user = "bob") ret Read(status = 500) ret Front }"#;
    let tests = format!(
        "test \"a\" passes {trace} test \"b\" violates own_rows {trace} test \"c\" violates own_rows {{}}"
    );
    let tested = Folder::with_policy(&format!("{OWN_ROWS}{tests}")).safenom("test p.snom");
    let expected = r#"FAIL "a" at p.snom:7:6: it should pass, but violates own_rows

  call Front(user = "ann")
  │   own_rows: starts, opens new u, binds u to "ann"
  │ call Read(user = "bob")
  │ │   own_rows: user = u fails: user is "bob" and u is "ann"
  │ │   ✗ violates own_rows: not_equal (a value differs from the one seen earlier)
  │ │     p.snom:5:33: new u { call Front(user = u) (call Read(user = u) | ret Read)* ret Front }
  │ │     expected: call Read(user = u) | ret Read | ret Front
  │ │     came:     call Read(user = "bob")
  │ ret Read(status = 500, ok = false)
  ret Front
"#;
    assert!(
        tested.code == 1 && tested.out.starts_with(expected) && tested.out.ends_with("1 passed, 2 failed\n"),
        "{}",
        tested.out
    );
}

#[test]
fn graph_keeps_a_policys_text_as_text() {
    let folder =
        Folder::with_policy(&OWN_ROWS.replace("call Read(user = u)", r#"call Read(user = "\"];<b>\\")"#));
    let dot = folder.safenom("graph p.snom").out;
    assert!(
        dot.starts_with("digraph")
            && dot.contains(r#"call Read(user = \"\\\"];<b>\\\\\")"#)
            && dot.contains("new u"),
        "{dot}"
    );
    let mermaid = folder.safenom("graph p.snom --transducer --format mermaid").out;
    assert!(mermaid.contains("call Front(user = u) / new u") && !mermaid.contains("<b>"), "{mermaid}");
    assert_eq!(folder.safenom("graph p.snom --only other").code, 2);
}

#[test]
fn fmt_rewrites_whole_files_or_none() {
    let folder = Folder::with_policy(
        "api A=GET \"/a\"   # note\r\npolicy p{\r\ncall A ( call A ret A ) *\r\n      ret A\r\n}",
    );
    std::fs::set_permissions(folder.path("p.snom"), PermissionsExt::from_mode(0o640)).unwrap();
    symlink("p.snom", folder.path("link.snom")).unwrap();
    folder.write("bad.snom", "policy {");
    let before = folder.read("p.snom");
    assert_eq!(["fmt --check p.snom", "fmt p.snom bad.snom"].map(|args| folder.safenom(args).code), [1, 2]);
    assert_eq!(folder.read("p.snom"), before);
    assert_eq!(["fmt link.snom", "fmt --check p.snom"].map(|args| folder.safenom(args).code), [0, 0]);
    assert_eq!(
        folder.read("p.snom"),
        "api A = GET \"/a\" # note\npolicy p {\n  call A (call A ret A)*\n  ret A\n}\n"
    );
    assert!(
        folder.path("link.snom").is_symlink()
            && folder.path("p.snom").metadata().unwrap().permissions().mode() & 0o777 == 0o640
    );
}

#[test]
fn every_command_has_an_example_and_a_closed_pipe_is_quiet() {
    let folder = Folder::with_policy(OWN_ROWS);
    let help = folder.safenom("--help").out;
    let listed =
        help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let commands: Vec<&str> = listed
        .filter_map(|line| line.strip_prefix("  ")?.split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.len() >= 10);
    for command in commands {
        assert!(
            folder
                .safenom(&format!("{command} --help"))
                .out
                .split("Example:")
                .nth(1)
                .unwrap()
                .contains(&format!("safenom {command}"))
        );
        assert!(folder.safenom("completions zsh").out.contains(command));
    }
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let ended = Finished::of(folder.command(TOOL, "graph p.snom").stdout(writer));
    assert_eq!((ended.code, ended.err.as_str()), (0, ""));
}

#[test]
fn keygen_makes_keys_that_a_sidecar_takes_as_editors_save_them() {
    let folder = Folder::with_policy(OWN_ROWS);
    let keys = [(); 2].map(|()| folder.safenom("keygen").out);
    assert!(keys[0].len() == 65 && keys[0] != keys[1]);
    let saved =
        format!("\u{FEFF}# newest first\n{}\n {}", keys[0].to_uppercase(), keys[1]).replace('\n', "\r\n");
    folder.write("mesh.key", saved.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<u8>>());
    assert!(crate::support::process::Sidecar::start_in(folder.into(), "").logged("no --key-file").is_empty());
}
