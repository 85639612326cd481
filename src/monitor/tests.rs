use std::task::Waker;

use policy_lang::Program;

use super::*;

/// A service that takes a request and never answers.
#[derive(Clone)]
struct Silent;

impl Service<Request<Body>> for Silent {
    type Response = Response<Body>;
    type Error = Failure;
    type Future = Pending;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: Request<Body>) -> Pending {
        Box::pin(std::future::pending())
    }
}

#[test]
fn a_request_in_flight_holds_under_a_kilobyte() {
    const REQUESTS: i64 = 10_000;
    let policy = r#"api A = GET "/" { call u = header "u" } policy p { new u { call A(u = u) (call A(u = u) ret A)* ret A } }"#;
    let metrics = Arc::new(Metrics::new().unwrap());
    let catalog = Catalog::new(Program::from_text(policy).unwrap(), None, &metrics).unwrap();
    let capturer = Capturer { limit: 0, budget: 0, metrics: metrics.clone() };
    let monitor = Arc::new(Monitor::new(Settings::default(), catalog, Keys::public(), capturer, None));
    let peer = Peer { direction: Direction::Ingress, is_loopback: true, tunnel: None, calls_itself: false };
    let mut ingress = Monitored { monitor: monitor.clone(), peer, inner: Silent };

    let mut in_flight = Vec::with_capacity(REQUESTS as usize);
    let held = allocation_counter::measure(|| {
        for number in 1..=REQUESTS {
            let request = Request::get("/")
                .header("u", number)
                .header("traceparent", format!("00-{number:032x}-00f067aa0ba902b7-01"));
            let mut pending = ingress.call(request.body(Body::default()).unwrap());
            assert!(pending.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
            in_flight.push(pending);
        }
    });
    assert_eq!(metrics.held_requests.get(), REQUESTS);
    assert!(held.bytes_current / REQUESTS < 1000, "{} bytes each", held.bytes_current / REQUESTS);
    drop(in_flight);
    assert_eq!((metrics.held_requests.get(), monitor.registry.len()), (0, 0));
}
