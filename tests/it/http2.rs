//! HTTP/2 and gRPC, frame by frame. `tests/outside` has the same with real clients.

use std::future::poll_fn;
use std::net::SocketAddr;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, HeaderName, Request, Response};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::support::DEADLINE;
use crate::support::http::Connection;
use crate::support::process::{Folder, Sidecar};

const SCHEMA: &str = r#"syntax = "proto3"; package t; message M { string user = 1; bool correct = 2; }
    service S { rpc One(M) returns (M); rpc Many(stream M) returns (stream M); }"#;
const POLICY: &str = r#"import "t.proto"
    api One = grpc "t.S/One" { call user = proto "user" ret correct = proto "correct" }
    api Many = grpc "t.S/Many" { call user = proto "user" ret user = proto "user" }
    api Web = GET "/web" { call user = header "x-user" ret leak = json "leak" }
    policy one abortable { call One(user != "eve") ret One(correct = true) }
    policy many { new u { call Many(user = u) ret Many(user = u) } }
    policy web abortable { new u { call Web(user = u) ret Web(leak != true) } }"#;

type Served = (Request<RecvStream>, SendResponse<Bytes>);

struct Rig {
    sidecar: Sidecar,
    requests: UnboundedReceiver<Served>,
    client: SendRequest<Bytes>,
}

async fn client(address: SocketAddr) -> SendRequest<Bytes> {
    let tcp = TcpStream::connect(address).await.unwrap();
    tcp.set_nodelay(true).unwrap();
    let (client, connection) = h2::client::handshake(tcp).await.unwrap();
    // Closing the connection fails whatever waits on it, so that no test can hang.
    tokio::spawn(tokio::time::timeout(3 * DEADLINE, connection));
    client
}

impl Rig {
    async fn start(flags: &str) -> Rig {
        let (listener, (sender, requests)) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), unbounded_channel());
        let folder = Folder::with_policy(POLICY);
        folder.write("t.proto", SCHEMA);
        let sidecar = Sidecar::start_in(
            folder.into(),
            &format!("--upstream {} {flags}", listener.local_addr().unwrap()),
        );
        tokio::spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let (mut connection, sender) = (h2::server::handshake(tcp).await.unwrap(), sender.clone());
                tokio::spawn(async move {
                    while let Some(Ok(served)) = connection.accept().await {
                        drop(sender.send(served))
                    }
                });
            }
        });
        Rig { client: client(sidecar.ingress).await, sidecar, requests }
    }

    async fn send(&mut self, path: &str, ends: bool) -> (ResponseFuture, SendStream<Bytes>) {
        let request = Request::builder().uri(format!("http://service{path}")).header("x-user", "ann");
        let request = if path.starts_with("/t.") {
            request.method("POST").header("content-type", "application/grpc")
        } else {
            request
        };
        poll_fn(|cx| self.client.poll_ready(cx)).await.unwrap();
        self.client.send_request(request.body(()).unwrap(), ends).unwrap()
    }

    async fn next(&mut self) -> Served {
        tokio::time::timeout(DEADLINE, self.requests.recv()).await.unwrap().unwrap()
    }

    /// The messages and the status that a client gets when the service replies with `reply`.
    async fn rpc(&mut self, method: &str, reply: Bytes, ends: bool) -> (Vec<u8>, String) {
        let (response, mut stream) = self.send(method, false).await;
        // Split inside the prefix, and with the stream left open.
        let request = message("ann", false);
        [request.slice(..3), request.slice(3..)]
            .into_iter()
            .for_each(|part| stream.send_data(part, false).unwrap());
        let (_request, mut respond) = self.next().await;
        let mut replies = respond
            .send_response(
                Response::builder().header("content-type", "application/grpc").body(()).unwrap(),
                false,
            )
            .unwrap();
        replies.send_data(reply, false).unwrap();
        if ends {
            replies
                .send_trailers(HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), 0.into())]))
                .unwrap();
        }
        let (mut body, mut got) = (response.await.unwrap().into_body(), Vec::new());
        while let Some(data) = body.data().await {
            got.extend(data.unwrap());
        }
        let trailers = body.trailers().await.unwrap().unwrap();
        assert!(!trailers.contains_key("x-safenom-state"));
        (got, trailers["grpc-status"].to_str().unwrap().into())
    }
}

fn message(user: &str, correct: bool) -> Bytes {
    let fields =
        [&[0x0A, user.len() as u8][..], user.as_bytes(), if correct { &[0x10, 1][..] } else { &[] }].concat();
    [&[0, 0, 0, 0, fields.len() as u8][..], &fields].concat().into()
}

#[tokio::test]
async fn a_reply_is_released_only_if_it_conforms() {
    let mut rig = Rig::start("").await;
    let good = message("ann", true);
    assert_eq!(rig.rpc("/t.S/One", good.clone(), true).await, (good.to_vec(), "0".into()));
    assert_eq!(rig.rpc("/t.S/Many", good.clone(), true).await, (good.to_vec(), "0".into()));
    assert_eq!(rig.rpc("/t.S/One", message("ann", false), true).await, (vec![], "7".into()));
    assert_eq!(rig.rpc("/t.S/Many", message("bob", true), false).await, (vec![], "7".into()));
    assert_eq!(rig.sidecar.verdicts(), ["satisfied", "satisfied", "violated", "violated"]);
}

#[tokio::test]
async fn a_trailers_only_reply_stays_one_frame_and_so_is_a_refusal() {
    let mut rig = Rig::start("").await;
    for (user, status) in [("ann", "5"), ("eve", "7")] {
        let (response, mut stream) = rig.send("/t.S/One", false).await;
        stream.send_data(message(user, false), true).unwrap();
        if user == "ann" {
            let reply =
                Response::builder().header("content-type", "application/grpc").header("grpc-status", 5);
            rig.next().await.1.send_response(reply.body(()).unwrap(), true).unwrap();
        }
        let response = response.await.unwrap();
        assert!(
            response.body().is_end_stream() && response.headers()["grpc-status"] == status,
            "{response:?}"
        );
    }
}

#[tokio::test]
async fn resets_are_passed_on_both_ways() {
    let mut rig = Rig::start("--grace 1h").await;
    let (response, _) = rig.send("/web", true).await;
    rig.next().await.1.send_reset(Reason::ENHANCE_YOUR_CALM);
    assert_eq!(response.await.unwrap_err().reason(), Some(Reason::ENHANCE_YOUR_CALM));

    let (_response, mut stream) = rig.send("/web", true).await;
    let (_request, mut respond) = rig.next().await;
    stream.send_reset(Reason::CANCEL);
    assert_eq!(poll_fn(|cx| respond.poll_reset(cx)).await.unwrap(), Reason::CANCEL);
    assert_eq!(rig.sidecar.metric("held_requests", &[]), 1, "the service may carry on");
}

#[tokio::test]
async fn flow_control_reaches_from_the_client_to_the_service() {
    let mut rig = Rig::start("").await;
    let (response, _) = rig.send("/download", true).await;
    let mut download = rig.next().await.1.send_response(Response::new(()), false).unwrap();
    let _unread = response.await.unwrap();
    let mut accepted = 0;
    // Each round trip of another request gives the sidecar the time to open the window, if it is going to.
    for _ in 0..100 {
        download.reserve_capacity(1 << 20);
        accepted += download.capacity();
        if download.capacity() > 0 {
            download.send_data(vec![0; download.capacity()].into(), false).unwrap();
        }
        let (other, _) = rig.send("/other", true).await;
        rig.next().await.1.send_response(Response::new(()), true).unwrap();
        other.await.unwrap();
    }
    assert!((64 << 10..1 << 20).contains(&accepted), "{accepted}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_split_preface_is_detected_and_limits_are_announced() {
    let rig = Rig::start("--max-streams 7").await;
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write("PRI * HT");
    crate::support::wait_for("the first half to be read", || {
        rig.sidecar.metric("open_connections", &["ingress"]) == 2
    });
    client.write("TP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0");
    let head = client.bytes(9).unwrap();
    assert!(
        head[3] == 4
            && client.bytes(head[2].into()).unwrap().chunks(6).any(|setting| setting == [0, 3, 0, 0, 0, 7])
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_flood_of_resets_ends_its_connection() {
    let rig = Rig::start("--max-resets 10").await;
    let mut frames = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0".to_vec();
    for stream in (1..200).step_by(2) {
        frames.extend([
            0, 0, 3, 1, 4, 0, 0, 0, stream, 0x82, 0x86, 0x84, 0, 0, 4, 3, 0, 0, 0, 0, stream, 0, 0, 0, 8,
        ]);
    }
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write(frames);
    while !client.is_closed() {}
    crate::support::wait_for("the refusal to be counted", || {
        rig.sidecar.metric("limit_refusals_total", &["resets"]) == 1
    });
}

#[tokio::test]
async fn ten_thousand_requests_in_flight_are_held_and_freed() {
    let mut rig = Rig::start("--max-streams 10000").await;
    let mut in_flight = Vec::new();
    for _ in 0..10_000 {
        in_flight.push((rig.send("/web", true).await, rig.next().await));
    }
    assert_eq!(rig.sidecar.metric("held_requests", &[]), 10_000);
    for ((response, _), (_, mut respond)) in in_flight {
        respond.send_response(Response::new(()), true).unwrap();
        response.await.unwrap();
    }
    assert_eq!(
        [("held_requests", &[][..]), ("executions_total", &["satisfied"])]
            .map(|(name, labels)| rig.sidecar.metric(name, labels)),
        [0, 10_000]
    );
}

#[tokio::test]
async fn a_clients_content_type_does_not_choose_how_the_reply_is_judged() {
    let mut rig = Rig::start("").await;
    let request =
        Request::get("http://service/web").header("x-user", "ann").header("content-type", "application/grpc");
    let (response, _) = rig.client.send_request(request.body(()).unwrap(), true).unwrap();
    rig.next()
        .await
        .1
        .send_response(Response::new(()), false)
        .unwrap()
        .send_data(r#"{"leak":true}"#.into(), true)
        .unwrap();
    assert_eq!(response.await.unwrap().headers()["x-safenom-violation"], "web");

    let request = Request::post("http://service/t.S/One").header("content-type", "text/plain");
    let (response, _) = rig.client.send_request(request.body(()).unwrap(), true).unwrap();
    let denied = Response::builder().header("content-type", "application/grpc").header("grpc-status", 16);
    rig.next().await.1.send_response(denied.body(()).unwrap(), true).unwrap();
    assert_eq!(response.await.unwrap().headers()["grpc-status"], "16");
    assert_eq!(rig.sidecar.verdicts(), ["aborted", "violated"]);
}

#[tokio::test]
async fn informational_responses_are_passed_on() {
    let mut rig = Rig::start("").await;
    let (mut response, _) = rig.send("/web", true).await;
    let (_request, mut respond) = rig.next().await;
    respond
        .send_informational(Response::builder().status(103).header("link", "</a>").body(()).unwrap())
        .unwrap();
    let hints = poll_fn(|cx| response.poll_informational(cx)).await.unwrap().unwrap();
    assert_eq!((hints.status().as_u16(), hints.headers()["link"].as_bytes()), (103, &b"</a>"[..]));
    respond.send_response(Response::new(()), true).unwrap();
    assert_eq!(response.await.unwrap().status(), 200);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_stream_that_h2_refuses_is_logged_and_counted() {
    let rig = Rig::start("").await;
    let mut client = Connection::to(rig.sidecar.ingress);
    // A request with no method.
    client.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x02\x01\x05\0\0\0\x01\x86\x84");
    rig.sidecar.wait_for_log("refused a request", 1);
    assert_eq!(rig.sidecar.metric("refused_requests_total", &[]), 1);
}

#[tokio::test]
async fn a_request_with_host_and_no_authority_goes_on() {
    let mut rig = Rig::start("").await;
    let mut client = Connection::to(rig.sidecar.ingress);
    client.write(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0\0\0\x08\x01\x05\0\0\0\x01\x82\x86\x84\x0f\x17\x02db");
    assert_eq!(rig.next().await.0.uri(), "http://db/");
}
