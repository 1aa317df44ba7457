//! The one way to replay: it takes over what is stored, replays the rest here or on Slurm, and collects all in order.

use crate::{
    Analyses, JobError, Keeping, Notice, Notify, Outcome, Pass, Portable, Slurm,
    error::refuse,
    gather::{Gatherer, Horizon, Take},
    ledger::Ledger,
    meter::Meter,
    scope::Borders,
    slurm::{Dispatcher, Order},
    task::check_served,
};
use std::{
    collections::HashSet,
    ops::{ControlFlow, Range},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};
use tracefan_replay::{Interval, IntervalReport, Load, Recording, Replay, Summary, TraceWriter};

/// Where and how a recording is replayed. All passes of a command share one.
#[derive(Clone)]
#[non_exhaustive]
pub struct Replayer<'a> {
    /// One that is still being made is followed.
    pub recording: &'a Recording,
    /// How many intervals are replayed at once, if not as many as the host has room for.
    pub jobs: Option<usize>,
    /// How much of each checkpoint is loaded.
    pub load: Load,
    /// Whether to take over the intervals that an unfinished pass of the same work has stored.
    pub resume: bool,
    /// See [`crate::Job::slurm`].
    pub slurm: Option<Slurm>,
    /// Once another thread sets it, each pass on this host soon ends: a stream as if it had broken off, any other with an error.
    pub stop: Option<&'a AtomicBool>,
    /// Gets the progress and the remarks.
    pub notify: Notify<'a>,
}

/// A pass's analyses, and its hold on the files that it writes.
pub(crate) struct Claims<'a> {
    pub analyses: Analyses,
    pub ledger: Ledger<'a>,
}

impl<'a> Replayer<'a> {
    /// On this host, with as many consumers as it has room for.
    pub fn new(recording: &'a Recording, notify: Notify<'a>) -> Self {
        Self {
            recording,
            jobs: None,
            load: Load::Sparse,
            resume: false,
            slurm: None,
            stop: None,
            notify,
        }
    }

    /// For a pass that finds something out for a later one. It may end early, or need this host's programs.
    pub(crate) fn here(&self) -> Self {
        Self {
            jobs: self.local_jobs(),
            stop: self.stop,
            ..Self::new(self.recording, self.notify)
        }
    }

    /// How many of this host's cores may be used, if that is limited. With Slurm, `jobs` counts tasks instead.
    pub fn local_jobs(&self) -> Option<usize> {
        self.jobs.filter(|_| self.slurm.is_none())
    }

    /// Whether a pass fails if it cannot store its parts.
    pub(crate) fn needs_parts(&self) -> bool {
        self.resume || self.slurm.is_some()
    }

    fn claim(&self, pass: &Pass) -> Result<Claims<'a>, JobError> {
        if self.slurm.is_some() {
            check_served(&pass.work)?;
        }
        let (recording, work) = (self.recording, &pass.work);
        if work.trace && (self.needs_parts() || pass.keeping != Keeping::Nothing) {
            refuse!("only a job can store the trace");
        }
        Ok(Claims {
            analyses: Analyses::new(work, recording, |it| Ok(TraceWriter::dry_run(it)))?,
            ledger: match (self.needs_parts(), pass.keeping) {
                (false, Keeping::Nothing) => Ledger::read_only(recording, work),
                (is_needed, _) => Ledger::open(recording, work, is_needed)?,
            },
        })
    }

    /// Replays all of `pass`. An interval that fails is reported in the outcome and does not stop the others.
    pub fn run(&self, pass: &Pass) -> Result<Outcome, JobError> {
        let Claims { analyses, ledger } = self.claim(pass)?;
        self.run_claimed(pass, analyses, &ledger)
    }

    pub(crate) fn run_claimed(
        &self,
        pass: &Pass,
        analyses: Analyses,
        ledger: &Ledger,
    ) -> Result<Outcome, JobError> {
        let take: Take =
            &mut |analyses, parts| analyses.add(parts).map(|()| ControlFlow::Continue(0.0));
        let outcome = self.collect(
            pass,
            analyses,
            ledger,
            Horizon::past_failures(self.stop),
            take,
        )?;
        self.check_not_stopped().map(|()| outcome)
    }

    pub(crate) fn check_not_stopped(&self) -> Result<(), JobError> {
        if self.stop.is_some_and(|stop| stop.load(Relaxed)) {
            refuse!("the replay was stopped");
        }
        Ok(())
    }

    /// Replays the earliest intervals first, and shows `take` the pass's analysis `A` after each, until it breaks off.
    /// If it is going to, it tells what share of the way it has come. An interval that fails ends the pass.
    pub fn stream<A: Portable>(
        &self,
        pass: &Pass,
        mut take: impl FnMut(&mut A) -> ControlFlow<(), f64> + Send,
    ) -> Result<Outcome, JobError> {
        let Claims { analyses, ledger } = self.claim(pass)?;
        let take: Take = &mut |analyses, parts| {
            analyses.add(parts)?;
            let analysis = analyses.get_mut().ok_or("the pass lacks its analysis")?;
            Ok(take(analysis))
        };
        let horizon = Horizon::up_to_a_failure(self.stop);
        let mut outcome = self.collect(pass, analyses, &ledger, horizon, take)?;
        for report in &mut outcome.summary.intervals {
            if let Some(failure) = report.failure.take() {
                return Err(JobError::Interval(report.interval, failure));
            }
        }
        Ok(outcome)
    }

    /// Removes the parts that `pass` has stored, unless another process is using them.
    pub fn forget(&self, pass: &Pass) {
        if pass.keeping != Keeping::Nothing || self.needs_parts() {
            Ledger::forget(self.recording, &pass.work);
        }
    }

    /// The intervals that need no replay.
    fn stored(&self, pass: &Pass, ledger: &Ledger) -> Result<Vec<IntervalReport>, JobError> {
        if !self.resume && pass.keeping != Keeping::Always {
            return Ok(Vec::new());
        }
        let Range { start, end } = pass.selection.intervals();
        let intervals = start..end.min(self.recording.intervals()?);
        let notify = if self.resume {
            self.notify
        } else {
            &|_: Notice| {}
        };
        let phase = "checking what is stored";
        let meter = Meter::start(
            phase,
            self.recording,
            intervals.clone(),
            pass.is_wanted,
            notify,
        );
        let wanted = intervals.filter(|&it| (pass.is_wanted)(it)).map(Interval);
        let checked = wanted.inspect(|&it| meter.done(it));
        Ok(checked.filter_map(|it| ledger.resume(it)).collect())
    }

    fn collect(
        &self,
        pass: &Pass,
        mut analyses: Analyses,
        ledger: &Ledger,
        horizon: Horizon,
        take: Take,
    ) -> Result<Outcome, JobError> {
        let start = Instant::now();
        let intervals = pass.selection.intervals();
        let borders = match pass.work.only_verifies() {
            true => &Borders::default(),
            false => pass.selection.borders(self)?,
        };
        let stored = self.stored(pass, ledger)?;
        let resumed: HashSet<_> = stored.iter().map(|report| report.interval.0).collect();
        let is_replayed = |interval| (pass.is_wanted)(interval) && !resumed.contains(&interval);

        let notify = pass
            .phase
            .map_or(&(|_: Notice| {}) as Notify, |_| self.notify);
        let phase = pass.phase.unwrap_or_default();
        let meter = Meter::start(
            phase,
            self.recording,
            intervals.clone(),
            is_replayed,
            notify,
        );
        let note_done = |interval| {
            meter.done(interval);
            if !pass.work.is_interim {
                (self.notify)(Notice::Done(interval));
            }
        };
        if !pass.work.is_interim {
            stored
                .iter()
                .for_each(|it| (self.notify)(Notice::Done(it.interval)));
        }
        let take: Take = &mut |analyses, parts| {
            let flow = take(analyses, parts)?;
            flow.continue_value().inspect(|&share| meter.reach(share));
            Ok(flow)
        };
        let mut gatherer = Gatherer::new(&mut analyses, borders, ledger, &horizon, take);
        gatherer.add_stored(stored);
        // What is stored may be enough already.
        gatherer.take_stored_before(intervals.clone().find(|&it| is_replayed(it)));

        let is_due = |interval| is_replayed(interval) && horizon.has(Interval(interval));
        let mut summary = match &self.slurm {
            Some(slurm) => {
                let order = Order {
                    slurm,
                    work: &pass.work,
                    borders,
                    jobs: self.jobs,
                    load: self.load,
                };
                let mut summary = Dispatcher::new(order, ledger, self.notify)
                    .and_then(|dispatcher| dispatcher.run(intervals, &is_due, &note_done))
                    .map_err(JobError::slurm)?;
                gatherer.add_stored(std::mem::take(&mut summary.intervals));
                summary
            }
            None => self.replay_here(intervals, &is_due, &mut gatherer, |report| {
                note_done(report.interval);
                // An interval without a receipt is only replayed again.
                let _ = ledger.note(report);
            })?,
        };
        if !horizon.ends_at_a_failure() {
            meter.pass_on("gathering the results");
        }
        gatherer.conclude(&mut summary);
        summary.time = start.elapsed();
        Ok(Outcome {
            work: pass.work.clone(),
            analyses,
            summary,
            resumed: resumed.len(),
            gaps: Vec::new(),
        })
    }

    pub(crate) fn replay_here(
        &self,
        intervals: Range<u32>,
        is_due: &(dyn Fn(u32) -> bool + Sync),
        gatherer: &mut Gatherer,
        mut note: impl FnMut(&IntervalReport) + Send,
    ) -> Result<Summary, JobError> {
        let horizon = gatherer.horizon;
        let mut replay = Replay::new(self.recording)
            .intervals(intervals)
            .only(is_due)
            .load(self.load)
            .on_interval(|report| {
                if horizon.admits(report) {
                    note(report);
                }
            });
        if horizon.ends_at_a_failure() {
            replay = replay.in_order();
        }
        if let Some(jobs) = self.jobs {
            replay = replay.jobs(jobs);
        }
        Ok(replay.run(gatherer)?)
    }
}
