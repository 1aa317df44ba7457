//! Caches and TLBs, simulated in parallel.
//!
//! A consumer follows the first levels, and passes on only the few uses that may be more than a hit there. The merge takes
//! those through the whole hierarchy, in order. The result is that of one simulation from start to end.

mod batches;
mod config;
mod consumer;
mod cores;
mod front;
mod hierarchy;
mod level;
mod options;
mod sets;
mod shown;
mod step;

pub use config::{Config, Geometry, LEVELS};
pub use hierarchy::Hierarchy;
pub use level::Counts;
pub use options::{CacheFlag, Options};

use crate::{queue::Queue, registry::register};
use consumer::Simulator;
use step::Step;
use tracefan_job::Portable;
use tracefan_trace::{
    AnalysisError, Collector, Error, Interval, PartReader, PartWriter, Recording, Resumable,
};

/// A warm-up that no interval outlasts.
pub const FULL_WARM_UP: u64 = u64::MAX;

pub struct Caches {
    /// In instructions.
    warm_up: u64,
    hierarchy: Hierarchy,
}

impl Caches {
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, Counts)> {
        self.hierarchy.counts()
    }
}

impl Collector for Caches {
    type Observer = Simulator;

    fn observer(&self, _: Interval) -> Result<Simulator, AnalysisError> {
        Ok(Simulator::new(self.hierarchy.config, self.warm_up)?)
    }

    fn add_part(&mut self, steps: Queue<Step>) -> Result<(), AnalysisError> {
        steps.read(|step| self.hierarchy.take(step))
    }
}

impl Resumable for Caches {
    fn write_part(steps: &mut Queue<Step>, file: &mut PartWriter) -> Result<(), Error> {
        steps.store(file)
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Queue<Step>, Error> {
        Queue::restore(file)
    }
}

register!(Caches, "Simulate caches and TLBs", place = 4);

impl Portable for Caches {
    const NAME: &str = "cache";
    const SEES_EVERYTHING: bool = true;
    type Options = Options;

    fn create(options: Options, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self {
            warm_up: options.warm_up.0,
            hierarchy: Hierarchy::new(&options.levels.cache),
        })
    }
}
