#![no_main]

use sidecar::internals::net;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    net::guess_protocol(input);
    // Where a message ends must not depend on how its bytes arrive.
    assert_eq!(net::read_http1(input, input.len()), net::read_http1(input, 1));
    net::mend_http2(input);
});
