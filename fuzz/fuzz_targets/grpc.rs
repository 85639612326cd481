#![no_main]

use safenom_fuzz::{RUNTIME, SIDECAR, request};
use sidecar::internals::headers;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (_inside, head) = (RUNTIME.enter(), headers(b"content-type:application/grpc\ngrpc-encoding:gzip"));
    let framed = [&[0][..], &(input.len() as u32).to_be_bytes(), input].concat();
    for (body, target) in [(input, "/S/One"), (&framed, "/S/One"), (input, "/S/Many"), (&framed, "/S/Many")] {
        let mut call = request("POST", target.as_bytes(), head.clone(), body).unwrap();
        *call.version_mut() = http::Version::HTTP_2;
        let reply = (head.clone(), call.body().clone());
        assert_eq!(SIDECAR.pass(false, call, move |_| reply.clone()).unwrap().status, 200);
    }
});
