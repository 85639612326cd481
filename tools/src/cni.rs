//! `safenom cni-agent`, and the CNI plugin that this program is when it has the plugin's name.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use prometheus::IntCounter;
use safenom_k8s::cni::{Agent, PLUGIN};
use sidecar::proxy::intercept::run_for_cni;
use sidecar::proxy::{logging, stop_signal};

use super::cluster::block_on;

#[derive(clap::Args)]
pub struct Args {
    /// The node's folder of CNI plugins
    #[arg(long, value_name = "DIR")]
    bin_dir: PathBuf,
    /// Its folder of network configurations
    #[arg(long, value_name = "DIR")]
    conf_dir: PathBuf,
    /// Where its runtime keeps the Pods' network namespaces
    #[arg(long, value_name = "DIR")]
    netns_dir: PathBuf,
}

pub fn run_agent(Args { bin_dir, conf_dir, netns_dir }: Args) -> anyhow::Result<ExitCode> {
    let _log = logging::start(None, IntCounter::new("dropped_log_lines", "Nothing shows this.")?)?;
    let agent = Agent { bin_dir, conf_dir, netns_dir, redirect: run_for_cni };
    block_on(async { agent.run(stop_signal()?).await })?;
    Ok(ExitCode::SUCCESS)
}

/// A runtime starts a plugin with no arguments, so only its name can say what it is.
pub fn run_if_plugin(program: &OsString) -> Option<ExitCode> {
    Path::new(program).ends_with(PLUGIN).then(|| safenom_k8s::cni::run_plugin(run_for_cni))
}
