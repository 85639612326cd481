//! What `safenom diff` and `safenom lsp` need to see of the compiler's insides. This is no public interface:
//! it may change in any release.

pub use crate::api::inspect::{Imports, RouteShape, SegmentShape};
pub use crate::api::protocol::Protocol;
pub use crate::policy::inspect::{FieldUse, Held, Keeping};
pub use crate::syntax::inspect::token_ranges;
