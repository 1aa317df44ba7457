//! Which hosts of a platform play which part.

use super::Interval;
use crate::error::{Result, require, require_positive};
use crate::platform::{HostId, Platform};
use crate::schedule::Node;

/// How an interval's data gets from the store to its consumer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Transfer {
    /// The consumer fetches it, and then loads it.
    #[default]
    Pull,
    /// The consumer reads it while it loads it.
    SharedFs,
    /// The store sends each interval to all nodes at once, before any consumer is chosen.
    Multicast,
}

/// A platform, and how the pipeline uses it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Cluster {
    platform: Platform,
    /// Records. Durations were measured at this host's speed. The first host by default.
    pub producer: HostId,
    /// Holds the recording. The first host by default. All other hosts run consumers.
    pub store: HostId,
    /// How consumers get their data.
    pub transfer: Transfer,
    /// The memory of each host for its consumers, besides what the platform says. Unlimited by default.
    pub node_memory_bytes: u64,
    /// Puts each node's consumers in a VM, and migrates one VM after the other, with this many
    /// seconds between migrations.
    pub migrate_every: Option<f64>,
}

/// The hosts of one run.
#[derive(Default)]
pub(super) struct Layout {
    pub nodes: Vec<(HostId, Node)>,
    pub spare: Vec<HostId>,
    /// Whether consumers have all the cores of the producer's machine.
    pub is_producer_crowded: bool,
}

impl Cluster {
    /// The default roles on this platform.
    pub fn new(platform: Platform) -> Self {
        let producer = HostId(0);
        let store = HostId(0);
        Self {
            platform,
            producer,
            store,
            transfer: Transfer::Pull,
            node_memory_bytes: u64::MAX,
            migrate_every: None,
        }
    }

    pub(super) fn platform(&self) -> &Platform {
        &self.platform
    }

    /// All hosts but the producer and the store; or the store, if there is no other.
    fn consumer_hosts(&self) -> Vec<HostId> {
        let is_free = |host: &HostId| ![self.producer, self.store].contains(host);
        let hosts: Vec<_> = self.platform.hosts().filter(is_free).collect();
        if hosts.is_empty() {
            vec![self.store]
        } else {
            hosts
        }
    }

    pub(super) fn has_consumers_on_producer(&self) -> bool {
        self.platform.hosts().len() == 1
    }

    /// How many times longer than the producer the slowest host of consumers takes, and at least 1.
    pub(super) fn slowness(&self) -> f64 {
        let own = self.platform.speed(self.producer);
        let hosts = self.consumer_hosts().into_iter();
        hosts
            .map(|host| own / self.platform.speed(host))
            .fold(1.0, f64::max)
    }

    fn memory_of(&self, host: HostId) -> u64 {
        let own = self.platform.0.hosts[host.index()].memory_bytes;
        own.min(self.node_memory_bytes)
    }

    /// Fills host after host with consumers, until there are `jobs` or no host is left.
    pub(super) fn layout(
        &self,
        intervals: &[Interval],
        jobs: usize,
        has_memory_limit: bool,
    ) -> Result<Layout> {
        let footprints = intervals.iter().map(|it| it.footprint_bytes);
        let largest = footprints.clone().max().unwrap_or(0);
        let mean = footprints.map(|bytes| bytes as f64).sum::<f64>() / intervals.len() as f64;
        if let Some(seconds) = self.migrate_every {
            require_positive("the time between migrations", seconds)?;
            require(
                largest > 0,
                "to migrate consumers, their footprint must be above 0",
            )?;
        }
        let mut layout = Layout::default();
        let mut wanted = jobs;
        let mut roomiest = 0;
        for host in self.consumer_hosts() {
            let memory_bytes = if has_memory_limit {
                self.memory_of(host)
            } else {
                u64::MAX
            };
            roomiest = roomiest.max(memory_bytes);
            if memory_bytes < largest {
                continue;
            }
            let fitting = ((memory_bytes as f64 / mean) as usize).max(1);
            let all_cores = self.platform.cores(host) as usize;
            let cores = wanted.min(fitting).min(all_cores);
            if cores == 0 {
                layout.spare.push(host);
                continue;
            }
            layout.nodes.push((
                host,
                Node {
                    cores,
                    memory_bytes,
                },
            ));
            layout.is_producer_crowded |= host == self.producer && cores == all_cores;
            wanted -= cores;
        }
        require(
            !layout.nodes.is_empty(),
            &format!("a consumer needs {largest} bytes of memory, but a node has {roomiest}"),
        )?;
        Ok(layout)
    }
}

impl Layout {
    /// As many nodes of `cores` as the jobs need. None of them is a host of a platform.
    pub fn alike(jobs: usize, cores: usize) -> Self {
        let node = |first_job: usize| Node {
            cores: cores.min(jobs - first_job),
            memory_bytes: u64::MAX,
        };
        Self {
            nodes: (0..jobs)
                .step_by(cores)
                .map(|first| (HostId(0), node(first)))
                .collect(),
            spare: Vec::new(),
            is_producer_crowded: jobs.is_multiple_of(cores),
        }
    }

    pub fn jobs(&self) -> usize {
        self.nodes.iter().map(|it| it.1.cores).sum()
    }
}
