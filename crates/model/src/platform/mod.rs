//! Hosts, links and the routes between them, read from SimGrid's platform XML.

mod cluster;
mod element;
mod fat_tree;
mod graph;
mod integral;
pub(crate) mod network;
pub(crate) mod profile;
mod reader;
mod registry;
mod routes;
mod routing;
mod star;
mod torus;
mod traces;
mod units;

use crate::{error::Result, names::Names};
use network::NetworkModel;
use profile::{Profile, Quantity};
pub(crate) use routing::Route;
use routing::{Point, Zone};
use std::{path::Path, sync::Arc};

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
        Ok(Self(Arc::new(reader::parse(xml, path)?)))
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
}

#[derive(Debug, Default)]
pub(crate) struct Description {
    pub network: NetworkModel,
    pub hosts: Vec<Host>,
    pub links: Vec<Link>,
    /// A split-duplex link `x` is the two links `x_UP` and `x_DOWN`.
    pub link_names: Names,
    pub profiles: Vec<AttachedProfile>,
    /// Hosts, routers and zones share one name space.
    point_names: Names,
    points: Vec<Point>,
    zones: Vec<Zone>,
}

#[derive(Debug)]
pub(crate) struct Host {
    pub speed: f64,
    pub cores: u32,
    point: u32,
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
