//! Merges intervals in the order of execution, whether they are replayed now or were stored before.

use crate::{Analyses, ledger::Ledger};
use tracefan_replay::{Analysis, AnalysisError, Batch, Error, Interval, IntervalReport, Summary};

/// Its forks store their results.
pub struct Gatherer<'a> {
    analyses: Analyses,
    ledger: &'a Ledger<'a>,
    /// A fork's.
    interval: Interval,
    /// The intervals that were replayed earlier or elsewhere, in order, and how many of them are merged.
    stored: Vec<IntervalReport>,
    merged: usize,
    merges: bool,
}

impl<'a> Gatherer<'a> {
    pub fn new(analyses: Analyses, ledger: &'a Ledger<'a>) -> Self {
        Self {
            analyses,
            ledger,
            interval: Interval(0),
            stored: Vec::new(),
            merged: 0,
            merges: true,
        }
    }

    /// For a task, whose results another process merges.
    pub fn storing_only(analyses: Analyses, ledger: &'a Ledger<'a>) -> Self {
        Self {
            merges: false,
            ..Self::new(analyses, ledger)
        }
    }

    /// Adds intervals whose results are in the ledger. They must all come before the first merge.
    pub fn add_stored(&mut self, reports: Vec<IntervalReport>) {
        self.stored.extend(reports);
        self.stored.sort_by_key(|report| report.interval);
    }

    fn merge_stored_before(&mut self, end: Interval) {
        while let Some(report) = self
            .stored
            .get_mut(self.merged)
            .filter(|report| report.interval < end)
        {
            if report.failure.is_none() {
                report.failure = self
                    .ledger
                    .merge_into(&mut self.analyses, report.interval)
                    .err();
            }
            self.merged += 1;
        }
    }

    /// Gives the results, and adds to `summary` what became of the stored intervals.
    pub fn conclude(mut self, summary: &mut Summary) -> Result<Analyses, Error> {
        self.merge_stored_before(Interval(u32::MAX));
        summary.intervals.extend(self.stored);
        summary.intervals.sort_by_key(|report| report.interval);
        self.analyses.conclude(self.ledger.recording)?;
        Ok(self.analyses)
    }
}

impl Analysis for Gatherer<'_> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        Ok(Self {
            interval,
            ..Self::new(self.analyses.fork(interval)?, self.ledger)
        })
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.analyses.observe_batch(batch)
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        self.analyses.finish()?;
        Ok(self.ledger.store(self.interval, &mut self.analyses)?)
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.merge_stored_before(later.interval);
        if self.merges {
            self.analyses.merge(later.analyses)
        } else {
            Ok(())
        }
    }

    fn wants_events(&self) -> bool {
        self.analyses.wants_events()
    }

    fn wants_values(&self) -> bool {
        self.analyses.wants_values()
    }

    fn looks_into_batches(&self) -> bool {
        self.analyses.looks_into_batches()
    }
}
