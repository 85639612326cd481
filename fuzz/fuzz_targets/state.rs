#![no_main]

use std::sync::LazyLock;

use safenom_fuzz::{SIDECAR, program, request};
use sidecar::internals::headers;

static FINGERPRINT: LazyLock<[u8; 8]> = LazyLock::new(|| program().policies()[0].fingerprint());

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    assert!(SIDECAR.open(&headers(&[b"x-safenom-state:", input].concat()).into()).is_none());

    // Behind a valid MAC, and with a track of a known policy under a known key, to get past those checks.
    let Some((&[heading, flags, track_flags, split], rest)) = input.split_first_chunk() else { return };
    let (main, store) = rest.split_at(usize::from(split).min(rest.len()));
    let track =
        [&[0; 4][..], &*FINGERPRINT, &[0; 8], &[track_flags | 0x80, flags >> 5], &SIDECAR.key_id()].concat();
    let mut forged = http::HeaderMap::new();
    SIDECAR.forge(
        &[&[1, heading & 3][..], &[0; 12], &[0xFF; 4], &[flags & 0x19, 1], &track, main].concat(),
        store,
        &mut forged,
    );
    for target in [&b"/a/1"[..], b"/other"] {
        assert!(
            SIDECAR
                .pass(false, request("GET", target, forged.clone(), b"").unwrap(), |headers| (
                    headers,
                    Default::default()
                ))
                .is_some()
        );
    }
});
