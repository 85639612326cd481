#![no_main]

use safenom_fuzz::{SIDECAR, request};
use sidecar::internals::headers;

// Whatever a client puts in its context, a call that passes on either header is judged inside its execution.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut sent = http::HeaderMap::new();
    for (name, value) in ["baggage", "tracestate", "traceparent", "b3", "x-request-id", "baggage"]
        .iter()
        .zip(input.split(|&byte| byte == b'\n'))
    {
        headers(&[name.as_bytes(), b":", value].concat())
            .iter()
            .for_each(|(name, value)| _ = sent.append(name, value.clone()));
    }
    for (name, max_bytes) in [("baggage", 8192), ("tracestate", 512)] {
        let response =
            SIDECAR.pass(false, request("GET", b"/a/1", sent.clone(), b"").unwrap(), move |seen| {
                assert!(seen[name].len() <= max_bytes && seen[name].as_bytes().starts_with(b"safenom="));
                let passed = [(name.parse().unwrap(), seen[name].clone())].into_iter().collect();
                SIDECAR.pass(true, request("GET", b"/a/1", passed, b"").unwrap(), |_| Default::default());
                Default::default()
            });
        assert_eq!(response.unwrap().status, 403);
    }
});
