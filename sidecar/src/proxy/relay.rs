//! `safenom-proxy relay-recording`, which `safenom record` has Kubernetes run in the sidecar's container. It joins its
//! standard input and output to the running sidecar, and understands nothing of what passes.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use anyhow::{Context, ensure};

use super::on_demand::{address, is_own};

#[derive(clap::Args)]
pub struct Args {
    /// The port of the sidecar's --admin
    #[arg(long, value_name = "PORT", default_value = "16090")]
    admin_port: u16,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let mut from_sidecar = connect(args.admin_port)?;
    let mut to_sidecar = from_sidecar.try_clone()?;
    std::thread::Builder::new().spawn(move || {
        // However the orders end, the sidecar has to learn that no more will come.
        let _ = io::copy(&mut io::stdin(), &mut to_sidecar);
        let _ = to_sidecar.shutdown(Shutdown::Write);
    })?;
    io::copy(&mut from_sidecar, &mut io::stdout()).context("the recording broke off")?;
    Ok(())
}

fn connect(admin_port: u16) -> anyhow::Result<UnixStream> {
    let stream = UnixStream::connect_addr(&address(admin_port)?)
        .context("no sidecar here records on demand, or it has not started yet")?;
    // Only Tokio's socket tells of a peer that has no id in this PID namespace.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let _inside = runtime.enter();
    stream.set_nonblocking(true)?;
    let stream = tokio::net::UnixStream::from_std(stream)?;
    // Another container could have taken the name while the sidecar restarted, to hand out made-up events.
    ensure!(is_own(&stream), "the socket for recording belongs to another user or container");
    let stream = stream.into_std()?;
    stream.set_nonblocking(false)?;
    Ok(stream)
}
