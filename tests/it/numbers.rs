//! Text that is spelled as a number equals that number: in one sidecar, across several, and in a recording.

use std::sync::Arc;

use rustix::process::Signal;

use crate::support::http::Message;
use crate::support::mesh::{BAGGAGE, Mesh, Node, Style};
use crate::support::process::Folder;

const APIS: &str = r#"
api Text = POST "/text" { call amount = query "amount" }
api Json = POST "/json" { call amount = json "amount" }
api Hop = POST "/hop"
"#;

/// `?1.10` is a query, and anything else is JSON.
fn carrying(amount: &str, children: impl IntoIterator<Item = Node>) -> Node {
    let request = match amount.strip_prefix('?') {
        Some(text) => Message::request(&format!("POST /text?amount={text}")).with_body(""),
        None => Message::request("POST /json").with_body(format!("{{\"amount\": {amount}}}")),
    };
    Node::calling(request, children)
}

fn hop(child: Node) -> Node {
    Node::calling(Message::request("POST /hop").with_body(""), [child])
}

const PAIRS: [(&str, &str, bool); 9] = [
    ("?19.90", "19.90", true),
    ("19.9", "?19.900", true),
    ("?20.0", "2e1", true),
    ("?19.9", "19.90", true),
    ("?1.10", "?1.10", true),
    ("?1.10", "?1.1", false),
    ("?1.10", "\"1.1\"", false),
    ("?019.9", "19.9", false),
    ("19.9", "?19.91", false),
];

#[test]
fn across_sidecars_and_in_their_recordings() {
    let bind = "(call Text(amount = a) | call Json(amount = a))";
    let rest = "!{call Text, call Json}";
    for (pattern, passes_if_equal) in [
        (format!("let a {{ {bind} {rest} {bind} {rest} }}"), true),
        (format!("let a {{ {bind} {rest} {} {rest} }}", bind.replace('=', "!=")), false),
        (format!("new a {{ {bind} {rest} new a {{ {bind} }} {rest} }}"), false),
    ] {
        let policy = format!("{APIS} policy p over Hop {{ {pattern} }}");
        let mut mesh = Mesh::start(&policy, &[BAGGAGE, Style::Threads, BAGGAGE], "--record {n}.jsonl");
        for (first, second, is_equal) in PAIRS {
            let status = mesh.play(carrying(first, [hop(carrying(second, []))])).status();
            assert_eq!(status == 200, is_equal == passes_if_equal, "{first} {second} {pattern}");
        }
        for sidecar in &mut mesh.sidecars {
            sidecar.signal(Signal::TERM);
            assert_eq!(sidecar.exit_code(), Some(0));
        }
        let folder = &mesh.sidecars[0].folder;
        assert!(!folder.read("0.jsonl").contains("19.9"));
        let replay = folder.safenom("replay --policy p.snom --format json 0.jsonl 1.jsonl 2.jsonl");
        let passed: Vec<bool> =
            replay.json_lines().iter().map(|line| line["violations"][0].is_null()).collect();
        assert_eq!(passed, PAIRS.map(|pair| pair.2 == passes_if_equal), "{pattern}");
    }
}

#[test]
fn in_calls_that_are_put_in_order_afterwards() {
    let policy = format!(
        "{APIS} api Root = GET \"/root\" policy p {{ let a {{
           call Root (call Text(amount = a) ret Text | call Json(amount = a) ret Json)* ret Root }} }}"
    );
    let mesh = Mesh::start(&policy, &[BAGGAGE; 3], "");
    for (first, second, is_equal) in PAIRS {
        let both = [first, second].map(|amount| Arc::new(hop(carrying(amount, []))));
        let root = Node::new(Message::request("GET /root"), Message::response(200), vec![both.into()]);
        assert_eq!(mesh.play(root).status() == 200, is_equal, "{first} {second}");
    }
}

#[test]
fn a_constant_in_quotes_is_only_that_text() {
    let policy = format!(
        r#"{APIS}
        policy bare {{ call Text(amount != 20) ret Text }}
        policy quoted {{ call Json(amount != "20") ret Json }}
        test "a number" violates bare {{ call Text(amount = "20.00") ret Text }}
        test "text" passes {{ call Json(amount = "20.00") ret Json }}"#
    );
    let tested = Folder::with_policy(&policy).safenom("test p.snom");
    assert!(tested.out.contains("2 passed, 0 failed"), "{tested:?}");
}
