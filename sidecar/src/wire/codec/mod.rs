//! Version 1 of the state format, inside its envelope. `docs/state.md` has the layout.
//!
//! Bytes after the known ones are ignored, so that a later release can add to either part.

mod read;
mod write;

pub use self::read::{Reader, read};
pub use self::write::write;
use crate::catalog::Fingerprint;

mod state_flag {
    pub const FOREIGN: u64 = 1;
    pub const COUNTED: u64 = 2;
    pub const STRAYS: u64 = 4;
    pub const BLAME: u64 = 8;
    pub const RECORDING: u64 = 16;
    pub const EXTRAS: u64 = 32;
    pub const SEQUEL: u64 = 64;
    pub const CONTEXT_LOST: u64 = 128;
    pub const ORPHAN: u64 = 256;
}

mod execution_flag {
    pub const RUNNING: u64 = 1;
    pub const WITNESS: u64 = 2;
    pub const MOVED: u64 = 4;
    pub const JOURNAL: u64 = 8;
    pub const VIOLATED: u64 = 16;
    pub const REFUSED: u64 = 32;
    pub const LOST: u64 = 64;
    pub const ABORTED: u64 = 128;
    pub const JOURNAL_EVENTS: u64 = 256;
    pub const JOURNAL_OVERFLOWED: u64 = 512;
    pub const EXTRAS: u64 = 1024;
    pub const ONE_OF_SEVERAL: u64 = 2048;
    /// Four bits from here say why `LOST` is set.
    pub const CAUSE_SHIFT: u32 = 12;
}

/// The bytes of one value in the store: its register, and its digest.
pub const STORED_LEN: usize = 17;
/// The most runs of one execution that travel.
pub const MAX_RUNS: usize = 8;
const FORBIDDEN: u8 = 0x80;

/// Release 0.1 would take one of several runs for the only one. With this fingerprint it leaves them unchecked.
fn masked(fingerprint: Fingerprint, is_one_of_several: bool) -> Fingerprint {
    if is_one_of_several { fingerprint.map(|byte| !byte) } else { fingerprint }
}
