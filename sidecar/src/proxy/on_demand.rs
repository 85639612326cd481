//! Recording on demand: the sidecar's end of `safenom record`. `k8s_pod::recording` describes the exchange.
//!
//! Orders come over a Unix socket, which nothing that the sidecar forwards can reach. The Pod's other containers can
//! connect to it, so the kernel is asked who has: only the sidecar's own user, in its own container, is served.
//! A recording lasts no longer than its connection.

use std::io;
use std::os::unix::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, bail};
use k8s_pod::recording::{Lines, MAX_SILENCE, Notice, Order, Progress, line_of};
use prometheus::IntCounter;
use tokio::io::AsyncWriteExt;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{Duration, Instant, sleep, sleep_until, timeout};

use crate::monitor::Monitor;
use crate::monitor::recorder::Feed;

/// The admin port tells apart the sidecars of one network namespace.
pub fn address(admin_port: u16) -> io::Result<SocketAddr> {
    k8s_pod::abstract_address(&format!("safenom-record-{admin_port}"))
}

/// Whether the other end is a process of this user in this container.
pub fn is_own(stream: &UnixStream) -> bool {
    let Ok(peer) = stream.peer_cred() else { return false };
    // A process of another container has no id in our PID namespace, and the kernel gives 0 for it.
    peer.uid() == rustix::process::geteuid().as_raw() && peer.pid().is_some_and(|pid| pid > 0)
}

/// Takes orders from now on. A sidecar that cannot still has to serve, so this only warns.
pub fn start(admin_port: u16, monitor: Arc<Monitor>, dropped: IntCounter) {
    match listen(admin_port) {
        Ok(listener) => drop(tokio::spawn(accept_each(listener, monitor, dropped))),
        Err(error) => tracing::warn!(cause = error.to_string(), "cannot record on demand"),
    }
}

fn listen(admin_port: u16) -> io::Result<UnixListener> {
    let listener = std::os::unix::net::UnixListener::bind_addr(&address(admin_port)?)?;
    listener.set_nonblocking(true)?;
    UnixListener::from_std(listener)
}

async fn accept_each(listener: UnixListener, monitor: Arc<Monitor>, dropped: IntCounter) {
    let mut strangers = 0_u64;
    loop {
        match listener.accept().await {
            Ok((stream, _)) if is_own(&stream) => {
                tokio::spawn(serve(stream, monitor.clone(), dropped.clone()));
            }
            Ok(_) => {
                strangers += 1;
                // Ever more rarely, so that a stranger cannot fill the log.
                if strangers.is_power_of_two() {
                    tracing::warn!(so_far = strangers, "refused to record for another user or container");
                }
            }
            // Running out of file descriptors passes.
            Err(_) => sleep(Duration::from_millis(100)).await,
        }
    }
}

async fn serve(stream: UnixStream, monitor: Arc<Monitor>, dropped: IntCounter) {
    let (reader, writer) = stream.into_split();
    let mut client = Client { orders: Lines::new(reader), writer, deadline: Instant::now() + MAX_SILENCE };
    let last = match record(&mut client, &monitor, dropped).await {
        Ok(progress) => {
            tracing::info!(dropped = progress.dropped, "a recording has ended");
            Notice::Ended(progress)
        }
        Err(error) => {
            let cause = format!("{error:#}");
            tracing::warn!(cause, "a recording was given up");
            Notice::Refused { cause }
        }
    };
    let _ = client.send(&line_of(&last)).await;
}

async fn record(client: &mut Client, monitor: &Monitor, dropped: IntCounter) -> anyhow::Result<Progress> {
    let Order::Join { discover } = client.next_order().await? else {
        bail!("the first order has to be `join`")
    };
    let mut feed = Feed::start(&monitor.recorder, discover, dropped).context("it is recording already")?;
    tracing::info!(discover, "a recording has begun");
    client.send(&line_of(&Notice::Progress(feed.progress()))).await?;
    follow_orders(client, &mut feed).await?;

    feed.close();
    while let Some(event) = feed.next().await {
        client.send(&event).await?;
    }
    Ok(feed.progress())
}

/// Passes events on, until the order to end.
async fn follow_orders(client: &mut Client, feed: &mut Feed<'_>) -> anyhow::Result<()> {
    loop {
        tokio::select! {
            biased;
            order = client.next_order() => match order? {
                Order::Sample { share } => {
                    feed.set_share(share);
                    client.send(&line_of(&Notice::Progress(feed.progress()))).await?;
                }
                Order::End => return Ok(()),
                Order::Join { .. } => bail!("only the first order can be `join`"),
            },
            Some(event) = feed.next() => client.send(&event).await?,
        }
    }
}

struct Client {
    orders: Lines<OwnedReadHalf>,
    writer: OwnedWriteHalf,
    /// For its next order.
    deadline: Instant,
}

impl Client {
    /// Nothing is lost if this is cancelled.
    async fn next_order(&mut self) -> anyhow::Result<Order> {
        let line = tokio::select! {
            biased;
            line = self.orders.next() => line?.context("the client has gone")?,
            () = sleep_until(self.deadline) => bail!("the client has been silent for {MAX_SILENCE:?}"),
        };
        self.deadline = Instant::now() + MAX_SILENCE;
        serde_json::from_slice(&line).ok().context("it does not know this order")
    }

    async fn send(&mut self, line: &[u8]) -> anyhow::Result<()> {
        let Ok(written) = timeout(MAX_SILENCE, self.writer.write_all(line)).await else {
            // Part of the line may be out, so nothing can follow it.
            self.writer.shutdown().await?;
            bail!("the client has stopped reading");
        };
        written.context("the client has gone")
    }
}
