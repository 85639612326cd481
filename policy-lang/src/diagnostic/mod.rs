//! Errors and warnings that point into the source.
//!
//! The checks describe a [`Problem`] in spans, and collect it in a [`Report`]. When a stage ends, each becomes a
//! [`Diagnostic`], which stands without the sources: people read its text, and editors apply its [`Fix`]es.

mod on_purpose;
mod problem;
mod report;
mod warning;

use std::fmt;

pub(crate) use self::on_purpose::OnPurpose;
pub(crate) use self::problem::{Problem, closest};
pub(crate) use self::report::Report;
pub use self::warning::Warning;
use crate::source::{Extent, Location};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Error,
    Warning,
}

impl fmt::Display for Severity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Severity::Error { "error" } else { "warning" })
    }
}

/// One error or warning. `Display` shows it with the lines that it is about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Diagnostic {
    pub severity: Severity,
    /// Which warning it is. `None` for an error.
    pub warning: Option<Warning>,
    pub message: String,
    /// The start of `extent`.
    pub location: Location,
    pub extent: Extent,
    /// The other places that it is about.
    pub related: Vec<Related>,
    /// What to do about it.
    pub help: Vec<String>,
    /// Ways to mend it, the likeliest first. Each stands alone.
    pub fixes: Vec<Fix>,
    /// For a warning: adds the comment that says it is so on purpose.
    pub on_purpose: Option<Fix>,
    excerpt: String,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Related {
    pub extent: Extent,
    pub words: String,
}

/// A change to the text that a program can make.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Fix {
    pub title: String,
    /// In one file, in the order of its text, and apart from each other.
    pub edits: Vec<Edit>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Edit {
    pub extent: Extent,
    /// What takes the place of `extent`.
    pub text: String,
}

impl Fix {
    /// `text` with the edits made. It has to be the text of the file that they are in.
    pub fn apply(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for edit in self.edits.iter().rev() {
            if text.get(edit.extent.bytes.clone()).is_some() {
                text.replace_range(edit.extent.bytes.clone(), &edit.text);
            }
        }
        text
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.severity, self.message)?;
        if let Some(warning) = self.warning {
            write!(f, " [{}]", warning.code())?;
        }
        write!(f, "\n{}", self.excerpt)?;
        self.help.iter().try_for_each(|help| writeln!(f, "     = {help}"))
    }
}

/// Why a set of files does not compile: every error of the first stage that had one.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{}", .0.iter().map(ToString::to_string).collect::<Vec<_>>().join("\n").trim_end())]
pub struct Diagnostics(pub Vec<Diagnostic>);
