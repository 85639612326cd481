//! What the controller hands to sidecars, through the ConfigMap that is their policy folder.
//!
//! Sidecars never talk to the controller. They read these two files, so they go on enforcing, and can start,
//! while it is down. Sidecars of the next release read them too, so fields may be added but never changed.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::{Component, Path};
use std::sync::Arc;

use anyhow::{Context, ensure};
use base64::prelude::*;
use ipnet::IpNet;
use policy_lang::{Program, Source};
use serde::{Deserialize, Serialize};

/// Holds a packed [`Bundle`]. In a policy folder, it takes the place of the `.snom` files.
pub const BUNDLE_FILE: &str = "safenom.bundle";
/// Holds [`MeshSettings`] as JSON.
pub const SETTINGS_FILE: &str = "safenom.settings";
const MAX_UNPACKED: usize = 16 << 20;

/// Policy files with all that they import, by relative path. A ConfigMap has no folders, so they travel as one file.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Bundle {
    pub files: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub binary_files: BTreeMap<String, ByteString>,
}

/// Bytes that JSON holds as base64, as in Kubernetes' own resources.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ByteString(pub Vec<u8>);

impl From<ByteString> for String {
    fn from(bytes: ByteString) -> String {
        BASE64_STANDARD.encode(bytes.0)
    }
}

impl TryFrom<String> for ByteString {
    type Error = base64::DecodeError;

    fn try_from(text: String) -> Result<ByteString, Self::Error> {
        BASE64_STANDARD.decode(text).map(ByteString)
    }
}

impl Bundle {
    pub fn insert_binary(&mut self, path: &str, bytes: Vec<u8>) {
        self.binary_files.insert(path.to_owned(), ByteString(bytes));
    }

    /// As gzipped JSON.
    pub fn pack(&self) -> anyhow::Result<Vec<u8>> {
        let json = serde_json::to_vec(self)?;
        ensure!(json.len() <= MAX_UNPACKED, "the files are past the limit of {} MiB", MAX_UNPACKED >> 20);
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        encoder.write_all(&json)?;
        Ok(encoder.finish()?)
    }

    pub fn unpack(packed: &[u8]) -> anyhow::Result<Bundle> {
        let mut json = Vec::new();
        let mut decoder = flate2::read::GzDecoder::new(packed).take(MAX_UNPACKED as u64 + 1);
        decoder.read_to_end(&mut json).context("it is not a bundle")?;
        ensure!(json.len() <= MAX_UNPACKED, "it is past the limit of {} MiB", MAX_UNPACKED >> 20);
        serde_json::from_slice(&json).context("it is not a bundle")
    }

    /// Compiles all `.snom` files as one name space.
    pub fn compile(self) -> Result<Program, policy_lang::Diagnostics> {
        let sources = self.files.iter().filter(|(path, _)| is_policy_file(path));
        let sources = sources.map(|(path, text)| Source::new(path, text.trim_start_matches('\u{FEFF}')));
        Program::compile(sources.collect(), Arc::new(self))
    }
}

/// Whether its name makes a file a policy, in a bundle and in a folder.
pub fn is_policy_file(path: impl AsRef<Path>) -> bool {
    path.as_ref().extension().is_some_and(|extension| extension.eq_ignore_ascii_case("snom"))
}

impl policy_lang::Files for Bundle {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let missing = || io::Error::new(io::ErrorKind::NotFound, "the Policy has no such file");
        let mut parts = Vec::new();
        for component in path.components() {
            match component {
                Component::Normal(part) => parts.push(part.to_string_lossy()),
                Component::CurDir => {}
                Component::ParentDir if parts.pop().is_some() => {}
                _ => return Err(missing()),
            }
        }
        let path = parts.join("/");
        let text = self.files.get(&path).map(|text| text.as_bytes().to_vec());
        text.or_else(|| self.binary_files.get(&path).map(|bytes| bytes.0.clone())).ok_or_else(missing)
    }
}

/// What a violation does.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    #[default]
    Block,
    Log,
}

impl Mode {
    pub fn as_str(self) -> &'static str {
        match self {
            Mode::Block => "block",
            Mode::Log => "log",
        }
    }

    pub fn parse(text: &str) -> Option<Mode> {
        [Mode::Block, Mode::Log].into_iter().find(|mode| mode.as_str() == text)
    }
}

/// The settings that change under the running sidecars of one namespace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct MeshSettings {
    pub mesh_mode: Mode,
    pub namespace_mode: Option<Mode>,
    /// By the name after `policy`, for those that have a mode of their own.
    pub policy_modes: BTreeMap<String, Mode>,
    /// The cluster's own networks. They grow as nodes join, so no flag could name them.
    pub inside: Vec<String>,
}

impl MeshSettings {
    /// The mode of `policy` at a sidecar whose own `--mode` is `pod`.
    ///
    /// A place and a policy can each ask for a mode, and `log` wins when they disagree: whoever asks for it is
    /// not ready for refusals. The mesh's mode is for when neither asks.
    pub fn mode_of(&self, pod: Option<Mode>, policy: Option<&str>) -> Mode {
        let of_policy = policy.and_then(|name| self.policy_modes.get(name)).copied();
        match (pod.or(self.namespace_mode), of_policy) {
            (None, None) => self.mesh_mode,
            (Some(Mode::Log), _) | (_, Some(Mode::Log)) => Mode::Log,
            _ => Mode::Block,
        }
    }

    pub fn inside_networks(&self) -> anyhow::Result<Vec<IpNet>> {
        let parse = |text: &String| text.parse().with_context(|| format!("{text:?} is not a network"));
        self.inside.iter().map(parse).collect()
    }
}
