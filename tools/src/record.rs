//! `safenom record`: runs a recording in a cluster's sidecars, shows how it goes, and says what it has missed.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use policy_lang::text::printable;
use safenom_k8s::cluster::recording::{Plan, Recording, Standing, Tally};
use sidecar::load::shown;
use sidecar::proxy::flags::{duration, share, size};
use sidecar::proxy::{raise_descriptor_limit, stop_signal};

use super::cluster::{Kubeconfig, block_on};
use super::output::{BAD, GOOD, NOTICE, Output, counted, note};

const REFRESH: Duration = Duration::from_millis(100);
/// Between two looks for new Pods.
const SEARCH_PERIOD: Duration = Duration::from_secs(5);
/// Between two lines of progress, where there is no terminal to draw a bar on.
const LINE_PERIOD: Duration = Duration::from_secs(10);
/// For the events that are still queued in the sidecars at the end.
const LAST_EVENTS_WAIT: Duration = Duration::from_secs(60);
/// Pods that one line names.
const MAX_NAMED: usize = 10;
const UNFINISHED: &str = "requests were still in flight at the end, so their trees have gaps. See --linger";
const DROPPED: &str =
    "events were dropped, as when they come faster than they can be fetched. Try a lower --sample";

#[derive(clap::Args)]
pub struct Args {
    /// Record the Pods of this namespace. May repeat [default: that of the kubeconfig's context]
    #[arg(short, long, value_name = "NAME", value_delimiter = ',', value_parser = namespace)]
    namespace: Vec<String>,
    /// Record the Pods of all namespaces
    #[arg(short = 'A', long, conflicts_with = "namespace")]
    all_namespaces: bool,
    /// Only Pods with these labels, as in app=shop or 'tier in (web,db)'
    #[arg(short = 'l', long, value_name = "LABELS")]
    selector: Option<String>,
    /// How long to record. Ctrl-C ends it sooner, and keeps what there is
    #[arg(long = "for", value_name = "DURATION", default_value = "1m", value_parser = duration)]
    length: Duration,
    /// Gets one file for each Pod. Files that are there already are added to
    #[arg(short, long, value_name = "FOLDER")]
    output: PathBuf,
    /// The share of the call trees to record, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value = "1", value_parser = share)]
    sample: f64,
    /// Record only the APIs and fields that the cluster's policies declare, and so no path or name from traffic
    #[arg(long)]
    declared_only: bool,
    /// End the recording when a file has this size
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    max_size: ByteSize,
    /// How long the call trees in flight get to finish at the end
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration)]
    linger: Duration,
    #[command(flatten)]
    kubeconfig: Kubeconfig,
}

fn namespace(text: &str) -> Result<String, &'static str> {
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '-';
    if text.is_empty() || !text.chars().all(is_plain) {
        return Err("a namespace's name is made of lower-case letters, digits and `-`");
    }
    Ok(text.to_owned())
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    // Each Pod takes a connection and a file.
    raise_descriptor_limit();
    let tallies = block_on(record(args))?;
    summarise(args, &tallies, out)
}

async fn record(args: &Args) -> anyhow::Result<Vec<Tally>> {
    let cluster = args.kubeconfig.connect().await?;
    let namespaces = match &args.namespace[..] {
        _ if args.all_namespaces => vec![None],
        [] => vec![Some(cluster.default_namespace().to_owned())],
        named => named.iter().cloned().map(Some).collect(),
    };
    ensure!(!args.output.is_file(), "{} is a file, and --output takes a folder", shown(&args.output));
    std::fs::create_dir_all(&args.output).with_context(|| format!("cannot make {}", shown(&args.output)))?;
    let plan = Plan {
        namespaces: namespaces.clone(),
        selector: args.selector.clone(),
        discover: !args.declared_only,
        share: args.sample,
        folder: args.output.clone(),
        max_bytes: args.max_size.0,
    };
    let mut recording = Recording::new(cluster, plan);
    recording.find_pods().await?;
    check_namespaces(args, &namespaces, &recording.tallies())?;

    tokio::select! {
        sampled = sample(args, &mut recording) => sampled?,
        () = stop_signal()? => note("stopping: the call trees in flight get to finish, unless you press Ctrl-C again"),
    }
    tokio::select! {
        _ = tokio::time::timeout(args.linger, recording.finish_trees()) => {}
        () = stop_signal()? => {}
    }
    tokio::select! {
        _ = tokio::time::timeout(LAST_EVENTS_WAIT, recording.end()) => {}
        () = stop_signal()? => {}
    }
    Ok(recording.tallies())
}

/// A misspelt namespace looks like an empty one, since the command has no right to list namespaces.
fn check_namespaces(args: &Args, namespaces: &[Option<String>], tallies: &[Tally]) -> anyhow::Result<()> {
    let has_pod = |name: &str| tallies.iter().any(|tally| tally.pod.split('/').next() == Some(name));
    let empty: Vec<&str> =
        namespaces.iter().flatten().map(String::as_str).filter(|name| !has_pod(name)).collect();
    let places = if args.all_namespaces { "the cluster".into() } else { printable(&empty.join(", ")) };
    let cause = match args.selector {
        Some(_) => format!("there is no Pod in {places} that --selector fits"),
        None if args.all_namespaces => format!("there is no Pod in {places}"),
        None => format!("there is no Pod in {places}, or no such namespace"),
    };
    ensure!(!tallies.is_empty(), cause);
    if !empty.is_empty() {
        note(format_args!("warning: {cause}"));
    }
    Ok(())
}

/// Ends when the time is up, when a file is full, or when no sidecar is left.
async fn sample(args: &Args, recording: &mut Recording) -> anyhow::Result<()> {
    recording.begin().await;
    let tallies = recording.tallies();
    let pods = count_recording(&tallies);
    if pods == 0 {
        return Ok(());
    }
    let length = humantime::format_duration(args.length);
    note(format_args!("recording in {pods} of {} for {length}", counted(tallies.len(), "Pod")));
    let left_out: Vec<Tally> = tallies.into_iter().filter(|tally| !tally.standing.is_recording()).collect();
    for (omission, pods) in omissions(&left_out) {
        note(format_args!("  not in {}: {}", listed(&pods), omission.cause));
    }

    let bar = ProgressBar::new(args.length.as_secs())
        .with_style(ProgressStyle::with_template("{wide_bar} {msg}")?)
        .with_finish(ProgressFinish::AndClear);
    let began = Instant::now();
    let (mut last_search, mut last_line) = (began, began);
    while let Some(left) = args.length.checked_sub(began.elapsed()) {
        tokio::time::sleep(REFRESH.min(left)).await;
        let tallies = recording.tallies();
        let pods = count_recording(&tallies);
        if pods == 0 || tallies.iter().any(|tally| tally.is_full) {
            break;
        }
        let progress =
            format!("{} from {}, {} s left", events(&tallies), counted(pods, "Pod"), left.as_secs());
        if bar.is_hidden() && last_line.elapsed() >= LINE_PERIOD {
            last_line = Instant::now();
            note(&progress);
        }
        bar.set_position(began.elapsed().as_secs());
        bar.set_message(progress);
        if last_search.elapsed() >= SEARCH_PERIOD {
            if let Err(error) = recording.find_pods().await {
                bar.suspend(|| note(format_args!("warning: new Pods may be missed: {error:#}")));
            }
            last_search = Instant::now();
        }
    }
    Ok(())
}

fn count_recording(tallies: &[Tally]) -> usize {
    tallies.iter().filter(|tally| tally.standing.is_recording()).count()
}

fn events(tallies: &[Tally]) -> String {
    counted(tallies.iter().map(|tally| tally.events).sum(), "event")
}

/// Why the files lack something of a Pod.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Omission {
    /// Whether it makes the command fail. A Pod with no sidecar may well be meant to have none.
    is_problem: bool,
    cause: String,
}

/// Each with the Pods that it holds for.
fn omissions(tallies: &[Tally]) -> BTreeMap<Omission, Vec<String>> {
    let mut found = BTreeMap::<Omission, Vec<String>>::new();
    for tally in tallies {
        let mut add = |is_problem, cause: &str, pod: String| {
            found.entry(Omission { is_problem, cause: cause.to_owned() }).or_default().push(pod);
        };
        let pod = || tally.pod.clone();
        match &tally.standing {
            Standing::NoSidecar => add(false, "it has no sidecar", pod()),
            Standing::NotRunning => add(false, "its sidecar is not running", pod()),
            Standing::OldSidecar => {
                add(true, "its sidecar is too old to record on demand: restart the Pod", pod())
            }
            Standing::Failed(cause) => add(true, cause, pod()),
            Standing::Ended if tally.open > 0 => add(false, UNFINISHED, pod()),
            Standing::Joined | Standing::Sampling => add(true, "its last events have not come", pod()),
            Standing::Joining | Standing::Ended => {}
        }
        if tally.dropped > 0 {
            add(true, DROPPED, format!("{} ({})", tally.pod, tally.dropped));
        }
        if tally.is_full {
            add(false, "its file has reached --max-size, which ended the recording", pod());
        }
    }
    found
}

fn listed(pods: &[String]) -> String {
    match pods.split_at_checked(MAX_NAMED) {
        Some((named, rest)) if !rest.is_empty() => format!("{} and {} more", named.join(", "), rest.len()),
        _ => pods.join(", "),
    }
}

fn summarise(args: &Args, tallies: &[Tally], out: &mut Output) -> anyhow::Result<ExitCode> {
    let palette = out.palette;
    let mut files = 0;
    for tally in tallies {
        if let Some(file) = &tally.file {
            out.line(format_args!("{}: {}", shown(file), counted(tally.events, "event")));
            files += 1;
        }
    }
    let omissions = omissions(tallies);
    for (omission, pods) in &omissions {
        let word =
            if omission.is_problem { palette.paint(BAD, "problem") } else { palette.paint(NOTICE, "note") };
        out.line(format_args!("{word}: {}: {}", listed(pods), omission.cause));
    }
    if files == 0 {
        bail!("no sidecar has recorded");
    }
    if tallies.iter().all(|tally| tally.events == 0) {
        let which = if args.declared_only { "to a declared API" } else { "at all" };
        out.line(format_args!("{}: no request {which} was sampled", palette.paint(NOTICE, "note")));
    }
    let is_whole = omissions.keys().all(|omission| !omission.is_problem);
    let word = if is_whole { palette.paint(GOOD, "ok") } else { palette.paint(BAD, "incomplete") };
    out.line(format_args!(
        "{word}: {} from {} in {}",
        events(tallies),
        counted(files, "Pod"),
        shown(&args.output)
    ));
    Ok(super::exit_code(is_whole))
}
