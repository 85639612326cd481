//! `safenom status`

use std::process::ExitCode;

use policy_lang::text::printable;
use safenom_k8s::cluster::status::{MeshedPod, Status};

use super::Format;
use super::cluster::{ClusterFlags, block_on};
use super::output::{BAD, GOOD, NOTICE, Output, STRONG, counted};

#[derive(clap::Args)]
pub struct Args {
    /// With `json`, the output is one object
    #[arg(long, default_value = "text")]
    format: Format,
    #[command(flatten)]
    cluster: ClusterFlags,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let status = block_on(async {
        let (cluster, installation) = args.cluster.connect().await?;
        Status::of(&cluster, &installation).await
    })?;
    match args.format {
        Format::Json => out.line(serde_json::to_string(&status)?),
        Format::Text => show(&status, out),
    }
    Ok(super::exit_code(status.ok))
}

fn show(status: &Status, out: &mut Output) {
    let palette = out.palette;
    if !status.pods.is_empty() {
        let heading =
            ["NAMESPACE", "POD", "VERSION", "MODE", "EDGE", "SERVICE", "POLICIES"].map(str::to_owned);
        let rows: Vec<[String; 7]> = [heading].into_iter().chain(status.pods.iter().map(row)).collect();
        let widths: [usize; 7] =
            std::array::from_fn(|at| rows.iter().map(|row| row[at].len()).max().unwrap_or(0));
        for row in &rows {
            let cells: String =
                row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  ")).collect();
            out.line(cells.trim_end());
        }
        out.line("");
    }
    for (word, style, findings) in [("note", NOTICE, &status.notes), ("problem", BAD, &status.problems)] {
        for finding in findings {
            let message: Vec<String> = finding.message.lines().map(printable).collect();
            let (word, object) = (palette.paint(style, word), palette.paint(STRONG, &finding.object));
            out.line(format_args!("{word} ({}): {object}: {}", finding.kind, message.join("\n  ")));
        }
    }
    let sidecars = counted(status.pods.len(), "sidecar");
    match status.problems.len() {
        0 => out.line(format_args!("{}: {sidecars}", palette.paint(GOOD, "ok"))),
        count => out.line(format_args!("{sidecars}, {}", palette.paint(BAD, counted(count, "problem")))),
    }
}

fn row(pod: &MeshedPod) -> [String; 7] {
    let policies = pod.policies.iter().map(|policy| match Some(policy.mode) == pod.mode {
        true => policy.name.clone(),
        false => format!("{} ({})", policy.name, policy.mode.as_str()),
    });
    let cells = [
        pod.namespace.clone(),
        pod.name.clone(),
        pod.version.clone().unwrap_or_default(),
        pod.mode.map_or("", |mode| mode.as_str()).to_owned(),
        if pod.edge { "yes" } else { "" }.to_owned(),
        pod.services.iter().cloned().collect::<Vec<_>>().join(","),
        policies.collect::<Vec<_>>().join(", "),
    ];
    cells.map(|cell| if cell.is_empty() { "-".to_owned() } else { printable(&cell) })
}
