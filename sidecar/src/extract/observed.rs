//! What a recorded line says of its request besides the declared fields. A sidecar writes these, and the `safenom`
//! command reads them.

use serde::{Deserialize, Serialize};

const TRIVIAL: [&str; 8] = ["", "0", "1", "-1", "true", "false", "null", "none"];

/// The key `request` of both lines of a call, with `--discover`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Target {
    pub method: String,
    /// Without its port. At ingress it is `--service`, and is left out if a client has chosen it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub host: Option<String>,
    pub path: String,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub grpc: bool,
}

/// The key `by` of a call's line: the sidecar that wrote it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Writer {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<String>,
    /// The service was making the call, and not receiving it.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub egress: bool,
    /// With `--discover`: the headers in which the service passed on its handle, or the state.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub handle_in: Vec<String>,
}

/// The key `context` of a call that came to egress without a handle.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WeakContext {
    /// A trace id led to its request all the same.
    pub found_by_id: bool,
    /// The service was working on a recorded request at the time. Otherwise the call was background work.
    pub while_serving: bool,
    /// The names of the tracing headers that it did have.
    pub headers: Vec<String>,
}

/// One value under the key `seen`. If nothing is marked, only its `value` is written.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Marked {
    /// A digest, or the empty text.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<String>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub number: bool,
    /// For text such as `19.90`: the digest of the number that it spells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spells: Option<String>,
    /// Such as `true` or `1`, which agree with others by chance.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub trivial: bool,
    /// Of one or two bytes, which turn up in lists by chance.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub short: bool,
    /// This key has had no other value in such requests.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub same: bool,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unreadable: bool,
    /// Past a limit of discovery.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub unrecorded: bool,
}

/// Whether `text` says so little that two fields have it by chance.
pub fn is_trivial(text: &[u8]) -> bool {
    TRIVIAL.iter().any(|trivial| text.eq_ignore_ascii_case(trivial.as_bytes()))
}
