//! An OpenAPI document, with the local files that its `$ref`s lead to. Nothing is fetched.
//!
//! Real documents are rarely valid, so they are read as plain JSON values, and what has another form than expected
//! counts as not there. A `$ref` that leads nowhere is remembered, so that the user can be told.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use foldhash::HashMap;
use percent_encoding::percent_decode_str;
use policy_lang::text::{decode, printable, quoted};
use serde_json::Value as Json;
use sidecar::load::shown;

use super::text::{MAX_BYTES, parse};

const MAX_FILES: usize = 20_000;
/// References that lead straight to another.
const MAX_HOPS: usize = 64;

pub struct Document {
    /// The document itself comes first.
    files: Vec<File>,
    broken: RefCell<BTreeSet<String>>,
}

struct File {
    path: PathBuf,
    value: Json,
    /// By the part of a `$ref` before its `#`: a place among the files, or why there is none.
    links: HashMap<String, Result<usize, String>>,
}

/// A value in one of the files.
#[derive(Clone, Copy)]
pub struct Node<'d> {
    document: &'d Document,
    file: usize,
    pub value: &'d Json,
}

impl Document {
    pub fn load(path: &Path) -> anyhow::Result<Document> {
        let mut allowance = MAX_BYTES;
        let loaded = read(path, &mut allowance).and_then(|value| Document::of(path, value));
        let mut document = loaded.with_context(|| format!("cannot read {}", shown(path)))?;
        document.load_linked(allowance)?;
        Ok(document)
    }

    /// A document with no other files.
    pub fn of(path: &Path, value: Json) -> anyhow::Result<Document> {
        let file = File { path: path.to_owned(), value, links: HashMap::default() };
        let document = Document { files: vec![file], broken: RefCell::default() };
        match document.root().text("openapi").or_else(|| document.root().text("swagger")) {
            Some(version) if version.starts_with(['2', '3']) => Ok(document),
            Some(version) => {
                bail!("it is of version {}, and only OpenAPI 2 and 3 are read", quoted(&version))
            }
            None => bail!("it is no OpenAPI document: it has neither `openapi` nor `swagger` at its top"),
        }
    }

    fn load_linked(&mut self, mut allowance: usize) -> anyhow::Result<()> {
        let mut places = HashMap::from_iter(self.files[0].path.canonicalize().map(|path| (path, Ok(0))));
        let mut next = 0;
        while let Some(file) = self.files.get(next) {
            let (folder, mut names) =
                (file.path.parent().unwrap_or(Path::new("")).to_owned(), BTreeSet::new());
            linked_names(&file.value, &mut names);
            for name in names {
                let link = match locate(&folder, &name) {
                    Ok(path) => {
                        places.entry(path).or_insert_with_key(|path| self.add(path, &mut allowance)).clone()
                    }
                    Err(cause) => Err(cause),
                };
                ensure!(places.len() <= MAX_FILES, "the document is past the limit of {MAX_FILES} files");
                ensure!(allowance > 0, "the document's files are past the limit of {} MiB", MAX_BYTES >> 20);
                self.files[next].links.insert(name, link);
            }
            next += 1;
        }
        Ok(())
    }

    fn add(&mut self, path: &Path, allowance: &mut usize) -> Result<usize, String> {
        let value = read(path, allowance).map_err(|error| format!("{error:#}"))?;
        self.files.push(File { path: path.to_owned(), value, links: HashMap::default() });
        Ok(self.files.len() - 1)
    }

    pub fn root(&self) -> Node<'_> {
        Node { document: self, file: 0, value: &self.files[0].value }
    }

    pub fn name(&self) -> String {
        shown(&self.files[0].path)
    }

    /// Whether it is of version 2.0.
    pub fn is_swagger(&self) -> bool {
        self.root().get("openapi").is_none()
    }

    /// The references that were needed so far and could not be followed, each with the cause.
    pub fn broken_references(&self) -> Vec<String> {
        self.broken.borrow().iter().cloned().collect()
    }
}

fn locate(folder: &Path, name: &str) -> Result<PathBuf, String> {
    if name.contains("://") || name.starts_with("//") {
        return Err("nothing is fetched".to_owned());
    }
    let path = folder.join(&*percent_decode_str(name).decode_utf8_lossy());
    let path = path.canonicalize().map_err(|error| error.to_string())?;
    if path.is_file() { Ok(path) } else { Err("it is not a file".to_owned()) }
}

fn linked_names(value: &Json, names: &mut BTreeSet<String>) {
    match value {
        Json::Object(members) => {
            let name = members.get("$ref").and_then(Json::as_str).and_then(|target| target.split('#').next());
            names.extend(name.filter(|name| !name.is_empty()).map(str::to_owned));
            for member in members.values() {
                linked_names(member, names);
            }
        }
        Json::Array(items) => {
            for item in items {
                linked_names(item, names);
            }
        }
        _ => {}
    }
}

fn read(path: &Path, allowance: &mut usize) -> anyhow::Result<Json> {
    let mut bytes = Vec::new();
    crate::open(path)?.take(*allowance as u64).read_to_end(&mut bytes)?;
    *allowance -= bytes.len();
    ensure!(*allowance > 0, "it is past the limit of {} MiB", MAX_BYTES >> 20);
    parse(&decode(&bytes)?)
}

impl<'d> Node<'d> {
    fn at(self, value: &'d Json) -> Node<'d> {
        Node { value, ..self }
    }

    /// The same for every way that leads here.
    pub fn identity(self) -> *const Json {
        self.value
    }

    /// The member as it is written, which may be a `$ref`.
    pub fn written(self, key: &str) -> Option<Node<'d>> {
        self.value.get(key).map(|value| self.at(value))
    }

    /// The member, or what its `$ref` leads to.
    pub fn get(self, key: &str) -> Option<Node<'d>> {
        self.written(key)?.resolved()
    }

    /// YAML turns a name such as `2` or `true` into something else.
    pub fn text(self, key: &str) -> Option<String> {
        match self.get(key)?.value {
            Json::String(text) => Some(text.clone()),
            other @ (Json::Number(_) | Json::Bool(_)) => Some(other.to_string()),
            _ => None,
        }
    }

    pub fn flag(self, key: &str) -> Option<bool> {
        self.value.get(key)?.as_bool()
    }

    /// The elements of the array `key`, as they are written.
    pub fn items(self, key: &str) -> impl Iterator<Item = Node<'d>> + use<'d> {
        let array = self.get(key).and_then(|node| Some((node, node.value.as_array()?)));
        array.into_iter().flat_map(|(node, items)| items.iter().map(move |item| node.at(item)))
    }

    /// The strings in the array `key`.
    pub fn strings(self, key: &str) -> Vec<&'d str> {
        self.items(key).filter_map(|item| item.value.as_str()).collect()
    }

    /// The members of the object `key`, as they are written.
    pub fn members(self, key: &str) -> impl Iterator<Item = (&'d str, Node<'d>)> + use<'d> {
        let object = self.get(key).and_then(|node| Some((node, node.value.as_object()?)));
        object
            .into_iter()
            .flat_map(|(node, all)| all.iter().map(move |(name, value)| (&**name, node.at(value))))
    }

    pub fn reference(self) -> Option<&'d str> {
        self.value.get("$ref")?.as_str()
    }

    /// What `reference`, which is written here, leads to.
    pub fn follow(self, reference: &str) -> Option<Node<'d>> {
        let (name, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let file = match self.document.files[self.file].links.get(name) {
            _ if name.is_empty() => self.file,
            Some(Ok(file)) => *file,
            Some(Err(cause)) => return self.broken(reference, cause),
            None => return self.broken(reference, "other files are not read"),
        };
        let root = &self.document.files[file].value;
        match root.pointer(pointer).or_else(|| root.pointer(&percent_decode_str(pointer).decode_utf8_lossy()))
        {
            Some(value) => Some(Node { file, value, ..self }),
            None => self.broken(reference, "there is nothing at that place"),
        }
    }

    /// Itself, or the end of its chain of references.
    pub fn resolved(self) -> Option<Node<'d>> {
        let mut node = self;
        for _ in 0..MAX_HOPS {
            let Some(reference) = node.reference() else { return Some(node) };
            node = node.follow(reference)?;
        }
        self.broken(self.reference()?, "it only leads to other references")
    }

    fn broken(self, reference: &str, cause: &str) -> Option<Node<'d>> {
        self.document.broken.borrow_mut().insert(format!("{}: {}", quoted(reference), printable(cause)));
        None
    }
}
