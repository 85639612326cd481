//! Ways in for this repository's fuzzers. They are no interface, and change freely.

pub use crate::openapi::declarations_of;

/// Reads `text` as `safenom match --from` does. Every file that it names holds `text` too.
pub fn count_requests(text: &str) -> anyhow::Result<usize> {
    Ok(crate::matching::in_text(text, &|_| Ok(text.into()))?.len())
}
