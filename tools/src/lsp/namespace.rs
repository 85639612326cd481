//! Which files share their names with an open one.
//!
//! `safenom check` is told that on its command line, and an editor is not. So a file goes with all others in and
//! below its folder. Where a folder of the workspace uses a name that only another folder declares, the folder that
//! holds both takes its place. The `paths` setting overrides this.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};

use k8s_pod::delivery::is_policy_file;
use sidecar::load;

use crate::outline::{Outline, Symbol};

#[derive(Default)]
pub struct Layout {
    /// The folders that the editor has open.
    pub roots: Vec<PathBuf>,
    /// Each is a file or a folder that forms one name space.
    pub configured: Vec<PathBuf>,
    /// By root, the folders that a use in one part and a declaration in another join into one name space.
    pub joined: HashMap<PathBuf, HashSet<PathBuf>>,
}

impl Layout {
    /// The file or folder that `safenom check` would be given for `file`.
    pub fn home_of(&mut self, file: &Path, read: impl Fn(&Path) -> Option<String>) -> PathBuf {
        let configured = self.configured.iter().filter(|path| file.starts_with(path));
        if let Some(path) = configured.max_by_key(|path| path.components().count()) {
            return path.clone();
        }
        let Some(own) = file.parent().filter(|_| file.is_absolute()) else { return file.to_owned() };
        let Some(root) = self.roots.iter().find(|root| file.starts_with(root)) else { return own.to_owned() };
        let joined = self.joined.entry(root.clone()).or_insert_with(|| joined_folders(root, read));
        let around = joined.iter().filter(|folder| own.starts_with(folder));
        around.min_by_key(|folder| folder.components().count()).cloned().unwrap_or(own.to_owned())
    }
}

/// For each name that a file uses, the nearest folder around that file in which it is declared.
fn joined_folders(root: &Path, read: impl Fn(&Path) -> Option<String>) -> HashSet<PathBuf> {
    let files = load::policy_files(&[root.to_owned()]).unwrap_or_default();
    let mut declared_in: HashMap<Symbol, Vec<&Path>> = HashMap::new();
    let mut used = HashSet::new();
    for file in &files {
        for mention in Outline::of(&read(file).unwrap_or_default()).mentions {
            match mention.symbol {
                Symbol::Name(_) | Symbol::Field { .. } => {}
                symbol if mention.declaration.is_some() => declared_in.entry(symbol).or_default().push(file),
                symbol => _ = used.insert((file, symbol)),
            }
        }
    }
    let nearest = |(file, symbol): (&PathBuf, Symbol)| {
        let declaring = declared_in.get(&symbol)?;
        let folder = file
            .ancestors()
            .skip(1)
            .find(|folder| declaring.iter().any(|other| other.starts_with(folder)))?;
        Some(folder.to_owned())
    };
    used.into_iter().filter_map(nearest).collect()
}

/// The files of the name space at `home`: those on disk, and the `open` ones, which may never have been saved.
pub fn files_of<'p>(home: &Path, open: impl Iterator<Item = &'p Path>) -> Vec<PathBuf> {
    let mut files = match home.is_dir() {
        true => load::policy_files(&[home.to_owned()]).unwrap_or_else(|_| files_right_in(home)),
        false => Vec::new(),
    };
    for path in open.filter(|path| path.starts_with(home)) {
        if !files.iter().any(|known| known == path) {
            // The search may have come to the same file through a link.
            if let Ok(real) = path.canonicalize() {
                files.retain(|known| known.canonicalize().ok().as_ref() != Some(&real));
            }
            files.push(path.to_owned());
        }
    }
    files
}

/// For a folder with too much below it, or with something that cannot be read, as a home folder may be.
fn files_right_in(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let visible = entries.filter(|entry| !entry.file_name().as_encoded_bytes().starts_with(b"."));
    let mut files = Vec::from_iter(visible.map(|entry| entry.path()).filter(|path| is_policy_file(path)));
    files.sort();
    files
}
