//! With `--service-headers`, a service gets fewer headers and is checked all the same.

use crate::support::http::Message;
use crate::support::mesh::{Mesh, OWN_ROWS, Style, front, reading};
use crate::support::process::{Finished, Folder, PROXY};
use crate::support::rig::{Rig, finish};

const USUAL: &[&str] = &["baggage", "tracestate", "x-safenom-"];

#[test]
fn a_service_gets_just_the_headers_that_were_chosen() {
    for (flags, expected) in [
        ("", "baggage tracestate x-safenom-ctx x-safenom-state x-safenom-store"),
        ("--service-headers baggage", "baggage"),
        ("--service-headers tracestate,x-safenom-ctx", "tracestate x-safenom-ctx"),
        ("--service-headers baggage --service-headers tracestate", "baggage tracestate"),
        ("--service-headers x-safenom-state", "x-safenom-ctx x-safenom-state x-safenom-store"),
        ("--service-headers none", ""),
        ("--service-headers none --carrier traceparent", "tracestate"),
        ("--service-headers all", "baggage tracestate x-safenom-ctx x-safenom-state x-safenom-store"),
    ] {
        let rig = Rig::start(OWN_ROWS, flags);
        let held = rig.begin(&front("ann"));
        let mut names = Vec::from_iter(held.1.request.only(USUAL).into_iter().map(|(name, _)| name));
        names.sort();
        assert_eq!((names.join(" ").as_str(), finish(held).as_str()), (expected, "200"), "{flags}");
    }
}

#[test]
fn one_header_is_enough_to_block() {
    for (flags, style) in [
        ("baggage", Style::Passes(&["baggage"])),
        ("tracestate", Style::Passes(&["tracestate"])),
        ("x-safenom-ctx", Style::Passes(&["x-safenom-"])),
        ("x-safenom-state", Style::Threads),
        ("none --carrier x-request-id", Style::Passes(&["x-request-id"])),
    ] {
        let mesh = Mesh::start(OWN_ROWS, &[style; 2], &format!("--service-headers {flags}"));
        assert_eq!(mesh.play(reading("ann", &["ann", "ann"])).outcome(), "200", "{flags}");
        assert_eq!(mesh.play(reading("ann", &["ann", "bob"])).status(), 403, "{flags}");
        assert_eq!(mesh.sidecars[0].verdicts(), ["satisfied", "violated"], "{flags}");
    }
}

#[test]
fn the_wrong_header_is_not_silent() {
    let mesh = Mesh::start(OWN_ROWS, &[Style::Passes(&["baggage"]); 2], "--service-headers tracestate");
    mesh.play(reading("ann", &["bob"]));
    let sidecar = &mesh.sidecars[0];
    assert_eq!((sidecar.verdicts(), sidecar.metric("orphan_calls_total", &[])), (vec!["unverifiable"], 1));
}

#[test]
fn a_handle_of_the_clients_never_reaches_the_service_in_a_header_that_was_not_chosen() {
    let rig = Rig::start(OWN_ROWS, "--service-headers tracestate");
    let forged = "0".repeat(24);
    let request: Message =
        front("ann").with("baggage", format!("plan=free,safenom={forged}")).with("x-safenom-ctx", &forged);
    let (_client, pending) = rig.begin(&request);
    assert_eq!(pending.request.all("baggage"), ["plan=free"]);
    assert_eq!(pending.request.header("x-safenom-ctx"), None);
}

#[test]
fn a_choice_that_cannot_work_is_refused() {
    for (choice, cause) in
        [("none,baggage", "`none` beside a header"), ("baggage --egress off", "only a handle")]
    {
        let flags = format!("--policy p.snom --upstream 127.0.0.1:1 --service-headers {choice}");
        let refused = Finished::of(&mut Folder::with_policy(OWN_ROWS).command(PROXY, &flags));
        assert!(refused.code == 2 && refused.err.contains(cause), "{refused:?}");
    }
}
