//! The envelope that makes state safe to send: key id, MAC, version, recipient, request and expiry.
//! It is the same in every version of the format.

use std::cell::RefCell;
use std::time::SystemTime;

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use constant_time_eq::constant_time_eq_16;
use http::HeaderMap;

use super::codec::{self, Reader};
use super::keys::Keys;
use super::taken::{Lines, Sealed};
use super::{RequestId, STATE, STORE, add_unique};
use crate::catalog::Catalog;
use crate::judge::State;

const VERSION: u8 = 1;
/// The key id and the MAC. The MAC covers all that follows them, and the store.
const UNSIGNED: usize = 4 + 16;
/// Those, then the store's length, the version, the recipient, the request and the expiry.
const ENVELOPE: usize = UNSIGNED + 2 + 1 + 1 + 12 + 4;
/// The largest that `--max-state` can be: a longer store's length would not fit its two bytes.
pub const MAX_SEALED: usize = 64 << 10;

thread_local! {
    /// Room for the two parts, so that sealing and opening allocate only what they hand out.
    static SCRATCH: RefCell<(Vec<u8>, Vec<u8>)> = const { RefCell::new((Vec::new(), Vec::new())) };
}

/// Where a state is going. The numbers are part of the format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    Callee = 0,
    Service = 1,
    /// On a response, to a service that will send it on with its next call.
    ThreadingService = 2,
    /// On a response, to the egress that made the call.
    Egress = 3,
}

impl Recipient {
    const ALL: [Recipient; 4] =
        [Recipient::Callee, Recipient::Service, Recipient::ThreadingService, Recipient::Egress];

    pub fn is_downward(self) -> bool {
        matches!(self, Recipient::Callee | Recipient::Service)
    }

    /// The seconds that it is good for on a request. One hop needs room only for skewed clocks.
    fn lifetime(self) -> u32 {
        if self == Recipient::Callee { 10 * 60 } else { 60 * 60 }
    }
}

/// An authentic state.
pub struct Opened {
    pub recipient: Recipient,
    pub request: RequestId,
    pub state: State,
    expiry: u32,
}

/// Why a state is not accepted. It is logged, and not told to the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadState {
    #[error("it is cut short, damaged or given twice")]
    Malformed,
    #[error("it is sealed with a key that this sidecar lacks")]
    UnknownKey,
    #[error("its MAC is wrong")]
    Forged,
    #[error("it has expired: it is old, or the clocks are far apart")]
    Expired,
    #[error("it was sealed for another request or another place")]
    Misplaced,
    #[error("it comes from another machine, and there is no --key-file")]
    Remote,
}

fn seconds(time: SystemTime) -> u32 {
    time.duration_since(SystemTime::UNIX_EPOCH)
        .map_or(0, |since| since.as_secs().try_into().unwrap_or(u32::MAX))
}

impl Opened {
    /// Checks that it may come with a request.
    pub fn on_request(self, now: SystemTime) -> Result<Opened, BadState> {
        match self.recipient {
            Recipient::Egress => Err(BadState::Misplaced),
            _ if seconds(now) > self.expiry => Err(BadState::Expired),
            _ => Ok(self),
        }
    }
}

fn with_scratch<T>(work: impl FnOnce(&mut Vec<u8>, &mut Vec<u8>) -> T) -> T {
    SCRATCH.with_borrow_mut(|(main, store)| {
        main.clear();
        store.clear();
        work(main, store)
    })
}

pub(super) fn text_len(bytes: usize) -> usize {
    (bytes * 4).div_ceil(3)
}

/// The length of both headers together.
pub fn sealed_len(state: &State, recipient: Recipient) -> usize {
    with_scratch(|main, store| {
        codec::write(state, recipient, main, store);
        text_len(ENVELOPE + main.len()) + text_len(store.len())
    })
}

/// Adds the state headers to a message that has none.
pub fn seal(
    state: &State,
    (recipient, request): (Recipient, RequestId),
    keys: &Keys,
    headers: &mut HeaderMap,
) {
    let expiry = seconds(SystemTime::now()).saturating_add(recipient.lifetime());
    with_scratch(|main, store| {
        main.extend_from_slice(&[0; UNSIGNED + 2]);
        main.extend_from_slice(&[VERSION, recipient as u8]);
        main.extend_from_slice(&request.0);
        main.extend_from_slice(&expiry.to_le_bytes());
        codec::write(state, recipient, main, store);
        close(main, store, keys, headers);
    });
}

/// Fills in the key id, the MAC and the store's length, and sets the headers.
fn close(bytes: &mut Vec<u8>, store: &mut Vec<u8>, keys: &Keys, headers: &mut HeaderMap) -> Option<()> {
    let main_len = bytes.len();
    bytes.extend_from_slice(store);
    let (id, rest) = bytes.split_first_chunk_mut()?;
    let (mac, signed) = rest.split_first_chunk_mut()?;
    *signed.first_chunk_mut()? = (store.len() as u16).to_le_bytes();
    (*id, *mac) = (keys.sealing.id, keys.sealing.mac(signed));

    let (text, (main, store)) = (store, bytes.split_at_checked(main_len)?);
    let mut set = |name, part: &[u8]| {
        text.clear();
        BASE64.encode_append(part, text);
        add_unique(headers, name, text);
    };
    set(STATE, main);
    if !store.is_empty() {
        set(STORE, store);
    }
    Some(())
}

fn decode(lines: &Lines, out: &mut Vec<u8>) -> Result<(), BadState> {
    lines.value().and_then(|text| BASE64.decode_append(text, out).ok()).ok_or(BadState::Malformed)
}

/// The request that a state says it was sealed for. Anyone could have written that.
pub fn claimed_request(sealed: &Sealed) -> Option<RequestId> {
    with_scratch(|bytes, _| {
        decode(&sealed.state, bytes).ok()?;
        Reader(bytes.get(UNSIGNED + 2 + 1 + 1..)?).bytes().map(RequestId)
    })
}

/// Nothing but the key id and a length is read before the MAC is checked.
pub fn open(
    sealed: &Sealed,
    from_loopback: bool,
    catalog: &Catalog,
    keys: &Keys,
) -> Result<Opened, BadState> {
    if !keys.are_secret && !from_loopback {
        return Err(BadState::Remote);
    }
    with_scratch(|bytes, _| {
        decode(&sealed.state, bytes)?;
        let main_len = bytes.len();
        let mut envelope = Reader(bytes);
        let fields = (envelope.bytes(), envelope.bytes(), envelope.bytes().map(u16::from_le_bytes));
        let (Some(key), Some(mac), Some(store_len)) = fields else { return Err(BadState::Malformed) };
        let key = keys.find(key).ok_or(BadState::UnknownKey)?;
        if store_len > 0 {
            decode(&sealed.store, bytes)?;
        }
        if bytes.len() != main_len + usize::from(store_len) {
            return Err(BadState::Malformed);
        }
        if !constant_time_eq_16(&key.mac(bytes.get(UNSIGNED..).unwrap_or_default()), &mac) {
            return Err(BadState::Forged);
        }
        read(bytes, main_len, catalog, keys).ok_or(BadState::Malformed)
    })
}

fn read(bytes: &[u8], main_len: usize, catalog: &Catalog, keys: &Keys) -> Option<Opened> {
    let (main, store) = bytes.split_at_checked(main_len)?;
    let mut main = Reader(main.get(UNSIGNED + 2..)?);
    let ([version, recipient], request, expiry) =
        (main.bytes()?, RequestId(main.bytes()?), u32::from_le_bytes(main.bytes()?));
    let state = if version == VERSION {
        codec::read(main, Reader(store), catalog, keys)?
    } else {
        tracing::warn!(version, "state in a format that this release lacks: its executions go unchecked");
        State { foreign: true, ..State::default() }
    };
    Some(Opened { recipient: *Recipient::ALL.get(usize::from(recipient))?, request, state, expiry })
}

/// Seals any bytes as the part after the store's length, to reach what lies behind the MAC.
#[cfg(any(test, feature = "internals"))]
pub fn seal_raw(signed: &[u8], store: &[u8], keys: &Keys, headers: &mut HeaderMap) {
    let mut main = [&[0; UNSIGNED + 2], signed].concat();
    close(&mut main, &mut store.to_vec(), keys, headers);
}

#[cfg(test)]
mod tests;
