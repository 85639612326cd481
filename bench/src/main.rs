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
    /// Send requests, and check every response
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
    let result = match Command::parse() {
        Command::Load(args) => runtime.block_on(load::run(args))?,
        Command::GrpcService { listen } => return runtime.block_on(services::grpc(listen)),
        Command::TreeService { listen, proxy } => return services::tree(listen, proxy),
        Command::Micro => micro::run()?,
    };
    Ok(writeln!(std::io::stdout(), "{result}")?)
}
