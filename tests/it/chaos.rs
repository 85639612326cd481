//! Faults under load, from a fixed seed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use crate::support::http::{Connection, Message, Server, dead_port};
use crate::support::process::{Folder, Sidecar};
use crate::support::wait_for;

/// A fault makes a return fail, which `abortable` lets through. The services then stop, as they should.
const POLICY: &str = r#"
api Front = POST "/front" { call user = header "x-user" }
api Read = POST "/read" { call user = json "user" ret user = json "user" }
policy own_rows abortable {
  new u { call Front(user = u) (call Read(user = u) ret Read(user = u))+ ret Front }
}"#;
const ROUNDS: usize = 12;

/// Answers well most of the time. `None` stands for a service that is killed.
fn misbehave(
    connection: &mut Connection,
    response: Message,
    rng: &mut Rng,
    is_dead: &AtomicBool,
) -> Option<()> {
    match rng.u8(..24) {
        _ if is_dead.load(SeqCst) => return None,
        0 => return None,
        1 => return Some(connection.write(response.with("Content-Length", 99).head() + "{")).and(None),
        2 => std::thread::sleep(Duration::from_millis(rng.u64(..80))),
        _ => {}
    }
    connection.send(&response);
    Some(())
}

fn faulty(is_dead: Arc<AtomicBool>, answer: impl Fn(&Message) -> Message + Send + Sync + 'static) -> Server {
    Server::raw(move |mut connection| {
        while let Some(request) = connection.try_read() {
            let mut rng = Rng::with_seed(request.header("x-seed").unwrap().parse().unwrap());
            if misbehave(&mut connection, answer(&request), &mut rng, &is_dead).is_none() {
                return connection.reset();
            }
        }
    })
}

fn attempt(address: SocketAddr, request: &Message) -> Option<Message> {
    Connection::new(std::net::TcpStream::connect(address).ok()?).send(request).try_read()
}

/// Reads twice: for its user, and then for whomever the client names.
fn shop(request: &Message, egress: SocketAddr) -> Message {
    let (user, seed) = (request.header("x-user").unwrap(), request.header("x-seed").unwrap());
    let read = |(owner, n): (&str, u8)| {
        let call = Message::request("POST http://db/read")
            .with_all(request.only(&["baggage", "x-user"]))
            .with("x-seed", format!("{seed}{n}"));
        attempt(egress, &call.with_body(format!("{{\"user\":\"{owner}\"}}")))
            .is_some_and(|response| response.status() == 200)
    };
    Message::response(if [(user, 1), (request.header("x-owner").unwrap(), 2)].into_iter().all(read) {
        200
    } else {
        500
    })
}

#[test]
fn every_request_ends_and_no_violation_is_missed_or_made_up() {
    let folder = Arc::new(Folder::with_policy(POLICY));
    let [(db_port, _a), (shop_port, _b), (egress, _c)] = [(); 3].map(|()| dead_port());
    let (leaks, dead) = (Arc::new(AtomicUsize::new(0)), [(); 2].map(|()| Arc::new(AtomicBool::new(false))));
    let seen = leaks.clone();
    let db = faulty(dead[0].clone(), move |request| {
        seen.fetch_add(
            usize::from(!request.text().contains(&format!("\"{}\"", request.header("x-user").unwrap()))),
            SeqCst,
        );
        Message::response(200).with_body(request.body.clone())
    });
    let front = faulty(dead[1].clone(), move |request| shop(request, egress));
    let flags = [
        format!("--upstream {} --listen {db_port} --grace 1s", db.address),
        format!(
            "--upstream {} --listen {shop_port} --egress {egress} --route db={db_port} --mesh db --grace 5s",
            front.address
        ),
    ];
    let mut sidecars = flags.clone().map(|flags| Some(Sidecar::start_in(folder.clone(), &flags)));

    let (stop, served, refused) = (AtomicBool::new(false), AtomicUsize::new(0), AtomicUsize::new(0));
    let client = |seed: u64| {
        let mut rng = Rng::with_seed(seed);
        while !stop.load(SeqCst) {
            let (user, cheats) = (format!("user{}", rng.u32(..)), rng.u8(..5) == 0);
            let request = Message::request("POST /front")
                .with("x-user", &user)
                .with("x-owner", if cheats { "victim" } else { &user })
                .with("x-seed", rng.u32(..));
            let Ok(mut connection) = std::net::TcpStream::connect(shop_port).map(Connection::new) else {
                continue;
            };
            match rng.u8(..12) {
                0 => drop(connection.send(&request)),
                1 => drop(connection.write(request.with("Content-Length", 99).head() + "half")),
                _ => match connection.send(&request).try_read().map(|response| response.status()) {
                    Some(200) => assert!(!cheats && served.fetch_add(1, SeqCst) < usize::MAX),
                    Some(403) => assert!(cheats && refused.fetch_add(1, SeqCst) < usize::MAX),
                    other => assert!(matches!(other, None | Some(500 | 502)), "{other:?}"),
                },
            }
        }
    };
    let mut reasons = Vec::new();
    std::thread::scope(|scope| {
        let (clients, mut rng) =
            (Vec::from_iter((0..8).map(|seed| scope.spawn(move || client(seed)))), Rng::with_seed(8));
        for _ in 0..ROUNDS {
            let before = served.load(SeqCst);
            wait_for("traffic", || {
                served.load(SeqCst) > before + 40 || clients.iter().any(|client| client.is_finished())
            });
            let victim = rng.usize(..2);
            dead[victim].store(true, SeqCst);
            if rng.bool() {
                reasons.extend(sidecars[victim].take().unwrap().logged("violation"));
                sidecars[victim] = Some(Sidecar::start_in(folder.clone(), &flags[victim]));
            }
            std::thread::sleep(Duration::from_millis(rng.u64(..30)));
            dead[victim].store(false, SeqCst);
        }
        stop.store(true, SeqCst);
    });
    for sidecar in sidecars.iter().flatten() {
        sidecar.wait_until_nothing_is_held();
        reasons.extend(sidecar.violation_log());
    }
    assert!(refused.load(SeqCst) > 20 && leaks.load(SeqCst) == 0, "{refused:?} refused, {leaks:?} leaked");
    assert_eq!(reasons.iter().find(|line| line["reason"] != "not_equal"), None);
}
