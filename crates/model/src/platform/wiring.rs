//! A platform as a graph to draw. Links are vertices too, since routes may share any of them.

use super::routing::{PointId, Routing, Zone};
use super::{Description, HostId, LinkId, Platform, fabric::Fabric, star::Star};
use std::collections::{BTreeSet, HashMap};
use std::fmt::Write;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Host(HostId),
    /// A router or a switch.
    Junction,
    /// The links of both directions, which are the same unless it is split-duplex.
    Cable([LinkId; 2]),
    Disk(usize),
}

#[derive(Debug)]
pub struct Vertex {
    pub name: String,
    pub role: Role,
}

/// Loopbacks are left out.
#[derive(Debug, Default)]
pub struct Wiring {
    pub vertices: Vec<Vertex>,
    pub edges: BTreeSet<[usize; 2]>,
}

struct Builder<'a> {
    platform: &'a Description,
    wiring: Wiring,
    points: HashMap<PointId, usize>,
    cables: HashMap<LinkId, usize>,
}

impl Wiring {
    pub fn of(platform: &Platform) -> Self {
        let platform = &*platform.0;
        let mut builder = Builder {
            platform,
            wiring: Self::default(),
            points: HashMap::new(),
            cables: HashMap::new(),
        };
        for host in &platform.hosts {
            builder.point(host.point);
        }
        for (number, disk) in platform.disks.iter().enumerate() {
            let point = platform.hosts[disk.host.index()].point;
            let name = format!("{}:{}", platform.point_names.name(point), disk.name);
            let ends = [builder.point(point), builder.add(&name, Role::Disk(number))];
            builder.chain(ends, []);
        }
        let mut members = vec![Vec::new(); platform.zones.len()];
        // The first point is the root zone, which is no member of itself.
        for (id, point) in (0..).zip(&platform.points).skip(1) {
            members[point.zone as usize].push(id);
        }
        for (zone, members) in platform.zones.iter().zip(&members) {
            builder.zone(zone, members);
        }
        for (&ends, bypass) in &platform.bypasses {
            builder.route(bypass.gateways.unwrap_or(ends), &bypass.links);
        }
        builder.wiring
    }

    pub fn neighbours(&self) -> Vec<Vec<usize>> {
        let mut neighbours = vec![Vec::new(); self.vertices.len()];
        for &[from, to] in &self.edges {
            neighbours[from].push(to);
            neighbours[to].push(from);
        }
        neighbours
    }

    /// In Graphviz's language.
    pub fn dot(&self) -> String {
        let mut text = String::from("graph platform {\n  overlap=false;\n");
        for (number, vertex) in self.vertices.iter().enumerate() {
            let shape = match vertex.role {
                Role::Host(_) => "box",
                Role::Junction => "ellipse",
                Role::Cable(_) => "diamond",
                Role::Disk(_) => "cylinder",
            };
            let label = vertex.name.replace('\\', "\\\\").replace('"', "\\\"");
            let _ = writeln!(text, "  v{number} [label=\"{label}\", shape={shape}];");
        }
        for [from, to] in &self.edges {
            let _ = writeln!(text, "  v{from} -- v{to};");
        }
        text + "}\n"
    }
}

impl Builder<'_> {
    fn add(&mut self, name: &str, role: Role) -> usize {
        let name = name.into();
        self.wiring.vertices.push(Vertex { name, role });
        self.wiring.vertices.len() - 1
    }

    fn point(&mut self, point: PointId) -> usize {
        if let Some(&vertex) = self.points.get(&point) {
            return vertex;
        }
        let role = self.platform.points[point as usize]
            .host
            .map_or(Role::Junction, Role::Host);
        let vertex = self.add(self.platform.point_names.name(point), role);
        self.points.insert(point, vertex);
        vertex
    }

    fn cable(&mut self, link: LinkId) -> usize {
        if let Some(&vertex) = self.cables.get(&link) {
            return vertex;
        }
        let names = &self.platform.link_names;
        let name = names.name(link);
        let stem = name.strip_suffix("_UP").or(name.strip_suffix("_DOWN"));
        let split = stem.and_then(|stem| {
            let up = names.find(&format!("{stem}_UP"))?;
            Some((stem, [up, names.find(&format!("{stem}_DOWN"))?]))
        });
        let (name, links) = split.unwrap_or((name, [link; 2]));
        let vertex = self.add(name, Role::Cable(links));
        self.cables.extend(links.map(|link| (link, vertex)));
        vertex
    }

    /// Joins two vertices through these links.
    fn chain(&mut self, [from, to]: [usize; 2], links: impl IntoIterator<Item = LinkId>) {
        let mut path = vec![from];
        path.extend(links.into_iter().map(|link| self.cable(link)));
        path.push(to);
        for step in path.windows(2).filter(|step| step[0] != step[1]) {
            self.wiring
                .edges
                .insert([step[0].min(step[1]), step[0].max(step[1])]);
        }
    }

    fn route(&mut self, ends: [PointId; 2], links: &[LinkId]) {
        if ends[0] != ends[1] {
            let ends = ends.map(|end| self.point(end));
            self.chain(ends, links.iter().copied());
        }
    }

    fn zone(&mut self, zone: &Zone, members: &[PointId]) {
        let name = self.platform.point_names.name(zone.point);
        match &zone.routing {
            Routing::None => {}
            Routing::Graph(graph) => {
                for edge in graph.edges() {
                    self.route(edge.gateways, &edge.links);
                }
            }
            Routing::Star(star) => self.star(name, star, members),
            Routing::Fabric(fabric) => self.fabric(name, fabric, members),
        }
    }

    fn star(&mut self, name: &str, star: &Star, members: &[PointId]) {
        let hub = match star.backbone {
            Some(backbone) => self.cable(backbone),
            None => self.add(name, Role::Junction),
        };
        for (rank, &member) in members.iter().enumerate() {
            let spoke = star.spoke_of(rank);
            let member = self.point(spoke.gateway.unwrap_or(member));
            for link in [spoke.cable.map(|it| it.up), spoke.cable.map(|it| it.down)] {
                self.chain([member, hub], spoke.limiter.into_iter().chain(link));
            }
        }
    }

    fn fabric(&mut self, name: &str, fabric: &Fabric, members: &[PointId]) {
        let topology = &fabric.topology;
        let (hosts, routers) = members.split_at(topology.hosts());
        let mut nodes: Vec<_> = hosts.iter().map(|&host| self.point(host)).collect();
        for switch in 0..topology.nodes() - hosts.len() {
            nodes.push(self.add(&format!("{name}_switch_{switch}"), Role::Junction));
        }
        for (number, cable) in fabric.cables.iter().enumerate() {
            self.chain(topology.ends(number).map(|node| nodes[node]), [cable.up]);
        }
        for (&node, &limiter) in nodes.iter().zip(&fabric.limiters) {
            self.chain([node, node], [limiter]);
        }
        // The router reaches every host without a link. One line stands for that.
        for &router in routers {
            let router = self.point(router);
            self.chain([router, nodes[nodes.len() - 1]], []);
        }
    }
}
