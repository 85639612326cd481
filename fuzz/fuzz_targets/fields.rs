#![no_main]

use safenom::internals::headers;
use safenom_fuzz::SIDECAR;

const HEADS: [&str; 8] = [
    "",
    "content-type:application/json; charset=shift_jis",
    "content-type:multipart/form-data; boundary=b",
    "content-type:application/x-www-form-urlencoded",
    "content-encoding:gzip",
    "content-encoding:deflate",
    "content-encoding:br",
    "content-encoding:zstd",
];

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&head, body)) = input.split_first() else { return };
    assert_eq!(
        SIDECAR
            .read("/post", &headers(HEADS[usize::from(head) % HEADS.len()].as_bytes()), body.to_vec().into())
            .len(),
        4
    );
});
