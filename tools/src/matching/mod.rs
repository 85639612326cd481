//! `safenom match`: which API a request is and what its fields hold, or why it is none. Nothing is sent.
//!
//! Requests come as curl's arguments, as pasted `curl` commands or in a HAR file. Each becomes an [`Exchange`],
//! which [`crate::message`] reads as a sidecar would.

mod curl;
mod flags;
mod har;
pub mod misses;
mod multipart;
mod report;
mod shell;

use std::ffi::OsString;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use policy_lang::text::{decode, printable};
use sidecar::load::shown;

use self::report::Reporter;
use crate::Format;
use crate::message::{Reader, Request, Response};
use crate::output::Output;

/// Of a HAR file, and of a file that curl would send.
const MAX_FILE: u64 = 512 << 20;
/// The flags of [`Args`] and of the whole program that take a value. curl has none of them.
const OWN_FLAGS: [&str; 7] =
    ["--policy", "--from", "--har", "--peer", "--max-body", "--format", "--proto-path"];

#[derive(clap::Args)]
pub struct Args {
    /// A policy file, or a folder of .snom files. May repeat
    #[arg(long, value_name = "PATH", required = true)]
    policy: Vec<PathBuf>,
    /// A HAR file, or a file of pasted `curl` commands. `-` is standard input
    #[arg(long, visible_alias = "har", value_name = "FILE", conflicts_with = "curl")]
    from: Option<PathBuf>,
    /// The caller's name under mutual TLS, which `peer` reads
    #[arg(long, value_name = "NAME")]
    peer: Option<String>,
    /// The sidecars' --max-body
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = sidecar::proxy::flags::size)]
    max_body: bytesize::ByteSize,
    /// With `json`, a line for each request
    #[arg(long, default_value = "text")]
    format: Format,
    /// curl's arguments, with or without the word `curl`, or the name of a HAR file
    #[arg(value_name = "CURL", required_unless_present = "from")]
    curl: Vec<OsString>,
}

/// A request, with its response if that is known.
pub struct Exchange {
    request: Request,
    response: Option<Response>,
    /// Where it may differ from what was really sent.
    notes: Vec<String>,
}

/// Gives the file that one of curl's arguments names.
type ReadFile<'r> = &'r dyn Fn(&str) -> anyhow::Result<Vec<u8>>;

/// Puts curl's arguments last in the program's command line, behind a `--`. So ours may stand anywhere among them.
pub fn set_curl_apart(command_line: Vec<OsString>) -> Vec<OsString> {
    if command_line.get(1).is_none_or(|command| command != "match") {
        return command_line;
    }
    let mut words = command_line.into_iter();
    let (mut ours, mut curls): (Vec<OsString>, Vec<OsString>) =
        (words.by_ref().take(2).collect(), Vec::new());
    while let Some(word) = words.next() {
        let text = word.to_string_lossy().into_owned();
        let is_ours = OWN_FLAGS.contains(&text.split('=').next().unwrap_or_default())
            || text == "--help"
            || text == "-h";
        let has_value = OWN_FLAGS.contains(&&*text) || flags::awaits_value(text.as_bytes());
        let list = if is_ours { &mut ours } else { &mut curls };
        if text != "--" {
            list.push(word);
        }
        if has_value {
            list.extend(words.next());
        }
    }
    [ours, vec!["--".into()], curls].concat()
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let exchanges = exchanges(args)?;
    let reader = Reader::new(crate::compile(&args.policy)?, sidecar::proxy::flags::bytes(args.max_body))?;
    let mut reporter = Reporter::new(&reader, args.format);
    let total = exchanges.len();
    for (place, mut exchange) in exchanges.into_iter().enumerate() {
        exchange.request.peer.clone_from(&args.peer);
        match reporter.report(&exchange, out) {
            Err(error) if total == 1 => return Err(error),
            Err(error) => reporter.report_failure(place, &exchange, &error, out),
            Ok(()) => {}
        }
    }
    Ok(reporter.finish(out))
}

fn exchanges(args: &Args) -> anyhow::Result<Vec<Exchange>> {
    let words: Vec<shell::Word> = args.curl.iter().map(|word| word.as_encoded_bytes().to_vec()).collect();
    let read_named = |name: &str| read(Path::new(name));
    let only = if let [only] = &args.curl[..] { only.to_str() } else { None };
    let file = only.map(Path::new).filter(|path| {
        let is_har = path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("har"));
        *path == Path::new("-") || path.is_file() || (is_har && !path.to_string_lossy().contains("://"))
    });
    if let Some(text) = only.filter(|text| text.trim_start().starts_with("curl ")) {
        in_text(text, &read_named)
    } else if let Some(path) = args.from.as_deref().or(file) {
        let bytes = read(path)?;
        let in_file = || in_text(&decode(&bytes)?, &read_named);
        in_file().with_context(|| format!("cannot read {}", shown(path)))
    } else {
        curl::exchanges(&words, &read_named)
    }
}

/// The requests of a HAR file or of pasted commands.
pub fn in_text(text: &str, read: ReadFile) -> anyhow::Result<Vec<Exchange>> {
    let mut exchanges = Vec::new();
    if text.trim_start().starts_with(['{', '[']) {
        exchanges = har::exchanges(text)?;
    } else {
        for words in shell::commands(text)? {
            // A command that is copied from a page often has its prompt.
            let words = words.strip_prefix(&[b"$".to_vec()][..]).unwrap_or(&words);
            if let Some(other) = words.first().filter(|word| !curl::is_curl(word)) {
                let start: String = String::from_utf8_lossy(other).chars().take(40).collect();
                bail!("`{}` begins neither a `curl` command nor a HAR file", printable(&start));
            }
            exchanges.extend(curl::exchanges(words, read)?);
        }
    }
    ensure!(!exchanges.is_empty(), "it holds no HTTP request");
    Ok(exchanges)
}

fn read(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let outcome = crate::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    outcome.with_context(|| format!("cannot read {}", shown(path)))?;
    ensure!(bytes.len() as u64 <= MAX_FILE, "{} is past the limit of {} MiB", shown(path), MAX_FILE >> 20);
    Ok(bytes)
}
