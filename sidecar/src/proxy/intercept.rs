//! `safenom-proxy intercept`: the rules that bring a Pod's TCP traffic to its sidecar.

use std::fmt::Write as _;
use std::io::Write;
use std::net::IpAddr;
use std::process::{Command, Stdio};

use anyhow::{Context, bail, ensure};
use clap::{Parser, value_parser};
use ipnet::IpNet;
use k8s_pod::gate::MARKER;

/// A node's kernel may have only one of the two, and an image may not name them apart.
const BACKENDS: [&str; 3] = ["-nft", "-legacy", ""];
/// Table, the kernel's chain, and ours.
const HOOKS: [(&str, &str, &str); 3] = [
    ("nat", "PREROUTING", "SAFENOM_IN"),
    ("nat", "OUTPUT", "SAFENOM_OUT"),
    ("filter", "INPUT", "SAFENOM_GUARD"),
];

#[derive(Parser)]
pub struct Args {
    /// The user that the sidecar runs as. Its own connections are left alone
    #[arg(long, env = "SAFENOM_UID", default_value = "16006")]
    uid: u32,
    /// The port of the sidecar's --listen
    #[arg(long, env = "SAFENOM_INGRESS_PORT", value_name = "PORT", default_value = "16006")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    ingress_port: u16,
    /// The port of its --egress
    #[arg(long, env = "SAFENOM_EGRESS_PORT", value_name = "PORT", default_value = "16001")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    egress_port: u16,
    /// The port of its --admin, which is not redirected
    #[arg(long, env = "SAFENOM_ADMIN_PORT", value_name = "PORT", default_value = "16090")]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    admin_port: u16,
    /// Ports of the service that clients reach directly
    #[arg(long, env = "SAFENOM_SKIP_INBOUND_PORTS", value_name = "PORTS", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    skip_inbound_ports: Vec<u16>,
    /// Ports that the service reaches directly
    #[arg(long, env = "SAFENOM_SKIP_OUTBOUND_PORTS", value_name = "PORTS", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u16).range(1..))]
    skip_outbound_ports: Vec<u16>,
    /// Networks or addresses that the service reaches directly
    #[arg(long, env = "SAFENOM_SKIP_OUTBOUND_NETWORKS", value_name = "NETWORKS", value_delimiter = ',')]
    #[arg(value_parser = network)]
    skip_outbound_networks: Vec<IpNet>,
    /// Adds the rule by which a sidecar with --await-rules knows that all are in place.
    #[arg(skip)]
    has_marker: bool,
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    text.parse()
        .or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .map_err(|_| "write a network or an address, as in 10.0.0.0/8")
}

fn say(text: std::fmt::Arguments) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    args.apply(false)?;
    args.apply_to_ipv6()
}

/// Makes the rules for `flags` in this thread's network namespace, on behalf of the CNI plugin or its agent.
pub fn run_for_cni(flags: &str) -> anyhow::Result<()> {
    let args = Args::try_parse_from(["intercept"].into_iter().chain(flags.split_whitespace()))?;
    // The agent takes the flags from inside the Pod, where a service must not be able to loosen the rules.
    let saved = BACKENDS.map(|backend| execute(&format!("iptables{backend}-save"), &["-t", "nat"], ""));
    if saved.iter().flatten().any(|rules| rules.contains("-j SAFENOM_OUT")) {
        return Ok(());
    }
    // The marker is an IPv4 rule, and has to be the last to appear.
    args.apply_to_ipv6()?;
    Args { has_marker: true, ..args }.apply(false)
}

fn has_routable_ipv6() -> bool {
    let addresses = std::fs::read_to_string("/proc/thread-self/net/if_inet6").unwrap_or_default();
    // The fourth column is the scope: 10 for loopback and 20 for one link.
    addresses.lines().any(|line| !matches!(line.split_whitespace().nth(3), Some("10" | "20")))
}

impl Args {
    fn apply_to_ipv6(&self) -> anyhow::Result<()> {
        let result = self.apply(true);
        if result.is_err() && !has_routable_ipv6() {
            say(format_args!("IPv6 is left alone: there are no rules for it, and no address"));
            return Ok(());
        }
        result
    }

    fn apply(&self, ipv6: bool) -> anyhow::Result<()> {
        let (family, mut causes) = (if ipv6 { "IPv6" } else { "IPv4" }, String::new());
        for (sees_listeners, backend) in
            [true, false].into_iter().flat_map(|sees| BACKENDS.map(|backend| (sees, backend)))
        {
            let tool = format!("{}{backend}", if ipv6 { "ip6tables" } else { "iptables" });
            let present = ["nat", "filter"]
                .map(|table| execute(&format!("{tool}-save"), &["-t", table], "").unwrap_or_default())
                .concat();
            match execute(
                &format!("{tool}-restore"),
                &["--noflush"],
                &self.rules(ipv6, sees_listeners, &present),
            ) {
                Ok(_) if sees_listeners => say(format_args!("{family} is redirected, with {tool}")),
                Ok(_) => say(format_args!(
                    "warning: {family} is redirected, with {tool}, but the kernel lacks xt_socket: \
                     a TCP probe of a dead service will pass"
                )),
                Err(error) => {
                    causes.extend((!sees_listeners).then(|| format!("\n  {error:#}")));
                    continue;
                }
            }
            return Ok(());
        }
        bail!("cannot redirect {family}, which takes iptables, root, NET_ADMIN and NET_RAW:{causes}")
    }

    /// Naming a chain empties it, so a second run replaces what the first one made.
    fn rules(&self, ipv6: bool, sees_listeners: bool, present: &str) -> String {
        let skipped_in = || [self.admin_port].into_iter().chain(self.skip_inbound_ports.iter().copied());
        let by_port = |port: u16| format!("-p tcp --dport {port} -j RETURN");

        // A port where nothing listens is left to the kernel, which refuses the connection as it always did.
        let only_listening = if sees_listeners { "-m socket --nowildcard" } else { "" };
        let redirect_in = format!(
            "-p tcp -m addrtype --dst-type LOCAL {only_listening} -j REDIRECT --to-ports {}",
            self.ingress_port
        );
        let inbound: Vec<String> = skipped_in().map(by_port).chain([redirect_in]).collect();

        // The service may start to listen just after that look. This refuses what would slip in then.
        let refuse =
            "-p tcp --syn -m conntrack ! --ctstate DNAT -j REJECT --reject-with tcp-reset".to_owned();
        let guard = ["-i lo -j RETURN".to_owned()]
            .into_iter()
            .chain(skipped_in().map(by_port))
            .chain(sees_listeners.then_some(refuse))
            .collect();

        let networks = self
            .skip_outbound_networks
            .iter()
            .filter(|network| network.addr().is_ipv6() == ipv6)
            .map(ToString::to_string);
        let networks = networks.chain([if ipv6 { "::1/128" } else { "127.0.0.0/8" }.to_owned()]);
        let mut outbound = Vec::from_iter(self.has_marker.then(|| format!("-p tcp -d {MARKER} -j REDIRECT")));
        outbound.push(format!("-m owner --uid-owner {} -j RETURN", self.uid));
        outbound.extend(
            networks
                .map(|network| format!("-d {network} -j RETURN"))
                .chain(self.skip_outbound_ports.iter().copied().map(by_port)),
        );
        outbound.push(format!("-p tcp -j REDIRECT --to-ports {}", self.egress_port));

        let mut text = String::new();
        let chains: Vec<_> = HOOKS.into_iter().zip([inbound, outbound, guard]).collect();
        for table in ["filter", "nat"] {
            let _ = writeln!(text, "*{table}");
            for ((_, hook, chain), rules) in chains.iter().filter(|((own, ..), _)| *own == table) {
                let _ = writeln!(text, ":{chain} - [0:0]");
                rules.iter().for_each(|rule| _ = writeln!(text, "-A {chain} {rule}"));
                if !present.contains(&format!("-A {hook} -p tcp -j {chain}")) {
                    let _ = writeln!(text, "-I {hook} -p tcp -j {chain}");
                }
            }
            text.push_str("COMMIT\n");
        }
        text
    }
}

fn execute(program: &str, args: &[&str], input: &str) -> anyhow::Result<String> {
    let mut command = Command::new(program);
    // The root file system is read-only, and nothing else in this namespace takes the lock.
    command.args(args).env("XTABLES_LOCKFILE", "/dev/null");
    command
        .env("PATH", std::env::var("PATH").unwrap_or_else(|_| "/usr/bin:/bin".into()) + ":/usr/sbin:/sbin");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .context(program.to_owned())?;
    // If it has ended early, its exit status says why.
    let _ = child.stdin.take().map(|mut stdin| stdin.write_all(input.as_bytes()));
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{program}: {}",
        String::from_utf8_lossy(&output.stderr).trim().replace('\n', " ")
    );
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
