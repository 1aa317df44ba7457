//! What a platform holds, and the way between two of its hosts, for people to check.

use super::{HostId, Platform, Route};
use serde::Serialize;
use std::collections::HashMap;

/// A platform in figures.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Survey {
    /// Zones and clusters.
    pub zones: usize,
    /// All hosts.
    pub hosts: usize,
    /// Their cores.
    pub cores: u64,
    /// Routers, with that of each cluster.
    pub routers: usize,
    /// A split-duplex link counts as two.
    pub links: usize,
    /// The hosts' disks.
    pub disks: usize,
    /// The speed of all cores together, in flop/s.
    pub total_speed: f64,
    /// The lowest and the highest bandwidth of a link, in bytes/s.
    pub bandwidths: Option<[f64; 2]>,
    /// The hosts that are alike, in the order of the file.
    pub kinds: Vec<HostKind>,
}

/// Hosts with the same cores, speed and memory.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct HostKind {
    /// The name of the first.
    pub first: String,
    /// How many there are.
    pub hosts: usize,
    /// Of each.
    pub cores: u32,
    /// Of one core, in flop/s.
    pub speed: f64,
    /// `None` if the platform does not say.
    pub memory_bytes: Option<u64>,
}

/// A link on a route.
#[derive(Clone, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Hop {
    /// Its name.
    pub link: String,
    /// In bytes/s.
    pub bandwidth: f64,
    /// In seconds.
    pub latency: f64,
}

impl Platform {
    /// Counts what the platform holds.
    pub fn survey(&self) -> Survey {
        let platform = &*self.0;
        let mut kinds: Vec<HostKind> = Vec::new();
        let mut numbers = HashMap::new();
        for (id, host) in self.hosts().zip(&platform.hosts) {
            let key = (host.cores, host.speed.to_bits(), host.memory_bytes);
            let number = *numbers.entry(key).or_insert(kinds.len());
            if number == kinds.len() {
                kinds.push(HostKind {
                    first: self.name(id).into(),
                    hosts: 0,
                    cores: host.cores,
                    speed: host.speed,
                    memory_bytes: Some(host.memory_bytes).filter(|&bytes| bytes != u64::MAX),
                });
            }
            kinds[number].hosts += 1;
        }
        // The first link is the loopback that every platform has.
        let links = &platform.links[1..];
        let bandwidths = links.iter().map(|link| [link.bandwidth; 2]);
        Survey {
            zones: platform.zones.len(),
            hosts: platform.hosts.len(),
            cores: platform.hosts.iter().map(|it| u64::from(it.cores)).sum(),
            routers: platform.points.len() - platform.zones.len() - platform.hosts.len(),
            links: links.len(),
            disks: platform.disks.len(),
            total_speed: platform
                .hosts
                .iter()
                .map(|it| it.speed * f64::from(it.cores))
                .sum(),
            bandwidths: bandwidths.reduce(|a, b| [a[0].min(b[0]), a[1].max(b[1])]),
            kinds,
        }
    }

    /// The links from one host to another. `None` if there is no route.
    pub fn route(&self, source: HostId, destination: HostId) -> Option<Vec<Hop>> {
        let mut route = Route::default();
        self.0.route(source, destination, &mut route)?;
        let hop = |&link: &u32| Hop {
            link: self.0.link_names.name(link).into(),
            bandwidth: self.0.links[link as usize].bandwidth,
            latency: self.0.links[link as usize].latency,
        };
        Some(route.links.iter().map(hop).collect())
    }
}
