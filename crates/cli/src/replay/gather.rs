//! Merges intervals in the order of execution, whether they are replayed now or were stored before.

use super::ledger::Ledger;
use crate::analyses::Analyses;
use tracefan_replay::{Analysis, AnalysisError, Batch, Event, Interval, IntervalReport};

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
    pub fn new(
        analyses: Analyses,
        ledger: &'a Ledger<'a>,
        mut stored: Vec<IntervalReport>,
    ) -> Self {
        stored.sort_by_key(|report| report.interval);
        Self {
            analyses,
            ledger,
            interval: Interval(0),
            stored,
            merged: 0,
            merges: true,
        }
    }

    /// For a task, whose results another process merges.
    pub fn storing_only(analyses: Analyses, ledger: &'a Ledger<'a>) -> Self {
        Self {
            merges: false,
            ..Self::new(analyses, ledger, Vec::new())
        }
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

    /// Gives the results, and what became of the stored intervals.
    pub fn conclude(mut self) -> (Analyses, Vec<IntervalReport>) {
        self.merge_stored_before(Interval(u32::MAX));
        (self.analyses, self.stored)
    }
}

impl Analysis for Gatherer<'_> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        Ok(Self {
            interval,
            ..Self::new(self.analyses.fork(interval)?, self.ledger, Vec::new())
        })
    }

    fn observe(&mut self, event: Event) {
        self.analyses.observe(event);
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
}
