#![no_main]

use policy_lang::Diagnostics;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for document in [text.to_owned(), format!("openapi: 3.1.0\npaths:\n  /{text}")] {
        if let Err(error) = tools::internals::declarations_of(&document) {
            assert!(!error.is::<Diagnostics>(), "what is imported has to compile: {error:?}");
        }
    }
});
