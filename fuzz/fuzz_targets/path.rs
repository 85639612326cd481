#![no_main]

use safenom_fuzz::{SIDECAR, halves, request};
use sidecar::internals::headers;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (value, target) = halves(input);
    let head = headers(&[b"cookie:", value, b"\nauthorization:Bearer ", value, b"\nhost:", value].concat());
    for request in [target, &[b"/a/", target].concat()]
        .map(|target| request("GET", target, head.clone(), b""))
        .into_iter()
        .flatten()
    {
        SIDECAR.pass(false, request, |_| Default::default());
    }
});
