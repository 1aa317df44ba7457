//! Collects intervals in the order of execution, whether they are replayed now or were stored before.

use crate::{
    Analyses,
    ledger::Ledger,
    observers::{Observers, Parts},
    scope::Borders,
};
use std::{
    ops::ControlFlow,
    sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
};
use tracefan_replay::{
    AnalysisError, Batch, Collector, Detail, Failure, Interval, IntervalReport, Observer, Summary,
};

/// Gets the parts of the next interval. It breaks off if it has enough, or tells what share of that it has.
pub type Take<'a> =
    &'a mut (dyn FnMut(&mut Analyses, Parts) -> Result<ControlFlow<(), f64>, AnalysisError> + Send);

/// How far a pass still goes.
pub struct Horizon<'a> {
    /// No later interval is wanted.
    last: AtomicU32,
    stop: Option<&'a AtomicBool>,
    ends_at_a_failure: bool,
}

impl<'a> Horizon<'a> {
    pub fn past_failures(stop: Option<&'a AtomicBool>) -> Self {
        Self {
            last: u32::MAX.into(),
            stop,
            ends_at_a_failure: false,
        }
    }

    pub fn up_to_a_failure(stop: Option<&'a AtomicBool>) -> Self {
        Self {
            ends_at_a_failure: true,
            ..Self::past_failures(stop)
        }
    }

    pub fn ends_at_a_failure(&self) -> bool {
        self.ends_at_a_failure
    }

    pub fn has(&self, interval: Interval) -> bool {
        interval.0 <= self.last.load(Relaxed) && !self.stop.is_some_and(|stop| stop.load(Relaxed))
    }

    fn end_with(&self, interval: Interval) {
        self.last.fetch_min(interval.0, Relaxed);
    }

    /// Takes note of a report, and says whether it counts.
    pub fn admits(&self, report: &IntervalReport) -> bool {
        if report.failure.is_some() && self.ends_at_a_failure {
            self.end_with(report.interval);
        }
        self.has(report.interval)
    }

    fn check(&self, interval: Interval) -> Result<(), AnalysisError> {
        self.has(interval)
            .then_some(())
            .ok_or_else(|| "the pass has ended".into())
    }
}

pub struct Gatherer<'a> {
    analyses: &'a mut Analyses,
    borders: &'a Borders,
    ledger: &'a Ledger<'a>,
    pub horizon: &'a Horizon<'a>,
    take: Take<'a>,
    /// The intervals that were replayed earlier or elsewhere, in order, and how many of them are taken.
    stored: Vec<IntervalReport>,
    taken: usize,
}

impl<'a> Gatherer<'a> {
    pub fn new(
        analyses: &'a mut Analyses,
        borders: &'a Borders,
        ledger: &'a Ledger<'a>,
        horizon: &'a Horizon<'a>,
        take: Take<'a>,
    ) -> Self {
        Self {
            analyses,
            borders,
            ledger,
            horizon,
            take,
            stored: Vec::new(),
            taken: 0,
        }
    }

    /// Adds intervals whose parts are in the ledger. None may come before one that is taken.
    pub fn add_stored(&mut self, reports: Vec<IntervalReport>) {
        self.stored.extend(reports);
        self.stored.sort_by_key(|report| report.interval);
    }

    fn take(&mut self, interval: Interval, parts: Parts) -> Result<(), AnalysisError> {
        self.horizon.check(interval)?;
        let flow = (self.take)(self.analyses, parts);
        if flow
            .as_ref()
            .map_or(self.horizon.ends_at_a_failure, ControlFlow::is_break)
        {
            self.horizon.end_with(interval);
        }
        flow.map(drop)
    }

    /// `None` stands for the end of the recording.
    pub fn take_stored_before(&mut self, end: Option<u32>) {
        while let Some(report) = self.stored.get(self.taken)
            && end.is_none_or(|end| report.interval.0 < end)
        {
            let interval = report.interval;
            if report.failure.is_none() && self.horizon.has(interval) {
                let parts = self
                    .ledger
                    .parts(self.analyses, interval)
                    .map_err(Failure::Store);
                let taken = parts.and_then(|it| self.take(interval, it).map_err(Failure::Analysis));
                self.stored[self.taken].failure = taken.err();
            }
            self.horizon.admits(&self.stored[self.taken]);
            self.taken += 1;
        }
    }

    /// Takes the rest, and leaves in `summary` what became of each interval within the horizon.
    pub fn conclude(mut self, summary: &mut Summary) {
        self.take_stored_before(None);
        summary.intervals.extend(self.stored);
        summary.intervals.retain(|it| self.horizon.has(it.interval));
        summary.intervals.sort_by_key(|report| report.interval);
    }
}

/// Observes an interval for a pass, and stores its parts.
pub struct Storing<'a> {
    interval: Interval,
    observers: Observers,
    ledger: &'a Ledger<'a>,
    horizon: &'a Horizon<'a>,
}

impl Observer for Storing<'_> {
    type Part = (Interval, Parts);

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.horizon.check(self.interval)?;
        self.observers.observe(batch)
    }

    fn finish(self) -> Result<Self::Part, AnalysisError> {
        let mut parts = self.observers.finish()?;
        self.ledger.store(self.interval, &mut parts)?;
        Ok((self.interval, parts))
    }

    fn detail(&self) -> Detail {
        self.observers.detail()
    }
}

impl<'a> Collector for Gatherer<'a> {
    type Observer = Storing<'a>;

    fn observer(&self, interval: Interval) -> Result<Storing<'a>, AnalysisError> {
        self.horizon.check(interval)?;
        Ok(Storing {
            interval,
            observers: self.analyses.observers(interval, self.borders)?,
            ledger: self.ledger,
            horizon: self.horizon,
        })
    }

    fn add_part(&mut self, (interval, parts): (Interval, Parts)) -> Result<(), AnalysisError> {
        self.take_stored_before(Some(interval.0));
        self.take(interval, parts)
    }
}
