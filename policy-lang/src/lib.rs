//! The SafeNom policy language, from text to verdict. It does no I/O.
//!
//! ```
//! use policy_lang::{Judge, Program, Reason};
//!
//! let program = Program::from_text(r#"
//!     api Echo = POST "/echo" { call word = json "word"  ret word = json "word" }
//!     policy echoes { new w { call Echo(word = w) ret Echo(word = w) } }
//!     test "another word" violates echoes { call Echo(word = "a") ret Echo(word = "b") }
//! "#)?;
//! let mut judge = Judge::new(&program);
//! let faults: Vec<_> = program.tests()[0].events.iter().flat_map(|event| judge.push(event)).collect();
//! assert_eq!(faults[0].fault.map(|fault| fault.reason), Some(Reason::NotEqual));
//! # Ok::<(), policy_lang::Diagnostics>(())
//! ```

mod api;
mod check;
mod content;
mod coverage;
mod diagnostic;
mod foreign;
#[doc(hidden)]
pub mod inspect;
mod judge;
pub mod limits;
mod lint;
mod machine;
mod message;
mod number;
mod policy;
mod program;
mod source;
mod syntax;
pub mod text;
mod trace;
mod value;

#[doc(hidden)]
pub use api::route::segments as path_segments;
pub use api::route::{host_matches, host_of};
pub use api::{
    Api, ApiId, Apis, Dispatched, Field, FieldSource, Files, Issuer, NoFiles, ProtoPath, Recognised,
    Refinement, Selection, Side, TextPattern, Unknown,
};
#[doc(hidden)]
pub use api::{
    DeclaredApi, DeclaredField, DeclaredRoute, DeclaredSelector, Mark, Objection, PathPart, is_plain_name,
    load_schema,
};
pub use content::{Content, List, Recorded, Scalar};
pub use coverage::{Coverage, NeverTaken, PolicyCoverage};
pub use diagnostic::{Diagnostic, Diagnostics, Edit, Fix, Related, Severity, Warning};
pub use judge::{Finding, Judge};
pub use machine::alphabet::{Class, Label};
pub use machine::expression::Options;
pub use message::{Given, Message, MessageBody, Script, StartLine};
pub use policy::{
    Additions, Cell, Digest, Entry, Evidence, Fault, Graph, GraphEdge, GraphNode, Note, Observation, Orders,
    Outcome, Policy, Reason, Run, Runs, Size, Slots, Stored, Tally, Toward, Unseen,
};
pub use program::Program;
pub use source::{Extent, Location, Source};
pub use syntax::format::format;
pub use trace::{Event, Malformed, Nesting, Test, UNDECLARED};
pub use value::{Value, folded};
