//! Starting, the admin port, and stopping.

use rustix::process::Signal;

use crate::support::http::{Message, Server, ask};
use crate::support::mesh::{OWN_ROWS, front};
use crate::support::process::{Finished, Folder, PROXY};
use crate::support::rig::{Rig, finish};

#[test]
fn wrong_input_ends_start_up_with_its_cause() {
    let (folder, taken) = (Folder::with_policy(OWN_ROWS), Server::echo());
    folder.write("bad.snom", "policy p { call Nope }");
    folder.write("short.key", "# a comment\n5ec2e7\n");
    folder.write("empty/.hidden.snom", "");
    for (flags, cause) in [
        ("--policy bad.snom".to_owned(), "bad.snom:1:17"),
        ("--policy missing.snom".into(), "cannot read missing.snom"),
        ("--policy empty".into(), "empty holds no .snom file"),
        ("--key-file short.key".into(), "short.key: line 2 is not 64 hex digits"),
        (format!("--upstream 127.0.0.1:1 --listen {}", taken.address), "--listen: cannot listen on"),
        (format!("--admin {}", taken.address), "--admin: cannot listen on"),
        ("--egress 0.0.0.0:0".into(), "only on loopback"),
        ("--egress off".into(), "nothing to do"),
        ("--upstream nowhere".into(), "a host and a port"),
        ("--mode warn".into(), "block, log"),
        ("--grace 30".into(), "as in 500ms"),
        ("--max-state 1MiB".into(), "64KiB"),
        ("--workers 0".into(), "1..=256"),
        ("--tls-to db".into(), "--tls-cert"),
        ("--record missing/r.jsonl".into(), "--record: cannot write to"),
    ] {
        let ended = Finished::of(&mut folder.proxy(PROXY, &flags));
        assert!(
            ended.code == 2
                && ended.err.contains(cause)
                && !ended.err.contains("listening")
                && !ended.err.contains("5ec2e7"),
            "{flags}: {ended:?}"
        );
    }
}

#[test]
fn every_flag_is_an_environment_variable() {
    let help = Finished::of(&mut Folder::with_policy("").command(PROXY, "--help")).out.replace('\n', "\n ");
    let flags: Vec<&str> =
        help.lines().filter_map(|line| line.strip_prefix("       --")?.split(' ').next()).collect();
    assert!(flags.len() > 30);
    for flag in flags {
        assert!(help.contains(&format!("SAFENOM_{}=", flag.replace('-', "_").to_uppercase())), "{flag}");
    }
}

#[test]
fn the_admin_port_only_shows() {
    let rig = Rig::start(OWN_ROWS, "");
    let status = |line| ask(rig.sidecar.admin, &Message::request(line)).status();
    assert_eq!(
        ["GET /healthz", "GET /readyz?x=1", "GET /other", "POST /metrics"].map(status),
        [200, 200, 404, 405]
    );
    finish(rig.begin(&front("ann")));
    assert_eq!(rig.sidecar.metric("policy_info", &["own_rows"]), 1);
    assert_eq!(rig.sidecar.metric("request_duration_seconds_count", &["ingress"]), 1);
}

#[test]
fn a_stop_waits_no_longer_than_the_grace_period() {
    let mut rig = Rig::start(OWN_ROWS, "--grace 100ms");
    let (mut client, _pending) = rig.begin(&front("ann"));
    rig.sidecar.signal(Signal::TERM);
    assert_eq!((rig.sidecar.exit_code(), client.is_closed()), (Some(0), true));
}
