//! Workload files: computations, transfers and VM operations with dependencies between them.

mod column;
mod ids;
mod outcome;
mod read;
mod run;
mod syntax;
mod table;

pub use outcome::{Fate, Outcome, Tally};

use crate::{error::Result, platform::Platform, vm::Strategy};
use std::ops::Range;
use std::path::{Path, PathBuf};

/// How to run a workload.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// What a `migrate` activity does.
    pub migration: Strategy,
    /// Where to write a Paje trace.
    pub paje: Option<PathBuf>,
    /// The slice of time over which to measure [`Outcome::usage`].
    pub usage: Option<Range<f64>>,
}

/// Reads the workload file at `path` and runs it on `platform`.
pub fn simulate(platform: &Platform, path: &Path, options: &Options) -> Result<Outcome> {
    run::run(platform, read::read(platform, path)?, path, options)
}
