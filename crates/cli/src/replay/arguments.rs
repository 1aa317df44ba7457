//! The flags of a replay.

use super::interval_range;
use crate::{analyses, replayer};
use clap::ValueEnum;
use std::ops::Range;
use tracefan_job::{Job, Load, Recording};
use tracefan_text::ranges::instruction_range;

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
    /// Only these intervals, counted from 0; B is excluded, and either may be left out
    #[arg(long, value_name = "A..B", value_parser = interval_range, help_heading = "Replay")]
    intervals: Option<Range<u32>>,
    /// Only these of the instructions that pass the other filters, like 1G..1.2G
    #[arg(long, value_name = "A..B", value_parser = instruction_range, help_heading = "Replay")]
    instructions: Option<Range<u64>>,
    /// How much of each checkpoint to load
    #[arg(long, value_enum, default_value = "sparse", help_heading = "Replay")]
    load: Loading,
    #[command(flatten)]
    analyses: analyses::Arguments,
    #[command(flatten)]
    pub replayer: replayer::Arguments,
}

impl Arguments {
    pub fn tracing_by_default(mut self) -> Self {
        self.analyses.choice.trace_by_default();
        self
    }

    pub fn traces(&self) -> bool {
        self.analyses.choice.has_trace()
    }

    /// Fails for what cannot work whatever the recording, so that none is made in vain.
    pub fn check(&self) -> anyhow::Result<()> {
        self.analyses.check(self.instructions.is_some())?;
        self.replayer.check()
    }

    pub fn job<'a>(&self, recording: &'a Recording) -> anyhow::Result<Job<'a>> {
        let load = match self.load {
            Loading::Sparse => Load::Sparse,
            Loading::Full => Load::Full,
        };
        let replayer = self.replayer.replayer(recording, &|_| {});
        let mut job = Job::with(replayer, self.analyses.work()?).load(load);
        if let Some(intervals) = self.intervals.clone() {
            job = job.intervals(intervals);
        }
        if let Some(instructions) = self.instructions.clone() {
            job = job.instructions(instructions);
        }
        Ok(job)
    }
}
