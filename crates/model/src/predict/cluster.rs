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
    /// The memory of each host for its consumers. Unlimited by default.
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
}

impl Cluster {
    /// The default roles on this platform.
    pub fn new(platform: Platform) -> Self {
        let (producer, store) = (HostId(0), HostId(0));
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

    /// Fills host after host with consumers, until there are `jobs` or no host is left.
    pub(super) fn layout(&self, intervals: &[Interval], jobs: usize) -> Result<Layout> {
        let footprints = intervals.iter().map(|it| it.footprint_bytes);
        let largest = footprints.clone().max().unwrap_or(0);
        let memory_bytes = self.node_memory_bytes;
        let too_large =
            format!("a consumer needs {largest} bytes of memory, but a node has {memory_bytes}");
        require(largest <= memory_bytes, &too_large)?;
        if let Some(seconds) = self.migrate_every {
            require_positive("the time between migrations", seconds)?;
            require(
                largest > 0,
                "to migrate consumers, their footprint must be above 0",
            )?;
        }
        let mean = footprints.map(|bytes| bytes as f64).sum::<f64>() / intervals.len() as f64;
        let fitting = if mean > 0.0 {
            ((memory_bytes as f64 / mean) as usize).max(1)
        } else {
            usize::MAX
        };
        let mut hosts: Vec<_> = self
            .platform
            .hosts()
            .filter(|it| ![self.producer, self.store].contains(it))
            .collect();
        if hosts.is_empty() {
            hosts.push(self.store);
        }
        let (mut layout, mut wanted) = (Layout::default(), jobs);
        for host in hosts {
            match wanted.min(fitting).min(self.platform.cores(host) as usize) {
                0 => layout.spare.push(host),
                cores => {
                    layout.nodes.push((
                        host,
                        Node {
                            cores,
                            memory_bytes,
                        },
                    ));
                    wanted -= cores;
                }
            }
        }
        Ok(layout)
    }
}

impl Layout {
    /// One machine, with a core for each job.
    pub fn local(jobs: usize) -> Self {
        Self {
            nodes: vec![(
                HostId(0),
                Node {
                    cores: jobs,
                    memory_bytes: u64::MAX,
                },
            )],
            spare: Vec::new(),
        }
    }

    pub fn jobs(&self) -> usize {
        self.nodes.iter().map(|it| it.1.cores).sum()
    }
}
