//! The batches of a recording in order: from its stored trace, or from a parallel replay.

use crate::{
    Error,
    labels::{Labeller, Labels, Places},
    route::Route,
};
use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Filtered, Interval, Replay, Sieve, Spool, Trace,
};

/// Says whether it wants more.
type Take<'a> = &'a mut (dyn FnMut(Interval, Batch, &Arc<Labels>) -> Result<bool, Error> + Send);

enum Stop {
    Enough,
    Failed(Error),
}

impl From<tracefan_replay::Error> for Stop {
    fn from(error: tracefan_replay::Error) -> Self {
        Self::Failed(error.into())
    }
}

fn give(take: Take, interval: Interval, batch: Batch, labels: &Arc<Labels>) -> Result<(), Stop> {
    match take(interval, batch, labels) {
        Ok(true) => Ok(()),
        Ok(false) => Err(Stop::Enough),
        Err(error) => Err(Stop::Failed(error)),
    }
}

pub struct Source<'a> {
    pub trace: &'a Trace,
    pub route: Route,
    pub jobs: usize,
    pub symbols: bool,
}

impl Source<'_> {
    fn intervals(&self) -> impl Iterator<Item = Interval> {
        let all = self.route.intervals.clone().map(Interval);
        all.filter(|&interval| self.route.needs(interval))
    }

    /// Gives `take` what passes the filter, until it has enough.
    pub fn read(&self, take: Take) -> Result<(), Error> {
        let read = if self.route.is_stored {
            self.read_stored(take)
        } else {
            self.replay(take)
        };
        match read {
            Ok(()) | Err(Stop::Enough) => Ok(()),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn read_stored(&self, take: Take) -> Result<(), Stop> {
        let no_labels = Arc::default();
        let mut sieve = Sieve::new(&self.route.filter, Interval(self.route.intervals.start));
        for interval in self.intervals() {
            self.trace.read_interval(interval, |batch| {
                let passed = sieve.apply(batch).map_err(Error::Filter);
                give(take, interval, passed.map_err(Stop::Failed)?, &no_labels)
            })?;
        }
        Ok(())
    }

    fn replay(&self, take: Take) -> Result<(), Stop> {
        let has_stopped = AtomicBool::new(false);
        let mut expected = self.intervals();
        let mut read = Ok(());
        let mut labeller = Labeller::default();
        let mut deliver = |Fork {
                               interval,
                               spool,
                               places,
                           }| {
            // An interval that fails leaves a gap, at which the export ends.
            let is_next = expected.next() == Some(interval);
            if is_next {
                let labels = Arc::new(labeller.label(places));
                read = spool.read(|batch| give(take, interval, batch, &labels));
            }
            has_stopped.store(!is_next || read.is_err(), Ordering::Relaxed);
        };
        let relay = Relay {
            role: Role::Merge(&mut deliver),
            has_stopped: &has_stopped,
            values: self.route.filter.values,
            symbols: self.symbols,
        };
        let is_wanted =
            |interval| self.route.needs(Interval(interval)) && !has_stopped.load(Ordering::Relaxed);
        let summary = Replay::new(self.trace.recording())
            .intervals(self.route.intervals.clone())
            .only(is_wanted)
            .jobs(self.jobs)
            .run(&mut Filtered::new(relay, &self.route.filter));
        read?;
        for report in summary?.intervals {
            if let Some(failure) = report.failure {
                return Err(Stop::Failed(Error::Interval(report.interval, failure)));
            }
        }
        Ok(())
    }
}

/// Keeps each interval as a compressed trace in a temporary file until it has verified and its turn has come. In the
/// export's format it could fill the disk.
struct Relay<'a> {
    role: Role<'a>,
    has_stopped: &'a AtomicBool,
    values: bool,
    symbols: bool,
}

struct Fork {
    interval: Interval,
    spool: Spool,
    places: Places,
}

enum Role<'a> {
    Merge(&'a mut (dyn FnMut(Fork) + Send)),
    Fork(Box<Fork>),
}

impl Relay<'_> {
    fn go_on(&self) -> Result<(), AnalysisError> {
        if self.has_stopped.load(Ordering::Relaxed) {
            return Err("the export has ended".into());
        }
        Ok(())
    }
}

impl Analysis for Relay<'_> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        self.go_on()?;
        Ok(Self {
            role: Role::Fork(Box::new(Fork {
                interval,
                spool: Spool::with_values(self.values)?,
                places: Places::default(),
            })),
            ..*self
        })
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.go_on()?;
        if let Role::Fork(fork) = &mut self.role {
            fork.spool.push(batch)?;
            if self.symbols {
                fork.places.observe(batch);
            }
        }
        Ok(())
    }

    /// Writes the interval out, which holds the replay back meanwhile.
    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.go_on()?;
        if let Role::Merge(deliver) = &mut self.role
            && let Role::Fork(fork) = later.role
        {
            deliver(*fork);
        }
        Ok(())
    }
}
