//! Trace files, as people and programs write them.

use serde_json::json;

use crate::support::mesh::OWN_ROWS;
use crate::support::process::{Finished, Folder};

const TRACES: &str = r#"{"trace": "zé", "call": "Front", "fields": {"user": 42}}
{"trace": 7, "call": "Front", "fields": {"user": 9007199254740993}, "later": "key"}
{"trace": "zé", "call": "Read", "fields": {"user": "42"}}
{"trace": "zé", "ret": "Read", "fields": {"status": 500}}
{"trace": "zé", "ret": "Front"}
{"trace": 7, "call": "Read", "fields": {"user": 9007199254740992}}
{"trace": 7, "ret": "Read"}
{"trace": 7, "ret": "Front"}
{"trace": "zé", "call": "Front", "fields": {"user": null}}
{"trace": "zé", "ret": "Front"}
{"call": "*"}
{"ret": "*"}
"#;

fn replay(policy: impl AsRef<[u8]>, traces: impl AsRef<[u8]>) -> Finished {
    let folder = Folder::with_policy("");
    folder.write("p.snom", policy);
    folder.write("t.jsonl", traces);
    folder.safenom("replay --policy p.snom t.jsonl --format json")
}

#[test]
fn one_line_a_trace_in_order_of_first_appearance() {
    let found =
        |event: usize, reason: &str| json!([{"policy": "own_rows", "event": event, "reason": reason}]);
    let expected = [
        json!({"trace": "zé", "violations": found(4, "missing_value")}),
        json!({"trace": 7, "violations": found(1, "not_equal")}),
        json!({"trace": null, "violations": []}),
    ];
    let result = replay(OWN_ROWS, TRACES);
    assert_eq!((result.code, result.json_lines()), (1, expected.to_vec()));
    assert_eq!((replay(OWN_ROWS, "").code, replay("", "").code), (0, 0));
}

#[test]
fn files_as_editors_save_them_give_the_same_result() {
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| {
        format!("\u{FEFF}{text}").encode_utf16().flat_map(bytes).collect::<Vec<u8>>()
    };
    let saved = |text: &str| {
        let windows = text.replace('\n', "\r\n");
        let plain = [
            format!("\u{FEFF}{windows}"),
            text.replace('\n', "\r"),
            text.replace('\n', " \t\n\n"),
            text.trim_end().to_owned(),
        ];
        plain
            .map(String::into_bytes)
            .into_iter()
            .chain([utf16(&windows, u16::to_le_bytes), utf16(text, u16::to_be_bytes)])
    };
    let clean = replay(OWN_ROWS, TRACES).out;
    for (policy, traces) in saved(&format!("# é\n{OWN_ROWS}")).zip(saved(TRACES)) {
        assert_eq!(replay(policy, traces).out, clean);
    }
}

#[test]
fn a_bad_line_is_named_by_file_and_number() {
    for (line, cause) in [
        (&br#"{"call": "Reed"}"#[..], "did you mean `Read`?"),
        (br#"{"call": "Read", "fields": {"usr": 1}}"#, "did you mean `user`?"),
        (br#"{"ret": "Read"}"#, "`ret Read` has no call"),
        (br#"{"call": "Read"}"#, "stops before `ret Read`"),
        (br#"{"call": "Read", "ret": "Read"}"#, "either \"call\" or \"ret\""),
        (br#"{"call": "Read""#, "EOF while parsing"),
        (br#"[{"call": "Read"}]"#, "one JSON object a line"),
        ("{“call”: “Read”}".as_bytes(), "straight quotes"),
        (b"{\"call\": \"R\xE9ad\"}", "not valid UTF-8"),
        (br#"{"call": "\u001b[2J"}"#, "\\u{1b}[2J"),
    ] {
        let result = replay(OWN_ROWS, [TRACES.replace('\n', "\r\n").as_bytes(), b"\r\n", line].concat());
        assert!(
            result.code == 2
                && result.out.is_empty()
                && result.err.contains("t.jsonl:14: ")
                && result.err.contains(cause),
            "{result:?}"
        );
    }
}

#[test]
#[cfg(target_os = "linux")]
fn memory_does_not_follow_the_files_size() {
    use std::io::{BufRead, BufReader};

    let (folder, padding) = (Folder::with_policy(OWN_ROWS), "x".repeat(5000));
    let trace = |n: usize| {
        format!(
            "{{\"trace\":\"{n}{padding}\",\"call\":\"Read\"}}\n{{\"trace\":\"{n}{padding}\",\"ret\":\"Read\"}}\n"
        )
    };
    let peak = |traces: usize| {
        folder.write("t.jsonl", (0..traces).map(trace).collect::<String>());
        let mut command =
            folder.command(crate::support::process::TOOL, "replay --policy p.snom t.jsonl --format json");
        let mut child = command.stdout(std::process::Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap).peekable();
        lines.peek();
        let peak = crate::support::process::peak_memory(child.id()).unwrap();
        assert!(
            lines.map(|line| line[10..].split('x').next().unwrap().parse::<usize>().unwrap()).eq(0..traces)
        );
        assert!(child.wait().unwrap().success());
        peak
    };
    assert!(peak(6000) < peak(1500) + (12 << 20));
}
