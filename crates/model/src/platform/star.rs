//! Zones in which each member has links of its own to one centre: flat clusters, and Vivaldi.

use super::{Cable, LinkId, Route};

#[derive(Clone, Copy, Debug, Default)]
pub struct Spoke {
    pub cable: Option<Cable>,
    pub limiter: Option<LinkId>,
    pub loopback: Option<LinkId>,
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

    pub fn route(&self, ranks: [usize; 2], route: &mut Route) -> Option<()> {
        let [from, to] = ranks.map(|rank| self.spokes.get(rank).copied().unwrap_or_default());
        if let Some(coordinates) = &self.coordinates {
            let (a, b) = (
                (*coordinates.get(ranks[0])?)?,
                (*coordinates.get(ranks[1])?)?,
            );
            route.distance_seconds +=
                ((a[0] - b[0]).hypot(a[1] - b[1]) + a[2].abs() + b[2].abs()) / 1000.0;
        }
        if let Some(loopback) = from.loopback.filter(|_| ranks[0] == ranks[1]) {
            route.links.push(loopback);
            return Some(());
        }
        let first = route.links.len();
        let (up, down) = (from.cable.map(|it| it.up), to.cable.map(|it| it.down));
        for link in [from.limiter, up, self.backbone, down, to.limiter]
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
