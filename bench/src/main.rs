//! The parts of the benchmark that have to be fast. `bench/run` drives them, and each prints JSON.

mod load;
mod micro;
mod services;

use std::io::Write;
use std::net::SocketAddr;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Command {
    /// Send requests for each line such as {"seconds": 1, "rate": 100}, and check every response
    Load(load::Args),
    /// Answer each gRPC message with itself
    GrpcService { listen: SocketAddr },
    /// Answer /tree/DEPTH/FAN-OUT after making that tree of calls through a proxy
    TreeService { listen: SocketAddr, proxy: SocketAddr },
    /// Time the monitor's parts
    Micro,
}

fn main() -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    match Command::parse() {
        Command::Load(args) => runtime.block_on(load::run(args)),
        Command::GrpcService { listen } => runtime.block_on(services::grpc(listen)),
        Command::TreeService { listen, proxy } => services::tree(listen, proxy),
        Command::Micro => Ok(writeln!(std::io::stdout(), "{}", micro::run()?)?),
    }
}
