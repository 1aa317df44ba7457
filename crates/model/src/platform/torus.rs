//! Dimension-order routing on a torus.

use super::{fabric::Topology, units};

#[derive(Debug)]
pub struct Torus {
    /// The first one runs fastest in a host's rank.
    dimensions: Vec<usize>,
}

impl Torus {
    /// Parses `d0,d1,…`.
    pub fn parse(text: &str) -> Result<Self, String> {
        Ok(Self {
            dimensions: units::list(text, |size| Ok(units::count(size)? as usize))?,
        })
    }
}

impl Topology for Torus {
    fn hosts(&self) -> usize {
        self.dimensions
            .iter()
            .fold(1, |product, &size| size.saturating_mul(product))
    }

    /// Each host owns one cable for each dimension, to its next neighbour.
    fn cables(&self) -> usize {
        self.hosts().saturating_mul(self.dimensions.len())
    }

    fn nodes(&self) -> usize {
        self.hosts()
    }

    fn ends(&self, cable: usize) -> [usize; 2] {
        let owner = cable / self.dimensions.len();
        let dimension = cable % self.dimensions.len();
        let stride: usize = self.dimensions[..dimension].iter().product();
        let size = self.dimensions[dimension];
        let here = owner / stride % size;
        [owner, owner - here * stride + (here + 1) % size * stride]
    }

    fn hops(&self, [mut at, destination]: [usize; 2]) -> Vec<(usize, bool)> {
        let mut hops = Vec::new();
        let mut stride = 1;
        for (dimension, &size) in self.dimensions.iter().enumerate() {
            let mut here = at / stride % size;
            let goal = destination / stride % size;
            let ahead = (goal + size - here) % size;
            let forwards = 2 * ahead < size || (2 * ahead == size && 2 * here != size);
            while here != goal {
                let next = (here + if forwards { 1 } else { size - 1 }) % size;
                let neighbour = at - here * stride + next * stride;
                let owner = if forwards { at } else { neighbour };
                hops.push((owner * self.dimensions.len() + dimension, forwards));
                at = neighbour;
                here = next;
            }
            stride *= size;
        }
        hops
    }
}
