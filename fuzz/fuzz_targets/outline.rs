#![no_main]

// The tools' crate keeps it private, and would bring all of its own dependencies.
#[allow(dead_code)]
#[path = "../../tools/src/outline/mod.rs"]
mod outline;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let outline = outline::Outline::of(text);
    // Renaming and highlighting rely on this order.
    assert!(outline.mentions.windows(2).all(|pair| pair[0].range.end <= pair[1].range.start));
    for mention in &outline.mentions {
        assert!(outline.tokens.contains(&mention.range));
        drop(outline.declaration(&mention.symbol));
    }
});
