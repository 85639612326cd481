//! `safenom inject`, and the flags that it shares with the webhook.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, ensure};
use clap::Parser;
use safenom_k8s::{Manifest, Settings};

use super::output::{Output, note};
use crate::load::shown;

const MAX_MANIFEST: usize = 64 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// A manifest in YAML or JSON. `-` is standard input
    #[arg(short, long = "filename", value_name = "FILE")]
    file: PathBuf,
    /// With `json`, several documents become one List
    #[arg(short, long, default_value = "yaml")]
    output: Language,
    #[command(flatten)]
    sidecar: SidecarFlags,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Yaml,
    Json,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The sidecar")]
pub struct SidecarFlags {
    /// The image of both containers
    #[arg(long, default_value_t = Settings::default().image)]
    image: String,
    /// When the node pulls it
    #[arg(long, default_value_t = Settings::default().image_pull_policy, value_parser = ["Always", "IfNotPresent", "Never"])]
    image_pull_policy: String,
    /// An ordinary container in place of a native sidecar, for Kubernetes before 1.29
    #[arg(long)]
    classic: bool,
    /// The Secret that has the mesh's keys under `keys`
    #[arg(long, value_name = "NAME", default_value_t = Settings::default().key_secret)]
    key_secret: String,
    /// The default for the annotation safenom.io/NAME, as in mode=log. May repeat
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// A further flag for safenom-proxy, as in --proxy-arg=--max-body=4MiB. May repeat
    #[arg(long, value_name = "FLAG", allow_hyphen_values = true)]
    proxy_arg: Vec<String>,
}

impl SidecarFlags {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        // A wrong one would otherwise show only as every new Pod failing to start.
        let given =
            ["safenom-proxy", "--transparent", "--policy=p", "--key-file=k", "--mode=log"].into_iter();
        if let Err(error) =
            crate::proxy::flags::Flags::try_parse_from(given.chain(self.proxy_arg.iter().map(String::as_str)))
        {
            anyhow::bail!(
                "--proxy-arg: {}",
                error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: ")
            );
        }
        let mut settings = Settings::default();
        (settings.image, settings.image_pull_policy) = (self.image.clone(), self.image_pull_policy.clone());
        (settings.classic, settings.key_secret, settings.proxy_args) =
            (self.classic, self.key_secret.clone(), self.proxy_arg.clone());
        for setting in &self.set {
            let (name, value) = setting.split_once('=').context("--set: write NAME=VALUE, as in mode=log")?;
            settings.set(name, value).context("--set")?;
        }
        Ok(settings)
    }
}

fn read(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    super::open(path)?.take(MAX_MANIFEST as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MAX_MANIFEST, "it is past the limit of {} MiB", MAX_MANIFEST >> 20);
    Ok(policy_lang::text::decode(&bytes)?)
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let (settings, name) = (
        args.sidecar.settings()?,
        if args.file == Path::new("-") { "standard input".into() } else { shown(&args.file) },
    );
    let mut manifest = Manifest::parse(&read(&args.file).with_context(|| format!("cannot read {name}"))?)
        .context(name.clone())?;
    manifest
        .inject(&settings)
        .context(name)?
        .iter()
        .for_each(|warning| note(format_args!("warning: {warning}")));
    match args.output {
        Language::Yaml => out.text(manifest.to_yaml()?),
        Language::Json => out.line(format_args!("{:#}", manifest.to_json())),
    }
    Ok(ExitCode::SUCCESS)
}
