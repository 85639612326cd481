pub mod editor;
pub mod http;
pub mod mesh;
pub mod process;
pub mod rig;
pub mod shop;

use std::time::{Duration, Instant};

/// Far above what anything takes on a busy machine. It only keeps a failing test from hanging.
pub const DEADLINE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn wait_for(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < DEADLINE, "timed out waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}
