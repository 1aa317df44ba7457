//! Hosts, links and the routes between them, read from SimGrid's platform XML.

mod bypass;
mod cluster;
mod config;
mod dragonfly;
mod element;
mod fabric;
mod fat_tree;
mod graph;
mod integral;
pub(crate) mod network;
pub(crate) mod profile;
pub(crate) mod properties;
mod reader;
mod registry;
mod routes;
mod routing;
mod star;
mod survey;
mod torus;
mod traces;
pub(crate) mod units;
pub(crate) mod wiring;

use crate::{error::Result, names::Names};
pub(crate) use element::boolean;
use profile::{Profile, Quantity};
pub(crate) use routing::Route;
use routing::{Point, Zone};
use std::{collections::BTreeMap, path::Path, sync::Arc};
pub use survey::{Hop, HostKind, Survey};

/// How a platform file begins. SimGrid's parser wants exactly this DOCTYPE.
pub(crate) const XML_HEAD: &str = r#"<?xml version="1.0"?>
<!DOCTYPE platform SYSTEM "https://simgrid.org/simgrid.dtd">
<platform version="4.1">"#;

pub(crate) const MAX_HOSTS: usize = 1 << 21;
const MAX_LINKS: usize = 1 << 24;

/// A physical host of one [`Platform`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostId(pub(crate) u32);

impl HostId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// A disk of one [`Platform`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct DiskId(pub(crate) u32);

/// A platform. Clones share their data.
#[derive(Clone, Debug)]
pub struct Platform(pub(crate) Arc<Description>);

impl Platform {
    /// Reads a platform file, and the profiles that it names.
    pub fn read(path: &Path) -> Result<Self> {
        Self::parse(&crate::input::text::read(path)?, path)
    }

    /// Parses platform XML. Errors name `path`, and profiles are looked for beside it.
    pub fn parse(xml: &str, path: &Path) -> Result<Self> {
        Ok(Self(Arc::new(reader::parse(xml, path, "LV08")?)))
    }

    /// As [`Self::read`], but with the network model SMPI unless the file names another.
    pub fn read_for_mpi(path: &Path) -> Result<Self> {
        let xml = crate::input::text::read(path)?;
        Ok(Self(Arc::new(reader::parse(&xml, path, "SMPI")?)))
    }

    /// The settings of its `<config>` that have no effect beside the others, each as a sentence.
    pub fn warnings(&self) -> &[String] {
        &self.0.config.warnings
    }

    /// The file in the working directory to which its `<config>` wants a Paje trace written.
    pub fn trace_file(&self) -> Option<&Path> {
        self.0.config.trace_file()
    }

    /// A platform to which an engine adds hosts of its own, with no network between them.
    pub(crate) fn empty() -> Self {
        Self(Arc::default())
    }

    /// All hosts, in the order of the file.
    pub fn hosts(&self) -> impl ExactSizeIterator<Item = HostId> + use<> {
        (0..self.0.hosts.len() as u32).map(HostId)
    }

    /// The host with this name.
    pub fn host(&self, name: &str) -> Option<HostId> {
        self.0.points[self.0.point_names.find(name)? as usize].host
    }

    /// The host's name.
    pub fn name(&self, host: HostId) -> &str {
        self.0.point_names.name(self.0.hosts[host.index()].point)
    }

    /// The host's number of cores.
    pub fn cores(&self, host: HostId) -> u32 {
        self.0.hosts[host.index()].cores
    }

    /// The nominal speed of one of the host's cores, in flop/s.
    pub fn speed(&self, host: HostId) -> f64 {
        self.0.hosts[host.index()].speed
    }

    /// The host's disks with their names, in the order of the file.
    pub fn disks(&self, host: HostId) -> impl Iterator<Item = (&str, DiskId)> {
        let first = self.0.disks.partition_point(|disk| disk.host < host);
        let numbered = (first as u32..).zip(&self.0.disks[first..]);
        numbered
            .take_while(move |(_, disk)| disk.host == host)
            .map(|(number, disk)| (&*disk.name, DiskId(number)))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Description {
    pub config: config::Config,
    pub batch: Option<crate::predict::Batch>,
    pub hosts: Vec<Host>,
    /// Sorted by host.
    pub disks: Vec<Disk>,
    pub links: Vec<Link>,
    /// A split-duplex link `x` is the two links `x_UP` and `x_DOWN`.
    pub link_names: Names,
    pub profiles: Vec<AttachedProfile>,
    /// Hosts, routers and zones share one name space.
    point_names: Names,
    points: Vec<Point>,
    zones: Vec<Zone>,
    /// By source and destination.
    bypasses: BTreeMap<[routing::PointId; 2], bypass::Bypass>,
}

/// A part of a zone that can compute.
#[derive(Clone, Copy)]
pub(crate) enum Member {
    Host(HostId),
    Zone(usize),
}

impl Description {
    /// The root is zone 0.
    pub fn members_by_zone(&self) -> Vec<Vec<Member>> {
        let mut members = vec![Vec::new(); self.zones.len()];
        let holder = |point: u32| self.points[point as usize].zone as usize;
        for (number, host) in (0..).zip(&self.hosts) {
            members[holder(host.point)].push(Member::Host(HostId(number)));
        }
        for (number, zone) in self.zones.iter().enumerate().skip(1) {
            members[holder(zone.point)].push(Member::Zone(number));
        }
        members
    }

    pub fn zone_name(&self, zone: usize) -> &str {
        self.point_names.name(self.zones[zone].point)
    }
}

#[derive(Debug)]
pub(crate) struct Host {
    pub speed: f64,
    pub cores: u32,
    /// For consumers; a simulation does not count it.
    pub memory_bytes: u64,
    point: u32,
}

#[derive(Debug)]
pub(crate) struct Disk {
    pub host: HostId,
    pub name: String,
    pub read_bandwidth: f64,
    pub write_bandwidth: f64,
}

pub(crate) type LinkId = u32;

/// The link that a host uses to reach itself where its zone declares no such route.
const GLOBAL_LOOPBACK: LinkId = 0;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Link {
    pub bandwidth: f64,
    pub latency: f64,
    pub is_fatpipe: bool,
}

/// The links of a cable's two directions, which are the same unless it is split-duplex.
#[derive(Clone, Copy, Debug)]
struct Cable {
    up: LinkId,
    down: LinkId,
}

#[derive(Debug)]
pub(crate) struct AttachedProfile {
    pub quantity: Quantity,
    /// A host or a link, as the quantity says.
    pub resource: u32,
    pub profile: Arc<Profile>,
}

impl Cable {
    fn links(self) -> Vec<LinkId> {
        if self.up == self.down {
            vec![self.up]
        } else {
            vec![self.up, self.down]
        }
    }
}
