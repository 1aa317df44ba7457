//! The flags of a replay.

use super::interval_range;
use crate::{analyses, slurm};
use clap::ValueEnum;
use std::{num::NonZeroUsize, ops::Range};
use tracefan_replay::Load;

#[derive(Clone, Copy, ValueEnum)]
enum Loading {
    /// Only the interval's working set
    Sparse,
    /// The guest's whole memory
    Full,
}

#[derive(Clone, clap::Args)]
#[group(id = "replaying")]
pub struct Arguments {
    /// How many intervals to replay at once [default: what the cores and the free memory allow]
    #[arg(long, value_name = "N", help_heading = "Replay")]
    jobs: Option<NonZeroUsize>,
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range, help_heading = "Replay")]
    pub intervals: Option<Range<u32>>,
    /// Only these of the instructions that pass the other filters, like 1G..1.2G
    #[arg(long, value_name = "A..B", value_parser = analyses::options::instruction_range, help_heading = "Replay")]
    pub instructions: Option<Range<u64>>,
    /// How much of each checkpoint to load
    #[arg(long, value_enum, default_value = "sparse", help_heading = "Replay")]
    load: Loading,
    #[command(flatten)]
    pub analyses: analyses::Arguments,
    /// Skip the intervals that an earlier replay has finished
    #[arg(long, help_heading = "Replay")]
    pub resume: bool,
    #[command(flatten)]
    pub slurm: slurm::Arguments,
}

impl Arguments {
    pub fn tracing_by_default(mut self) -> Self {
        if self.analyses.analysis.is_empty() {
            self.analyses.analysis.push(analyses::Name::Trace);
        }
        self
    }

    pub fn on_slurm(&self) -> bool {
        self.slurm.slurm
    }

    /// Fails for what cannot work whatever the recording, so that none is made in vain.
    pub fn check(&self) -> anyhow::Result<()> {
        self.analyses.check()?;
        if self.on_slurm() {
            slurm::check_reachable()
        } else {
            Ok(())
        }
    }

    pub fn load(&self) -> Load {
        match self.load {
            Loading::Sparse => Load::Sparse,
            Loading::Full => Load::Full,
        }
    }

    pub fn jobs(&self) -> Option<usize> {
        self.jobs.map(NonZeroUsize::get)
    }
}
