//! Sends a mix of traffic through the sidecars of one program, so that an instrumented build can count what runs.
//!
//! It checks every answer and the verdicts. A profile of the wrong paths would otherwise go unnoticed.

mod client;
mod services;
mod sidecar;
mod visits;

use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, ensure};
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use self::client::Client;
use self::services::Service;
use self::sidecar::Sidecar;
use self::visits::Visitor;

const USAGE: &str = "usage: safenom-training PATH-OF-SAFENOM-PROXY [VISITS]";
const VISITS: usize = 8000;
const VISITORS: usize = 16;
const TLS: &str = "--tls-cert=cert.pem --tls-key=key.pem --tls-ca=ca.pem";

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let program = PathBuf::from(args.next().context(USAGE)?).canonicalize().context(USAGE)?;
    let visits = args.next().map_or(Ok(VISITS), |visits| visits.parse()).context(USAGE)?;
    let folder = sidecar::folder()?;
    let with_tls = (format!("{TLS} --tls-to=stock"), format!("{TLS} --tls-ingress=strict"));
    let meshes = [
        ("--mesh=stock", ""),
        (&with_tls.0, &with_tls.1),
        ("--edge --service-headers=baggage", "--service-headers=baggage"),
    ];
    for flags in meshes {
        train(&program, folder.path(), flags, visits).await?;
    }
    Ok(writeln!(std::io::stderr(), "Trained on {} visits.", meshes.len() * visits)?)
}

/// Runs a portal and its stock service, whose sidecars get `flags`.
async fn train(program: &Path, folder: &Path, flags: (&str, &str), visits: usize) -> anyhow::Result<()> {
    let (portal_port, stock_port) =
        (TcpListener::bind("127.0.0.1:0").await?, TcpListener::bind("127.0.0.1:0").await?);
    let own = format!("--service=stock --upstream={} {}", stock_port.local_addr()?, flags.1);
    let stock = Sidecar::start(program, folder, &own)?;
    let own =
        format!("--service=portal --upstream={} --route=stock={}", portal_port.local_addr()?, stock.ingress);
    let portal = Sidecar::start(program, folder, &format!("{own} {}", flags.0))?;

    let mut services = JoinSet::new();
    services.spawn(Arc::new(Service::Stock).serve(stock_port));
    services.spawn(Arc::new(Service::Portal(Client::new(portal.egress))).serve(portal_port));
    let (visitor, mut visitors) = (Arc::new(Visitor::new(portal.ingress, portal.egress)), JoinSet::new());
    for first in 0..VISITORS {
        let visitor = visitor.clone();
        visitors.spawn(async move {
            for number in (first..visits).step_by(VISITORS) {
                visitor.visit(number).await.with_context(|| format!("in visit {number}"))?;
            }
            anyhow::Ok(())
        });
    }
    visitors.join_all().await.into_iter().collect::<anyhow::Result<()>>()?;

    let metrics = portal.metrics().await?;
    let satisfied = metrics.lines().filter(|line| line.contains("\"satisfied\""));
    let idle = satisfied.clone().find(|line| line.ends_with(" 0"));
    ensure!(
        satisfied.count() > 0 && idle.is_none(),
        "a policy was never satisfied: {}",
        idle.unwrap_or("all")
    );
    let is_doubt = |line: &&str| line.starts_with("safenom_unverifiable_total") && !line.ends_with(" 0");
    let doubts = Vec::from_iter(metrics.lines().filter(is_doubt));
    ensure!(doubts.is_empty(), "some executions were unverifiable: {}", doubts.join(", "));
    portal.stop()?;
    stock.stop()
}
