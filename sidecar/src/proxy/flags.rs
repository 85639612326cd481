//! The command line of `safenom-proxy`.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{bail, ensure};
use bytesize::ByteSize;
use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Parser, ValueEnum, value_parser};
use k8s_pod::Probe;

use super::logging::{LogFormat, LogLevel};
use crate::local::Mode;
use crate::monitor::{Destinations, OutsidePattern, Settings};
use crate::net::Timeouts;
use crate::net::hosts::{Address, HostPattern, HostRoute};
use crate::net::tls::TlsFiles;
use crate::wire::carrier::Carrier;
use crate::wire::seal::MAX_SEALED;
use crate::wire::service_headers::{ServiceHeader, ServiceHeaders};

const MAX_DURATION: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const MIN_STATE: u64 = 256;
const EXAMPLE: &str = "Example:\n  safenom-proxy --policy p.snom --upstream 127.0.0.1:8080";

/// A sidecar that enforces policies on whole call trees and the data in them.
#[derive(Parser)]
#[command(name = "safenom-proxy", version, after_help = EXAMPLE, subcommand_negates_reqs = true)]
pub struct Flags {
    #[command(subcommand)]
    pub command: Option<Command>,
    /// A policy file, or a folder of .snom files. May repeat
    #[arg(long, env = "SAFENOM_POLICY", value_name = "PATH", required_unless_present = "discover")]
    policy: Vec<PathBuf>,
    /// A folder in which imported protobuf files are looked for, as with protoc's -I. May repeat
    #[arg(long, env = "SAFENOM_PROTO_PATH", value_name = "DIR", value_delimiter = ':')]
    pub proto_path: Vec<std::ffi::OsString>,
    /// The service. Without it or --transparent, there is only egress
    #[arg(long, env = "SAFENOM_UPSTREAM", value_name = "ADDR")]
    pub upstream: Option<Address>,
    /// Serve what `intercept` redirects here, and send each connection where it was going
    #[arg(long, env = "SAFENOM_TRANSPARENT", value_parser = BoolishValueParser::new())]
    pub transparent: bool,
    /// Ingress
    #[arg(long, env = "SAFENOM_LISTEN", value_name = "ADDR", default_value = "0.0.0.0:16006")]
    #[arg(value_parser = listener)]
    pub listen: SocketAddr,
    /// The service's way out, as its HTTP_PROXY or by Host. Loopback only; `off` closes it
    #[arg(long, env = "SAFENOM_EGRESS", value_name = "ADDR", default_value = "127.0.0.1:16001")]
    pub egress: Egress,
    /// /metrics, /healthz and /readyz
    #[arg(long, env = "SAFENOM_ADMIN", value_name = "ADDR", default_value = "0.0.0.0:16090")]
    #[arg(value_parser = listener)]
    pub admin: SocketAddr,
    /// What a violation does [default: block]
    #[arg(long, env = "SAFENOM_MODE", value_parser = mode())]
    pub mode: Option<Mode>,
    /// This service's name, for `on "…"`. May repeat
    #[arg(long, env = "SAFENOM_SERVICE", value_name = "NAME", value_delimiter = ',')]
    pub service: Vec<String>,
    /// Where egress finds a host, ahead of DNS. May repeat
    #[arg(long, env = "SAFENOM_ROUTE", value_name = "HOST=ADDR", value_delimiter = ',')]
    pub route: Vec<HostRoute>,
    /// The mesh's keys, one a line. The first seals and all open
    #[arg(long, env = "SAFENOM_KEY_FILE", value_name = "PATH")]
    pub key_file: Option<PathBuf>,
    /// Clients without a mesh certificate are outsiders: drop their x-safenom-* headers unread
    #[arg(long, env = "SAFENOM_EDGE", value_parser = BoolishValueParser::new())]
    edge: bool,
    /// Give the service only these of the usual headers, which saves CPU. May repeat [default: all]
    #[arg(long, env = "SAFENOM_SERVICE_HEADERS", value_name = "NAME", value_delimiter = ',')]
    service_headers: Vec<ServiceHeader>,
    /// A further header for the handle. May repeat
    #[arg(long, env = "SAFENOM_CARRIER", value_delimiter = ',')]
    carrier: Vec<Carrier>,
    /// Destinations that have a sidecar: db, *.svc, 10.0.0.0/8 or *. May repeat
    #[arg(long, env = "SAFENOM_MESH", value_name = "HOST", value_delimiter = ',')]
    mesh: Vec<HostPattern>,
    /// Destinations that are not ours and get no state, written as for --mesh, or `public`. May repeat
    #[arg(long, env = "SAFENOM_OUTSIDE", value_name = "HOST", value_delimiter = ',')]
    outside: Vec<OutsidePattern>,
    /// Networks that `--outside public` leaves out, although their addresses are public. May repeat
    #[arg(long, env = "SAFENOM_INSIDE", value_name = "NETWORK", value_delimiter = ',')]
    #[arg(value_parser = super::intercept::network)]
    pub inside: Vec<ipnet::IpNet>,
    /// How long requests may finish at shutdown, and how long state outlives a client that hung up
    #[arg(long, env = "SAFENOM_GRACE", value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = duration)]
    pub grace: Duration,
    /// Data-path threads
    #[arg(long, env = "SAFENOM_WORKERS", value_name = "N", default_value = "1")]
    #[arg(value_parser = value_parser!(u16).range(1..=256))]
    pub workers: u16,
    /// [default: text on a terminal, else json]
    #[arg(long, env = "SAFENOM_LOG_FORMAT", value_name = "FORMAT")]
    pub log_format: Option<LogFormat>,
    /// The least severe lines that are logged. `debug` follows each request, with no values
    #[arg(long, env = "SAFENOM_LOG_LEVEL", value_name = "LEVEL", default_value = "info", ignore_case = true)]
    pub log_level: LogLevel,
    /// Append a line for each request to this file, or to standard output with -
    #[arg(long, env = "SAFENOM_ACCESS_LOG", value_name = "FILE")]
    pub access_log: Option<PathBuf>,
    /// At ingress, add the client to X-Forwarded-For, and its certificate as X-Forwarded-Client-Cert
    #[arg(long, env = "SAFENOM_FORWARDED_FOR", value_parser = BoolishValueParser::new())]
    pub forwarded_for: bool,

    /// This sidecar's certificate chain, in PEM
    #[arg(long, env = "SAFENOM_TLS_CERT", value_name = "PATH", requires_all = ["tls_key", "tls_ca"], help_heading = "Mutual TLS")]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(
        long,
        env = "SAFENOM_TLS_KEY",
        value_name = "PATH",
        requires = "tls_cert",
        help_heading = "Mutual TLS"
    )]
    tls_key: Option<PathBuf>,
    /// The CAs that peers' certificates have to be from
    #[arg(
        long,
        env = "SAFENOM_TLS_CA",
        value_name = "PATH",
        requires = "tls_cert",
        help_heading = "Mutual TLS"
    )]
    tls_ca: Option<PathBuf>,
    /// Whom ingress takes [default: permissive]
    #[arg(
        long,
        env = "SAFENOM_TLS_INGRESS",
        value_name = "MODE",
        requires = "tls_cert",
        help_heading = "Mutual TLS"
    )]
    tls_ingress: Option<TlsIngress>,
    /// Destinations that egress reaches only over TLS, written as for --mesh. May repeat
    #[arg(
        long,
        env = "SAFENOM_TLS_TO",
        value_name = "HOST",
        value_delimiter = ',',
        requires = "tls_cert",
        help_heading = "Mutual TLS"
    )]
    pub tls_to: Vec<HostPattern>,

    /// A file with further names for --service. It is loaded again when it changes
    #[arg(long, env = "SAFENOM_SERVICE_FILE", value_name = "PATH", help_heading = "Set by the injector")]
    pub service_file: Option<PathBuf>,
    /// Start only once the CNI plugin has made the rules that `intercept FLAGS` would
    #[arg(long, env = "SAFENOM_AWAIT_RULES", value_name = "FLAGS", help_heading = "Set by the injector")]
    #[arg(allow_hyphen_values = true)]
    pub await_rules: Option<String>,
    /// A probe of the service to pass on in clear text, from a port of its own. May repeat
    #[arg(long, env = "SAFENOM_PROBE", value_name = "JSON", help_heading = "Set by the injector")]
    pub probe: Vec<Probe>,
    /// Let `safenom record` start recordings, through a process of this user in this container
    #[arg(long, env = k8s_pod::recording::ON_DEMAND, help_heading = "Set by the injector")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub record_on_demand: bool,

    /// Append the events that this sidecar counts to a file, with digests for values
    #[arg(long, env = "SAFENOM_RECORD", value_name = "FILE", help_heading = "Recording")]
    pub record: Option<PathBuf>,
    /// Also record undeclared requests, and every value, for `safenom discover`. Paths and names are written in clear
    #[arg(long, env = "SAFENOM_DISCOVER", requires = "record", help_heading = "Recording")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub discover: bool,
    /// The share of the call trees that start here to record, from 0 to 1
    #[arg(long, env = "SAFENOM_RECORD_SAMPLE", value_name = "SHARE", default_value = "1")]
    #[arg(value_parser = share, help_heading = "Recording")]
    pub record_sample: f64,
    /// The size at which the file stops growing
    #[arg(long, env = "SAFENOM_RECORD_MAX", value_name = "SIZE", default_value = "256MiB")]
    #[arg(value_parser = size, help_heading = "Recording")]
    pub record_max: ByteSize,

    /// The most that is read, after decompression, to find a field
    #[arg(long, env = "SAFENOM_MAX_BODY", value_name = "SIZE", default_value = "1MiB")]
    #[arg(value_parser = size, help_heading = "Limits")]
    pub max_body: ByteSize,
    /// The bytes of all bodies that are being read at once
    #[arg(long, env = "SAFENOM_BODY_BUDGET", value_name = "SIZE", default_value = "64MiB")]
    #[arg(value_parser = size, help_heading = "Limits")]
    pub body_budget: ByteSize,
    /// The two state headers together
    #[arg(long, env = "SAFENOM_MAX_STATE", value_name = "SIZE", default_value = "8KiB")]
    #[arg(value_parser = size, help_heading = "Limits")]
    pub max_state: ByteSize,
    /// Requests whose state is held at once
    #[arg(long, env = "SAFENOM_MAX_HELD", value_name = "N", default_value = "100000")]
    #[arg(value_parser = count(), help_heading = "Limits")]
    max_held: u32,
    /// Client connections open at once, in each direction
    #[arg(long, env = "SAFENOM_MAX_CONNECTIONS", value_name = "N", default_value = "20000")]
    #[arg(value_parser = count(), help_heading = "Limits")]
    pub max_connections: u32,
    /// Streams open at once on one HTTP/2 connection
    #[arg(long, env = "SAFENOM_MAX_STREAMS", value_name = "N", default_value = "1024")]
    #[arg(value_parser = count(), help_heading = "Limits")]
    pub max_streams: u32,
    /// Streams that one HTTP/2 client may reset before they are taken up
    #[arg(long, env = "SAFENOM_MAX_RESETS", value_name = "N", default_value = "1024")]
    #[arg(value_parser = count(), help_heading = "Limits")]
    pub max_resets: u32,
    /// For looking up a name, for connecting and for a TLS handshake, each
    #[arg(long, env = "SAFENOM_CONNECT_TIMEOUT", value_name = "DURATION", default_value = "5s")]
    #[arg(value_parser = timeout, help_heading = "Limits")]
    pub connect_timeout: Duration,
    /// From a request's first byte to the end of its head
    #[arg(long, env = "SAFENOM_HEAD_TIMEOUT", value_name = "DURATION", default_value = "30s")]
    #[arg(value_parser = timeout, help_heading = "Limits")]
    head_timeout: Duration,
    /// For a connection with no request, and for a stalled body that a policy waits for
    #[arg(long, env = "SAFENOM_IDLE_TIMEOUT", value_name = "DURATION", default_value = "15m")]
    #[arg(value_parser = timeout, help_heading = "Limits")]
    idle_timeout: Duration,
}

#[derive(clap::Subcommand)]
pub enum Command {
    /// Redirect the TCP traffic of this network namespace to a sidecar that runs with --transparent
    #[command(after_help = "Example:\n  safenom-proxy intercept --uid 16006 --skip-outbound-ports 5432")]
    Intercept(super::intercept::Args),
    /// Join standard input and output to the running sidecar, for `safenom record`
    #[command(hide = true, name = k8s_pod::recording::RELAY)]
    Relay(super::relay::Args),
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum TlsIngress {
    /// Clear text too, and TLS without a client certificate
    Permissive,
    /// Only peers with a certificate from --tls-ca
    Strict,
}

#[derive(Clone, Copy)]
pub struct Egress(pub Option<SocketAddr>);

impl FromStr for Egress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Egress, &'static str> {
        match (text != "off").then(|| listener(text)).transpose()? {
            Some(address) if !address.ip().is_loopback() => {
                Err("egress listens only on loopback, since anyone who reaches it can call anything")
            }
            address => Ok(Egress(address)),
        }
    }
}

pub fn listener(text: &str) -> Result<SocketAddr, &'static str> {
    let text =
        text.strip_prefix("localhost:").map_or_else(|| text.to_owned(), |port| format!("127.0.0.1:{port}"));
    text.parse().map_err(|_| "write an IP address and a port, as in 127.0.0.1:16006 or [::]:16006")
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|&duration| duration <= MAX_DURATION)
        .ok_or("write a time of up to a year, as in 500ms, 30s or 5m")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    Some(duration(text)?).filter(|duration| duration.as_millis() > 0).ok_or("a time-out is at least 1ms")
}

pub fn size(text: &str) -> Result<ByteSize, &'static str> {
    text.parse()
        .ok()
        .filter(|&size| size > ByteSize(0) && size <= ByteSize::tib(1))
        .ok_or("write a size of up to 1TiB, as in 4096, 64KiB or 1MiB")
}

pub fn share(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or("write a number from 0 to 1, as in 0.05")
}

fn mode() -> impl TypedValueParser<Value = Mode> {
    let block = PossibleValue::new("block").help("Refuse the event with a 403");
    let log = PossibleValue::new("log").help("Let it pass, and only log and count it");
    PossibleValuesParser::new([block, log]).map(|name| Mode::parse(&name).unwrap_or_default())
}

fn count() -> clap::builder::RangedI64ValueParser<u32> {
    value_parser!(u32).range(1..=100_000_000)
}

pub fn bytes(size: ByteSize) -> usize {
    usize::try_from(size.0).unwrap_or(usize::MAX)
}

impl Flags {
    /// Checks what no one flag can.
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.has_ingress() || self.egress.0.is_some(),
            "with no --upstream and with --egress off, there is nothing to do"
        );
        ensure!(
            (MIN_STATE..=MAX_SEALED as u64).contains(&self.max_state.0),
            "--max-state has to be from {MIN_STATE} bytes to 64KiB"
        );
        let is_none = |header: &ServiceHeader| *header == ServiceHeader::None;
        ensure!(
            self.service_headers.iter().all(is_none) || !self.service_headers.iter().any(is_none),
            "--service-headers has `none` beside a header: give one or the other"
        );
        ensure!(
            self.egress.0.is_some()
                || self.service_headers.iter().any(is_none)
                || ServiceHeaders::new(&self.service_headers, &[]).state,
            "--service-headers leaves only a handle, which is of no use with --egress off: give x-safenom-state, \
             or `none` for a service that makes no calls"
        );
        Ok(())
    }

    pub fn check_loop(&self, ingress: Option<SocketAddr>) -> anyhow::Result<()> {
        let (Some(ingress), Some(upstream)) = (ingress, &self.upstream) else { return Ok(()) };
        let is_local = ingress.ip().is_unspecified() || ingress.ip().is_loopback();
        match upstream {
            Address::Socket(to)
                if *to == ingress
                    || (to.port() == ingress.port()
                        && to.ip().is_loopback()
                        && ingress.ip().is_unspecified()) => {}
            Address::Name(name, port) if name == "localhost" && *port == ingress.port() && is_local => {}
            _ => return Ok(()),
        }
        bail!("--upstream is this sidecar's own --listen port: name the service's")
    }

    /// A variable can name several only with commas, but a path may have one too.
    pub fn policies(&self) -> Vec<PathBuf> {
        let split = |path: &PathBuf| match path.to_str().filter(|_| !path.exists()) {
            Some(list) => list.split(',').map(PathBuf::from).collect(),
            None => vec![path.clone()],
        };
        self.policy.iter().flat_map(split).collect()
    }

    pub fn has_ingress(&self) -> bool {
        self.upstream.is_some() || self.transparent
    }

    pub fn tls(&self) -> Option<TlsFiles> {
        let strict = self.tls_ingress == Some(TlsIngress::Strict);
        Some(TlsFiles {
            cert: self.tls_cert.clone()?,
            key: self.tls_key.clone()?,
            ca: self.tls_ca.clone()?,
            strict,
        })
    }

    pub fn timeouts(&self) -> Timeouts {
        Timeouts { head: self.head_timeout, idle: self.idle_timeout, grace: self.grace }
    }

    pub fn settings(&self) -> Settings {
        Settings {
            edge: self.edge,
            has_egress: self.egress.0.is_some(),
            service_headers: ServiceHeaders::new(&self.service_headers, &self.carrier),
            carriers: self.carrier.clone(),
            destinations: Destinations {
                mesh: self.mesh.iter().chain(&self.tls_to).cloned().collect(),
                outside: self.outside.clone(),
            },
            grace: self.grace,
            stall: self.idle_timeout,
            max_state: bytes(self.max_state),
            max_held: self.max_held as usize,
        }
    }
}
