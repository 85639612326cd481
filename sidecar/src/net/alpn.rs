//! Chooses the version of HTTP for a TLS client that offers both.
//!
//! A request goes on in the version that it came in, so the choice has to be one that the service speaks.
//! Nothing but the service knows that, so it is asked: a connection of its own gets HTTP/2's opening bytes.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::hosts::Address;
use super::route::Route;
use super::sniff::starts_with_settings;

/// The preface, and empty settings.
const OPENING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const FRAME_HEAD: usize = 9;
/// A service that says nothing for this long is taken to wait for the rest of an HTTP/1 request.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long an answer is believed. The service may be replaced while the sidecar runs.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Probes(Mutex<HashMap<Address, (Instant, bool)>>);

impl Probes {
    /// `false` too when the service is down, since only HTTP/1 can tell the client why.
    pub(super) async fn speaks_http2(&self, route: &Route) -> bool {
        let Some(address) = route.sole_target().map(|target| &target.address) else { return false };
        let known = self.0.lock().get(address).copied();
        if let Some((_, speaks)) = known.filter(|(asked, _)| asked.elapsed() < MEMORY) {
            return speaks;
        }
        let Ok(mut service) = route.dial(address).await else { return false };
        let ask = async {
            let _ = service.write_all(OPENING).await;
            while service.buffer.len() < FRAME_HEAD && service.fill().await.is_ok() {}
        };
        let _ = timeout(PATIENCE, ask).await;
        let speaks = starts_with_settings(&service.buffer);
        let mut answers = self.0.lock();
        answers.retain(|_, (asked, _)| asked.elapsed() < MEMORY);
        answers.insert(address.clone(), (Instant::now(), speaks));
        speaks
    }
}
