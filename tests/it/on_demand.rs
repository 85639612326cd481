//! The sidecar's half of `safenom record`, through the relay that Kubernetes would run. `tests/cluster` has the whole.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, OWN_ROWS, front, reading};
use crate::support::process::{Finished, PROXY, Sidecar};
use crate::support::rig::{Rig, finish};
use crate::support::wait_for;

const ON_DEMAND: &str = "--record-on-demand";

struct Relay {
    child: Child,
    output: BufReader<ChildStdout>,
    events: Vec<String>,
}

fn relay_command(sidecar: &Sidecar) -> Command {
    sidecar.folder.command(PROXY, &format!("relay-recording --admin-port {}", sidecar.admin.port()))
}

impl Relay {
    fn to(sidecar: &Sidecar) -> Relay {
        let mut child = relay_command(sidecar).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Relay { output: BufReader::new(child.stdout.take().unwrap()), child, events: Vec::new() }
    }

    fn joined(sidecar: &Sidecar, discover: bool) -> Relay {
        let mut relay = Relay::to(sidecar);
        assert_eq!(relay.order(json!({"order": "join", "discover": discover}))["notice"], "progress");
        relay
    }

    /// Gives the notice that answers it, and keeps the events that come before.
    fn order(&mut self, order: Value) -> Value {
        writeln!(self.child.stdin.as_ref().unwrap(), "{order}").unwrap();
        for line in (&mut self.output).lines().map(Result::unwrap) {
            if line.starts_with(r#"{"notice""#) {
                return serde_json::from_str(&line).unwrap();
            }
            self.events.push(line + "\n");
        }
        panic!("the relay ended with no answer to {order}");
    }

    fn sample(&mut self, share: f64) -> Value {
        self.order(json!({"order": "sample", "share": share}))
    }

    /// Lets the trees in flight finish, as `safenom record` does.
    fn end(&mut self) -> Value {
        wait_for("the requests to end", || self.sample(0.0)["open"] == 0);
        let last = self.order(json!({"order": "end"}));
        assert!(last["notice"] == "ended" && self.child.wait().unwrap().success(), "{last}");
        last
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn running_sidecars_record_whole_trees_only_while_they_are_asked_to() {
    let mesh = Mesh::start(OWN_ROWS, &[BAGGAGE, BAGGAGE], ON_DEMAND);
    let play = |owner| mesh.play(reading("secret-ann", &[owner])).status();
    assert_eq!(play("secret-ann"), 200);
    let mut relays: Vec<Relay> = mesh.sidecars.iter().map(|sidecar| Relay::joined(sidecar, false)).collect();
    // The second sidecar samples already, but follows the choice of the first, where the tree starts.
    relays[1].sample(1.0);
    assert_eq!(play("secret-ann"), 200);
    relays[0].sample(1.0);
    assert_eq!([play("secret-ann"), play("secret-bob")], [200, 403]);
    for relay in &mut relays {
        assert_eq!(relay.end()["dropped"], 0);
    }
    assert_eq!([play("secret-ann"), play("secret-bob")], [200, 403]);

    let events: String = relays.iter().map(|relay| relay.events.concat()).collect();
    assert!(!events.contains("secret"), "{events}");
    let folder = &mesh.sidecars[0].folder;
    folder.write("all.jsonl", events);
    let replay = folder.safenom("replay --policy p.snom --format json all.jsonl");
    let mut violations: Vec<usize> =
        replay.json_lines().iter().map(|trace| trace["violations"].as_array().unwrap().len()).collect();
    violations.sort();
    assert!(violations == [0, 1] && !replay.out.contains("gap"), "{}", replay.out);
}

#[test]
fn only_discovery_records_what_no_policy_declares() {
    let service = Server::echo();
    let sidecar = Sidecar::start(OWN_ROWS, service.address, ON_DEMAND);
    for discover in [true, false] {
        let mut relay = Relay::joined(&sidecar, discover);
        relay.sample(1.0);
        assert_eq!(ask(sidecar.ingress, &Message::request("GET /unknown?who=secret")).status(), 200);
        relay.end();
        let events = relay.events.concat();
        assert!(events.contains("/unknown") == discover && !events.contains("secret"), "{events}");
    }
}

#[test]
fn a_request_in_flight_is_counted_and_outlives_the_recording() {
    let rig = Rig::start(OWN_ROWS, ON_DEMAND);
    let mut relay = Relay::joined(&rig.sidecar, true);
    relay.sample(1.0);
    let request = rig.begin(&front("ann"));
    assert_ne!(relay.sample(0.0)["open"], 0);
    assert_ne!(relay.order(json!({"order": "end"}))["open"], 0);

    // What is left of it does not land in the next recording.
    let mut next = Relay::joined(&rig.sidecar, true);
    assert_eq!(finish(request), "200");
    rig.sidecar.wait_until_nothing_is_held();
    assert_eq!(next.end()["dropped"], 0);
    assert_eq!(next.events, [""; 0]);
}

#[test]
fn there_is_one_recording_at_a_time_and_it_ends_with_its_client() {
    let service = Server::echo();
    let sidecar = Sidecar::start(OWN_ROWS, service.address, ON_DEMAND);
    let join = json!({"order": "join", "discover": true});
    let first = Relay::joined(&sidecar, true);
    assert_eq!(Relay::to(&sidecar).order(join.clone())["cause"], "it is recording already");
    drop(first);
    assert_eq!(sidecar.wait_for_log("a recording was given up", 2)[1]["cause"], "the client has gone");
    assert_eq!(Relay::joined(&sidecar, true).order(json!({"order": "dance"}))["notice"], "refused");
    Relay::joined(&sidecar, true).end();

    let to_file = Sidecar::start(OWN_ROWS, service.address, &format!("{ON_DEMAND} --record r.jsonl"));
    assert_eq!(Relay::to(&to_file).order(join)["cause"], "it is recording already");
}

#[test]
fn a_client_that_does_not_read_costs_events_and_no_request() {
    let service = Server::answering(|_| Message::response(200));
    // A constant of a policy is written as it is, so this one makes long lines.
    let long = "a".repeat(50_000);
    let policy = r#"api A = GET "/" { call v = header "v" } policy p { call A(v = "LONG") ret A }"#;
    let sidecar = Sidecar::start(&policy.replace("LONG", &long), service.address, ON_DEMAND);
    let mut relay = Relay::joined(&sidecar, false);
    relay.sample(1.0);
    let (mut client, mut sent) = (Connection::to(sidecar.ingress), 0);
    wait_for("events to be dropped", || {
        for _ in 0..50 {
            assert_eq!(client.send(&Message::request("GET /").with("v", &long)).read().status(), 200);
            sent += 1;
        }
        sidecar.metric("dropped_records_total", &[]) > 0
    });
    let dropped = relay.end()["dropped"].as_u64().unwrap();
    assert_eq!(dropped + relay.events.len() as u64, 2 * sent);
}

#[test]
fn a_sidecar_takes_no_orders_unless_it_was_started_to() {
    let service = Server::echo();
    let sidecar = Sidecar::start(OWN_ROWS, service.address, "");
    let relay = Finished::of(&mut relay_command(&sidecar));
    assert!(relay.code == 2 && relay.err.contains("no sidecar here records on demand"), "{relay:?}");
}
