//! Policies and keys that change under a running sidecar.

use std::os::unix::fs::symlink;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use rustix::process::Signal;

use crate::support::http::{Message, Server, ask};
use crate::support::mesh::{BAGGAGE, Mesh, Node, ONE_READ, OWN_ROWS, Style, front, read};
use crate::support::process::{Folder, KEY, Sidecar};
use crate::support::rig::{Rig, finish, read_for};
use crate::support::wait_for;

#[test]
fn an_execution_finishes_under_the_policy_that_began_it() {
    let rig = Rig::start(ONE_READ, "");
    let (old, stale) = (rig.begin(&front("ann")), rig.begin(&front("ann")));
    rig.sidecar
        .folder
        .write("p.snom", ONE_READ.replace("/read", "/moved").replace("call Read(user = u) ret Read", ""));
    rig.sidecar.wait_for_log("reloaded", 1);
    assert_eq!(finish(rig.begin(&front("ann"))), "200");
    rig.call(&read_for(&old.1, "ann"));
    assert_eq!(rig.refusal(&read_for(&stale.1, "bob")), "not_equal");
    assert_eq!([finish(old), finish(stale)], ["200", "not_equal"]);
    assert_eq!(rig.sidecar.metric("policy_info", &[]), 1);
}

#[test]
fn a_broken_file_leaves_the_last_good_one_in_force() {
    let rig = Rig::start(ONE_READ, "");
    rig.sidecar.folder.write("p.snom", "policy {");
    rig.sidecar.folder.write("mesh.key", "");
    let causes = format!("{:?}", rig.sidecar.wait_for_log("cannot reload", 2));
    assert!(causes.contains("p.snom:1:8") && causes.contains("holds no key"));
    assert_eq!(rig.sidecar.metric("policy_reloads_total", &["error"]), 2);
    assert_eq!(finish(rig.begin(&front("ann"))), "unexpected_event");
    rig.sidecar.folder.write("p.snom", OWN_ROWS);
    rig.sidecar.wait_for_log("reloaded", 1);
    assert_eq!(finish(rig.begin(&front("ann"))), "200");
    rig.sidecar.signal(Signal::HUP);
    wait_for("SIGHUP to reload", || rig.sidecar.metric("policy_reloads_total", &["ok"]) == 2);
}

#[test]
fn a_config_maps_link_swap_and_an_imported_schema_are_seen() {
    let (folder, service) = (Arc::new(Folder::with_policy("")), Server::echo());
    let schema = |field: &str| {
        format!(
            "syntax = \"proto3\"; message M {{ string {field} = 1; }} service S {{ rpc C(M) returns (M); }}"
        )
    };
    let publish = |version: &str, policy: &str, field: &str| {
        folder.write(
            &format!("map/{version}/p.snom"),
            format!("import \"s.proto\" api C = grpc \"S/C\" {{ call id = proto \"id\" }} {policy}"),
        );
        folder.write(&format!("map/{version}/s.proto"), schema(field));
        symlink(version, folder.path("map/..data_tmp")).unwrap();
        std::fs::rename(folder.path("map/..data_tmp"), folder.path("map/..data")).unwrap();
    };
    publish("..2026_01", OWN_ROWS, "id");
    ["p.snom", "s.proto"]
        .iter()
        .for_each(|name| symlink(format!("..data/{name}"), folder.path(&format!("map/{name}"))).unwrap());
    let sidecar = Sidecar::start_in(folder.clone(), &format!("--policy map --upstream {}", service.address));
    assert_eq!(ask(sidecar.ingress, &front("ann")).status(), 200);

    publish("..2026_02", ONE_READ, "id");
    wait_for("the new policy", || ask(sidecar.ingress, &front("ann")).status() == 403);
    folder.write("map/added.snom", "api X = GET \"/x\" policy added { call X ret X(ok = false) }");
    wait_for("the new file", || ask(sidecar.ingress, &Message::request("GET /x")).status() == 403);
    publish("..2026_03", ONE_READ, "renamed");
    assert!(sidecar.wait_for_log("cannot reload", 1)[0]["cause"].as_str().unwrap().contains("`id`"));
}

#[test]
fn a_rollout_under_load_loses_nothing_and_raises_no_violation() {
    let policy = OWN_ROWS.replace("own_rows", "own_rows strict");
    let files = [0, 1, 2].map(|_| Folder::with_policy(&policy));
    let links = Folder::with_policy("");
    files
        .iter()
        .zip(0..)
        .for_each(|(folder, n)| symlink(folder.path(""), links.path(&n.to_string())).unwrap());
    let flags = format!("--policy {0}/p.snom --key-file {0}/mesh.key", links.path("{n}").display());
    let mesh = Mesh::start("", &[BAGGAGE, Style::Threads, BAGGAGE], &flags);

    let (stop, played, new_key) = (AtomicBool::new(false), AtomicUsize::new(0), "f".repeat(64));
    let changes = [
        ("p.snom", policy.replace("ret Front", "ret Front(ok = true)")),
        ("mesh.key", format!("{KEY}\n{new_key}")),
        ("mesh.key", format!("{new_key}\n{KEY}")),
        ("mesh.key", new_key.clone()),
    ];
    std::thread::scope(|scope| {
        let load = || {
            while !stop.load(SeqCst) {
                let chain = (0..3)
                    .fold(Node::calling(read("ann"), []), |inner, _| Node::calling(read("ann"), [inner]));
                assert_eq!(mesh.play(Node::calling(front("ann"), [chain])).outcome(), "200");
                played.fetch_add(1, SeqCst);
            }
        };
        let clients = [(); 2].map(|()| scope.spawn(load));
        for ((file, contents), (folder, sidecar)) in
            changes.iter().flat_map(|change| files.iter().zip(&mesh.sidecars).map(move |each| (change, each)))
        {
            let reloads = sidecar.logged("reloaded").len();
            folder.write(file, contents);
            sidecar.signal(Signal::HUP);
            sidecar.wait_for_log("reloaded", reloads + 2);
            let before = played.load(SeqCst);
            wait_for("more trees", || {
                played.load(SeqCst) > before + 20 || clients.iter().any(|client| client.is_finished())
            });
        }
        stop.store(true, SeqCst);
    });
    assert_eq!(mesh.sum("violations_total", &[]), 0);
    assert!(["satisfied", "unverifiable"].iter().all(|verdict| mesh.sum("executions_total", &[verdict]) > 0));
}

#[test]
fn the_controllers_files_change_policies_modes_and_names_with_no_restart() {
    let (folder, service) = (Arc::new(Folder::with_policy("")), Server::echo());
    let mut bundle = k8s_pod::delivery::Bundle::default();
    let policy = r#"api A = GET "/{x}" on "shop" { call x = path "x" } policy p { call A(x = "ok") ret A }"#;
    bundle.files.insert("team/deep/p.snom".into(), policy.into());
    folder.write("map/none.snom", "this is never read");
    folder.write("map/safenom.bundle", bundle.pack().unwrap());
    folder.write("names", "");
    let flags = format!("--policy map --service-file names --service other --upstream {}", service.address);
    let sidecar = Sidecar::start_in(folder.clone(), &flags);
    let status = || ask(sidecar.ingress, &Message::request("GET /bad")).status();
    assert_eq!(status(), 200);
    folder.write("names", "shop.prod.svc");
    wait_for("the new name", || status() == 403);

    let cases = [
        (r#"{"meshMode": "log"}"#, "log", 200),
        (r#"{"meshMode": "log", "policyModes": {"p": "block"}}"#, "block", 403),
        (r#"{"namespaceMode": "log", "policyModes": {"p": "block"}}"#, "log", 200),
        (r#"{"meshMode": "log", "namespaceMode": "block"}"#, "block", 403),
        (r#"{"namespaceMode": "block", "policyModes": {"p": "log"}}"#, "log", 200),
    ];
    for (settings, mode, expected) in cases {
        folder.write("map/safenom.settings", settings);
        let series = format!("safenom_mode_info{{mode=\"{mode}\",policy=\"p\"}} 1");
        wait_for(settings, || sidecar.metrics().contains(&series) && status() == expected);
    }
}
