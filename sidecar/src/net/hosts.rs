//! Addresses and sets of hosts, as flags give them.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

use http::uri::Authority;
use ipnet::IpNet;
use policy_lang::{host_matches, host_of};

/// A host and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Address {
    Socket(SocketAddr),
    /// In lower case.
    Name(String, u16),
}

impl Address {
    /// The address in `host[:port]`.
    pub fn from_authority(authority: &str, default_port: Option<u16>) -> Option<Address> {
        let authority: Authority = authority.parse().ok()?;
        let host = host_of(authority.as_str());
        let has_port = !authority.as_str().trim_end_matches(':').ends_with(authority.host());
        let port = authority.port_u16().or(default_port.filter(|_| !has_port))?;
        match host.parse::<IpAddr>() {
            Ok(ip) => Some(Address::Socket((ip, port).into())),
            Err(_) => (!host.is_empty()).then(|| Address::Name(host.to_ascii_lowercase(), port)),
        }
    }
}

impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Address, &'static str> {
        Address::from_authority(text, None).ok_or("write a host and a port, as in 127.0.0.1:8080")
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Address::Socket(address) => address.fmt(f),
            Address::Name(name, port) => write!(f, "{name}:{port}"),
        }
    }
}

/// `HOST=ADDR`: where egress finds a host.
#[derive(Clone, Debug)]
pub struct HostRoute {
    host: String,
    port: Option<u16>,
    pub address: Address,
}

impl FromStr for HostRoute {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<HostRoute, &'static str> {
        let wrong = "write HOST=ADDR, as in db=127.0.0.1:16006";
        let (host, address) = text.split_once('=').ok_or(wrong)?;
        let authority: Authority = host.parse().map_err(|_| wrong)?;
        let host = host_of(host).trim_end_matches('.').to_owned();
        Ok(HostRoute { host, port: authority.port_u16(), address: address.parse()? })
    }
}

impl HostRoute {
    /// The route for `authority`. One that names the port beats one that does not.
    pub fn find<'r>(routes: &'r [HostRoute], authority: &str) -> Option<&'r HostRoute> {
        let host = host_of(authority).trim_end_matches('.');
        let port = authority.parse::<Authority>().ok()?.port_u16().unwrap_or(80);
        let fits = |route: &&HostRoute| {
            route.host.eq_ignore_ascii_case(host) && route.port.is_none_or(|own| own == port)
        };
        routes.iter().filter(fits).max_by_key(|route| route.port.is_some())
    }
}

/// Some hosts.
#[derive(Clone, Debug)]
pub enum HostPattern {
    All,
    /// As in `on "db"`.
    Name(String),
    /// With its first dot.
    Suffix(String),
    Network(IpNet),
}

impl FromStr for HostPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<HostPattern, &'static str> {
        let is_name = |name: &str| {
            !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_.".contains(&b))
        };
        let name = text.trim_end_matches('.').to_ascii_lowercase();
        match (text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)), name.strip_prefix('*')) {
            (Ok(network), _) => Ok(HostPattern::Network(network)),
            (_, Some("")) => Ok(HostPattern::All),
            (_, Some(suffix)) if suffix.starts_with('.') && is_name(suffix) => {
                Ok(HostPattern::Suffix(suffix.into()))
            }
            _ if is_name(&name) => Ok(HostPattern::Name(name)),
            _ => Err("write a name without a port (db), a suffix (*.svc), a network (10.0.0.0/8) or *"),
        }
    }
}

impl HostPattern {
    pub fn holds(&self, address: &Address) -> bool {
        matches!((self, address), (HostPattern::Network(network), Address::Socket(socket)) if network.contains(&socket.ip()))
    }

    pub fn matches(&self, authority: &str) -> bool {
        let host = host_of(authority).trim_end_matches('.');
        match self {
            HostPattern::All => true,
            HostPattern::Name(name) => host_matches(name, authority),
            HostPattern::Suffix(suffix) => host.to_ascii_lowercase().ends_with(suffix),
            HostPattern::Network(network) => {
                host.parse::<IpAddr>().is_ok_and(|ip| network.contains(&ip.to_canonical()))
            }
        }
    }
}
