//! Ways into the parsers of this module, for the fuzzers.

use bytes::BytesMut;

use super::hop::{self, Framing};
use super::http1::framing::{Decoded, Decoder, Leniency};
use super::http1::head::Scan;
use super::http2::mend::Mender;
use super::sniff::{Expected, guess};

/// What the sidecar takes `input` for, as a request and as a response, when it comes in pieces of `step` bytes:
/// the body of each, if it is whole.
pub fn read_http1(input: &[u8], step: usize) -> [Option<Vec<u8>>; 2] {
    [Leniency::Strict, Leniency::BareLineFeeds].map(|leniency| {
        let (mut pieces, mut buffer, mut scan) =
            (input.chunks(step.max(1)), BytesMut::new(), Scan::default());
        let framing = loop {
            buffer.extend_from_slice(pieces.next()?);
            if leniency == Leniency::Strict {
                let Some((mut head, spelling)) = scan.request(&mut buffer).ok()? else { continue };
                let hop = hop::prepare_request(&mut head, true).ok()?;
                spelling.write_headers(&head.headers, &mut Vec::new());
                break hop.framing;
            }
            let Some((mut head, spelling)) = scan.response(&mut buffer).ok()? else { continue };
            let hop = hop::prepare_response(&mut head, &http::Method::GET, true).ok()?;
            spelling.write_headers(&head.headers, &mut Vec::new());
            break hop.framing;
        };
        let (mut decoder, mut body) = (Decoder::new(framing, leniency), Vec::new());
        loop {
            match decoder.decode(&mut buffer).ok()? {
                Decoded::Frame(frame) => body.extend(frame.into_data().unwrap_or_default()),
                Decoded::End => return Some(body),
                Decoded::NeedsMore => match pieces.next() {
                    Some(piece) => buffer.extend_from_slice(piece),
                    None => return (framing == Framing::UntilClose).then_some(body),
                },
            }
        }
    })
}

pub fn guess_protocol(input: &[u8]) {
    for expected in [Expected::OnlyHttp, Expected::AnythingAtIngress, Expected::AnythingAtEgress] {
        guess(input, expected);
    }
}

/// The header block that h2 gets in place of `block`.
pub fn mend_http2(block: &[u8]) -> Option<Vec<u8>> {
    Mender::default().mend(block)
}
