//! Bypass routes, which replace what a zone's routing would find between two of its parts.

use super::element::Element;
use super::routing::PointId;
use super::{Description, LinkId, reader::Reader};
use crate::error::Result;

#[derive(Debug)]
pub struct Bypass {
    /// Where it leaves one zone and enters the other. `None` between hosts or routers.
    pub gateways: Option<[PointId; 2]>,
    pub links: Vec<LinkId>,
}

impl Reader<'_> {
    /// Reads a `<bypassRoute>` or a `<bypassZoneRoute>`. Both hold for one direction only.
    pub fn bypass(&mut self, element: Element, zone: u32) -> Result<()> {
        let (ends, gateways) = if element.tag() == "bypassRoute" {
            element.allow("src dst")?;
            let end = |name| element.get(name, |name| self.find_endpoint(name, zone));
            ([end("src")?, end("dst")?], None)
        } else {
            element.allow("src dst gw_src gw_dst")?;
            let source = element.get("src", |name| self.find_inner_zone(name, zone))?;
            let destination = element.get("dst", |name| self.find_inner_zone(name, zone))?;
            let [from, to] = self.platform.siblings_above([source, destination]);
            if from == to || self.platform.points[from as usize].zone != zone {
                return Err(element.error(
                    "it belongs in the innermost zone that holds both its ends, which must be apart",
                ));
            }
            let gateways = [
                element.get("gw_src", |name| self.find_gateway(name, source))?,
                element.get("gw_dst", |name| self.find_gateway(name, destination))?,
            ];
            ([source, destination], Some(gateways))
        };
        let steps = element
            .children()
            .map(|child| Ok(self.route_step(child)?.up));
        let links = steps.collect::<Result<Vec<_>>>()?;
        if links.is_empty() {
            return Err(element.error("it has no link"));
        }
        match self
            .platform
            .bypasses
            .insert(ends, Bypass { gateways, links })
        {
            Some(_) => Err(element.error("it is declared twice")),
            None => Ok(()),
        }
    }

    fn find_endpoint(&self, name: &str, zone: u32) -> Result<PointId, String> {
        let point = self.find_member(name, zone)?;
        if self.platform.points[point as usize].is_zone {
            return Err("it is a zone; use <bypassZoneRoute>".into());
        }
        Ok(point)
    }

    fn find_inner_zone(&self, name: &str, zone: u32) -> Result<PointId, String> {
        let point = self.find_point(name)?;
        let outer = self.platform.zones[zone as usize].point;
        let is_within = point != outer && self.platform.encloses(outer, point);
        if !is_within || !self.platform.points[point as usize].is_zone {
            return Err("it is not a zone within this one".into());
        }
        Ok(point)
    }
}

impl Description {
    /// The bypass between two hosts or routers, which lie in or are these two siblings. Of several,
    /// the one between the innermost zones counts.
    pub(super) fn find_bypass(
        &self,
        ends: [PointId; 2],
        siblings: [PointId; 2],
    ) -> Option<&Bypass> {
        if self.bypasses.is_empty() {
            return None;
        }
        if ends == siblings {
            return self.bypasses.get(&ends);
        }
        let [sources, destinations] = [0, 1].map(|side| {
            let outwards =
                |&point: &PointId| (point != siblings[side]).then(|| self.zone_of(point).point);
            let zones = std::iter::successors(Some(ends[side]), outwards).skip(1);
            zones.collect::<Vec<_>>()
        });
        let between = |from: usize, to: usize| {
            self.bypasses
                .get(&[*sources.get(from)?, *destinations.get(to)?])
        };
        (0..sources.len().max(destinations.len())).find_map(|outer| {
            (0..=outer).find_map(|inner| between(inner, outer).or_else(|| between(outer, inner)))
        })
    }
}
