//! `safenom fmt`

use std::io::{Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use policy_lang::text::decode;
use policy_lang::{Diagnostics, Source, limits};
use sidecar::load::{self, Disk, shown};

use super::output::Output;

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files. `-` formats standard input to standard output
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Change nothing: name the files that would change, and exit with 1 if there is one
    #[arg(long)]
    check: bool,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    if args.paths == [Path::new("-")] {
        return filter(args.check, out);
    }
    // No file is touched until all have been understood.
    let (mut changes, mut errors) = (Vec::new(), Vec::new());
    for path in load::policy_files(&args.paths)? {
        let source = load::source(&path, &Disk)?;
        match policy_lang::format(&source) {
            Ok(text) => changes.extend((text != source.text()).then_some((path, text))),
            Err(diagnostics) => errors.extend(diagnostics.0),
        }
    }
    ensure!(errors.is_empty(), Diagnostics(errors));
    for (path, text) in &changes {
        if !args.check {
            replace(path, text).with_context(|| format!("cannot write {}", shown(path)))?;
        }
        out.line(format_args!("{} {}", if args.check { "would format" } else { "formatted" }, shown(path)));
    }
    Ok(super::exit_code(!args.check || changes.is_empty()))
}

fn filter(check: bool, out: &mut Output) -> anyhow::Result<ExitCode> {
    let mut bytes = Vec::new();
    std::io::stdin().take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() <= limits::FILE_BYTES,
        "the input is past the limit of {} MiB",
        limits::FILE_BYTES >> 20
    );
    let source = Source::new("-", decode(&bytes)?);
    let text = policy_lang::format(&source)?;
    out.text(if check { "" } else { &text });
    Ok(super::exit_code(!check || text == source.text()))
}

/// Renames a whole new file into place. A link stays a link, and the file keeps its owner and mode.
fn replace(path: &Path, text: &str) -> anyhow::Result<()> {
    let target = path.canonicalize()?;
    let old = target.metadata()?;
    ensure!(old.is_file() && !old.permissions().readonly(), "it is read-only, or not a plain file");
    let mut new = tempfile::NamedTempFile::new_in(target.parent().unwrap_or(Path::new("/")))?;
    new.write_all(text.as_bytes())?;
    let _ = std::os::unix::fs::fchown(new.as_file(), Some(old.uid()), Some(old.gid()));
    new.as_file().set_permissions(old.permissions())?;
    new.as_file().sync_all()?;
    new.persist(&target)?;
    Ok(())
}
