#![no_main]

use safenom_fuzz::SIDECAR;
use sidecar::internals::headers;

const HEADS: [&str; 9] = [
    "",
    "content-type:application/json; charset=shift_jis",
    "content-type:multipart/form-data; boundary=b",
    "content-type:application/x-www-form-urlencoded",
    "content-type:text/event-stream",
    "content-encoding:gzip",
    "content-encoding:deflate",
    "content-encoding:br",
    "content-encoding:zstd",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&head, body)) = input.split_first() else { return };
    let headers = headers(HEADS[usize::from(head) % HEADS.len()].as_bytes());
    for (path, fields) in [("/post", 4), ("/lists", 7)] {
        assert_eq!(SIDECAR.read(path, &headers, body.to_vec().into()).len(), fields);
    }
});
