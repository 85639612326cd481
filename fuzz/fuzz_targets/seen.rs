#![no_main]

use sidecar::extract::Head;
use sidecar::extract::capture::Captured;
use sidecar::extract::seen::Seen;
use sidecar::internals::headers;

const LIMIT: usize = 1 << 20;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let framed = [&[0][..], &(input.len() as u32).to_be_bytes(), input].concat();
    let form = headers(b"content-type:application/x-www-form-urlencoded");
    let head = Head::Call { uri: &http::Uri::try_from(input).unwrap_or_default(), headers: &headers(input) };
    for seen in [
        Seen::in_head(head),
        Seen::in_body(&form, &Captured::whole(input.to_vec().into(), LIMIT), LIMIT),
        Seen::in_body(&form, &Captured::Message(framed.into()), LIMIT),
    ] {
        let values: usize = seen.values.iter().map(|(_, content)| content.scalars().count()).sum();
        assert!(values <= 10_000 && seen.values.len() <= 1300);
    }
});
