//! Sorts the destinations of calls by `--mesh` and `--outside`.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;

use crate::judge::Callee;
use crate::net::hosts::HostPattern;

#[derive(Clone, Debug)]
pub enum OutsidePattern {
    /// Every address that is not loopback or private.
    Public,
    Hosts(HostPattern),
}

impl FromStr for OutsidePattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<OutsidePattern, &'static str> {
        if text.eq_ignore_ascii_case("public") {
            Ok(OutsidePattern::Public)
        } else {
            text.parse().map(OutsidePattern::Hosts)
        }
    }
}

#[derive(Default)]
pub struct Destinations {
    pub mesh: Vec<HostPattern>,
    pub outside: Vec<OutsidePattern>,
}

/// What the names of a destination say about it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ByName {
    Settled(Callee),
    /// This, unless its address says otherwise.
    Unless(Callee),
}

impl Destinations {
    /// `is_proxied` when the call goes through a forward proxy, so that its real address cannot be known.
    pub fn by_name(&self, hosts: &[&str], is_proxied: bool) -> ByName {
        let names = |pattern: &HostPattern| hosts.iter().any(|host| pattern.matches(host));
        if self.mesh.iter().any(names) {
            return ByName::Settled(Callee::Meshed);
        }
        let is_outside = self.outside.iter().any(|pattern| match pattern {
            OutsidePattern::Public => is_proxied,
            OutsidePattern::Hosts(pattern) => names(pattern),
        });
        let callee = if is_outside { Callee::Outside } else { Callee::Unknown };
        let by_address = |pattern: &OutsidePattern| {
            matches!(pattern, OutsidePattern::Public | OutsidePattern::Hosts(HostPattern::Network(_)))
        };
        let has_networks = self.outside.iter().any(by_address)
            || self.mesh.iter().any(|pattern| matches!(pattern, HostPattern::Network(_)));
        if has_networks && !is_proxied { ByName::Unless(callee) } else { ByName::Settled(callee) }
    }

    /// `inside` are the networks that `public` leaves out.
    pub fn by_address(&self, address: IpAddr, inside: &[IpNet]) -> Option<Callee> {
        let holds = |pattern: &HostPattern| matches!(pattern, HostPattern::Network(network) if network.contains(&address));
        if self.mesh.iter().any(holds) {
            return Some(Callee::Meshed);
        }
        let is_outside = self.outside.iter().any(|pattern| match pattern {
            OutsidePattern::Public => {
                is_public(address) && !inside.iter().any(|network| network.contains(&address))
            }
            OutsidePattern::Hosts(pattern) => holds(pattern),
        });
        is_outside.then_some(Callee::Outside)
    }
}

fn is_public(address: IpAddr) -> bool {
    let is_private = match address {
        // Clusters often take their Pods' addresses from the range that is set aside for carriers' NAT.
        IpAddr::V4(v4) => v4.is_private() || v4.is_link_local() || matches!(v4.octets(), [100, 64..128, ..]),
        IpAddr::V6(v6) => v6.is_unique_local() || v6.is_unicast_link_local(),
    };
    !is_private && !address.is_loopback() && !address.is_unspecified()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn public_is_what_is_not_private_inside_or_in_the_mesh() {
        let destinations = Destinations {
            mesh: vec!["198.51.100.0/24".parse().unwrap()],
            outside: vec![OutsidePattern::Public],
        };
        let callee = |address: &str| {
            destinations.by_address(address.parse().unwrap(), &["34.118.224.0/20".parse().unwrap()])
        };
        for ours in [
            "127.0.0.1",
            "10.1.2.3",
            "172.31.0.1",
            "192.168.0.1",
            "100.64.0.1",
            "::1",
            "fd00::1",
            "34.118.224.9",
        ] {
            assert_eq!(callee(ours), None, "{ours}");
        }
        for theirs in ["203.0.113.1", "172.32.0.1", "100.128.0.1", "2001:db8::1"] {
            assert_eq!(callee(theirs), Some(Callee::Outside), "{theirs}");
        }
        assert_eq!(callee("198.51.100.7"), Some(Callee::Meshed));
    }
}
