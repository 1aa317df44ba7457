//! The replay whose results a user wants: it stores the trace, and its analyses conclude.

use crate::{
    Analyses, JobError, Notice, Notify, Outcome, Pass, Replayer, Selection, Slurm, Work,
    error::refuse, existing, ledger::Ledger, replayer::Claims,
};
use std::{
    io::{self, Write},
    ops::Range,
    time::Instant,
};
use tracefan_replay::{Load, Recording};
use tracefan_store::Status;

/// A replay that stores what it finishes. A recording that is still being made is followed to its end.
pub struct Job<'a> {
    replayer: Replayer<'a>,
    work: Work,
    intervals: Range<u32>,
    instructions: Option<Range<u64>>,
    force: bool,
}

impl<'a> Job<'a> {
    /// All intervals, on this host, with as many consumers as it has room for.
    pub fn new(recording: &'a Recording, work: Work) -> Self {
        Self::with(Replayer::new(recording, &|_| {}), work)
    }

    /// All intervals, as `replayer` replays them. Its notices go to [`Self::run_with`] instead.
    pub fn with(replayer: Replayer<'a>, work: Work) -> Self {
        Self {
            replayer,
            work,
            intervals: 0..u32::MAX,
            instructions: None,
            force: false,
        }
    }

    /// Replays only those of these intervals that the recording has.
    pub fn intervals(mut self, intervals: Range<u32>) -> Self {
        self.intervals = intervals;
        self
    }

    /// Keeps only these of the instructions that pass the filter. Counting them takes a replay on this host.
    pub fn instructions(mut self, instructions: Range<u64>) -> Self {
        self.instructions = Some(instructions);
        self
    }

    /// How many intervals are replayed at once.
    pub fn jobs(mut self, jobs: usize) -> Self {
        self.replayer.jobs = Some(jobs.max(1));
        self
    }

    /// How much of each checkpoint is loaded.
    pub fn load(mut self, load: Load) -> Self {
        self.replayer.load = load;
        self
    }

    /// Whether to take over the intervals that an unfinished job with the same work has stored.
    pub fn resume(mut self, resume: bool) -> Self {
        self.replayer.resume = resume;
        self
    }

    /// Whether its trace may replace one that has more. Otherwise the job fails before it writes any.
    pub fn force(mut self, force: bool) -> Self {
        self.force = force;
        self
    }

    /// Replays in Slurm job arrays. Their tasks run this very program, which must call
    /// [`serve_task`](crate::serve_task) first.
    ///
    /// While the job runs, SIGINT and SIGTERM cancel its arrays and make it fail. Afterwards they end the process.
    pub fn slurm(mut self, slurm: Slurm) -> Self {
        self.replayer.slurm = Some(slurm);
        self
    }

    /// Replays, and writes any [`Notice::Remark`] and [`Notice::Incomplete`] to standard error. An interval that
    /// fails is reported in the outcome and does not stop the others.
    pub fn run(self) -> Result<Outcome, JobError> {
        let directory = self.replayer.recording.directory().display();
        self.run_with(|notice| {
            let _ = match notice {
                Notice::Remark(remark) => writeln!(io::stderr(), "tracefan: {remark}"),
                Notice::Incomplete(reason) => {
                    writeln!(
                        io::stderr(),
                        "tracefan: warning: {directory} is incomplete: {reason}"
                    )
                }
                _ => Ok(()),
            };
        })
    }

    /// Like [`Self::run`], but gives each notice to `notify`.
    pub fn run_with(self, notify: impl Fn(Notice) + Sync) -> Result<Outcome, JobError> {
        self.prepare()?.run(&notify)
    }

    /// Does all that can fail before the first interval exists.
    pub fn prepare(mut self) -> Result<Prepared<'a>, JobError> {
        let recording = self.replayer.recording;
        if recording.status()? != Status::Recording {
            existing(recording, Some(self.intervals.clone()))?;
        }
        self.intervals.start = self.intervals.start.max(recording.first_interval());
        if recording.is_bundle() && self.replayer.load != Load::Sparse {
            let directory = recording.directory().display();
            refuse!("{directory} is a bundle, which lacks the pages for --load full");
        }
        if self.instructions.as_ref().is_some_and(Range::is_empty) {
            refuse!("the range of instructions is empty: its end is excluded");
        }
        if self.replayer.slurm.is_some() {
            crate::task::check_served(&self.work)?;
        }
        Ok(Prepared {
            claims: self.claim()?,
            job: self,
        })
    }

    /// Those of its intervals that the recording has by now.
    fn closed(&self) -> Result<Range<u32>, JobError> {
        Ok(self.intervals.start..self.intervals.end.min(self.replayer.recording.intervals()?))
    }

    fn claim(&self) -> Result<Claims<'a>, JobError> {
        let recording = self.replayer.recording;
        // Which intervals have the instructions is known only once they are counted.
        let written = self.closed()?.filter(|_| self.instructions.is_none());
        let is_needed = self.replayer.needs_parts() || recording.is_bundle();
        Ok(Claims {
            analyses: Analyses::claiming(&self.work, recording, self.force, written)?,
            ledger: Ledger::open(recording, &self.work, is_needed)?,
        })
    }
}

/// A job that holds its locks, and is ready to start.
pub struct Prepared<'a> {
    job: Job<'a>,
    claims: Claims<'a>,
}

impl Prepared<'_> {
    /// See [`Job::run_with`].
    pub fn run(self, notify: Notify) -> Result<Outcome, JobError> {
        let start = Instant::now();
        let Self {
            mut job,
            mut claims,
        } = self;
        let replayer = Replayer {
            notify,
            ..job.replayer.clone()
        };
        let mut selection = Selection::new(job.work.filter.clone(), job.intervals.clone());
        if let Some(instructions) = job.instructions.take() {
            replayer.narrow(&mut selection, instructions)?;
            if job.work.sees_everything() {
                selection.intervals.start = job.intervals.start;
            }
            job.intervals = selection.intervals();
            job.work.filter = selection.filter.clone();
            notify(Notice::Narrowed(selection.intervals()));
            // They hold the locks that the new ones take.
            drop(claims);
            claims = job.claim()?;
        }
        let pass = Pass {
            work: job.work.clone(),
            ..Pass::new("replaying", &selection, Work::new())
        };
        let mut outcome = replayer.run_claimed(&pass, claims.analyses, &claims.ledger)?;
        if let Some(reason) = replayer.recording.why_incomplete()? {
            notify(Notice::Incomplete(reason));
        }
        outcome.analyses.conclude(replayer.recording)?;
        outcome.summary.time = start.elapsed();
        if outcome.is_complete() {
            claims.ledger.close(job.closed()?);
        }
        Ok(outcome)
    }
}
