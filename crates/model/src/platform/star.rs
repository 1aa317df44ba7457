//! Zones in which each member has links of its own to one centre: flat clusters, and Vivaldi.

use super::routing::{Point, PointId, Routing};
use super::{Cable, LinkId, Route, element::Element, reader::Reader};
use crate::error::Result;
use std::collections::HashMap;

#[derive(Clone, Copy, Debug, Default)]
pub struct Spoke {
    pub cable: Option<Cable>,
    pub limiter: Option<LinkId>,
    pub loopback: Option<LinkId>,
    /// Where a member that is a zone is entered.
    pub gateway: Option<PointId>,
}

#[derive(Debug, Default)]
pub struct Star {
    pub backbone: Option<LinkId>,
    /// By rank. Members past the end have no links.
    spokes: Vec<Spoke>,
    /// In a Vivaldi zone, each member's x, y and height in milliseconds.
    pub coordinates: Option<Vec<Option<[f64; 3]>>>,
}

impl Star {
    pub fn vivaldi() -> Self {
        Self {
            coordinates: Some(Vec::new()),
            ..Self::default()
        }
    }

    pub fn spoke(&mut self, rank: u32) -> &mut Spoke {
        self.spokes
            .resize(self.spokes.len().max(rank as usize + 1), Spoke::default());
        &mut self.spokes[rank as usize]
    }

    pub fn spoke_of(&self, rank: usize) -> Spoke {
        self.spokes.get(rank).copied().unwrap_or_default()
    }

    pub fn route(&self, ranks: [usize; 2], route: &mut Route) -> Option<()> {
        let [from, to] = ranks.map(|rank| self.spoke_of(rank));
        if let Some(coordinates) = &self.coordinates {
            let a = (*coordinates.get(ranks[0])?)?;
            let b = (*coordinates.get(ranks[1])?)?;
            route.distance_seconds +=
                ((a[0] - b[0]).hypot(a[1] - b[1]) + a[2].abs() + b[2].abs()) / 1000.0;
        }
        if let Some(loopback) = from.loopback.filter(|_| ranks[0] == ranks[1]) {
            route.links.push(loopback);
            return Some(());
        }
        let first = route.links.len();
        let up = from.cable.map(|it| it.up);
        let down = to.cable.map(|it| it.down);
        // A router sits on the backbone, so the way between two does not cross it.
        let is_off_backbone = |spoke: Spoke| spoke.cable.is_some() || spoke.gateway.is_some();
        let backbone = self
            .backbone
            .filter(|_| is_off_backbone(from) || is_off_backbone(to));
        for link in [from.limiter, up, backbone, down, to.limiter]
            .into_iter()
            .flatten()
        {
            if !route.links[first..].contains(&link) {
                route.links.push(link);
            }
        }
        Some(())
    }
}

fn parse_coordinates(text: &str) -> Result<[f64; 3], String> {
    let finite = |word: &str| word.parse().ok().filter(|it: &f64| it.is_finite());
    let numbers: Option<Vec<_>> = text.split_whitespace().map(finite).collect();
    numbers
        .and_then(|numbers| numbers.try_into().ok())
        .ok_or_else(|| "expected three numbers: x, y and height".into())
}

impl Reader<'_> {
    /// Gives a member of a Vivaldi zone the `coordinates` of this element.
    pub fn place_in_star(&mut self, member: PointId, element: Element) -> Result<()> {
        let Point { zone, rank, .. } = self.platform.points[member as usize];
        if let Routing::Star(star) = &mut self.platform.zones[zone as usize].routing
            && let Some(all) = &mut star.coordinates
        {
            all.resize(all.len().max(rank as usize + 1), None);
            all[rank as usize] = Some(element.get("coordinates", parse_coordinates)?);
        }
        Ok(())
    }

    /// A zone `z` within a star is entered at the host or router `router_z`, or else at its own
    /// first router. In a Vivaldi zone it lies where that gateway does.
    pub fn find_star_gateways(&mut self) -> Result<()> {
        let mut first_routers = HashMap::new();
        for (id, point) in (0..).zip(&self.platform.points) {
            if !point.is_zone && point.host.is_none() {
                first_routers.entry(point.zone).or_insert(id);
            }
        }
        for inner in 1..self.platform.zones.len() {
            let member = self.platform.zones[inner].point;
            let name = format!("router_{}", self.platform.point_names.name(member));
            let named = self.find_gateway(&name, member).ok();
            let gateway = named.or(first_routers.get(&(inner as u32)).copied());
            let Point { zone, rank, .. } = self.platform.points[member as usize];
            let Routing::Star(star) = &mut self.platform.zones[zone as usize].routing else {
                continue;
            };
            star.spoke(rank).gateway = gateway;
            if let Some(&element) = gateway.and_then(|gateway| self.located.get(&gateway)) {
                self.place_in_star(member, element)?;
            }
        }
        Ok(())
    }
}
