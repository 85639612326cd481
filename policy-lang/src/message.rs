//! HTTP messages as tests write them.
//!
//! This crate cannot read fields out of HTTP, so it only carries these messages to the program that runs the tests.

use crate::api::{ApiId, Side};
use crate::source::Span;
use crate::trace::Event;

/// The steps of a test that has messages.
#[derive(Debug)]
#[non_exhaustive]
pub struct Script {
    /// The place of the policy that it has to violate, or `None` when it has to pass.
    pub violates: Option<usize>,
    /// They form whole call trees.
    pub steps: Vec<Given>,
}

/// One event of a test.
#[derive(Debug)]
pub enum Given {
    Values(Event),
    Message(Message),
}

/// A request or a response.
#[derive(Debug)]
#[non_exhaustive]
pub struct Message {
    /// The API that the test says it is. `None` for a request that no API may match.
    pub api: Option<ApiId>,
    pub start: StartLine,
    pub headers: Vec<(String, String)>,
    /// A JSON object. It stands for a bearer token that has these claims, and that every issuer accepts.
    pub claims: Option<String>,
    pub body: MessageBody,
    pub(crate) span: Span,
}

#[derive(Debug)]
pub enum StartLine {
    /// The target is a path or a whole URL.
    Http { method: String, target: String },
    /// The target is `package.Service/Method`, or a whole URL.
    Grpc { target: String },
    /// An HTTP status, or below 100 a gRPC code.
    Status(u16),
}

#[derive(Debug)]
#[non_exhaustive]
pub enum MessageBody {
    None,
    Text(String),
    /// Several are the messages of a stream.
    Json(Vec<String>),
}

impl Message {
    pub fn side(&self) -> Side {
        if matches!(self.start, StartLine::Status(_)) { Side::Ret } else { Side::Call }
    }
}
