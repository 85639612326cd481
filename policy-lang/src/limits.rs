//! How large a policy may be. The compiler names the limit that it refuses at.

/// Bytes in one policy file or imported schema.
pub const FILE_BYTES: usize = 4 << 20;
/// Words and signs in all files together.
pub const TOKENS: usize = 500_000;
/// Brackets open at once.
pub const NESTING: usize = 100;
/// Repetition signs after one atom, as in `a+?`.
pub const STACKED_REPEATS: usize = 4;
/// The largest count in `{n}` and `{n,m}`.
pub const REPEAT_COUNT: u32 = 1000;
/// Names in scope at once: one bit each in a `u32`.
pub const SCOPES: usize = 32;
/// Fields of one call or one return: one bit each in a `u64`.
pub const FIELDS: usize = 64;
/// Segments in a route, a JSON path or a protobuf path.
pub const PATH_SEGMENTS: usize = 64;
/// Bytes in a name.
pub const NAME_BYTES: usize = 128;
/// APIs in all files together.
pub const APIS: usize = 10_000;
/// Policies in all files together.
pub const POLICIES: usize = 1000;
/// Nodes of a pattern once its counts and `&` are written out.
pub const PATTERN_NODES: usize = 250_000;
/// Kinds of event that one policy tells apart by label and constants.
pub const LETTERS: usize = 4096;
/// States of one policy's transducer.
pub const STATES: usize = 20_000;
/// Elementary steps that compiling all policies together may take.
pub const WORK: usize = 40_000_000;
/// Errors reported at once.
pub const ERRORS: usize = 100;
/// Depth of a JSON object or array that is compared as a whole.
pub const JSON_DEPTH: usize = 128;
/// Words and strings in one field's source.
pub const SOURCE_WORDS: usize = 64;
/// Bytes of one regular expression, once it is compiled.
pub const REGEX_BYTES: usize = 2 << 20;
/// Different conditions such as `> 0` or `some x = 1` on one field: one bit each in a `u64`.
pub const COMPARISONS: usize = 64;
/// Segments from the first `**` of a path on.
pub const DEEP_SEGMENTS: usize = 8;
/// Elements of one list.
pub const LIST_ELEMENTS: usize = 200_000;
/// Values in one set.
pub const SET_VALUES: usize = 200_000;
/// Characters of a number that is compared with a name by `<` and its kin.
pub const NUMBER_BYTES: usize = 480;
