//! Finds trace files in folders, and opens them whether or not they are compressed.

use std::io::{self, BufRead, BufReader, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use foldhash::HashSet;
use sidecar::load::shown;
use tempfile::NamedTempFile;

/// Files and folders that one search looks at.
const MAX_ENTRIES: usize = 100_000;
const GZIP_MAGIC: [u8; 2] = [0x1F, 0x8B];

/// `paths`, with each folder replaced by the trace files in and below it.
pub fn expand(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let found = files_below(path).with_context(|| format!("cannot read {}", shown(path)))?;
        ensure!(!found.is_empty(), "{} holds no .jsonl or .gz file", shown(path));
        files.extend(found);
    }
    Ok(files)
}

fn files_below(root: &Path) -> anyhow::Result<Vec<PathBuf>> {
    let (mut files, mut folders, mut seen) = (Vec::new(), vec![root.to_owned()], HashSet::default());
    let mut entries = 0;
    while let Some(folder) = folders.pop() {
        // A link may lead back to a folder above.
        if !seen.insert(folder.canonicalize()?) {
            continue;
        }
        for entry in std::fs::read_dir(&folder)? {
            entries += 1;
            ensure!(entries <= MAX_ENTRIES, "it is past the limit of {MAX_ENTRIES} files and folders");
            let entry = entry?;
            let (name, path) = (entry.file_name().to_string_lossy().to_lowercase(), entry.path());
            if name.starts_with('.') {
                continue;
            }
            if path.is_dir() {
                folders.push(path);
            } else if name.contains(".jsonl") || name.contains(".ndjson") || name.ends_with(".gz") {
                files.push(path);
            }
        }
    }
    files.sort();
    Ok(files)
}

/// The content of `file`, which is inflated if it begins as gzip does.
pub fn inflated(file: impl Read + 'static) -> io::Result<Box<dyn Read>> {
    let mut file = BufReader::new(file);
    if file.fill_buf()?.starts_with(&GZIP_MAGIC) {
        Ok(Box::new(flate2::bufread::MultiGzDecoder::new(file)))
    } else {
        Ok(Box::new(file))
    }
}

/// Paths that can be read twice. What comes from standard input or a pipe is copied to a temporary file.
pub struct Rereadable {
    pub paths: Vec<PathBuf>,
    _copies: Vec<NamedTempFile>,
}

impl Rereadable {
    pub fn new(given: &[PathBuf]) -> anyhow::Result<Rereadable> {
        let (mut paths, mut copies) = (Vec::new(), Vec::new());
        for path in given {
            let is_pipe = path.metadata().is_ok_and(|metadata| !metadata.is_file() && !metadata.is_dir());
            if path != Path::new("-") && !is_pipe {
                paths.push(path.clone());
                continue;
            }
            let mut copy = NamedTempFile::with_prefix("piped").context(super::SCRATCH)?;
            crate::open(path)
                .and_then(|mut pipe| io::copy(&mut pipe, &mut copy))
                .with_context(|| format!("cannot copy {} to a temporary file", shown(path)))?;
            paths.push(copy.path().to_owned());
            copies.push(copy);
        }
        Ok(Rereadable { paths, _copies: copies })
    }
}
