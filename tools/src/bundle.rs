//! `safenom bundle`: policy files and all that they import, as one Kubernetes resource.

use std::collections::BTreeMap;
use std::io;
use std::path::{Component, Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, bail};
use k8s_pod::delivery::{Bundle, Mode, is_policy_file};
use parking_lot::Mutex;
use policy_lang::{Diagnostics, Files, Program, Source};
use safenom_k8s::cluster::policy_resource;
use sidecar::load::{self, Disk, shown};

use super::output::{Output, note};

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The name of the Policy resource
    #[arg(long)]
    name: String,
    /// A mode for these policies, in place of the mesh's
    #[arg(long, value_parser = ["block", "log"])]
    mode: Option<String>,
}

/// The file system, keeping all that is read from it by its absolute path.
#[derive(Default)]
struct Collector(Mutex<BTreeMap<PathBuf, Vec<u8>>>);

impl Files for Collector {
    fn read(&self, path: &Path) -> io::Result<Vec<u8>> {
        let bytes = Disk.read(path)?;
        self.0.lock().insert(normalised(path)?, bytes.clone());
        Ok(bytes)
    }

    /// A cluster has no `--proto-path`, so the file goes beside its policy, where it is looked for first.
    fn read_on_proto_path(&self, name: &str, beside: &Path) -> io::Result<Vec<u8>> {
        let bytes = Disk.read_on_proto_path(name, beside)?;
        self.0.lock().insert(normalised(&beside.join(name))?, bytes.clone());
        Ok(bytes)
    }
}

/// Links are not followed, since in the bundle an import is found by its words alone.
fn normalised(path: &Path) -> io::Result<PathBuf> {
    let mut result = PathBuf::new();
    for component in std::path::absolute(path)?.components() {
        if component == Component::ParentDir {
            result.pop();
        } else {
            result.push(component);
        }
    }
    Ok(result)
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let policies = load::policy_files(&args.paths)?;
    let collector = Arc::new(Collector::default());
    let sources: Vec<Source> =
        policies.iter().map(|path| load::source(path, &*collector)).collect::<Result<_, _>>()?;
    // Only the compiler knows what is imported. It has read that by the time it can miss an API.
    let compiled = Program::compile(sources, collector.clone());
    let files = std::mem::take(&mut *collector.0.lock());
    let (bundle, root) = bundle_of(files, &policies)?;
    match compiled {
        Ok(_) if bundle.clone().compile().is_err() => {
            bail!(
                "an import would not be found in the bundle: write each as a relative path within {}",
                shown(&root)
            )
        }
        Ok(program) => {
            for warning in program.warnings() {
                note(warning);
            }
        }
        Err(error) if may_be_in_cluster(&error) => {
            note(format_args!(
                "{error}\nwarning: the cluster will refuse this, unless another Policy has what is missing"
            ));
        }
        Err(error) => return Err(error.into()),
    }
    out.text(policy_resource(&args.name, bundle, args.mode.as_deref().and_then(Mode::parse))?);
    Ok(ExitCode::SUCCESS)
}

/// Whether all that is wrong is that some APIs or policies are unknown. All Policies share one name space.
fn may_be_in_cluster(errors: &Diagnostics) -> bool {
    let is_unknown = |message: &str| {
        ["API", "policy"].iter().any(|what| message.starts_with(&format!("there is no {what} named")))
    };
    errors.0.iter().all(|error| is_unknown(&error.message))
}

/// The files, by their paths from the nearest folder that holds them all, and that folder.
fn bundle_of(files: BTreeMap<PathBuf, Vec<u8>>, policies: &[PathBuf]) -> anyhow::Result<(Bundle, PathBuf)> {
    let holds_all = |folder: &&Path| files.keys().all(|path| path.starts_with(folder));
    let root = files.keys().next().and_then(|first| first.ancestors().skip(1).find(holds_all));
    let root = root.context("there is no file")?.to_owned();

    let policies: Vec<PathBuf> = policies.iter().map(|path| normalised(path)).collect::<Result<_, _>>()?;
    let mut bundle = Bundle::default();
    for (path, bytes) in files {
        let name =
            path.strip_prefix(&root)?.to_str().with_context(|| format!("{} is not UTF-8", shown(&path)))?;
        let has_extension =
            |wanted: &str| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(wanted));
        if policies.contains(&path) {
            // In a bundle, only its ending makes a file a policy.
            let name = if is_policy_file(&path) { name.to_owned() } else { format!("{name}.snom") };
            bundle.files.insert(name, policy_lang::text::decode(&bytes)?);
        } else if let (true, Ok(text)) =
            (has_extension("proto") || has_extension("json"), policy_lang::text::decode(&bytes))
        {
            bundle.files.insert(name.to_owned(), text);
        } else {
            bundle.insert_binary(name, bytes);
        }
    }
    Ok((bundle, root))
}
