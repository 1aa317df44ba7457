//! Caches and TLBs, simulated in parallel.
//!
//! A consumer starts with empty caches. It sets the first instructions of its interval aside, and counts only
//! after them; the merge runs those on the state that the intervals before have left. With a warm-up as long as
//! the interval the merge does all the work, and the result is that of one simulation from start to end.

mod batches;
mod config;
mod cores;
mod hierarchy;
mod level;
mod options;
mod shown;

pub use config::{Config, Geometry, LEVELS};
pub use hierarchy::Hierarchy;
pub use level::Counts;
pub use options::{CacheFlag, Options};

use crate::registry::register;
use batches::Batches;
use tracefan_job::Portable;
use tracefan_trace::{
    AnalysisError, Batch, Collector, Error, Interval, MAX_CPUS, Observer, PartReader, PartWriter,
    Recording, Resumable, Spool,
};

/// A warm-up that no interval outlasts.
pub const FULL_WARM_UP: u64 = u64::MAX;

pub struct Caches {
    config: Config,
    /// In instructions.
    warm_up: u64,
    hierarchy: Hierarchy,
}

pub struct Simulator {
    /// How many instructions of it are left.
    warm_up: u64,
    set_aside: Spool,
    /// There is none if the warm-up is full.
    hierarchy: Option<Hierarchy>,
    batches: Batches,
    is_counting: bool,
}

pub struct Simulated {
    set_aside: Spool,
    /// `None` if the interval has ended within its warm-up.
    counted: Option<Hierarchy>,
}

impl Caches {
    pub fn counts(&self) -> impl Iterator<Item = (&'static str, Counts)> {
        self.hierarchy.counts()
    }
}

impl Observer for Simulator {
    type Part = Simulated;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let is_warm = self.warm_up == 0;
        if !is_warm {
            self.warm_up = self.warm_up.saturating_sub(batch.instructions());
            self.set_aside.push(batch)?;
        }
        if let Some(hierarchy) = &mut self.hierarchy {
            if is_warm && !std::mem::replace(&mut self.is_counting, true) {
                hierarchy.start_counting();
            }
            self.batches.observe(hierarchy, batch);
        }
        Ok(())
    }

    fn finish(self) -> Result<Simulated, AnalysisError> {
        Ok(Simulated {
            set_aside: self.set_aside,
            counted: self.hierarchy.filter(|_| self.is_counting),
        })
    }
}

impl Collector for Caches {
    type Observer = Simulator;

    fn observer(&self, _: Interval) -> Result<Simulator, AnalysisError> {
        Ok(Simulator {
            warm_up: self.warm_up,
            set_aside: Spool::new()?,
            hierarchy: (self.warm_up != FULL_WARM_UP).then(|| Hierarchy::new(&self.config)),
            batches: Batches::default(),
            is_counting: false,
        })
    }

    fn add_part(&mut self, part: Simulated) -> Result<(), AnalysisError> {
        let mut batches = Batches::default();
        part.set_aside.read(|batch| {
            batches.observe(&mut self.hierarchy, batch);
            Ok::<_, Error>(())
        })?;
        if let Some(counted) = part.counted {
            self.hierarchy.continue_with(counted);
        }
        Ok(())
    }
}

/// After the spool comes the number of CPUs, if anything is counted. It is 0 for a guest with only one.
impl Resumable for Caches {
    fn write_part(part: &mut Simulated, file: &mut PartWriter) -> Result<(), Error> {
        part.set_aside.store(file)?;
        let Some(hierarchy) = &mut part.counted else {
            return file.put(&None::<u8>);
        };
        let cpus = if hierarchy.cores.is_some() {
            hierarchy.cpu_count()
        } else {
            0
        };
        file.put(&Some(cpus))?;
        for level in hierarchy.levels() {
            level.store(file)?;
            if cpus > 0 {
                level.store_coherence(file)?;
            }
        }
        Ok(())
    }

    fn read_part(&self, _: Interval, file: &mut PartReader) -> Result<Simulated, Error> {
        let mut part = Simulated {
            set_aside: Spool::restore(file)?,
            counted: None,
        };
        let Some(cpus) = file.get::<Option<u8>>()? else {
            return Ok(part);
        };
        file.require(cpus <= MAX_CPUS)?;
        let hierarchy = part.counted.insert(Hierarchy::new(&self.config));
        if let Some(last) = cpus.checked_sub(1) {
            hierarchy.switch_cpu(last);
        }
        for level in hierarchy.levels() {
            level.restore(file)?;
            if cpus > 0 {
                level.restore_coherence(file)?;
            }
        }
        Ok(part)
    }
}

register!(Caches, "Simulate caches and TLBs", place = 4);

impl Portable for Caches {
    const NAME: &str = "cache";
    type Options = Options;

    fn create(options: Options, _: &Recording) -> Result<Self, AnalysisError> {
        let config = options.levels.cache;
        Ok(Self {
            config,
            warm_up: options.warm_up.0,
            hierarchy: Hierarchy::new(&config),
        })
    }
}
