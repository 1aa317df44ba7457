//! What is measured of a stretch of execution, and how stretches are joined into slices.
//!
//! A consumer does not know how many instructions came before its interval, and so not where slices start. It measures
//! *grains* of a hundredth of a slice. A grain that lies across a border is shared out in proportion.

use serde::{Deserialize, Serialize};
use std::ops::Range;

/// Those of the random projection.
pub const DIMENSIONS: usize = 16;
const GRAINS_PER_SLICE: u64 = 100;
const MAX_SLICES: usize = 1 << 20;

pub type Vector = [f64; DIMENSIONS];

/// All are sums over the stretch's instructions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measure {
    pub instructions: f64,
    pub branches: f64,
    /// In the first data cache.
    pub accesses: f64,
    pub misses: f64,
    /// Each instruction adds the random vector of its block.
    pub projection: Vector,
}

impl Measure {
    pub fn add(&mut self, other: &Self, factor: f64) {
        self.instructions += factor * other.instructions;
        self.branches += factor * other.branches;
        self.accesses += factor * other.accesses;
        self.misses += factor * other.misses;
        for (sum, value) in self.projection.iter_mut().zip(other.projection) {
            *sum += factor * value;
        }
    }

    pub fn sum<'a>(measures: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut sum = Self::default();
        for measure in measures {
            sum.add(measure, 1.0);
        }
        sum
    }

    /// Whether a replay can have measured it.
    pub fn is_possible(&self) -> bool {
        let counts = [self.instructions, self.branches, self.accesses, self.misses];
        counts.iter().all(|it| (0.0..=1e15).contains(it))
            && self.instructions.fract() == 0.0
            && self
                .projection
                .iter()
                .all(|it| it.abs() <= self.instructions)
    }

    /// That of its mean instruction.
    pub fn mean(&self) -> Self {
        let mut mean = Self::default();
        mean.add(self, 1.0 / self.instructions);
        mean
    }
}

pub struct Slices {
    /// The instructions that are cut into slices, and how many go into each.
    range: Range<u64>,
    length: u64,
    slices: Vec<Measure>,
    /// The instructions of each interval, and of all together.
    counts: Vec<u64>,
    seen: u64,
}

impl Slices {
    pub fn new(range: Range<u64>, length: u64) -> Self {
        Self {
            range,
            length,
            slices: Vec::new(),
            counts: Vec::new(),
            seen: 0,
        }
    }

    pub fn grain_length(&self) -> u64 {
        self.length.div_ceil(GRAINS_PER_SLICE)
    }

    /// Only the last may be shorter than the others.
    pub fn all(&self) -> &[Measure] {
        &self.slices
    }

    pub fn counts(&self) -> &[u64] {
        &self.counts
    }

    pub fn seen(&self) -> u64 {
        self.seen
    }

    /// The numbers of a slice's instructions.
    pub fn range_of(&self, slice: usize) -> Range<u64> {
        let start = self.range.start + slice as u64 * self.length;
        start..start + self.slices[slice].instructions as u64
    }

    pub fn add_interval(&mut self, grains: &[Measure]) -> Result<(), String> {
        let before = self.seen;
        for grain in grains {
            let end = self.range.end.min(self.seen + grain.instructions as u64);
            if end.saturating_sub(self.range.start).div_ceil(self.length) > MAX_SLICES as u64 {
                return Err(format!(
                    "the run has more than {MAX_SLICES} slices; give a longer --slice"
                ));
            }
            self.add_grain(grain);
        }
        self.counts.push(self.seen - before);
        Ok(())
    }

    fn add_grain(&mut self, grain: &Measure) {
        let mut next = self.seen.max(self.range.start);
        self.seen += grain.instructions as u64;
        let end = self.seen.min(self.range.end);
        while next < end {
            let offset = next - self.range.start;
            let index = (offset / self.length) as usize;
            let count = (self.length - offset % self.length).min(end - next);
            self.slices.resize(index + 1, Measure::default());
            let slice = &mut self.slices[index];
            // The count stays exact, which a product with the share would not.
            let instructions = slice.instructions + count as f64;
            slice.add(grain, count as f64 / grain.instructions);
            slice.instructions = instructions;
            next += count;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grains_are_shared_out_over_the_slices_of_the_range() {
        let grain = |instructions, branches| Measure {
            instructions,
            branches,
            ..Measure::default()
        };
        let mut slices = Slices::new(4..28, 10);
        slices
            .add_interval(&[grain(8.0, 8.0), grain(8.0, 0.0)])
            .unwrap();
        slices.add_interval(&[]).unwrap();
        slices.add_interval(&[grain(16.0, 8.0)]).unwrap();
        assert_eq!(
            slices.all(),
            [grain(10.0, 4.0), grain(10.0, 4.0), grain(4.0, 2.0)]
        );
        assert_eq!(slices.counts(), [16, 0, 16]);
        assert_eq!(slices.range_of(2), 24..28);
    }
}
