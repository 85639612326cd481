//! `safenom graph`

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::bail;
use policy_lang::text::printable;
use policy_lang::{Graph, GraphEdge};

use super::output::Output;

/// Lines on one arrow. More would hide the picture.
const MAX_LABELS: usize = 8;
/// By the number of open scopes.
const FILLS: [&str; 5] = ["#ffffff", "#dbeafe", "#dcfce7", "#fef3c7", "#fce7f3"];

#[derive(clap::Args)]
pub struct Args {
    /// Policy files, or folders of .snom files
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// Draw only the policy with this name
    #[arg(long, value_name = "NAME")]
    only: Option<String>,
    /// Draw the transducer, which has one arrow an event, and not the automaton
    #[arg(long)]
    transducer: bool,
    /// The language of the picture
    #[arg(long, default_value = "dot")]
    format: Language,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Language {
    Dot,
    Mermaid,
}

pub fn run(args: &Args, out: &mut Output) -> anyhow::Result<ExitCode> {
    let program = super::compile(&args.paths)?;
    let wanted = program
        .policies()
        .iter()
        .filter(|policy| args.only.as_ref().is_none_or(|name| name == policy.name()));
    let graphs: Vec<_> = wanted
        .map(|policy| {
            (
                policy.name(),
                if args.transducer { policy.transducer_graph() } else { policy.automaton_graph() },
            )
        })
        .collect();
    match (&args.only, args.format) {
        (Some(name), _) if graphs.is_empty() => bail!("there is no policy named `{}`", printable(name)),
        (None, _) if graphs.is_empty() => bail!("there is no policy to draw"),
        (_, Language::Dot) => dot(&graphs, out),
        (_, Language::Mermaid) => mermaid(&graphs, out),
    }
    Ok(ExitCode::SUCCESS)
}

fn lines(edge: &GraphEdge) -> impl Iterator<Item = String> {
    let more = edge
        .labels
        .len()
        .checked_sub(MAX_LABELS)
        .filter(|&more| more > 0)
        .map(|more| format!("and {more} more"));
    edge.labels
        .iter()
        .take(MAX_LABELS)
        .map(|label| printable(&label.chars().take(120).collect::<String>()))
        .chain(more)
}

fn dot(graphs: &[(&str, Graph)], out: &mut Output) {
    out.line("digraph safenom {\n  graph [fontname=Helvetica, ranksep=0.2, nodesep=0.45];");
    out.line(
        "  node [fontname=Helvetica, fontsize=10, shape=circle, style=filled, width=0.32, fixedsize=true];",
    );
    out.line("  edge [fontname=Helvetica, fontsize=11, arrowsize=0.7];");
    for (number, (name, graph)) in graphs.iter().enumerate() {
        out.line(format_args!("  subgraph cluster_{number} {{\n    label=\"{name}\"; peripheries=0;"));
        out.line(format_args!("    start{number} [shape=point, width=0.08]; start{number} -> p{number}s0;"));
        for (state, node) in graph.nodes.iter().enumerate() {
            let (shape, fill) = (
                if node.accepts { "doublecircle" } else { "circle" },
                FILLS[node.level.min(FILLS.len() - 1)],
            );
            out.line(format_args!(
                "    p{number}s{state} [label=\"{state}\", shape={shape}, fillcolor=\"{fill}\"];"
            ));
        }
        for edge in &graph.edges {
            let escaped = |line: String| {
                format!(" {} \\l", line.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;"))
            };
            out.line(format_args!(
                "    p{number}s{} -> p{number}s{} [label=\"{}\"];",
                edge.from,
                edge.to,
                lines(edge).map(escaped).collect::<String>()
            ));
        }
        out.line("  }");
    }
    out.line("}");
}

fn mermaid(graphs: &[(&str, Graph)], out: &mut Output) {
    let entity = |c: char| {
        if c.is_alphanumeric() || " ()=!,/_.".contains(c) {
            c.to_string()
        } else {
            format!("#{};", u32::from(c))
        }
    };
    out.line("flowchart TB");
    for (number, (name, graph)) in graphs.iter().enumerate() {
        out.line(format_args!(
            "  subgraph p{number}[\"{name}\"]\n    direction TB\n    start{number}([start]) --> p{number}s0"
        ));
        for (state, node) in graph.nodes.iter().enumerate() {
            let rings = 2 + usize::from(node.accepts);
            out.line(format_args!("    p{number}s{state}{}{state}{}", "(".repeat(rings), ")".repeat(rings)));
        }
        for edge in &graph.edges {
            let label: Vec<String> = lines(edge).map(|line| line.chars().map(entity).collect()).collect();
            out.line(format_args!(
                "    p{number}s{} -->|\"{}\"| p{number}s{}",
                edge.from,
                label.join("<br>"),
                edge.to
            ));
        }
        out.line("  end");
    }
}
