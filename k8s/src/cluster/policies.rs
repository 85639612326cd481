//! `Policy` resources, and the one program that they make together with the chart's value `policies`.

use std::collections::BTreeMap;

use anyhow::{Context, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use policy_lang::Program;
use policy_lang::text::quoted;
use serde::Deserialize;
use serde_json::json;

use super::Checks;
use super::api::{Object, name_of};
use super::published::{Compiled, CompiledPolicy};
use crate::delivery::{Bundle, Mode, is_policy_file};
use crate::shown;

/// A ConfigMap holds 1 MiB, of which the settings and the list of policies need a share.
const MAX_DELIVERED: usize = 768 << 10;
const MAX_PATH: usize = 512;
/// Failed tests that one message names.
const MAX_FAILURES: usize = 20;
/// The compiler recurses as deep as a policy nests.
const STACK: usize = 8 << 20;

#[derive(Clone, PartialEq)]
pub(crate) struct PolicyResource {
    pub name: String,
    /// Changes whenever the `spec` does.
    pub version: String,
    files: Bundle,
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
            files,
            mode: spec["mode"].as_str().and_then(Mode::parse),
        })
    }

    fn check_paths(&self) -> anyhow::Result<()> {
        let Bundle { files, binary_files } = &self.files;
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
        ensure!(files.keys().any(|path| is_policy_file(path)), "spec.files holds no .snom file");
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
    let resource = PolicyResource { name: name.to_owned(), version: String::new(), files, mode };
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
    /// Compiles it and runs its tests, on a thread of its own. The error is in the compiler's words.
    pub async fn compile(self, checks: Checks) -> anyhow::Result<Compiled> {
        let (done, outcome) = tokio::sync::oneshot::channel();
        std::thread::Builder::new()
            .stack_size(STACK)
            .spawn(move || done.send(self.compile_here(&checks)).is_ok())?;
        outcome.await.context("the compiler failed")?
    }

    fn compile_here(&self, checks: &Checks) -> anyhow::Result<Compiled> {
        let bundle = self.bundle()?;
        let packed = bundle.pack()?;
        let room = MAX_DELIVERED.checked_sub(packed.len()).with_context(|| {
            let (size, limit) = (packed.len() >> 10, MAX_DELIVERED >> 10);
            format!("all policies together take {size} KiB compressed, past the limit of {limit} KiB")
        })?;
        let program = bundle.compile().map_err(|diagnostics| anyhow!("{diagnostics}"))?;
        run_tests(&program, checks)?;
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
            flat_files: self.flat_files(room),
            policies: program.policies().iter().map(describe).collect(),
            versions: self.resources.iter().map(|each| (each.name.clone(), each.version.clone())).collect(),
            warnings: program.warnings().iter().map(warn).collect(),
        };
        (checks.load)(program)?;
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
    /// can be given so. They also know no modes of policies, so a Policy that should only log is left out.
    fn flat_files(&self, room: usize) -> BTreeMap<String, String> {
        let is_entry = |path: &str| {
            path.len() <= 253
                && !path.starts_with('.')
                && !path.starts_with("safenom.")
                && path.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
        };
        let mut all = self.chart_files.clone();
        for PolicyResource { files: Bundle { files, binary_files }, mode, .. } in &self.resources {
            let fits = |(path, text): (&String, &String)| {
                is_entry(path) && all.get(path).is_none_or(|taken| taken.trim() == text.trim())
            };
            if *mode != Some(Mode::Log) && binary_files.is_empty() && files.iter().all(fits) {
                all.extend(files.clone());
            }
        }
        let is_usable = |files: &BTreeMap<String, String>| {
            files.keys().any(|path| is_policy_file(path))
                && files.values().map(String::len).sum::<usize>() <= room
                && Bundle { files: files.clone(), ..Bundle::default() }.compile().is_ok()
        };
        let usable = [all, self.chart_files.clone()].into_iter().find(is_usable);
        usable.unwrap_or_else(|| [("none.snom".to_owned(), "# No policy yet.\n".to_owned())].into())
    }
}

fn run_tests(program: &Program, checks: &Checks) -> anyhow::Result<()> {
    let describe = |test| {
        let failure = (checks.test)(test, program)?;
        Some(format!("the test {} at {} fails: {failure}", quoted(&test.title), program.location_of(test)))
    };
    let failures: Vec<String> = program.tests().iter().filter_map(describe).take(MAX_FAILURES).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    Ok(())
}
