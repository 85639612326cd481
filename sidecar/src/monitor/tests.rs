use std::task::{Context, Waker};

use policy_lang::Program;

use super::*;
use crate::net::scripted::Scripted;

#[test]
fn a_request_in_flight_holds_about_a_kilobyte() {
    const REQUESTS: i64 = 10_000;
    let policy = r#"api A = GET "/" { call u = header "u" } policy p { new u { call A(u = u) (call A(u = u) ret A)* ret A } }"#;
    let metrics = Arc::new(Metrics::new().unwrap());
    let catalog = Catalog::new(Program::from_text(policy).unwrap(), None, &metrics).unwrap();
    let capturer = Capturer { limit: 0, budget: 0, metrics: metrics.clone() };
    let monitor = Arc::new(Monitor::new(Settings::default(), catalog, Keys::public(), capturer, None));
    let (peer, silent) =
        (Peer::local(Direction::Ingress), Scripted::new(|_| Box::pin(std::future::pending())));

    let mut in_flight = Vec::with_capacity(REQUESTS as usize);
    let held = allocation_counter::measure(|| {
        for number in 1..=REQUESTS {
            let request = Request::get("/")
                .header("u", number)
                .header("traceparent", format!("00-{number:032x}-00f067aa0ba902b7-01"));
            let mut pending = monitor.handle(&peer, request.body(Body::default()).unwrap(), silent.clone());
            assert!(pending.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            in_flight.push(pending);
        }
    });
    assert_eq!(metrics.held_requests.get(), REQUESTS);
    assert!(held.bytes_current / REQUESTS < 1200, "{} bytes each", held.bytes_current / REQUESTS);
    drop(in_flight);
    assert_eq!((metrics.held_requests.get(), monitor.registry.len()), (0, 0));
}
