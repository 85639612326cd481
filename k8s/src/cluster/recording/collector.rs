//! One Pod's part of a recording: it gives the sidecar its orders, and writes the events that come back to a file.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use k8s_pod::recording::{Lines, MAX_SILENCE, Notice, Order, Progress, RELAY, line_of};
use kube::api::AttachedProcess;
use parking_lot::Mutex;
use policy_lang::text::printable;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::{Semaphore, watch};
use tokio::time::{Instant, MissedTickBehavior, sleep_until, timeout};

use super::{Phase, Plan, Standing, Tally};
use crate::cluster::Cluster;
use crate::cluster::pod::Pod;
use crate::containers::PROXY;

/// Between two orders. Each is a sign of life, and asks how the sidecar stands.
const PULSE: Duration = Duration::from_millis(500);
/// What is read of why a relay has ended, and how long that may take.
const MAX_COMPLAINT: u64 = 500;
const COMPLAINT_WAIT: Duration = Duration::from_secs(2);
const CANNOT_WRITE: &str = "cannot write to its file";

pub(super) struct Collector {
    pub pod: Pod,
    pub plan: Arc<Plan>,
    pub phase: watch::Receiver<Phase>,
    pub tally: Arc<Mutex<Tally>>,
}

/// The relay in the sidecar's container.
struct Relay {
    process: AttachedProcess,
    input: Box<dyn AsyncWrite + Unpin + Send>,
    output: Lines<Box<dyn AsyncRead + Unpin + Send>>,
    last_heard: Instant,
}

struct TraceFile {
    writer: BufWriter<File>,
    bytes: u64,
}

impl Collector {
    pub async fn run(mut self, cluster: Cluster, turns: Arc<Semaphore>) {
        let standing = match self.record(&cluster, &turns).await {
            Ok(()) => Standing::Ended,
            Err(error) => Standing::Failed(printable(&format!("{error:#}"))),
        };
        self.tally.lock().standing = standing;
    }

    async fn record(&mut self, cluster: &Cluster, turns: &Semaphore) -> anyhow::Result<()> {
        let turn = turns.acquire().await?;
        let mut relay = Relay::start(cluster, &self.pod).await?;
        relay.send(Order::Join { discover: self.plan.discover }).await?;
        let Some(answer) = relay.next_line().await? else { return Err(relay.complaint().await) };
        match Notice::parse(&answer) {
            Some(Notice::Progress(progress)) => self.note(progress),
            Some(Notice::Refused { cause }) => bail!(cause),
            _ => bail!("its answer cannot be understood"),
        }
        drop(turn);
        let mut file = self.open_file()?;
        let collected = self.collect(&mut relay, &mut file).await;
        file.flush().and(collected)
    }

    /// What an earlier recording has left in the file stays.
    fn open_file(&self) -> anyhow::Result<TraceFile> {
        let path = self.plan.folder.join(format!("{}_{}.jsonl", self.pod.namespace, self.pod.name));
        let opened = File::options().append(true).create(true).mode(0o600).open(&path);
        let file = opened.with_context(|| format!("cannot write to {}", path.display()))?;
        self.tally.lock().file = Some(path);
        Ok(TraceFile { bytes: file.metadata()?.len(), writer: BufWriter::new(file) })
    }

    async fn collect(&mut self, relay: &mut Relay, file: &mut TraceFile) -> anyhow::Result<()> {
        let mut pulse = tokio::time::interval(PULSE);
        pulse.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut has_sent_end = false;
        loop {
            tokio::select! {
                line = relay.next_line() => {
                    let Some(line) = line? else { return Err(relay.complaint().await) };
                    match Notice::parse(&line) {
                        None => self.keep(&line, file)?,
                        Some(Notice::Progress(progress)) => self.note(progress),
                        Some(Notice::Refused { cause }) => bail!(cause),
                        Some(Notice::Ended(progress)) => {
                            self.note(progress);
                            return Ok(());
                        }
                    }
                }
                Ok(()) = self.phase.changed() => pulse.reset_immediately(),
                _ = pulse.tick(), if !has_sent_end => {
                    let order = self.order();
                    has_sent_end = matches!(order, Order::End);
                    relay.send(order).await?;
                    file.flush()?;
                }
            }
        }
    }

    fn order(&self) -> Order {
        match *self.phase.borrow() {
            Phase::Joining | Phase::Finishing => Order::Sample { share: 0.0 },
            Phase::Sampling => Order::Sample { share: self.plan.share },
            Phase::Over => Order::End,
        }
    }

    fn keep(&self, event: &[u8], file: &mut TraceFile) -> anyhow::Result<()> {
        file.writer.write_all(event).context(CANNOT_WRITE)?;
        file.bytes += event.len() as u64;
        let mut tally = self.tally.lock();
        tally.events += 1;
        tally.is_full = file.bytes >= self.plan.max_bytes;
        Ok(())
    }

    fn note(&self, progress: Progress) {
        let mut tally = self.tally.lock();
        tally.standing = if progress.is_sampling { Standing::Sampling } else { Standing::Joined };
        tally.open = progress.open;
        tally.dropped = progress.dropped;
    }
}

impl TraceFile {
    fn flush(&mut self) -> anyhow::Result<()> {
        self.writer.flush().context(CANNOT_WRITE)
    }
}

impl Relay {
    async fn start(cluster: &Cluster, pod: &Pod) -> anyhow::Result<Relay> {
        let mut process = cluster.exec(pod, PROXY, &["safenom-proxy", RELAY]).await?;
        let (input, output) = process.stdin().zip(process.stdout()).context("the relay has no streams")?;
        Ok(Relay {
            process,
            input: Box::new(input),
            output: Lines::new(Box::new(output)),
            last_heard: Instant::now(),
        })
    }

    async fn send(&mut self, order: Order) -> anyhow::Result<()> {
        let written = timeout(MAX_SILENCE, self.input.write_all(&line_of(&order))).await;
        Ok(written.ok().context("it has stopped taking orders")??)
    }

    /// `None` once the relay has ended. Nothing is lost if this is cancelled.
    async fn next_line(&mut self) -> anyhow::Result<Option<Vec<u8>>> {
        let line = tokio::select! {
            biased;
            line = self.output.next() => line?,
            () = sleep_until(self.last_heard + MAX_SILENCE) => bail!("it has been silent for {MAX_SILENCE:?}"),
        };
        self.last_heard = Instant::now();
        Ok(line)
    }

    /// Why it has ended.
    async fn complaint(&mut self) -> anyhow::Error {
        let mut text = String::new();
        if let Some(errors) = self.process.stderr() {
            let _ = timeout(COMPLAINT_WAIT, errors.take(MAX_COMPLAINT).read_to_string(&mut text)).await;
        }
        match text.lines().next() {
            Some(line) => anyhow!("{}", line.trim_start_matches("error: ")),
            None => anyhow!("its sidecar has stopped, or the connection to it broke"),
        }
    }
}
