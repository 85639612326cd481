//! `safenom rotate-key`

use std::process::ExitCode;
use std::time::Duration;

use safenom_k8s::cluster::rotation::{Timing, rotate};
use sidecar::proxy::flags::duration;

use super::cluster::{CHECKS, ClusterFlags, block_on};
use super::output::{GOOD, Output};

#[derive(clap::Args)]
pub struct Args {
    /// How long the old key stays after the last sidecar has stopped sealing with it. Longer than your longest request
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = duration)]
    linger: Duration,
    /// How long to wait for the sidecars at each step
    #[arg(long, value_name = "DURATION", default_value = "5m", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    cluster: ClusterFlags,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    block_on(async {
        let (cluster, installation) = args.cluster.connect().await?;
        let mut tell = |line: &str| {
            out.line(line);
            out.flush();
        };
        rotate(
            &cluster,
            &installation,
            CHECKS,
            Timing { timeout: args.timeout, linger: args.linger },
            &mut tell,
        )
        .await
    })?;
    out.line(format_args!("{}: the mesh has a new key", out.palette.paint(GOOD, "ok")));
    Ok(ExitCode::SUCCESS)
}
