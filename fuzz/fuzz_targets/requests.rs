#![no_main]

libfuzzer_sys::fuzz_target!(|text: &str| {
    drop(tools::internals::count_requests(text));
    drop(tools::internals::count_requests(&format!("curl {text}")));
});
