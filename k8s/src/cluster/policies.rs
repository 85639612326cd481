//! `Policy` resources, and the one program that they make together with the chart's value `policies`.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use k8s_pod::delivery::{Bundle, Mode, is_policy_file};
use serde::Deserialize;
use serde_json::json;

use super::Checks;
use super::api::{Object, name_of};
use super::published::{Compiled, CompiledPolicy};
use crate::shown;

/// A ConfigMap holds 1 MiB, of which the settings and the list of policies need a share.
const MAX_DELIVERED: usize = 768 << 10;
const MAX_PATH: usize = 512;
/// Policies that are tried one by one for sidecars of 0.1, when those cannot load all.
const MAX_TRIED: usize = 32;
/// The compiler recurses as deep as a policy nests.
const STACK: usize = 8 << 20;

#[derive(Clone, PartialEq)]
pub(crate) struct PolicyResource {
    pub name: String,
    /// Changes whenever the `spec` does.
    pub version: String,
    /// Shared, since the leader copies and compares every resource in each round.
    files: Arc<Bundle>,
    mode: Option<Mode>,
}

pub(crate) fn version_of(policy: &Object) -> String {
    let metadata = &policy.metadata;
    format!("{}/{}", metadata.uid.as_deref().unwrap_or_default(), metadata.generation.unwrap_or_default())
}

impl PolicyResource {
    /// The API server has held the object against its schema, so this fails only if that was changed.
    pub fn of(object: &Object) -> anyhow::Result<PolicyResource> {
        let (name, spec) = (name_of(object).to_owned(), &object.data["spec"]);
        let files = Bundle::deserialize(spec).with_context(|| format!("the Policy {name}"))?;
        Ok(PolicyResource {
            name,
            version: version_of(object),
            files: Arc::new(files),
            mode: spec["mode"].as_str().and_then(Mode::parse),
        })
    }

    /// Its files, if a sidecar of 0.1 can be given them. That knows no modes of policies, and would block on one that
    /// should only log.
    fn as_entries(&self) -> Option<&Entries> {
        let is_entry = |path: &String| {
            path.len() <= 253
                && !path.starts_with('.')
                && !path.starts_with("safenom.")
                && path.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let Bundle { files, binary_files } = &*self.files;
        (self.mode != Some(Mode::Log) && binary_files.is_empty() && files.keys().all(is_entry))
            .then_some(files)
    }

    /// Those of `hosts` that stand between quotes in its policy files.
    pub fn own_hosts<'h>(&self, hosts: &'h BTreeSet<String>) -> BTreeSet<&'h String> {
        let policies = self.files.files.iter().filter(|(path, _)| is_policy_file(path));
        let pieces = policies.flat_map(|(_, text)| text.split('"'));
        pieces.filter_map(|piece| hosts.get(&piece.to_ascii_lowercase())).collect()
    }

    fn check_paths(&self) -> anyhow::Result<()> {
        let Bundle { files, binary_files } = &*self.files;
        for path in files.keys().chain(binary_files.keys()) {
            let is_plain = |part: &str| !["", ".", ".."].contains(&part) && !part.contains(char::is_control);
            ensure!(
                path.len() <= MAX_PATH && path.split('/').all(is_plain),
                "{} has to be a relative path of up to {MAX_PATH} bytes with no `.` or `..`, as proto/geo.proto is",
                shown(path)
            );
        }
        if let Some(path) = binary_files.keys().find(|path| is_policy_file(path) || files.contains_key(*path))
        {
            bail!("{} belongs in spec.files alone", shown(path));
        }
        ensure!(files.keys().any(is_policy_file), "spec.files holds no .snom file");
        Ok(())
    }
}

/// A `Policy` in YAML, for `kubectl apply`.
pub fn policy_resource(name: &str, files: Bundle, mode: Option<Mode>) -> anyhow::Result<String> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_label = |label: &str| {
        label.starts_with(is_plain)
            && label.ends_with(is_plain)
            && label.chars().all(|c| is_plain(c) || c == '-')
    };
    ensure!(
        name.len() <= 253 && name.split('.').all(is_label),
        "--name: {} has to be made of lower-case letters, digits and `-`, as own-rows is",
        shown(name)
    );
    let mut spec = json!(files);
    if let Some(mode) = mode {
        spec["mode"] = mode.as_str().into();
    }
    let resource =
        PolicyResource { name: name.to_owned(), version: String::new(), files: Arc::new(files), mode };
    resource.check_paths()?;
    let policy = json!({"apiVersion": "safenom.io/v1alpha1", "kind": "Policy", "metadata": {"name": name}, "spec": spec});
    Ok(serde_saphyr::to_string(&policy)?)
}

/// All that the mesh is to enforce.
#[derive(Clone, PartialEq)]
pub(crate) struct PolicySet {
    pub chart_files: BTreeMap<String, String>,
    pub resources: Vec<PolicyResource>,
}

impl PolicySet {
    /// Compiles it and runs its tests. The error is in the compiler's words. There are no `flat_files`.
    pub async fn check(self, checks: Checks) -> anyhow::Result<Compiled> {
        on_own_thread(move || self.compile_here(&checks)).await
    }

    /// As `check`, but with all that sidecars need.
    pub async fn compile(self, checks: Checks) -> anyhow::Result<Compiled> {
        on_own_thread(move || {
            let compiled = self.compile_here(&checks)?;
            let room = MAX_DELIVERED.saturating_sub(base64::decoded_len_estimate(compiled.bundle.len()));
            Ok(Compiled { flat_files: self.flat_files(room), ..compiled })
        })
        .await
    }

    fn compile_here(&self, checks: &Checks) -> anyhow::Result<Compiled> {
        let bundle = self.bundle()?;
        let packed = bundle.pack()?;
        ensure!(
            packed.len() <= MAX_DELIVERED,
            "all policies together take {} KiB compressed, past the limit of {} KiB",
            packed.len() >> 10,
            MAX_DELIVERED >> 10
        );
        let program = bundle.compile().map_err(|diagnostics| anyhow!("{diagnostics}"))?;
        let describe = |policy: &policy_lang::Policy| {
            let resource = self.resource_with(&policy.location().file);
            CompiledPolicy {
                name: policy.name().to_owned(),
                fingerprint: hex::encode(policy.fingerprint()),
                resource: resource.map(|resource| resource.name.clone()),
                mode: resource.and_then(|resource| resource.mode),
                is_marked_log: policy.options().log,
            }
        };
        let warn = |warning: &policy_lang::Diagnostic| format!("{}: {}", warning.location, warning.message);
        let compiled = Compiled {
            bundle: STANDARD.encode(packed),
            flat_files: Entries::new(),
            hosts: super::hosts::named_in(&program),
            policies: program.policies().iter().map(describe).collect(),
            versions: self.resources.iter().map(|each| (each.name.clone(), each.version.clone())).collect(),
            warnings: program.warnings().iter().map(warn).collect(),
        };
        (checks.admit)(program)?;
        Ok(compiled)
    }

    /// Each Policy is a folder, and the chart's files are at the top.
    fn bundle(&self) -> anyhow::Result<Bundle> {
        let mut bundle = Bundle { files: self.chart_files.clone(), ..Bundle::default() };
        for resource in &self.resources {
            resource.check_paths().with_context(|| format!("the Policy {}", resource.name))?;
            let place = |path: &String| format!("{}/{path}", resource.name);
            for (path, text) in &resource.files.files {
                // So a file can move from the chart to a Policy with no moment at which it is in neither.
                if is_policy_file(path) {
                    bundle.files.retain(|own, own_text| own.contains('/') || own_text.trim() != text.trim());
                }
                bundle.files.insert(place(path), text.clone());
            }
            let binary = resource.files.binary_files.iter();
            bundle.binary_files.extend(binary.map(|(path, bytes)| (place(path), bytes.clone())));
        }
        Ok(bundle)
    }

    fn resource_with(&self, file: &str) -> Option<&PolicyResource> {
        let (folder, _) = file.split_once('/')?;
        self.resources.iter().find(|resource| resource.name == folder)
    }

    /// For sidecars of 0.1, which know no bundle and read the ConfigMap's entries as files: as much of the set as
    /// they can load. With anything more, they would not start again after a crash.
    fn flat_files(&self, room: usize) -> Entries {
        let loads = |files: &Entries| {
            let bundle = Bundle { files: files.clone(), ..Bundle::default() };
            files.values().map(String::len).sum::<usize>() <= room
                && bundle.compile().is_ok_and(|program| program.is_language_1())
        };
        let candidates: Vec<&Entries> =
            self.resources.iter().filter_map(PolicyResource::as_entries).collect();
        let all = candidates.iter().try_fold(self.chart_files.clone(), |all, files| joined(&all, files));
        let mut chosen = all.filter(loads).unwrap_or_else(|| {
            let (mut chosen, mut waiting) = (Entries::new(), vec![&self.chart_files]);
            waiting.extend(candidates.iter().take(MAX_TRIED));
            // Twice, since one may need the APIs of a later one.
            for _ in 0..2 {
                waiting.retain(|files| {
                    let Some(more) = joined(&chosen, files).filter(loads) else { return true };
                    chosen = more;
                    false
                });
            }
            chosen
        });
        if !chosen.keys().any(is_policy_file) {
            chosen.insert("none.snom".into(), "# No policy yet.\n".into());
        }
        chosen
    }
}

/// The text of each entry of a ConfigMap.
type Entries = BTreeMap<String, String>;

/// `None` if they have different files of one name.
fn joined(some: &Entries, more: &Entries) -> Option<Entries> {
    let agrees =
        |(path, text): (&String, &String)| some.get(path).is_none_or(|own| own.trim() == text.trim());
    more.iter().all(agrees).then(|| some.clone().into_iter().chain(more.clone()).collect())
}

async fn on_own_thread(
    work: impl FnOnce() -> anyhow::Result<Compiled> + Send + 'static,
) -> anyhow::Result<Compiled> {
    let (done, outcome) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().stack_size(STACK).spawn(move || done.send(work()).is_ok())?;
    outcome.await.context("the compiler failed")?
}
