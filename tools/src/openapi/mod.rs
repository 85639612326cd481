//! OpenAPI documents as a source of declarations, and as a check on them.
//!
//! `document` reads the files, and `operations` brings both versions to one form. `import` then writes declarations
//! with `declare` and `fields`, while `compare` looks for a policy's routes, and `lacking` for its fields.

pub mod compare;
mod declare;
mod document;
mod fields;
mod import;
mod lacking;
mod leaves;
mod names;
mod operations;
mod shape;
mod template;
mod text;

use std::process::ExitCode;

use crate::output::Output;

/// What `safenom import` can read.
#[derive(clap::Subcommand)]
pub enum Import {
    /// Print `api` declarations for the operations of an OpenAPI document
    #[command(after_help = crate::example("safenom import openapi pets.yaml --on pets > pets.snom\nsafenom import openapi github.json --list"))]
    Openapi(import::Args),
}

pub fn run(Import::Openapi(args): &Import, out: &mut Output) -> anyhow::Result<ExitCode> {
    import::run(args, out)
}

/// The declarations for the document `text`, for the fuzzer. It reads no file.
pub fn declarations_of(text: &str) -> anyhow::Result<String> {
    let document = document::Document::of("-".as_ref(), text::parse(text)?)?;
    Ok(import::import(&document, &import::Args::default())?.text)
}
