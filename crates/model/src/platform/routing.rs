//! Finds routes across the hierarchy of zones.

use super::{Description, GLOBAL_LOOPBACK, HostId, LinkId};
use super::{fabric::Fabric, graph::Graph, star::Star};

pub type PointId = u32;

/// A host, a router, or a zone seen from its parent.
#[derive(Debug)]
pub struct Point {
    /// The zone that holds it. The root zone holds itself.
    pub zone: u32,
    /// Its position among the members of that zone.
    pub rank: u32,
    pub host: Option<HostId>,
    pub is_zone: bool,
}

#[derive(Debug)]
pub struct Zone {
    pub point: PointId,
    pub depth: u32,
    pub members: u32,
    pub routing: Routing,
}

#[derive(Debug)]
pub enum Routing {
    None,
    Graph(Graph),
    Star(Star),
    Fabric(Fabric),
}

#[derive(Clone, Debug, Default)]
pub struct Route {
    pub links: Vec<LinkId>,
    /// The latency that coordinates add to that of the links.
    pub distance_seconds: f64,
}

impl Description {
    /// Appends the route between two hosts. `None` if there is none.
    pub fn route(&self, source: HostId, destination: HostId, route: &mut Route) -> Option<()> {
        self.connect(
            self.hosts[source.index()].point,
            self.hosts[destination.index()].point,
            route,
        )
    }

    /// Whether `point` is `outer`, or lies within that zone at any depth.
    pub(super) fn encloses(&self, outer: PointId, mut point: PointId) -> bool {
        while point != outer && self.zone_of(point).point != point {
            point = self.zone_of(point).point;
        }
        point == outer
    }

    pub(super) fn zone_of(&self, point: PointId) -> &Zone {
        &self.zones[self.points[point as usize].zone as usize]
    }

    /// Climbs from both points until they are members of one zone.
    pub(super) fn siblings_above(&self, [mut from, mut to]: [PointId; 2]) -> [PointId; 2] {
        while self.zone_of(from).point != self.zone_of(to).point {
            if self.zone_of(from).depth >= self.zone_of(to).depth {
                from = self.zone_of(from).point;
            } else {
                to = self.zone_of(to).point;
            }
        }
        [from, to]
    }

    /// Gateways lie within their zones, so each recursive call descends the hierarchy.
    fn connect(&self, source: PointId, destination: PointId, route: &mut Route) -> Option<()> {
        let ends = [source, destination];
        let siblings = self.siblings_above(ends);
        if let Some(bypass) = self.find_bypass(ends, siblings) {
            let Some([exit, entry]) = bypass.gateways else {
                route.links.extend(&bypass.links);
                return Some(());
            };
            // As in SimGrid, an end that is its own gateway adds its route to itself.
            self.connect(source, exit, route)?;
            route.links.extend(&bypass.links);
            return self.connect(entry, destination, route);
        }
        let ranks = siblings.map(|point| self.points[point as usize].rank as usize);
        match &self.zone_of(siblings[0]).routing {
            Routing::None => None,
            Routing::Graph(graph) => self.cross_graph(graph, ranks, ends, route),
            Routing::Star(star) if siblings == ends => star.route(ranks, route),
            Routing::Star(star) => {
                let gateway = |side: usize| match siblings[side] == ends[side] {
                    true => Some(ends[side]),
                    false => star.spoke_of(ranks[side]).gateway,
                };
                self.bridge(source, gateway(0)?, route)?;
                star.route(ranks, route)?;
                self.bridge(gateway(1)?, destination, route)
            }
            Routing::Fabric(fabric) => {
                fabric.route(ranks, route);
                Some(())
            }
        }
    }

    /// Appends the way to or from a gateway, which is empty for the gateway itself.
    fn bridge(&self, from: PointId, to: PointId, route: &mut Route) -> Option<()> {
        if from == to {
            return Some(());
        }
        self.connect(from, to, route)
    }

    fn cross_graph(
        &self,
        graph: &Graph,
        ranks: [usize; 2],
        ends: [PointId; 2],
        route: &mut Route,
    ) -> Option<()> {
        let Some(edges) = graph.path(ranks) else {
            return (ends[0] == ends[1]).then(|| route.links.push(GLOBAL_LOOPBACK));
        };
        let mut at = ends[0];
        for edge in edges {
            self.bridge(at, edge.gateways[0], route)?;
            route.links.extend(&edge.links);
            at = edge.gateways[1];
        }
        self.bridge(at, ends[1], route)
    }
}
