//! Reads the elements that connect members of a zone.

use super::element::{Element, boolean};
use super::routing::{PointId, Routing};
use super::{Cable, graph::Edge, reader::Reader};
use crate::error::Result;

impl Reader<'_> {
    /// Reads a `<route>` or a `<zoneRoute>`.
    pub fn route(&mut self, element: Element, zone: u32) -> Result<()> {
        element.allow("src dst gw_src gw_dst symmetrical")?;
        let (source, gateway_out) = self.route_end(element, zone, "src", "gw_src")?;
        let (destination, gateway_in) = self.route_end(element, zone, "dst", "gw_dst")?;
        let steps = element
            .children()
            .map(|child| self.route_step(child))
            .collect::<Result<Vec<_>>>()?;
        let is_symmetrical = element.optional("symmetrical", boolean)?.unwrap_or(true);
        let Routing::Graph(graph) = &mut self.platform.zones[zone as usize].routing else {
            return Err(
                element.error("it belongs in a zone whose routing is Full, Floyd or Dijkstra")
            );
        };
        let links = steps.iter().map(|step| step.up).collect();
        let mut is_new = graph.add(Edge {
            ends: [source, destination],
            gateways: [gateway_out, gateway_in],
            links,
        });
        if is_symmetrical && source != destination {
            let links = steps.iter().rev().map(|step| step.down).collect();
            is_new &= graph.add(Edge {
                ends: [destination, source],
                gateways: [gateway_in, gateway_out],
                links,
            });
        }
        if !is_new {
            return Err(element.error(
                "it is declared twice; a route covers both ways unless symmetrical=\"NO\"",
            ));
        }
        Ok(())
    }

    pub fn find_member(&self, name: &str, zone: u32) -> Result<PointId, String> {
        let point = self.find_point(name)?;
        let is_member = self.platform.points[point as usize].zone == zone
            && point != self.platform.zones[0].point;
        if is_member {
            Ok(point)
        } else {
            Err("it is not a direct member of this zone".into())
        }
    }

    /// The rank of one end, and its gateway.
    fn route_end(
        &self,
        element: Element,
        zone: u32,
        end: &str,
        gateway: &str,
    ) -> Result<(usize, PointId)> {
        let end = element.get(end, |name| self.find_member(name, zone))?;
        let point = &self.platform.points[end as usize];
        if !point.is_zone {
            return Ok((point.rank as usize, end));
        }
        let gateway = element.get(gateway, |name| self.find_gateway(name, end))?;
        Ok((point.rank as usize, gateway))
    }

    pub fn find_gateway(&self, name: &str, zone: PointId) -> Result<PointId, String> {
        let gateway = self.find_point(name)?;
        if self.platform.points[gateway as usize].is_zone || !self.platform.encloses(zone, gateway)
        {
            let zone = self.platform.point_names.name(zone);
            return Err(format!("it is not a host or router within `{zone}`"));
        }
        Ok(gateway)
    }

    /// The link that a `<link_ctn>` means, as `up`, and the one for the way back, as `down`.
    pub fn route_step(&self, element: Element) -> Result<Cable> {
        if element.tag() != "link_ctn" {
            return Err(element.misplaced());
        }
        element.leaf("id direction")?;
        let cable = element.get("id", |name| self.find_cable(name))?;
        let is_up = element.optional("direction", |text| match &*text.to_uppercase() {
            "UP" => Ok(Some(true)),
            "DOWN" => Ok(Some(false)),
            "NONE" => Ok(None),
            _ => Err("expected UP, DOWN or NONE".into()),
        })?;
        match is_up.flatten() {
            None if cable.up != cable.down => {
                Err(element.error("a split-duplex link needs a direction, UP or DOWN"))
            }
            Some(false) => Ok(Cable {
                up: cable.down,
                down: cable.up,
            }),
            _ => Ok(cable),
        }
    }

    pub fn host_link(&mut self, element: Element, zone: u32) -> Result<()> {
        element.leaf("id up down")?;
        let point = element.get("id", |name| self.find_member(name, zone))?;
        let up = element.get("up", |name| self.find_cable(name))?.up;
        let down = element.get("down", |name| self.find_cable(name))?.down;
        let rank = self.platform.points[point as usize].rank;
        let earlier = self
            .star(element, zone)?
            .spoke(rank)
            .cable
            .replace(Cable { up, down });
        earlier.map_or(Ok(()), |_| {
            Err(element.error("this host has its links already"))
        })
    }
}
