//! Dimension-order routing on a torus.

use super::units;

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

    pub fn hosts(&self) -> usize {
        self.dimensions
            .iter()
            .fold(1, |product, &size| size.saturating_mul(product))
    }

    /// Each host owns one cable for each dimension, to its next neighbour.
    pub fn cables(&self) -> usize {
        self.hosts().saturating_mul(self.dimensions.len())
    }

    /// Each cable on the way, and whether it is crossed forwards. The router needs none.
    pub fn hops(&self, [mut at, destination]: [usize; 2]) -> Vec<(usize, bool)> {
        let mut hops = Vec::new();
        if at.max(destination) >= self.hosts() {
            return hops;
        }
        let mut stride = 1;
        for (dimension, &size) in self.dimensions.iter().enumerate() {
            let (mut here, goal) = (at / stride % size, destination / stride % size);
            let ahead = (goal + size - here) % size;
            let forwards = 2 * ahead < size || (2 * ahead == size && 2 * here != size);
            while here != goal {
                let next = (here + if forwards { 1 } else { size - 1 }) % size;
                let neighbour = at - here * stride + next * stride;
                let owner = if forwards { at } else { neighbour };
                hops.push((owner * self.dimensions.len() + dimension, forwards));
                (at, here) = (neighbour, next);
            }
            stride *= size;
        }
        hops
    }
}
