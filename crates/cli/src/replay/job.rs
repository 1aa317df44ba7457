//! Runs a replay, here or on Slurm.

use super::{Arguments, Gatherer, Ledger, Replayed};
use crate::{analyses::Analyses, progress::Progress, slurm::Dispatcher};
use std::{collections::HashSet, ops::Range, time::Instant};
use tracefan_replay::{Interval, IntervalReport, Load, Recording, Replay};

/// A replay that is ready to start.
pub struct Job<'a> {
    arguments: Arguments,
    analyses: Analyses,
    ledger: Ledger<'a>,
}

impl<'a> Job<'a> {
    pub fn new(recording: &'a Recording, arguments: &Arguments) -> anyhow::Result<Self> {
        anyhow::ensure!(
            !recording.is_bundle() || arguments.load() == Load::Sparse,
            "{} is a bundle, which lacks the pages for --load full",
            recording.directory().display()
        );
        let is_needed = arguments.resume || arguments.on_slurm() || recording.is_bundle();
        Ok(Self {
            arguments: arguments.clone(),
            analyses: Analyses::new(&arguments.analyses, recording)?,
            ledger: Ledger::open(recording, &arguments.analyses, is_needed)?,
        })
    }

    pub fn range(&self) -> Range<u32> {
        let wanted = self.arguments.intervals.clone().unwrap_or(0..u32::MAX);
        wanted.start.max(self.ledger.recording.first_interval())..wanted.end
    }

    /// The intervals that need no replay.
    fn resumed(&self, progress: &Progress) -> anyhow::Result<Vec<IntervalReport>> {
        let end = if self.arguments.resume {
            self.ledger.recording.intervals()?.min(self.range().end)
        } else {
            0
        };
        let done = (self.range().start..end)
            .map(Interval)
            .filter(|&interval| self.ledger.can_resume(interval));
        Ok(done
            .filter_map(|interval| self.ledger.report(interval))
            .inspect(|_| progress.interval_done())
            .collect())
    }

    /// The same replay, of only the intervals that hold `instructions`.
    fn narrowed(self, instructions: Range<u64>) -> anyhow::Result<Self> {
        let (recording, mut arguments) = (self.ledger.recording, self.arguments.clone());
        let window = super::locate::locate(recording, &arguments, self.range(), instructions)?;
        (arguments.intervals, arguments.analyses.window) = (Some(window.intervals()), Some(window));
        // It holds the locks that the new one takes.
        drop(self);
        Self::new(recording, &arguments)
    }

    pub fn run(mut self, progress: &Progress) -> anyhow::Result<Replayed> {
        let start = Instant::now();
        if let Some(instructions) = self.arguments.instructions.take() {
            self = self.narrowed(instructions)?;
            progress.replaying(self.range().len());
        }
        let (range, mut stored) = (self.range(), self.resumed(progress)?);
        let Self {
            arguments,
            analyses,
            ledger,
        } = self;
        let resumed: HashSet<_> = stored.iter().map(|report| report.interval.0).collect();
        let wanted = |interval| !resumed.contains(&interval);
        let (mut summary, gatherer) = if arguments.on_slurm() {
            let mut summary = Dispatcher::new(&arguments, &ledger)?.run(
                &ledger,
                range.clone(),
                &wanted,
                &mut |_| progress.interval_done(),
            )?;
            stored.append(&mut summary.intervals);
            (summary, Gatherer::new(analyses, &ledger, stored))
        } else {
            let mut gatherer = Gatherer::new(analyses, &ledger, stored);
            let replay = Replay::new(ledger.recording)
                .intervals(range.clone())
                .only(wanted)
                .load(arguments.load());
            let replay = arguments
                .jobs()
                .into_iter()
                .fold(replay, Replay::jobs)
                .on_interval(|report| {
                    progress.interval_done();
                    // An interval without a receipt is only replayed again.
                    let _ = ledger.note(report);
                });
            (replay.run(&mut gatherer)?, gatherer)
        };
        let (analyses, stored) = gatherer.conclude();
        summary.intervals.extend(stored);
        summary.intervals.sort_by_key(|report| report.interval);
        summary.time = start.elapsed();
        let mut replayed = Replayed::new(summary, analyses, &arguments.analyses, ledger.recording)?;
        if replayed.is_verified() {
            ledger.close(range.start..range.end.min(ledger.recording.intervals()?));
        }
        replayed.json.insert("resumed".into(), resumed.len().into());
        Ok(replayed)
    }
}
