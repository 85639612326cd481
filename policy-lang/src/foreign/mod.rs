//! Recognises what people write out of habit from other tools, and says the same in this language.
//!
//! Some of it is an error here and some of it compiles to something else, so both the checks and the lints use this.

pub(crate) mod json_path;
pub(crate) mod route;
pub(crate) mod text_pattern;
