//! The analysis: which lines of memory are accessed, and how often in all.

use std::{collections::BTreeSet, num::NonZeroU64};
use tracefan_job::{
    Analysis, AnalysisError, Error, Event, Interval, PartReader, PartWriter, Portable, Recording,
    Storable, are_possible,
};

pub struct Footprint {
    line_bytes: NonZeroU64,
    pub accesses: u64,
    /// Those in which an access starts, by their virtual address.
    pub lines: BTreeSet<u64>,
}

impl Footprint {
    fn new(line_bytes: NonZeroU64) -> Self {
        Self {
            line_bytes,
            accesses: 0,
            lines: BTreeSet::new(),
        }
    }
}

impl Analysis for Footprint {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        Ok(Self::new(self.line_bytes))
    }

    fn observe(&mut self, event: Event) {
        if let Event::Access(access) = event {
            self.accesses += 1;
            self.lines.insert(access.address / self.line_bytes);
        }
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.accesses += later.accesses;
        self.lines.extend(later.lines);
        Ok(())
    }
}

// An interval's result waits in a file until it is merged, perhaps by another process.
impl Storable for Footprint {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        part.put(&self.accesses)?;
        part.put(&self.lines)
    }

    fn restore(&self, _: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let mut fork = Self::new(self.line_bytes);
        fork.accesses = part.get()?;
        fork.lines = part.get()?;
        part.require(are_possible([fork.accesses]))?;
        Ok(fork)
    }
}

// Results are stored under the name and the options, and a task on Slurm makes the analysis from them.
impl Portable for Footprint {
    const NAME: &str = "footprint";
    type Options = NonZeroU64;

    fn create(line_bytes: NonZeroU64, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::new(line_bytes))
    }
}
