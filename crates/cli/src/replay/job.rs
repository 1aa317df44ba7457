//! Runs a replay, here or on Slurm.

use super::{Arguments, Replayed, ledger::Ledger, to_json};
use crate::{analyses::Analyses, progress::Progress, slurm::Dispatcher};
use std::ops::Range;
use tracefan_replay::{Interval, IntervalReport, Load, Recording, Replay, Summary};

/// A replay that is ready to start.
pub struct Job<'a> {
    recording: &'a Recording,
    arguments: Arguments,
    analyses: Analyses,
}

impl<'a> Job<'a> {
    pub fn new(recording: &'a Recording, arguments: &Arguments) -> anyhow::Result<Self> {
        Ok(Self {
            recording,
            arguments: arguments.clone(),
            analyses: Analyses::new(&arguments.analyses, recording)?,
        })
    }

    pub fn range(&self) -> Range<u32> {
        self.arguments.intervals.clone().unwrap_or(0..u32::MAX)
    }

    fn replay_here(
        &mut self,
        ledger: &Ledger,
        wanted: &(dyn Fn(u32) -> bool + Sync),
        progress: &Progress,
    ) -> anyhow::Result<Summary> {
        let resumable = self.arguments.analyses.leave_only_files();
        let done = |report: &IntervalReport| {
            progress.interval_done();
            // A recording that is read-only can still be replayed, though not resumed.
            if resumable
                && (ledger.trace.is_some() || report.failure.is_some() || !ledger.is_done(report.interval))
            {
                let _ = ledger.note(report);
            }
        };
        let mut replay = Replay::new(self.recording)
            .intervals(self.range())
            .only(wanted)
            .load(self.arguments.load())
            .on_interval(done);
        if let Some(jobs) = self.arguments.jobs() {
            replay = replay.jobs(jobs);
        }
        Ok(replay.run(&mut self.analyses)?)
    }

    fn replay_on_slurm(
        &mut self,
        ledger: &Ledger,
        wanted: &dyn Fn(u32) -> bool,
        progress: &Progress,
    ) -> anyhow::Result<Summary> {
        let mut dispatcher = Dispatcher::new(
            &self.arguments.slurm,
            ledger,
            self.arguments.jobs(),
            self.arguments.load() == Load::Full,
        )?;
        let summary = dispatcher.run(ledger, self.range(), wanted, &mut |_| progress.interval_done())?;
        self.count_traces(&summary.intervals);
        Ok(summary)
    }

    /// Counts the traces of intervals that were replayed elsewhere or earlier.
    fn count_traces(&mut self, reports: &[IntervalReport]) {
        let verified = reports.iter().filter(|report| report.failure.is_none());
        if let Some(trace) = &mut self.analyses.trace {
            trace
                .analysis
                .add_bytes(verified.filter_map(|report| self.recording.trace_bytes(report.interval)).sum());
        }
    }

    pub fn run(mut self, progress: &Progress) -> anyhow::Result<Replayed> {
        let trace = self.analyses.trace.as_ref().map(|_| self.arguments.analyses.filter.filter());
        let ledger = Ledger { recording: self.recording, trace };
        let resumable =
            if self.arguments.resume { self.recording.intervals()?.min(self.range().end) } else { 0 };
        let finished =
            (self.range().start..resumable).map(Interval).filter(|&interval| ledger.is_done(interval));
        let finished: Vec<_> = finished
            .filter_map(|interval| ledger.report(interval))
            .inspect(|_| progress.interval_done())
            .collect();
        self.count_traces(&finished);
        let wanted = |interval| finished.binary_search_by_key(&interval, |report| report.interval.0).is_err();
        let mut summary = match self.arguments.on_slurm() {
            true => self.replay_on_slurm(&ledger, &wanted, progress)?,
            false => self.replay_here(&ledger, &wanted, progress)?,
        };
        let resumed = finished.len();
        summary.intervals.extend(finished);
        summary.intervals.sort_by_key(|report| report.interval);
        if summary.verified() == summary.intervals.len() {
            ledger.close(summary.intervals.iter().map(|report| report.interval));
        }
        let mut json = to_json(&summary);
        json.insert("resumed".into(), resumed.into());
        self.analyses.add_to_json(&mut json);
        self.analyses.store(self.recording)?;
        Ok(Replayed { summary, analyses: self.analyses, json })
    }
}
