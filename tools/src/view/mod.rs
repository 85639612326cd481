//! `safenom view`: one page that shows what traces hold.
//!
//! The traces are summed up here, into a [`Report`] whose size does not grow with theirs. `document` puts that
//! into one file with the script and the styles in `page/`, which draw it in the browser.

mod document;
mod excerpt;
mod executions;
mod map;
mod server;
mod tree;
mod verdicts;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use bytes::Bytes;
use policy_lang::Program;
use policy_lang::text::printable;
use prost_reflect::DescriptorPool;
use serde::Serialize;
use sidecar::load::shown;

use self::map::Map;
pub use self::server::Server;
use self::verdicts::Verdicts;
use super::output::{Output, note};
use super::traces::Rereadable;
use super::traffic::{self, Traffic};

/// Characters of a name, a route or a trace's id.
const MAX_LABEL: usize = 200;

#[derive(clap::Args)]
pub struct Args {
    /// A policy file, or a folder of .snom files, to judge the traces by. May repeat
    #[arg(long, value_name = "PATH")]
    policy: Vec<PathBuf>,
    /// A .proto file or a descriptor set, which names the fields of gRPC messages. May repeat
    #[arg(long, value_name = "FILE")]
    proto: Vec<PathBuf>,
    /// Write the page to this file, or to standard output for `-`, and do not serve it
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Serve the page on this port of 127.0.0.1. The default is a free one
    #[arg(long, conflicts_with = "output")]
    port: Option<u16>,
    /// Trace files, or folders of them, as `safenom-proxy --record` writes them. `-` is standard input
    #[arg(value_name = "TRACES", required = true)]
    traces: Vec<PathBuf>,
}

/// All that the page shows. `page/report.js` describes the same shape.
#[derive(Serialize)]
struct Report {
    version: &'static str,
    #[serde(flatten)]
    map: Map,
    #[serde(flatten)]
    verdicts: Verdicts,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = super::compile(&args.policy)?;
    let schemas = traffic::load_schemas(&args.proto)?;
    let make = || page(&args.traces, &program, &schemas);
    match &args.output {
        Some(path) if path == Path::new("-") => out.text(make()?),
        Some(path) => {
            let cannot_write = || format!("cannot write {}", shown(path));
            check_output(path).with_context(cannot_write)?;
            std::fs::write(path, make()?).with_context(cannot_write)?;
            note(format_args!("Wrote {}. Open it in a browser.", shown(path)));
        }
        None => {
            // A port that is taken should not come to light only after a long read.
            let server = Server::bind(args.port.unwrap_or(0))?;
            serve(server, Bytes::from(make()?), out)?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// In `--output traces/*.jsonl`, the shell names a recording as the output. It must not be replaced.
fn check_output(path: &Path) -> anyhow::Result<()> {
    let extension = path.extension().and_then(|extension| extension.to_str());
    ensure!(
        !matches!(extension, Some("jsonl" | "ndjson" | "json" | "gz" | "snom" | "proto")),
        "that is named like an input: give --output a name such as report.html"
    );
    Ok(())
}

fn serve(server: Server, page: Bytes, out: &mut Output) -> anyhow::Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let stop = sidecar::proxy::stop_signal()?;
        out.line(format_args!("Open {} in a browser. Ctrl-C stops serving it.", server.url()));
        out.flush();
        tokio::select! {
            result = server.serve(move || Ok(page.clone())) => result,
            () = stop => Ok(()),
        }
    })
}

/// The whole page, as HTML. `schemas` name the fields of gRPC messages.
pub fn page(traces: &[PathBuf], program: &Program, schemas: &[DescriptorPool]) -> anyhow::Result<String> {
    let traces = Rereadable::new(traces)?;
    let traffic = Traffic::read(&traces.paths, program, schemas)?;
    let verdicts = if program.policies().is_empty() && traffic.gaps == 0 {
        Verdicts::default()
    } else {
        Verdicts::read(&traces.paths, program)?
    };
    document::of(&Report {
        version: env!("CARGO_PKG_VERSION"),
        map: Map::of(&traffic, program.apis()),
        verdicts,
    })
}

/// `text` up to `limit` characters, with those that would hide or reorder others written as escapes.
fn shortened(text: &str, limit: usize) -> String {
    match text.char_indices().nth(limit) {
        Some((end, _)) => printable(&text[..end]) + "…",
        None => printable(text),
    }
}

fn label(text: &str) -> String {
    shortened(text, MAX_LABEL)
}
