//! The `safenom-proxy` program: from flags to a running sidecar, and its orderly stop.

mod admin;
mod files;
pub mod flags;
pub mod intercept;
pub mod logging;
mod on_demand;
mod relay;
pub mod watch;

use std::io::Write;
use std::net::{SocketAddr, TcpListener};
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};

pub use self::admin::Admin;
use self::admin::Quit;
use self::files::Loader;
use self::flags::{Command, Flags};
use self::logging::LogFormat;
use crate::extract::capture::Capturer;
use crate::metrics::Metrics;
use crate::monitor::Monitor;
use crate::monitor::recorder::Recorder;
use crate::net::access_log::AccessLog;
use crate::net::dial::{AdminCalls, Dialer};
use crate::net::drain::Drain;
use crate::net::listen::{bind, bind_twin};
use crate::net::route::Upstreams;
use crate::net::{Direction, Server};

/// Runs the sidecar with the command line `args`, program name first.
pub fn main(args: impl IntoIterator<Item = std::ffi::OsString>) -> ExitCode {
    let flags = Flags::parse_from(args);
    let result = match &flags.command {
        Some(Command::Intercept(args)) => intercept::run(args),
        Some(Command::Relay(args)) => relay::run(args),
        None => flags.check().and_then(|()| run(flags)),
    };
    result.map_or_else(|error| report(&error), |()| ExitCode::SUCCESS)
}

/// Prints why a program ends, and gives the exit code for wrong input.
pub fn report(error: &anyhow::Error) -> ExitCode {
    let _ = match error.downcast_ref::<policy_lang::Diagnostics>() {
        Some(diagnostics) => writeln!(std::io::stderr(), "{diagnostics}"),
        None => writeln!(std::io::stderr(), "error: {error:#}"),
    };
    ExitCode::from(2)
}

fn run(flags: Flags) -> anyhow::Result<()> {
    let (flags, metrics) = (Arc::new(flags), Arc::new(Metrics::new()?));
    let log = logging::start_at(flags.log_level, flags.log_format, metrics.dropped_log_lines.clone())?;
    raise_descriptor_limit();

    if let Some(rules) = &flags.await_rules {
        k8s_pod::gate::await_rules(rules)?;
    }
    let mut loader = Loader::new(flags.clone(), metrics.clone());
    let (catalog, keys, tls) = loader.load()?;
    let own_identity = tls.as_ref().map(|tls| tls.own.clone());
    let tls = Arc::new(ArcSwapOption::from_pointee(tls));
    let record = |path| {
        Recorder::start(path, flags.record_sample, flags.record_max.0, metrics.dropped_records.clone())
    };
    let recorder = flags.record.as_deref().map(record).transpose()?;
    let recorder = if flags.discover { recorder.map(Recorder::discovering) } else { recorder };
    let (policies, has_key) = (catalog.current.program.policies().len(), keys.are_secret);
    let capturer = Capturer {
        limit: flags::bytes(flags.max_body),
        budget: flags::bytes(flags.body_budget),
        metrics: metrics.clone(),
    };
    let monitor = Arc::new(Monitor::new(flags.settings(), catalog, keys, capturer, recorder));
    monitor.own_identity.store(own_identity);

    let listen = |address: Option<SocketAddr>, flag| {
        let first = address.map(|address| bind(address, flag)).transpose()?;
        let twin =
            first.as_ref().filter(|_| flags.transparent).map(|first| bind_twin(first, flag)).transpose()?;
        anyhow::Ok(Vec::from_iter(first.into_iter().chain(twin.flatten())))
    };
    let ingress = listen(flags.has_ingress().then_some(flags.listen), "--listen")?;
    let (egress, admin) = (listen(flags.egress.0, "--egress")?, listen(Some(flags.admin), "--admin")?);
    let address_of = |listeners: &[TcpListener]| listeners.first().map(TcpListener::local_addr).transpose();
    let (ingress_address, egress_address) = (address_of(&ingress)?, address_of(&egress)?);
    flags.check_loop(ingress_address)?;

    let admin_port = address_of(&admin)?.map_or(0, |admin| admin.port());
    let own_calls = Arc::new(AdminCalls::new(admin_port));
    let quit = Arc::new(Quit { own_calls: own_calls.clone(), ..Quit::default() });
    let dialer = Dialer {
        timeout: flags.connect_timeout,
        tls: tls.clone(),
        egress: egress_address,
        has_twins: flags.transparent,
        admin_calls: own_calls,
    };
    let server = Arc::new(server(&flags, monitor.clone(), dialer, &metrics)?);
    let drain = &server.drain;
    let reloads = loader.into_reloads(monitor.clone(), tls);
    let runtime = match flags.workers {
        1 => tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(32).build(),
        workers => tokio::runtime::Builder::new_multi_thread()
            .worker_threads(workers.into())
            .enable_all()
            .max_blocking_threads(32)
            .build(),
    }?;
    let result = runtime.block_on(async {
        let stop = stop_signal()?;
        watch::start(reloads)?;
        let listening =
            [("ingress", ingress_address), ("egress", egress_address), ("admin", address_of(&admin)?)];
        for (listeners, direction) in [(ingress, Direction::Ingress), (egress, Direction::Egress)] {
            for listener in listeners {
                tokio::spawn(server.clone().run(tokio::net::TcpListener::from_std(listener)?, direction));
            }
        }
        for probe in &flags.probe {
            for listener in listen(Some(SocketAddr::new(flags.admin.ip(), probe.listen)), "--probe")? {
                tokio::spawn(probe.clone().serve(tokio::net::TcpListener::from_std(listener)?));
            }
        }
        if flags.record_on_demand {
            on_demand::start(admin_port, monitor.clone(), metrics.dropped_records.clone());
        }
        let (shown, stopping) = (metrics.clone(), drain.clone());
        Admin {
            metrics: Box::new(move || shown.render()),
            is_ready: Box::new(move || !stopping.has_begun()),
            quit: quit.clone(),
        }
        .start(admin)?;
        announce(&listening, policies, has_key);
        tokio::select! {
            () = stop => {}
            () = quit.asked.notified() => {}
        }
        finish(drain, &metrics, flags.grace).await;
        anyhow::Ok(())
    });
    runtime.shutdown_timeout(Duration::from_millis(100));
    if let Some(recorder) = monitor.recorder.get() {
        recorder.flush();
    }
    if let Some(access_log) = &server.access_log {
        access_log.lines.flush();
    }
    drop(log);
    result
}

fn server(
    flags: &Flags,
    monitor: Arc<Monitor>,
    dialer: Dialer,
    metrics: &Arc<Metrics>,
) -> anyhow::Result<Server> {
    let open = |path| logging::open_access_log(path, metrics.dropped_log_lines.clone());
    let is_json = flags.log_format == Some(LogFormat::Json);
    Ok(Server {
        stack: Box::new(monitor),
        upstreams: Arc::new(Upstreams { dialer, routes: flags.route.clone(), tls_to: flags.tls_to.clone() }),
        service: flags.upstream.clone(),
        is_transparent: flags.transparent,
        forwarded_for: flags.forwarded_for,
        access_log: flags
            .access_log
            .as_deref()
            .map(open)
            .transpose()?
            .map(|lines| AccessLog { lines, is_json }),
        timeouts: flags.timeouts(),
        max_connections: flags.max_connections as usize,
        max_streams: flags.max_streams,
        max_resets: flags.max_resets as usize,
        probes: Default::default(),
        metrics: metrics.clone(),
        drain: Arc::default(),
    })
}

fn announce(listening: &[(&str, Option<SocketAddr>)], policies: usize, has_key: bool) {
    if !has_key {
        tracing::warn!("no --key-file: state can be forged, and is taken only from this machine");
    }
    for (listener, address) in listening {
        address
            .iter()
            .for_each(|address| tracing::info!(listener, address = address.to_string(), "listening"));
    }
    tracing::info!(policies, version = env!("CARGO_PKG_VERSION"), "ready");
}

/// Ends at SIGTERM or SIGINT. The handlers are in place as soon as this returns.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Serves on until nothing is in flight and no client has come for a while, for `grace` at most. A second signal ends the wait.
async fn finish(drain: &Drain, metrics: &Metrics, grace: Duration) {
    tracing::info!("stopping");
    drain.begin();
    let gauges =
        [&metrics.traffic.ingress.in_flight, &metrics.traffic.egress.in_flight, &metrics.held_requests];
    let is_busy = || drain.is_busy() || gauges.iter().any(|gauge| gauge.get() > 0);
    let idle = async {
        while is_busy() || !drain.is_quiet() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    let Ok(again) = stop_signal() else { return };
    tokio::select! {
        result = tokio::time::timeout(grace, idle) => if result.is_err() && is_busy() {
            tracing::warn!("--grace has ended with requests in flight");
        },
        () = again => {}
    }
}

/// Containers often start with 1024, and a proxy needs two for each connection.
pub fn raise_descriptor_limit() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}
