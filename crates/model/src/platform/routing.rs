//! Finds routes across the hierarchy of zones.

use super::{Cable, Description, GLOBAL_LOOPBACK, HostId, LinkId};
use super::{fat_tree::FatTree, graph::Graph, star::Star, torus::Torus};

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
    Torus(Torus, Cables),
    FatTree(FatTree, Cables),
}

/// The generated links of a torus or a fat tree.
#[derive(Debug, Default)]
pub struct Cables {
    pub cables: Vec<Cable>,
    /// One for each host, or none.
    pub loopbacks: Vec<LinkId>,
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

    fn zone_of(&self, point: PointId) -> &Zone {
        &self.zones[self.points[point as usize].zone as usize]
    }

    fn connect(&self, source: PointId, destination: PointId, route: &mut Route) -> Option<()> {
        // Climb until both are members of one zone.
        let (mut from, mut to) = (source, destination);
        while self.zone_of(from).point != self.zone_of(to).point {
            let deeper = if self.zone_of(from).depth >= self.zone_of(to).depth {
                &mut from
            } else {
                &mut to
            };
            *deeper = self.zone_of(*deeper).point;
        }
        let ranks = [from, to].map(|point| self.points[point as usize].rank as usize);
        let (cables, hops) = match &self.zone_of(from).routing {
            Routing::None => return None,
            Routing::Graph(graph) => {
                return self.cross_graph(graph, ranks, [source, destination], route);
            }
            Routing::Star(star) => return star.route(ranks, route),
            Routing::Torus(torus, cables) => (cables, torus.hops(ranks)),
            Routing::FatTree(tree, cables) => (cables, tree.hops(ranks)),
        };
        match cables.loopbacks.get(ranks[0]) {
            Some(&loopback) if from == to => route.links.push(loopback),
            _ => route.links.extend(hops.into_iter().map(|(cable, is_up)| {
                let cable = cables.cables[cable];
                if is_up { cable.up } else { cable.down }
            })),
        }
        Some(())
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
        // Gateways lie within their zones, so each of these calls descends the hierarchy.
        let bridge = |from, to, route: &mut Route| {
            if from == to {
                Some(())
            } else {
                self.connect(from, to, route)
            }
        };
        let mut at = ends[0];
        for edge in edges {
            bridge(at, edge.gateways[0], route)?;
            route.links.extend(&edge.links);
            at = edge.gateways[1];
        }
        bridge(at, ends[1], route)
    }
}
