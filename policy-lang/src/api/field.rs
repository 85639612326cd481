//! Where a field's value comes from: a place in the message, and the words that refine what is found there.

use std::sync::OnceLock;

use regex::bytes::{Regex, RegexBuilder};

use super::ProtoPath;
use crate::{Scalar, limits};

/// No header can have this name. It stands for `peer`, since [`FieldSource`] cannot gain a variant.
pub(crate) const PEER: &str = ":peer";

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Field {
    pub name: String,
    /// The place in the message. With `of`, it is the innermost source.
    pub source: FieldSource,
    pub selection: Selection,
    /// In the order in which they apply.
    pub refinements: Vec<Refinement>,
}

/// Where a field's value is read from.
#[derive(Clone, Debug)]
pub enum FieldSource {
    Status,
    Ok,
    /// The name is in lower case.
    Header(String),
    Query(String),
    Path(String),
    Cookie(String),
    Form(String),
    Json(Vec<String>),
    Proto(ProtoPath),
    /// A claim's whole name, which may hold dots, and the same read as a path.
    Claim {
        name: String,
        path: Vec<String>,
    },
    Bearer,
    Body,
}

/// How much of a source is taken. In all but `One`, `*` and `**` in a path are wildcards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Selection {
    One,
    Each,
    Keys,
    /// `Each`, for every message of a stream.
    Stream,
}

/// What is done to a value, or to each element of a list.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Refinement {
    Split(String),
    Match(TextPattern),
    Matches(TextPattern),
    Lower,
    Default(Scalar<'static>),
    /// The constant that stands for an unreadable value.
    Unreadable(Scalar<'static>),
    Present,
    /// The value is itself JSON.
    Json(Selection, Vec<String>),
    /// The value is itself a URL-encoded form.
    Form(Selection, String),
    /// The value is a JWT. `issuer` is a place among [`Apis::issuers`](super::Apis::issuers).
    Claim {
        selection: Selection,
        name: String,
        path: Vec<String>,
        issuer: Option<usize>,
    },
}

/// A regular expression. Searching never backtracks.
// The second part matches all that `first` can give. It is built when a lint asks.
#[derive(Clone, Debug)]
pub struct TextPattern(Regex, OnceLock<Option<Box<TextPattern>>>);

impl TextPattern {
    pub(crate) fn new(pattern: &str) -> Result<TextPattern, String> {
        let built = RegexBuilder::new(pattern).size_limit(limits::REGEX_BYTES).build();
        // The last line of a syntax error is its cause. The others draw the pattern.
        let cause = |error: regex::Error| {
            error.to_string().lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
        };
        built.map(|regex| TextPattern(regex, OnceLock::new())).map_err(cause)
    }

    /// `false` only if [`TextPattern::first`] gives `value` for no text at all.
    pub(crate) fn may_give(&self, value: &str) -> bool {
        let build = || TextPattern::new(&super::captures::outcomes(self.0.as_str())?).ok().map(Box::new);
        self.1.get_or_init(build).as_ref().is_none_or(|outcomes| outcomes.0.is_match(value.as_bytes()))
    }

    /// The first group of the first match, or all of that match if the pattern has no group.
    pub fn first<'t>(&self, text: &'t [u8]) -> Option<&'t [u8]> {
        let found = match self.0.captures_len() {
            1 => self.0.find(text),
            _ => self.0.captures(text)?.iter().skip(1).flatten().next(),
        };
        found.map(|found| found.as_bytes())
    }

    /// Every match that is not empty.
    pub fn all<'t>(&self, text: &'t [u8]) -> impl Iterator<Item = &'t [u8]> {
        self.0.find_iter(text).map(|found| found.as_bytes()).filter(|found| !found.is_empty())
    }
}

/// Who signs the tokens of a `claim … by NAME`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Issuer {
    pub name: String,
    /// A path or an HTTPS URL, as it is written.
    pub jwks: String,
    /// What the file holds. `None` for a URL, which the compiler does not fetch.
    pub file: Option<Vec<u8>>,
    /// A token needs one of these as `iss`, unless there are none.
    pub iss: Vec<String>,
    /// The same for `aud`.
    pub aud: Vec<String>,
}

impl Field {
    pub(crate) fn plain(name: &str, source: FieldSource) -> Field {
        Field { name: name.to_owned(), source, selection: Selection::One, refinements: Vec::new() }
    }

    /// Whether its `source` says all about it.
    pub fn is_plain(&self) -> bool {
        self.selection == Selection::One && self.refinements.is_empty() && !self.is_peer()
    }

    /// Whether it begins with the caller's name in its certificate, and not with its `source`.
    pub fn is_peer(&self) -> bool {
        matches!(&self.source, FieldSource::Header(name) if name == PEER)
    }

    pub fn is_list(&self) -> bool {
        self.selection != Selection::One || self.refinements.iter().any(Refinement::makes_list)
    }

    /// Whether `lower` makes it impossible for the field to be `text`.
    pub(crate) fn is_never(&self, text: &str) -> bool {
        let mut later = self.refinements.iter().rev();
        let last = later.find(|it| {
            !matches!(
                it,
                Refinement::Split(_) | Refinement::Match(_) | Refinement::Matches(_) | Refinement::Present
            )
        });
        matches!(last, Some(Refinement::Lower)) && text.to_lowercase() != text
    }

    pub fn is_stream(&self) -> bool {
        self.selection == Selection::Stream
    }

    /// What the field means, in words that never change: fingerprints are made of them.
    pub(crate) fn canonical(&self, issuers: &[Issuer]) -> Vec<String> {
        let mut words = self.source.canonical();
        if !self.is_plain() {
            // The count keeps a path's segments apart from the words that follow it.
            words.insert(0, format!("{} {}", self.selection.word(), words.len()));
            words.extend(self.refinements.iter().map(|refinement| refinement.canonical(issuers)));
        }
        words
    }
}

impl FieldSource {
    /// The sources of release 0.1. These cannot name an API, and later ones can.
    pub(crate) const KEYWORDS: [&str; 10] =
        ["header", "query", "path", "cookie", "form", "json", "proto", "claim", "bearer", "body"];

    pub fn reads_body(&self) -> bool {
        matches!(self, Self::Form(_) | Self::Json(_) | Self::Proto(_) | Self::Body)
    }

    fn canonical(&self) -> Vec<String> {
        let (kind, arguments) = match self {
            Self::Status => ("status", Vec::new()),
            Self::Ok => ("ok", Vec::new()),
            Self::Header(name) => ("header", vec![name.clone()]),
            Self::Query(name) => ("query", vec![name.clone()]),
            Self::Path(name) => ("path", vec![name.clone()]),
            Self::Cookie(name) => ("cookie", vec![name.clone()]),
            Self::Form(name) => ("form", vec![name.clone()]),
            Self::Json(path) => ("json", path.clone()),
            Self::Proto(path) => ("proto", path.canonical()),
            Self::Claim { name, .. } => ("claim", vec![name.clone()]),
            Self::Bearer => ("bearer", Vec::new()),
            Self::Body => ("body", Vec::new()),
        };
        std::iter::once(kind.to_owned()).chain(arguments).collect()
    }
}

impl Selection {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Selection::One => "one",
            Selection::Each => "each",
            Selection::Keys => "keys",
            Selection::Stream => "stream",
        }
    }
}

impl Refinement {
    /// Whether it gives a list even for one value.
    pub fn makes_list(&self) -> bool {
        match self {
            Refinement::Split(_) | Refinement::Matches(_) => true,
            Refinement::Json(selection, _) | Refinement::Form(selection, _) => *selection != Selection::One,
            Refinement::Claim { selection, .. } => *selection != Selection::One,
            Refinement::Match(_) | Refinement::Lower | Refinement::Present => false,
            Refinement::Default(_) | Refinement::Unreadable(_) => false,
        }
    }

    fn canonical(&self, issuers: &[Issuer]) -> String {
        let words = match self {
            Refinement::Split(separator) => serde_json::json!(["split", separator]),
            Refinement::Match(pattern) => serde_json::json!(["match", pattern.0.as_str()]),
            Refinement::Matches(pattern) => serde_json::json!(["matches", pattern.0.as_str()]),
            Refinement::Lower => serde_json::json!(["lower"]),
            Refinement::Default(value) => {
                serde_json::json!(["default", String::from_utf8_lossy(value.text()), value.is_number()])
            }
            Refinement::Unreadable(value) => {
                serde_json::json!(["unreadable", String::from_utf8_lossy(value.text()), value.is_number()])
            }
            Refinement::Present => serde_json::json!(["present"]),
            Refinement::Json(selection, path) => serde_json::json!(["json", selection.word(), path]),
            Refinement::Form(selection, name) => serde_json::json!(["form", selection.word(), name]),
            Refinement::Claim { selection, name, issuer, .. } => {
                // The keys themselves are left out: they change while executions are under way.
                let issuer = issuer.and_then(|place| issuers.get(place));
                let issuer = issuer.map(|issuer| (&issuer.jwks, &issuer.iss, &issuer.aud));
                serde_json::json!(["claim", selection.word(), name, issuer])
            }
        };
        words.to_string()
    }
}
