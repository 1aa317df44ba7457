//! Clusters whose cables follow a pattern: the torus, the fat tree and the dragonfly.

use super::{Cable, LinkId, Route};

/// A pattern of cables between nodes. The first nodes are the hosts, and the others switches.
pub trait Topology: std::fmt::Debug + Send + Sync + std::panic::RefUnwindSafe {
    fn hosts(&self) -> usize;

    fn nodes(&self) -> usize;

    fn cables(&self) -> usize;

    /// The node that a cable's upward direction leaves, and the one that it reaches.
    fn ends(&self, cable: usize) -> [usize; 2];

    /// How many times the cluster's bandwidth the cable has.
    fn width(&self, _cable: usize) -> usize {
        1
    }

    /// Each cable between two hosts, and whether it is crossed upwards.
    fn hops(&self, ends: [usize; 2]) -> Vec<(usize, bool)>;
}

/// A topology with its links.
#[derive(Debug)]
pub struct Fabric {
    pub topology: Box<dyn Topology>,
    pub cables: Vec<Cable>,
    /// One for each host, or none.
    pub loopbacks: Vec<LinkId>,
    /// One for each node, or none. All traffic through a node shares its limiter.
    pub limiters: Vec<LinkId>,
}

impl Fabric {
    pub fn route(&self, [source, destination]: [usize; 2], route: &mut Route) {
        // The cluster's router comes after the hosts, and needs no link.
        if source.max(destination) >= self.topology.hosts() {
            return;
        }
        if source == destination && !self.loopbacks.is_empty() {
            route.links.push(self.loopbacks[source]);
            return;
        }
        for (number, is_up) in self.topology.hops([source, destination]) {
            if !self.limiters.is_empty() {
                let [lower, upper] = self.topology.ends(number);
                route
                    .links
                    .push(self.limiters[if is_up { lower } else { upper }]);
            }
            let cable = self.cables[number];
            route.links.push(if is_up { cable.up } else { cable.down });
        }
        route.links.extend(self.limiters.get(destination));
    }
}
