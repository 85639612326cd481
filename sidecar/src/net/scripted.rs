//! A way on with no socket behind it, for tests and benchmarks of the monitor.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use http::Request;
use parking_lot::Mutex;

use super::{Attempt, Body, Caller, Onward, Pending};

pub struct Scripted {
    answer: Mutex<Box<dyn FnMut(Request<Body>) -> Pending + Send>>,
    pub has_hung_up: AtomicBool,
}

impl Scripted {
    pub fn new(answer: impl FnMut(Request<Body>) -> Pending + Send + 'static) -> Arc<Scripted> {
        Arc::new(Scripted { answer: Mutex::new(Box::new(answer)), has_hung_up: AtomicBool::new(false) })
    }
}

impl Onward for Scripted {
    fn send(self: Arc<Self>, request: Request<Body>) -> Pending {
        self.answer.lock()(request)
    }

    fn locate(self: Arc<Self>, _: &str) -> Attempt<IpAddr> {
        Box::pin(std::future::ready(Ok(Ipv4Addr::LOCALHOST.into())))
    }

    fn destination(&self) -> Option<SocketAddr> {
        Some((Ipv4Addr::LOCALHOST, 0).into())
    }

    fn caller(self: Arc<Self>) -> Weak<dyn Caller> {
        Arc::downgrade(&self) as _
    }
}

impl Caller for Scripted {
    fn has_hung_up(&self) -> bool {
        self.has_hung_up.load(SeqCst)
    }
}
