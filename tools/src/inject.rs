//! `safenom inject`, and the flags that it shares with the webhook.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, bail, ensure};
use clap::Parser;
use safenom_k8s::{Manifest, Settings};
use sidecar::load::shown;

use super::output::{Output, note};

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
    /// A Secret to add to the Pod's imagePullSecrets. May repeat
    #[arg(long, value_name = "NAME")]
    image_pull_secret: Vec<String>,
    /// No init container: the chart's CNI plugin redirects the Pod's traffic
    #[arg(long, conflicts_with = "classic")]
    cni: bool,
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

/// A wrong flag would otherwise show only as every new Pod failing to start.
pub fn check_proxy_args(args: &[String]) -> anyhow::Result<()> {
    let given = ["safenom-proxy", "--transparent", "--policy=p", "--key-file=k", "--mode=log"].into_iter();
    match sidecar::proxy::flags::Flags::try_parse_from(given.chain(args.iter().map(String::as_str))) {
        Ok(flags) => flags.check(),
        Err(error) => {
            bail!("{}", error.to_string().lines().next().unwrap_or_default().trim_start_matches("error: "))
        }
    }
}

impl SidecarFlags {
    pub fn settings(&self) -> anyhow::Result<Settings> {
        check_proxy_args(&self.proxy_arg).context("--proxy-arg")?;
        let mut settings = Settings::default();
        settings.image.clone_from(&self.image);
        settings.image_pull_policy.clone_from(&self.image_pull_policy);
        settings.pull_secrets.clone_from(&self.image_pull_secret);
        settings.key_secret.clone_from(&self.key_secret);
        settings.proxy_args.clone_from(&self.proxy_arg);
        (settings.classic, settings.cni) = (self.classic, self.cni);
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
