//! Jaeger's headers. Its libraries drop all baggage, and so the handle, when they dislike any one of them.

use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::percent_decode;

pub const TRACE_ID: HeaderName = HeaderName::from_static("uber-trace-id");
const DEBUG_ID: HeaderName = HeaderName::from_static("jaeger-debug-id");
/// OpenTelemetry's Jaeger propagators keep no more items than W3C baggage has.
const MAX_ITEMS: usize = 63;
const MAX_ITEM_BYTES: usize = 4096;

/// Whether every Jaeger library reads `line` as a trace id, a span id, a parent id and flags.
fn is_valid(line: &HeaderValue) -> bool {
    let text = std::borrow::Cow::from(percent_decode(line.as_bytes()));
    let is_hex =
        |field: &[u8], most| (1..=most).contains(&field.len()) && field.iter().all(u8::is_ascii_hexdigit);
    let is_id = |field: &[u8], most| is_hex(field, most) && field.iter().any(|&digit| digit != b'0');
    // Go reads the flags as decimal, and the others as hex.
    matches!(
        Vec::from_iter(text.split(|&byte| byte == b':'))[..],
        [trace, span, parent, flags] if is_id(trace, 32) && is_id(span, 16) && is_hex(parent, 16)
            && is_hex(flags, 2) && flags.iter().all(u8::is_ascii_digit)
    )
}

fn new_id(is_debug: bool) -> Option<HeaderValue> {
    let id = rand::random::<u64>().max(1);
    HeaderValue::try_from(format!("{id:016x}:{id:016x}:0:{}", if is_debug { 3 } else { 0 })).ok()
}

/// Replaces what would make a library drop the handle. With `needs_id`, that includes the lack of a trace id.
pub fn make_safe(headers: &mut HeaderMap, needs_id: bool) {
    // With a debug id alone, some libraries start a new trace that has no baggage.
    let (first, is_debug) = (headers.get(TRACE_ID), headers.contains_key(DEBUG_ID));
    if first.is_some() || needs_id || is_debug {
        let id = first.filter(|line| is_valid(line)).cloned().or_else(|| new_id(is_debug));
        if let Some(id) = id {
            headers.insert(TRACE_ID, id);
        }
    }
    let (mut items, mut bytes) = (0, 0);
    headers.retain(|name, line| {
        if !name.as_str().starts_with("uberctx-") {
            return true;
        }
        (items, bytes) = (items + 1, bytes + name.as_str().len() + line.len());
        items <= MAX_ITEMS
            && bytes <= MAX_ITEM_BYTES
            && super::w3c::decodes(line.as_bytes())
            && line.to_str().is_ok()
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    fn left(lines: &[(&'static str, &'static str)]) -> Vec<(String, String)> {
        let mut headers =
            lines.iter().map(|&(name, line)| (name.parse().unwrap(), line.parse().unwrap())).collect();
        make_safe(&mut headers, false);
        headers.iter().map(|(name, line)| (name.to_string(), line.to_str().unwrap().to_owned())).collect()
    }

    #[test]
    fn only_an_id_that_every_library_reads_is_left() {
        for good in ["a1:b2:0:1", "a1%3Ab2%3A0%3A1", "0af7651916cd43dd8448eb211c80319c:b7ad6b7169203331:0:01"]
        {
            assert_eq!(
                left(&[("uber-trace-id", good), ("uber-trace-id", "x")]),
                [("uber-trace-id".into(), good.into())]
            );
        }
        for bad in
            ["x", "", "0:0:0:0", "a1:0:0:1", "a1:b2:0", "a1:b2:0:1:2", "a1:b2::1", "a1:b2:0:f", "a1:b2:0:999"]
        {
            let left = left(&[("uber-trace-id", bad), ("uberctx-a", "%zz")]);
            assert!(
                matches!(&left[..], [(_, id)] if id != bad && is_valid(&id.parse().unwrap())),
                "{left:?}"
            );
        }
    }
}
