//! Finds policy files and reads them.

use std::ffi::OsString;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, bail};
use foldhash::HashSet;
use k8s_pod::delivery::is_policy_file;
use policy_lang::text::{decode, printable};
use policy_lang::{Files, Program, Source, limits};

/// Files and folders that one search for policies looks at.
const MAX_ENTRIES: usize = 100_000;

/// The folders of `--proto-path`. They hold for every policy that a process compiles.
static PROTO_PATH: OnceLock<Vec<PathBuf>> = OnceLock::new();

/// Takes the folders of `--proto-path`, before anything is compiled. Only the first call counts.
pub fn set_proto_path(folders: &[OsString]) -> anyhow::Result<()> {
    // An empty variable, or one that ends in `:`, names the empty path.
    let folders = folders.iter().filter(|folder| !folder.is_empty()).map(PathBuf::from);
    if let Some(other) = folders.clone().find(|folder| !folder.is_dir()) {
        bail!("--proto-path: {} is not a folder", shown(&other));
    }
    PROTO_PATH.get_or_init(|| folders.collect());
    Ok(())
}

/// The schema `name` from the first folder of `--proto-path` in which `files` has it.
pub fn search_proto_path(name: &str, files: &dyn Files) -> io::Result<Vec<u8>> {
    for folder in PROTO_PATH.get().into_iter().flatten() {
        match files.read(&folder.join(name)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
            read => return read,
        }
    }
    Err(io::ErrorKind::NotFound.into())
}

/// Looks on the `--proto-path` through other [`Files`], so that a watcher sees those reads too.
struct WithProtoPath(Arc<dyn Files>);

impl Files for WithProtoPath {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        self.0.read(path)
    }

    fn read_on_proto_path(&self, name: &str, _: &Path) -> io::Result<Vec<u8>> {
        search_proto_path(name, &*self.0)
    }
}

/// The file system, with a limit on a file's size.
pub struct Disk;

impl Files for Disk {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
        if bytes.len() > limits::FILE_BYTES {
            return Err(io::Error::other(format!(
                "it is past the limit of {} MiB",
                limits::FILE_BYTES >> 20
            )));
        }
        Ok(bytes)
    }

    fn read_on_proto_path(&self, name: &str, _: &Path) -> io::Result<Vec<u8>> {
        search_proto_path(name, self)
    }
}

/// `path` in words that cannot steer a terminal.
pub fn shown(path: &Path) -> String {
    printable(&path.display().to_string())
}

/// The files that `paths` name, each once. A folder stands for the `.snom` files in and below it.
pub fn policy_files(paths: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let (mut files, mut seen) = (Vec::new(), HashSet::default());
    for path in paths {
        let (mut waiting, mut holds_policy) = (vec![path.clone()], false);
        while let Some(next) = waiting.pop() {
            let is_folder = next.is_dir();
            let is_policy = !is_folder && (next == *path || is_policy_file(&next));
            holds_policy |= is_policy;
            // A folder that was seen before may be all that `path` holds.
            if !seen.insert(next.canonicalize().unwrap_or_else(|_| next.clone())) {
                holds_policy |= is_folder;
            } else if is_folder {
                waiting.extend(entries(&next).with_context(|| format!("cannot read {}", shown(&next)))?);
            } else if is_policy {
                files.push(next);
            }
            if seen.len() + waiting.len() > MAX_ENTRIES {
                bail!("{} is past the limit of {MAX_ENTRIES} files and folders", shown(path));
            }
        }
        if !holds_policy {
            bail!("{} holds no .snom file", shown(path));
        }
    }
    Ok(files)
}

/// In falling order. Hidden entries are left out: a ConfigMap keeps second copies in them.
fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in std::fs::read_dir(folder)? {
        let (name, path) = entry.map(|entry| (entry.file_name(), entry.path()))?;
        let is_hidden = name.as_encoded_bytes().starts_with(b".") || name == "node_modules";
        found.extend((!is_hidden && (is_policy_file(&path) || path.is_dir())).then_some(path));
    }
    found.sort_by(|a, b| b.cmp(a));
    Ok(found)
}

pub fn text(path: &Path, files: &dyn Files) -> anyhow::Result<String> {
    let read = || anyhow::Ok(decode(&files.read(path)?)?);
    read().with_context(|| format!("cannot read {}", shown(path)))
}

pub fn source(path: &Path, files: &dyn Files) -> anyhow::Result<Source> {
    Ok(Source::new(path.display().to_string(), text(path, files)?))
}

/// Compiles all that `paths` name as one name space.
#[expect(clippy::arc_with_non_send_sync, reason = "the compiler takes its files in an `Arc`")]
pub fn program(paths: &[PathBuf], files: Arc<dyn Files>) -> anyhow::Result<Program> {
    let sources = policy_files(paths)?.iter().map(|path| source(path, &*files)).collect::<Result<_, _>>()?;
    Ok(Program::compile(sources, Arc::new(WithProtoPath(files)))?)
}
