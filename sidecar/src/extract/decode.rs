//! Inflates a capped copy of a compressed body.

use std::borrow::Cow;
use std::io::Read;

use http::HeaderMap;
use http::header::CONTENT_ENCODING;

use super::capture::GRPC_PREFIX;

/// Codings on top of each other.
const MAX_CODINGS: usize = 4;
/// The most that HTTP lets a zstd frame ask for (RFC 9659).
const ZSTD_WINDOW: u64 = 8 << 20;

/// `None` when it does not decompress, or is past `limit`.
pub fn content<'b>(headers: &HeaderMap, body: &'b [u8], limit: usize) -> Option<Cow<'b, [u8]>> {
    if !headers.contains_key(CONTENT_ENCODING) {
        return Some(Cow::Borrowed(body));
    }
    let listed = headers
        .get_all(CONTENT_ENCODING)
        .into_iter()
        .flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let codings: Vec<&[u8]> = listed
        .map(<[u8]>::trim_ascii)
        .filter(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity"))
        .collect();
    if codings.len() > MAX_CODINGS {
        return None;
    }
    codings
        .iter()
        .rev()
        .try_fold(Cow::Borrowed(body), |body, coding| inflate(coding, &body, limit).map(Cow::Owned))
}

/// The message in the first gRPC frame.
pub fn grpc_message<'b>(headers: &HeaderMap, frame: &'b [u8], limit: usize) -> Option<Cow<'b, [u8]>> {
    let (&[flag, a, b, c, d], rest) = frame.split_first_chunk::<GRPC_PREFIX>()?;
    match (flag, rest.get(..u32::from_be_bytes([a, b, c, d]) as usize)?) {
        (0, message) => Some(Cow::Borrowed(message)),
        (1, message) => {
            let mut codings = headers.get_all("grpc-encoding").into_iter();
            let coding = codings.next().filter(|_| codings.next().is_none())?;
            inflate(coding.as_bytes(), message, limit).map(Cow::Owned)
        }
        _ => None,
    }
}

fn inflate(coding: &[u8], mut packed: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut plain = Vec::new();
    let mut drain = |reader: &mut dyn Read| {
        reader.take((limit + 1 - plain.len()) as u64).read_to_end(&mut plain).ok()?;
        (plain.len() <= limit).then_some(())
    };
    match (coding.to_ascii_lowercase().as_slice(), packed) {
        (b"gzip" | b"x-gzip", _) => drain(&mut flate2::bufread::MultiGzDecoder::new(&mut packed))?,
        (b"deflate", &[method, flags, ..])
            if method & 0x0F == 8 && u16::from_be_bytes([method, flags]).is_multiple_of(31) =>
        {
            drain(&mut flate2::bufread::ZlibDecoder::new(&mut packed))?;
        }
        // Some clients leave out the zlib wrapper.
        (b"deflate", _) => drain(&mut flate2::bufread::DeflateDecoder::new(&mut packed))?,
        // This first byte asks for a window of up to 1 GiB, which is no part of HTTP's `br`.
        (b"br", [0x11, ..]) => return None,
        (b"br", _) => drain(&mut brotli_decompressor::Decompressor::new(&mut packed, 4096))?,
        (b"zstd", _) => {
            let mut frames = ruzstd::decoding::FrameDecoder::new();
            frames.set_max_window_size(ZSTD_WINDOW);
            while !packed.is_empty() {
                drain(
                    &mut ruzstd::decoding::StreamingDecoder::new_with_decoder(&mut packed, &mut frames)
                        .ok()?,
                )?;
            }
        }
        _ => return None,
    }
    // A service might read what follows.
    packed.is_empty().then_some(plain)
}
