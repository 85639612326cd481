//! The `safenom` program: the tools for writing and trying policies.

mod bundle;
mod check;
mod cluster;
mod cni;
mod commentary;
mod coverage;
mod demo;
mod diff;
mod discover;
mod explain;
mod fmt;
mod graph;
mod inject;
#[doc(hidden)]
pub mod internals;
mod learn;
mod lsp;
mod matching;
mod message;
mod openapi;
mod outline;
mod output;
mod record;
mod replay;
mod rotate_key;
mod sarif;
mod status;
mod story;
mod test;
mod traces;
mod traffic;
mod view;
mod webhook;

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

use clap::{CommandFactory, Parser, Subcommand, ValueEnum};
use policy_lang::Program;
use sidecar::load::{self, Disk};

use self::output::Output;

/// Write, test and try SafeNom policies. `safenom-proxy` enforces them.
#[derive(Parser)]
#[command(
    name = "safenom",
    version,
    after_help = "Example:\n  safenom demo\n\nExit codes: 0 all is well, 1 a violation, a failed test or a problem, 2 wrong input"
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// A folder in which imported protobuf files are looked for, as with protoc's -I. May repeat
    #[arg(long, global = true, env = "SAFENOM_PROTO_PATH", value_name = "DIR", value_delimiter = ':')]
    #[arg(display_order = 900)]
    proto_path: Vec<OsString>,
}

fn example(lines: &str) -> String {
    format!("Example:\n  {}", lines.replace('\n', "\n  "))
}

#[derive(Subcommand)]
enum Command {
    /// Run a small shop behind real sidecars, and see its bugs stopped
    #[command(after_help = example("safenom demo\nsafenom demo --serve"))]
    Demo(demo::Args),
    /// Find the APIs in recordings and where values flow, and write policies for them
    #[command(after_help = example("safenom discover traces/ > shop.snom\nsafenom discover --proto geo.proto --policy apis.snom traces/"))]
    Discover(discover::Args),
    /// Compile policies, and print their size
    #[command(after_help = example("safenom check policies/\nsafenom check policies/ --deny-warnings --format sarif > safenom.sarif"))]
    Check(check::Args),
    /// Run the `test` blocks of policies
    #[command(after_help = example("safenom test policies/ --coverage\nsafenom test policies/ --format junit > junit.xml"))]
    Test(test::Args),
    /// Show which API a request is and what its fields hold, without sending it
    #[command(after_help = example("safenom match --policy policies/ curl http://db/query --json '{\"owner\": \"ann\"}'\nsafenom match --policy policies/ session.har"))]
    Match(matching::Args),
    /// Print `api` declarations for a service that is described elsewhere
    #[command(subcommand, after_help = example("safenom import openapi pets.yaml --on pets > pets.snom"))]
    Import(openapi::Import),
    /// Judge traces from files
    #[command(after_help = example("safenom replay --policy policies/ traces/*.jsonl --format json"))]
    Replay(replay::Args),
    /// Show traces as call trees, with what each policy does at each event
    #[command(after_help = example("safenom explain --policy policies/ traces/*.jsonl --execution 9c41d07be2a35f68"))]
    Explain(explain::Args),
    /// Show traces in a browser: the services, where data goes, and each violation
    #[command(after_help = example("safenom view traces/\nsafenom view --policy policies/ traces/ --output report.html"))]
    View(view::Args),
    /// Write policies that describe what traces do
    #[command(after_help = example("safenom learn --policy apis.snom traces/*.jsonl > learned.snom"))]
    Learn(learn::Args),
    /// Draw a policy's machines
    #[command(after_help = example("safenom graph policy.snom | dot -Tsvg > policy.svg"))]
    Graph(graph::Args),
    /// Lay policy files out in one way
    #[command(after_help = example("safenom fmt policies/\nsafenom fmt --check policies/"))]
    Fmt(fmt::Args),
    /// Say whether a change makes each policy stricter or looser
    #[command(after_help = example("safenom diff old/ policies/\nsafenom diff old/ policies/ --allow stricter,added"))]
    Diff(diff::Args),
    /// Serve an editor by the Language Server Protocol, on standard input and output
    #[command(after_help = example("safenom lsp"))]
    Lsp(lsp::Args),
    /// Print a new key for --key-file
    #[command(after_help = example("(umask 077; safenom keygen > mesh.key)"))]
    Keygen,
    /// Print policies, with all that they import, as a Kubernetes resource
    #[command(after_help = example("safenom bundle policies/ --name shop | kubectl apply -f -"))]
    Bundle(bundle::Args),
    /// List the sidecars of a Kubernetes cluster, and what is wrong
    #[command(after_help = example("safenom status\nsafenom status --format json"))]
    Status(status::Args),
    /// Record the traffic of running Pods, with no restart
    #[command(after_help = example("safenom record --namespace shop --for 2m --output traces/"))]
    Record(record::Args),
    /// Give the sidecars of a Kubernetes cluster a new key, with no failed request
    #[command(after_help = example("safenom rotate-key"))]
    RotateKey(rotate_key::Args),
    /// Add the sidecar to the Pods of a Kubernetes manifest
    #[command(after_help = example("safenom inject -f shop.yaml | kubectl apply -f -"))]
    Inject(inject::Args),
    /// Serve the admission webhook that adds the sidecar to new Pods
    #[command(after_help = example("safenom webhook --tls-cert tls.crt --tls-key tls.key"))]
    Webhook(webhook::WebhookArgs),
    /// Run the Kubernetes controller, as the Helm chart does
    #[command(after_help = example("safenom controller --namespace safenom --name safenom-webhook --tls-secret safenom-webhook-tls"))]
    Controller(webhook::ControllerArgs),
    /// Install the CNI plugin on a node, as the Helm chart's DaemonSet does
    #[command(hide = true)]
    CniAgent(cni::Args),
    /// Wait until the webhook of 0.1 has ended, as the Helm chart does in an upgrade
    #[command(hide = true)]
    AwaitHandover {
        #[arg(long)]
        namespace: String,
    },
    /// Print a shell's completions
    #[command(after_help = example("safenom completions bash > ~/.local/share/bash-completion/completions/safenom"))]
    Completions { shell: clap_complete::Shell },
    /// A sidecar for the demo, which has to work where only this program was built
    #[command(hide = true)]
    DemoSidecar {
        #[arg(allow_hyphen_values = true)]
        flags: Vec<OsString>,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Text,
    Json,
}

/// Policies, and the trace files to read with them.
#[derive(clap::Args)]
struct Inputs {
    /// A policy file, or a folder of .snom files. May repeat
    #[arg(long, value_name = "PATH", required = true)]
    policy: Vec<PathBuf>,
    /// Files of JSON Lines, written by hand or by `safenom-proxy --record`, or folders of them. They may be
    /// gzipped, and `-` is standard input
    #[arg(value_name = "TRACES", required = true)]
    traces: Vec<PathBuf>,
}

/// A file, or standard input for `-`.
fn open(path: &Path) -> std::io::Result<Box<dyn std::io::Read>> {
    Ok(if path == Path::new("-") { Box::new(std::io::stdin()) } else { Box::new(std::fs::File::open(path)?) })
}

/// Compiles `paths`, and prints the warnings.
fn compile(paths: &[PathBuf]) -> anyhow::Result<Program> {
    let program = load::program(paths, Arc::new(Disk))?;
    program.warnings().iter().for_each(output::note);
    Ok(program)
}

/// Runs the tool with the command line `args`, program name first.
pub fn main(args: impl IntoIterator<Item = OsString>) -> ExitCode {
    let mut args = args.into_iter().peekable();
    if let Some(code) = args.peek().and_then(cni::run_if_plugin) {
        return code;
    }
    let Cli { command, proto_path } = Cli::parse_from(matching::set_curl_apart(args.collect()));
    if let Err(error) = load::set_proto_path(&proto_path) {
        return sidecar::proxy::report(&error);
    }
    let mut out = Output::new();
    let result = match command {
        Command::Demo(args) => demo::run(&args, &mut out),
        Command::Check(args) => check::run(&args, &mut out),
        Command::Test(args) => test::run(&args, &mut out),
        Command::Match(args) => matching::run(&args, &mut out),
        Command::Import(what) => openapi::run(&what, &mut out),
        Command::Replay(args) => replay::run(&args, &mut out),
        Command::Explain(args) => explain::run(&args, &mut out),
        Command::Discover(args) => discover::run(&args, &mut out),
        Command::View(args) => view::run(&args, &mut out),
        Command::Learn(args) => learn::run(&args, &mut out),
        Command::Graph(args) => graph::run(&args, &mut out),
        Command::Fmt(args) => fmt::run(&args, &mut out),
        Command::Diff(args) => diff::run(&args, &mut out),
        Command::Lsp(args) => lsp::run(&args),
        Command::Inject(args) => inject::run(&args, &mut out),
        Command::Bundle(args) => bundle::run(&args, &mut out),
        Command::Status(args) => status::run(&args, &mut out),
        Command::Record(args) => record::run(&args, &mut out),
        Command::RotateKey(args) => rotate_key::run(&args, &mut out),
        Command::Webhook(args) => webhook::run_webhook(args),
        Command::Controller(args) => webhook::run_controller(args),
        Command::AwaitHandover { namespace } => cluster::await_handover(&namespace),
        Command::CniAgent(args) => cni::run_agent(args),
        Command::Keygen => {
            out.line(safenom_k8s::cluster::rotation::new_key());
            Ok(ExitCode::SUCCESS)
        }
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "safenom", &mut script);
            out.text(String::from_utf8_lossy(&script));
            Ok(ExitCode::SUCCESS)
        }
        Command::DemoSidecar { flags } => Ok(demo::sidecar_main(flags)),
    };
    let written = out.finish();
    result.and_then(|code| written.map(|()| code)).unwrap_or_else(|error| sidecar::proxy::report(&error))
}

fn exit_code(all_is_well: bool) -> ExitCode {
    if all_is_well { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
