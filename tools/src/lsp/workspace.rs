//! The files as the user sees them: an open buffer goes before what is on disk.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use policy_lang::{Diagnostics, Files, Program, Source};
use serde_json::{Value, json};
use sidecar::load::{self, Disk};

use super::namespace::{Layout, files_of};
use super::positions::{Lines, path_of, uri_of};
use crate::outline::{Mention, Outline, Symbol};

#[derive(Clone)]
struct Buffer {
    /// As the editor spells it.
    uri: String,
    text: Arc<str>,
}

#[derive(Clone, Default)]
pub struct Buffers(BTreeMap<PathBuf, Buffer>);

impl Files for Buffers {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        match self.0.get(&normalised(path)) {
            Some(buffer) => Ok(buffer.text.as_bytes().to_vec()),
            None => Disk.read(path),
        }
    }

    fn read_on_proto_path(&self, name: &str, _: &Path) -> io::Result<Vec<u8>> {
        load::search_proto_path(name, self)
    }
}

/// `path` without the `..` that an import may bring.
pub fn normalised(path: &Path) -> PathBuf {
    let mut plain = PathBuf::new();
    for part in path.components() {
        if part != Component::ParentDir || !plain.pop() {
            plain.push(part);
        }
    }
    plain
}

#[derive(Default)]
pub struct Workspace {
    pub layout: Layout,
    buffers: Buffers,
    /// By open file, the files of its name space. Folders are searched again only when a file may have come or gone.
    name_spaces: BTreeMap<PathBuf, Vec<PathBuf>>,
}

/// The files of one name space at one moment.
pub struct Project {
    pub documents: Vec<Document>,
    /// Why each of the other files cannot be read.
    pub unreadable: Vec<String>,
    /// The place among `documents` of the file that the editor asks about.
    pub current: usize,
    pub files: Arc<Buffers>,
}

pub struct Document {
    pub path: PathBuf,
    pub uri: String,
    pub outline: Outline,
}

impl Workspace {
    pub fn set_text(&mut self, uri: &str, text: &str) {
        self.buffers.0.insert(path_of(uri), Buffer { uri: uri.to_owned(), text: text.into() });
    }

    pub fn text(&self, uri: &str) -> Option<&str> {
        self.buffers.0.get(&path_of(uri)).map(|buffer| &*buffer.text)
    }

    pub fn close(&mut self, uri: &str) {
        self.buffers.0.remove(&path_of(uri));
    }

    pub fn forget_folders(&mut self) {
        self.name_spaces.clear();
        self.layout.joined.clear();
    }

    /// An editor may also send the schemas that policies import.
    fn open_policies(&self) -> impl Iterator<Item = (&PathBuf, &Buffer)> {
        self.buffers
            .0
            .iter()
            .filter(|(path, _)| path.extension().is_none_or(|extension| extension != "proto"))
    }

    pub fn open_uris(&self) -> Vec<String> {
        self.open_policies().map(|(_, buffer)| buffer.uri.clone()).collect()
    }

    /// The open files that belong with `path`. Those that a search of the folder would pass over, such as a
    /// hidden copy, stay out of the name space of the others.
    fn find_name_space(&mut self, path: &Path) -> Vec<PathBuf> {
        let home = self.layout.home_of(path, |file| load::text(file, &self.buffers).ok());
        let is_found = |open: &Path| {
            let is_hidden = |part: Component| part.as_os_str().as_encoded_bytes().starts_with(b".");
            let is_visible = open.strip_prefix(&home).is_ok_and(|rest| !rest.components().any(is_hidden));
            is_visible && k8s_pod::delivery::is_policy_file(open)
        };
        if !is_found(path) {
            return vec![path.to_owned()];
        }
        let open = self
            .open_policies()
            .map(|(open, _)| open.as_path())
            .filter(|open| *open != path && is_found(open));
        files_of(&home, open.chain([path]))
    }

    pub fn project(&mut self, uri: &str) -> anyhow::Result<Project> {
        let own = path_of(uri);
        if !self.name_spaces.contains_key(&own) {
            let files = self.find_name_space(&own);
            self.name_spaces.insert(own.clone(), files);
        }
        let (mut documents, mut unreadable) = (Vec::new(), Vec::new());
        for path in self.name_spaces.get(&own).into_iter().flatten() {
            let (uri, text) = match self.buffers.0.get(path) {
                Some(buffer) => (buffer.uri.clone(), Ok(buffer.text.to_string())),
                // It has been deleted since the folder was searched.
                None if path.symlink_metadata().is_err() => continue,
                None => (uri_of(path), load::text(path, &Disk)),
            };
            match text {
                Ok(text) => documents.push(Document { path: path.clone(), uri, outline: Outline::of(&text) }),
                Err(error) => unreadable.push(format!("{error:#}")),
            }
        }
        let current = documents.iter().position(|document| document.path == own);
        let current = current.with_context(|| format!("{uri} is not open, and cannot be read"))?;
        Ok(Project { documents, unreadable, current, files: Arc::new(self.buffers.clone()) })
    }
}

impl Document {
    pub fn lines(&self) -> Lines<'_> {
        Lines::of(&self.outline.text)
    }

    /// What the compiler calls it.
    pub fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub fn source(&self) -> Source {
        Source::new(self.name(), &self.outline.text)
    }

    pub fn location(&self, range: &Range<usize>) -> Value {
        json!({"uri": self.uri, "range": self.lines().extent(range)})
    }
}

impl Project {
    pub fn document(&self) -> &Document {
        &self.documents[self.current]
    }

    pub fn compile(&self) -> Result<Program, Diagnostics> {
        Program::compile(self.documents.iter().map(Document::source).collect(), self.files.clone())
    }

    /// The documents in which a `symbol` of the current one means the same.
    pub fn documents_for(&self, symbol: &Symbol) -> &[Document] {
        match symbol {
            Symbol::Name(_) => std::slice::from_ref(self.document()),
            _ => &self.documents,
        }
    }

    pub fn definition(&self, symbol: &Symbol) -> Option<(&Document, &Mention)> {
        self.documents_for(symbol)
            .iter()
            .find_map(|document| Some((document, document.outline.definition(symbol)?)))
    }
}
