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
    Analysis, AnalysisError, Batch, Error, Interval, MAX_CPUS, PartReader, PartWriter, Recording,
    Spool, Storable,
};

/// A warm-up that no interval outlasts.
pub const FULL_WARM_UP: u64 = u64::MAX;

// What a part holds after its spool. With several CPUs, their count is added to the second.
const NOT_COUNTED: u8 = 0;
const ONE_CPU: u8 = 1;

pub struct Caches {
    config: Config,
    /// In instructions. In a fork: how many are left.
    warm_up: u64,
    /// A fork has none if its warm-up is full.
    hierarchy: Option<Hierarchy>,
    batches: Batches,
    set_aside: Option<Spool>,
    /// A fork has run beyond its warm-up.
    counting: bool,
}

impl Caches {
    pub fn new(config: Config, warm_up: u64) -> Self {
        Self {
            config,
            warm_up,
            hierarchy: Some(Hierarchy::new(&config)),
            batches: Batches::default(),
            set_aside: None,
            counting: false,
        }
    }

    pub fn counts(&self) -> impl Iterator<Item = (&'static str, Counts)> {
        self.hierarchy.iter().flat_map(Hierarchy::counts)
    }
}

impl Analysis for Caches {
    fn fork(&self, _: Interval) -> Result<Self, AnalysisError> {
        let hierarchy = (self.warm_up != FULL_WARM_UP).then(|| Hierarchy::new(&self.config));
        Ok(Self {
            hierarchy,
            batches: Batches::default(),
            set_aside: Some(Spool::new()?),
            ..*self
        })
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        if self.warm_up > 0 {
            self.warm_up = self.warm_up.saturating_sub(batch.instructions());
            self.set_aside
                .as_mut()
                .ok_or(crate::NEEDS_CONSUMER)?
                .push(batch)?;
        } else if !self.counting {
            self.counting = true;
            if let Some(hierarchy) = &mut self.hierarchy {
                hierarchy.start_counting();
            }
        }
        if let Some(hierarchy) = &mut self.hierarchy {
            self.batches.observe(hierarchy, batch);
        }
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        let ours = self.hierarchy.as_mut().ok_or(crate::NEEDS_CONSUMER)?;
        let set_aside = later.set_aside.ok_or(crate::NEEDS_CONSUMER)?;
        let mut batches = Batches::default();
        set_aside.read(|batch| {
            batches.observe(ours, batch);
            Ok::<_, Error>(())
        })?;
        if let Some(theirs) = later.hierarchy
            && later.counting
        {
            ours.continue_with(theirs);
        }
        Ok(())
    }
}

/// An interval that ends within its warm-up leaves only what it has set aside.
impl Storable for Caches {
    fn store(&mut self, part: &mut PartWriter) -> Result<(), Error> {
        if let Some(spool) = &mut self.set_aside {
            spool.store(part)?;
        }
        let counted = self.hierarchy.as_mut().filter(|_| self.counting);
        let Some(hierarchy) = counted else {
            return part.put(&NOT_COUNTED);
        };
        if hierarchy.cores.is_none() {
            part.put(&ONE_CPU)?;
            return hierarchy.levels().try_for_each(|level| level.store(part));
        }
        part.put(&(ONE_CPU + hierarchy.cpu_count()))?;
        hierarchy.levels().try_for_each(|level| {
            level.store(part)?;
            level.store_coherence(part)
        })
    }

    fn restore(&self, _: Interval, part: &mut PartReader) -> Result<Self, Error> {
        let set_aside = Some(Spool::restore(part)?);
        let tag: u8 = part.get()?;
        let counting = tag != NOT_COUNTED;
        let mut hierarchy = counting.then(|| Hierarchy::new(&self.config));
        if let Some(hierarchy) = &mut hierarchy {
            let cores = tag - ONE_CPU;
            part.require(cores <= MAX_CPUS)?;
            if let Some(last) = cores.checked_sub(1) {
                hierarchy.switch_cpu(last);
            }
            for level in hierarchy.levels() {
                level.restore(part)?;
                if cores > 0 {
                    level.restore_coherence(part)?;
                }
            }
        }
        Ok(Self {
            hierarchy,
            batches: Batches::default(),
            set_aside,
            counting,
            ..*self
        })
    }
}

register!(Caches, "Simulate caches and TLBs", place = 4);

impl Portable for Caches {
    const NAME: &str = "cache";
    type Options = Options;

    fn create(options: Options, _: &Recording) -> Result<Self, AnalysisError> {
        Ok(Self::new(options.levels.cache, options.warm_up.0))
    }
}
