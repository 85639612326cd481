//! The rules for ordering calls and giving verdicts. There is no HTTP here, no clock and no async, so that
//! `safenom replay` and a simulation can drive the same code as the sidecar.
//!
//! Two laws hold, and `simulation.rs` checks them. An execution ends `satisfied` only if all that really
//! happened conforms. An event is refused only if it cannot be part of anything that conforms, or if `strict`
//! says so.
//!
//! | file | knows |
//! |---|---|
//! | `progress`, `journal`, `order` | one execution |
//! | `state` | the executions that a request is inside |
//! | `admission`, `checked` | one request: its call, and its return |
//! | `streams` | the messages of a request or a reply |
//! | `served`, `call`, `open_reply` | a request that a service is working on, and the calls made for it |

mod admission;
mod call;
mod checked;
mod journal;
mod message;
mod open_reply;
mod order;
mod progress;
mod served;
#[cfg(test)]
mod simulation;
mod state;
mod streams;
mod verdict;

pub use self::admission::Admission;
pub use self::call::{CallId, Callee, Returned};
pub use self::checked::{Checked, Concluded, Ending};
pub use self::journal::Journal;
pub use self::message::{FailedReturn, Message, PolicyView, Subject};
pub use self::open_reply::ReplyEnd;
pub use self::order::{Conflict, Siblings};
pub use self::progress::{Progress, Status};
pub use self::served::{Outlook, Served};
pub use self::state::{Blame, Context, Execution, ExecutionId, RecordingPlace, State, Witness};
pub use self::streams::{Elements, Upload};
pub use self::verdict::{Cause, Reporter, Verdict, Violation, enforce};
