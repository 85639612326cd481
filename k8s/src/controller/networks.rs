//! Which addresses are the cluster's own.
//!
//! `--outside public` keeps state from every public address, and Pods and Services can have those too. Taking one of
//! them for outside would cut its sidecar out of the call tree. So the flag is on only where both kinds of range are
//! known.

use std::net::IpAddr;

use ipnet::IpNet;

use super::Controller;
use crate::cluster::config::{Config, Outside};
use crate::cluster::published::Published;

/// Networks that are given as flags too. The settings file has them all.
const MAX_FLAGS: usize = 32;

pub(super) struct Networks {
    pub inside: Vec<IpNet>,
    pub outside_is_off: Option<String>,
}

/// The private ranges that clusters take Pod addresses from, among them the one for carriers' NAT.
fn is_private(address: &IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private() || matches!(address.octets(), [100, 64..128, ..]),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

impl Controller {
    pub(super) fn networks(&self, config: &Config) -> anyhow::Result<Networks> {
        let given = config.given_networks()?;
        let [of_pods, of_services] = [&self.view.pod_networks, &self.view.service_networks].map(|table| {
            table.all().iter().flat_map(|networks| networks.iter().copied()).collect::<Vec<_>>()
        });
        let inside = IpNet::aggregate(&[&given[..], &of_pods, &of_services].concat());
        // Some network plugins take no notice of the ranges that nodes are given.
        let is_stray =
            |address: &IpAddr| !is_private(address) && !inside.iter().any(|own| own.contains(address));
        let stray = self.view.pods.all().iter().find_map(|pod| pod.addresses.iter().copied().find(is_stray));

        let advice = "list the Pod and Service ranges in the value clusterNetworks";
        let outside_is_off = if config.outside == Outside::None {
            Some("the value sidecar.outside is none".to_owned())
        } else if config.outside == Outside::Auto && self.view.began_with_0_1() {
            // It may have sidecars outside the cluster, which need their state.
            Some(
                "this installation began with 0.1, which had no such flag: set sidecar.outside=public"
                    .to_owned(),
            )
        } else if given.is_empty() && of_pods.is_empty() {
            Some(format!("the Pod ranges cannot be found, since no node has podCIDRs: {advice}"))
        } else if given.is_empty() && of_services.is_empty() {
            Some(format!("the Service ranges cannot be found, since there is no ServiceCIDR: {advice}"))
        } else {
            stray.map(|address| {
                format!("a Pod has the address {address}, in no range that can be found: {advice}")
            })
        };
        Ok(Networks { inside, outside_is_off })
    }
}

pub(super) fn flags(published: &Published) -> Vec<String> {
    if published.outside_is_off.is_some() {
        return Vec::new();
    }
    let inside = published.inside.iter().take(MAX_FLAGS).map(|network| format!("--inside={network}"));
    ["--outside=public".to_owned()].into_iter().chain(inside).collect()
}
