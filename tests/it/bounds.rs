//! Past a limit the answer is a quick refusal, and never an unchecked pass.

use std::sync::Arc;

use crate::support::http::{Connection, Message, Server, ask};
use crate::support::mesh::{ONE_READ, OWN_ROWS, front};
use crate::support::process::{Folder, PROXY, Sidecar};
use crate::support::rig::{Rig, finish};
use crate::support::wait_for;

#[test]
fn connections_and_held_requests() {
    for (flag, limit) in [("--max-connections", "connections"), ("--max-held", "held_requests")] {
        let rig = Rig::start(OWN_ROWS, &format!("{flag} 2"));
        let held = [(); 2].map(|()| rig.begin(&front("ann")));
        let refused = ask(rig.sidecar.ingress, &front("ann"));
        assert!(refused.status() == 503 && refused.text().contains(flag), "{refused:?}");
        assert_eq!(
            (rig.sidecar.metric("limit_refusals_total", &[limit]), rig.service.server.connections()),
            (1, 2)
        );
        assert_eq!(held.map(finish), ["200"; 2]);
        wait_for("room", || rig.sidecar.metric("open_connections", &[]) == 0);
        assert_eq!(finish(rig.begin(&front("ann"))), "200");
    }
}

#[test]
fn small_requests_are_served_beside_stalled_uploads() {
    let policy = r#"api A = POST "/a" { call id = json "id" } policy p { call A(id != 0) ret A }"#;
    let service = Server::echo();
    let sidecar = Sidecar::start(policy, service.address, "--body-budget 4MiB");
    let post = Message::request("POST /a");
    let mut stalled: Vec<Connection> = (0..300).map(|_| Connection::to(sidecar.ingress)).collect();
    stalled.iter_mut().for_each(|client| {
        _ = client.write(post.clone().with("Content-Length", 900_000).head() + &" ".repeat(100_000))
    });
    wait_for("the budget to be spent", || sidecar.metric("limit_refusals_total", &["body_budget"]) >= 260);
    assert!(sidecar.metric("buffered_body_bytes", &[]) <= 4 << 20);

    let mut client = Connection::to(sidecar.ingress);
    assert_eq!(
        client
            .write(
                post.clone().with("Transfer-Encoding", "chunked").head()
                    + "1\r\n{\r\n7\r\n\"id\":1}\r\n0\r\n\r\n"
            )
            .read()
            .status(),
        200
    );
    assert_eq!(client.send(&post.clone().with_body(r#"{"id":0}"#)).read().status(), 403);
    let refused = client.send(&post.with_body(" ".repeat(900_000) + "{}")).read();
    assert!(refused.status() == 503 && refused.text().contains("--body-budget"));
    drop(stalled);
    sidecar.wait_until_nothing_is_held();
}

#[test]
fn an_upload_that_stalls_gives_its_bytes_back() {
    let service = Server::echo();
    let sidecar = Sidecar::start(
        r#"api A = POST "/a" { call id = body } policy p { call A(id != 0) ret A }"#,
        service.address,
        "--idle-timeout 500ms",
    );
    for sent in ["", "half"] {
        assert_eq!(
            Connection::to(sidecar.ingress)
                .write(Message::request("POST /a").with("Content-Length", 9).head() + sent)
                .read()
                .status(),
            408
        );
    }
    sidecar.wait_until_nothing_is_held();
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let (folder, service) = (Arc::new(Folder::with_policy(OWN_ROWS)), Server::echo());
    let mut command = folder.proxy("/bin/sh", "-c");
    let (sidecar, log) = Sidecar::unheard(
        command.arg(format!("ulimit -n 40; exec '{PROXY}' --upstream {}", service.address)),
        folder,
    );
    sidecar.listen(log);
    let crowd: Vec<Connection> = (0..60).map(|_| Connection::to(sidecar.ingress)).collect();
    sidecar.wait_for_log("cannot accept", 1);
    drop(crowd);
    wait_for("service again", || ask(sidecar.ingress, &front("ann")).status() == 200);
}

#[test]
fn a_flood_of_violations_passes_a_blocked_log_reader() {
    let (folder, service) = (Arc::new(Folder::with_policy(ONE_READ)), Server::echo());
    let (sidecar, log) = Sidecar::unheard(
        &mut folder.proxy(PROXY, &format!("--upstream {}", service.address)),
        folder.clone(),
    );
    let mut client = Connection::to(sidecar.ingress);
    (0..6000).for_each(|_| assert_eq!(client.send(&Message::request("GET /front")).read().status(), 403));
    let dropped = sidecar.metric("dropped_log_lines_total", &[]);
    assert!(sidecar.violations() == 6000 && dropped > 0);
    sidecar.listen(log);
    assert_eq!(sidecar.wait_for_log("violation", 6000 - dropped as usize).len() as u64, 6000 - dropped);
}
