//! Calls that are in flight together.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use policy_lang::{Event, Judge, Program, Value};

use crate::support::http::Message;
use crate::support::mesh::{BAGGAGE, Mesh, Node, Style};
use crate::support::process::{PREVIOUS_PROXY, PROXY};
use crate::support::rig::{Rig, finish};

fn apis() -> String {
    let fields = r#"{ call v = header "v" ret v = json "v" }"#;
    ["Root", "A", "B", "C", "D"].map(|api| format!("api {api} = GET \"/{api}\" {fields}\n")).concat()
}

fn node(api: &str, (call, ret): (&str, &str), stages: Vec<Vec<Arc<Node>>>) -> Node {
    let request = Message::request(&format!("GET /{api}")).with("v", call);
    Node::new(
        request,
        Message::response(200).with("v", ret).with_body(format!("{{\"v\":\"{ret}\"}}")),
        stages,
    )
}

/// The outcome of one stage of calls with no children, for each order in which they may return.
fn together(pattern: &str, calls: [(&str, &str); 2], flags: &str) -> [String; 2] {
    let rig = Rig::start(&format!("{} policy p {{ call Root {pattern} ret Root }}", apis()), flags);
    [[0, 1], [1, 0]].map(|order| {
        let (client, pending) = rig.begin(&Message::request("GET /Root"));
        let mut in_flight = calls.map(|(api, value)| {
            Some(rig.begin_call(&pending.call(&format!("GET http://db/{api}")).with("v", value)))
        });
        order.into_iter().for_each(|place| drop(finish(in_flight[place].take().unwrap())));
        finish((client, pending))
    })
}

#[test]
fn siblings_count_in_the_order_they_began() {
    let (a, b) = (("A", "1"), ("B", "2"));
    assert_eq!(together("(call A ret A & call B ret B)", [b, a], ""), ["200"; 2]);
    assert_eq!(together("(call A ret A)? (call B ret B)?", [a, b], ""), ["200"; 2]);
    assert_eq!(together("(call A ret A)? (call B ret B)?", [b, a], ""), ["unexpected_event"; 2]);
    assert_eq!(together("(call A ret A)?", [a, a], ""), ["unexpected_event"; 2]);
    assert_eq!(together("new x { call A(v = x) ret A & call B(v = x) ret B }", [a, b], ""), ["not_equal"; 2]);
    assert_eq!(
        together("new x, y { call A(v = x) ret A & call B(v = y) ret B }", [a, ("B", "1")], ""),
        ["not_fresh"; 2]
    );
}

#[test]
fn a_sequence_does_not_allow_its_calls_at_once() {
    let rig =
        Rig::start(&format!("{} policy p {{ call Root call A ret A call B ret B ret Root }}", apis()), "");
    let (client, pending) = rig.begin(&Message::request("GET /Root"));
    let first = rig.begin_call(&pending.call("GET http://db/A"));
    assert_eq!(rig.refusal(&pending.call("GET http://db/B")), "unexpected_event");
    assert_eq!([finish(first), finish((client, pending))], ["unexpected_event"; 2]);
    assert_eq!(rig.sidecar.violations(), 1);
}

#[test]
fn two_that_have_returned_are_caught_beside_one_that_has_not() {
    let rig = Rig::start(&format!("{} policy p {{ call Root (call A ret A)? ret Root }}", apis()), "");
    let (_client, pending) = rig.begin(&Message::request("GET /Root"));
    let _slow = rig.begin_call(&pending.call("GET http://db/slow"));
    let both = [(); 2].map(|()| rig.begin_call(&pending.call("GET http://db/A")));
    assert_eq!(both.map(finish), ["200", "unexpected_event"]);
}

#[test]
fn a_journal_past_the_limit_matters_only_when_it_has_to_be_replayed() {
    let policy = format!(
        "{} policy p {{ new x {{ call Root (call A ret A)? call B(v = x) (call B ret B call B ret B)* ret B ret Root }} }}",
        apis()
    );
    let mesh = Mesh::start(&policy, &[BAGGAGE, BAGGAGE], "--max-state 512");
    for (first, expected) in [("C", "200"), ("A", "limit_exceeded")] {
        let many = (0..40).map(|_| vec![Arc::new(node("B", ("1", "1"), vec![]))]).collect();
        let stage = vec![Arc::new(node(first, ("1", "1"), vec![])), Arc::new(node("B", ("1", "1"), many))];
        assert_eq!(mesh.play(node("Root", ("1", "1"), vec![stage])).outcome(), expected);
    }
}

/// With these, a tree's verdict does not depend on the order in which calls return.
const RANDOM_POLICIES: &str = "
policy same_user over all { new u { call Root(v = u) (call A(v = u) | _)* ret Root } }
policy bound_late { let t { call Root (call B | ret B(v = t))* ret Root } }
policy at_most_two { call Root (call C | ret C){0,4} ret Root }
policy d_after_c { call Root (call C)* (ret C (call C | ret C | call D | ret D)*)? ret Root }
";

fn random_tree(rng: &mut Rng, api: &str, own: &str, depth: usize) -> Node {
    let mut value = || if rng.u8(..30) == 0 { format!("{own}x") } else { own.to_owned() };
    let values = (value(), value());
    // The last service of three threads state, and so makes one call at a time.
    let widest = if depth % 3 == 2 { 1 } else { 3 };
    let stage = |rng: &mut Rng| {
        let apis = ["A", "A", "A", "A", "A", "B", "B", "B", "B", "B", "C", "C", "other", "other", "D"];
        (0..rng.usize(1..=widest))
            .map(|_| Arc::new(random_tree(&mut rng.fork(), apis[rng.usize(..apis.len())], own, depth + 1)))
            .collect()
    };
    let stages = (0..[rng.usize(1..3), rng.usize(..2), rng.usize(..2), rng.usize(..3) / 2, 0][depth])
        .map(|_| stage(rng))
        .collect();
    let mut node = node(api, (&values.0, &values.1), stages);
    node.delay = Duration::from_millis(rng.u64(..8));
    node
}

/// The events of `node` in start order. Notes the policies that they violate after `before`, which is what
/// had returned when it began.
fn model(node: &Node, before: &[Event], program: &Program, violated: &mut Vec<String>) -> Vec<Event> {
    let api = program.apis().named(node.request.start.split(['/', ' ']).nth(2).unwrap()).ok();
    let value = |message: &Message| Value::owned(message.header("v").unwrap());
    let mut events = vec![Event::call(api, vec![value(&node.request)])];
    for stage in &node.stages {
        let known = [before, &events].concat();
        let subtrees: Vec<_> = stage.iter().map(|child| model(child, &known, program, violated)).collect();
        events.extend(subtrees.concat());
    }
    events.push(Event::ret(api, vec![Value::Absent, Value::Absent, value(&node.response)]).unwrap());
    let mut judge = Judge::new(program);
    let findings = before.iter().chain(&events).flat_map(|event| judge.push(event));
    violated.extend(findings.map(|finding| program.policies()[finding.policy].name().to_owned()));
    events
}

#[test]
fn random_trees_at_once_get_the_models_verdicts() {
    play_random_trees(&[PROXY], &[("log", 1), ("log", 2), ("block", 2)]);
}

#[test]
#[ignore = "needs the sidecar of the last release"]
fn so_they_do_beside_the_last_release() {
    play_random_trees(&[PROXY, PREVIOUS_PROXY], &[("log", 1)]);
    play_random_trees(&[PREVIOUS_PROXY, PROXY], &[("log", 1), ("block", 1)]);
}

fn play_random_trees(programs: &[&str], modes_and_workers: &[(&str, usize)]) {
    let policy = apis() + RANDOM_POLICIES;
    let program = Program::from_text(&policy).unwrap();
    for &(mode, workers) in modes_and_workers {
        let styles = [BAGGAGE, Style::Passes(&["tracestate"]), Style::Threads];
        let mesh = Mesh::of(programs, &policy, &styles, &format!("--mode {mode} --workers {workers}"));
        let play = |seed: u64| {
            let root = random_tree(&mut Rng::with_seed(seed), "Root", &format!("user{seed}"), 0);
            let mut violated = Vec::new();
            model(&root, &[], &program, &mut violated);
            assert_eq!(
                mesh.play(root).status(),
                if mode == "block" && !violated.is_empty() { 403 } else { 200 },
                "seed {seed}: {violated:?}"
            );
            violated
        };
        let results: Vec<Vec<String>> = std::thread::scope(|scope| {
            let clients: Vec<_> = (0..16)
                .map(|client| {
                    scope.spawn(move || (0..15).map(|turn| play(100 * client + turn)).collect::<Vec<_>>())
                })
                .collect();
            clients.into_iter().flat_map(|client| client.join().unwrap()).collect()
        });
        assert!((60..180).contains(&results.iter().filter(|violated| violated.is_empty()).count()));
        for name in program.policies().iter().map(|policy| policy.name()).filter(|_| mode == "log") {
            let expected =
                results.iter().filter(|violated| violated.iter().any(|own| own == name)).count() as u64;
            assert!(expected > 5, "{name} is hardly tested");
            assert_eq!(
                ["violated", "satisfied"].map(|verdict| mesh.sum("executions_total", &[name, verdict])),
                [expected, 240 - expected],
                "{name}"
            );
        }
        assert_eq!(mesh.sum("held_requests", &[]), 0);
    }
}

#[test]
fn a_fault_waits_for_an_earlier_sibling_that_could_mend_it() {
    let pattern = "(call A ret A (call B ret B)* | (call B ret B)?)";
    let rig = Rig::start(&format!("{} policy p {{ call Root {pattern} ret Root }}", apis()), "");
    for (first, waits, expected) in
        [("A", true, "200"), ("other", true, "unexpected_event"), ("A", false, "200")]
    {
        let (client, pending) = rig.begin(&Message::request("GET /Root"));
        let mut slow = Some(rig.begin_call(&pending.call(&format!("GET http://db/{first}"))));
        assert_eq!(
            [(); 2].map(|()| rig.begin_call(&pending.call("GET http://db/B"))).map(finish),
            ["200"; 2]
        );
        slow.take_if(|_| waits).map(finish);
        assert_eq!(finish((client, pending)), expected, "{first} {waits}");
    }
    assert_eq!(rig.sidecar.violations(), 1);
}
