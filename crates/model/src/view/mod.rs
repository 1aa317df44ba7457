//! Pictures of a platform, and of how a simulation or a prediction uses it.

mod layout;
mod topology;
mod treemap;

use crate::platform::{HostId, Platform, wiring::Wiring};
use std::ops::Range;
use tracefan_plot::svg;

/// A resource's mean capacity and the mean part of it that was taken, in flop/s or bytes/s.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Load {
    pub capacity: f64,
    pub used: f64,
}

impl Load {
    /// From 0 to 1.
    fn share(self) -> f64 {
        if self.capacity > 0.0 {
            (self.used / self.capacity).clamp(0.0, 1.0)
        } else {
            0.0
        }
    }
}

/// How much of each host, link and disk was used, on average over a slice of time.
#[derive(Clone, Debug)]
pub struct Usage {
    pub(crate) platform: Platform,
    pub(crate) slice: Range<f64>,
    pub(crate) hosts: Vec<Load>,
    pub(crate) links: Vec<Load>,
    /// For reading and for writing.
    pub(crate) disks: Vec<[Load; 2]>,
}

impl PartialEq for Usage {
    fn eq(&self, other: &Self) -> bool {
        self.slice == other.slice
            && self.hosts == other.hosts
            && self.links == other.links
            && self.disks == other.disks
    }
}

impl Usage {
    /// The slice that was asked for, as far as the run lasted. Empty if the run ended before it.
    pub fn slice(&self) -> Range<f64> {
        self.slice.clone()
    }

    /// The share of the host's cores that was used, from 0 to 1.
    pub fn host(&self, host: HostId) -> f64 {
        self.hosts[host.index()].share()
    }

    /// The share of the bandwidth of the link with this name that was used. The directions of a
    /// split-duplex link `x` are `x_UP` and `x_DOWN`.
    pub fn link(&self, name: &str) -> Option<f64> {
        Some(self.links[self.platform.0.link_names.find(name)? as usize].share())
    }

    /// The hosts as SVG tiles, grouped by zone. Area is capacity, and colour is use.
    pub fn treemap(&self) -> String {
        treemap::draw(self)
    }

    /// The hosts, links and disks as an SVG graph in which colour is use.
    pub fn topology(&self) -> String {
        topology::draw(&self.platform, Some(self))
    }

    fn period(&self) -> String {
        format!(
            "from {} s to {} s",
            svg::rounded(self.slice.start),
            svg::rounded(self.slice.end)
        )
    }
}

/// The platform's hosts, links and disks as an SVG graph.
pub fn topology(platform: &Platform) -> String {
    topology::draw(platform, None)
}

/// The platform's hosts, routers and links in Graphviz's language.
pub fn dot(platform: &Platform) -> String {
    Wiring::of(platform).dot()
}
