//! What a job tells, on its way and at its end.

use crate::{Analyses, Work};
use std::ops::Range;
use tracefan_replay::{Batch, Error, Interval, Recording, Summary, Trace};

/// What happens while a job runs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Notice<'a> {
    /// The instructions that were asked for are found. Only these intervals are replayed for them.
    Narrowed(Range<u32>),
    /// An interval has been replayed, or needs no replay.
    Done(Interval),
    /// Something that a user should read, such as that Slurm has lost a task.
    Remark(&'a str),
    /// The recording lacks the end of its run, for this reason. So do the results.
    Incomplete(&'static str),
    /// How far one of the job's passes has come.
    Progress {
        /// What it does, such as "replaying".
        phase: &'static str,
        /// Of its work, from 0 to 1, if that can be told.
        share: Option<f64>,
    },
}

/// What gets the notices.
pub type Notify<'a> = &'a (dyn Fn(Notice) + Sync);

/// What became of a job or a merge.
#[non_exhaustive]
pub struct Outcome {
    /// What was computed.
    pub work: Work,
    /// The results, of the intervals that have verified.
    pub analyses: Analyses,
    /// Each interval, whether it was replayed now, earlier or elsewhere.
    pub summary: Summary,
    /// How many of them a resumed job found done.
    pub resumed: usize,
    /// The intervals that no bundle of a merge has.
    pub gaps: Vec<Range<u32>>,
}

impl Outcome {
    /// Whether the results cover all the intervals that were asked for.
    pub fn is_complete(&self) -> bool {
        self.gaps.is_empty() && self.summary.verified() == self.summary.intervals.len()
    }

    /// Whether a trace was written, and an instruction is in it.
    pub fn has_traced_anything(&self, recording: &Recording) -> bool {
        let trace = Trace::lazy(recording);
        // The reader stops at the first error, and one without a cause stands for the first instruction.
        let search = |batch: Batch| match batch.instructions() {
            0 => Ok(()),
            _ => Err(None::<Error>),
        };
        let mut reports = self.summary.intervals.iter();
        self.work.trace
            && reports.any(|it| matches!(trace.read_interval(it.interval, search), Err(None)))
    }
}
