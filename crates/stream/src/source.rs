//! The batches of a recording in order: from its stored trace, or from a parallel replay.

use crate::{
    Request, Spooler,
    labels::{Labeller, Labels},
    progress::Progress,
    route::Route,
    spooler::{Extras, Spooled},
};
use std::{
    cell::OnceCell,
    ops::{ControlFlow, Range},
    panic::resume_unwind,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread,
};
use tracefan_job::{
    Batch, Interval, JobError, Keeping, Pass, Replayer, Sieve, Trace, Work, check_reach,
    default_jobs,
};

/// What has passed the filter of one batch.
pub struct Delivery<'a> {
    pub(crate) batch: Batch<'a>,
    pub(crate) interval: Interval,
    /// That of the interval's first instruction. It is known if intervals were left out before.
    pub(crate) first_number: Option<u64>,
    pub(crate) labels: &'a Arc<Labels>,
    instructions: OnceCell<u64>,
}

impl Delivery<'_> {
    /// Counting takes a pass over the batch, which all cutters share.
    pub(crate) fn instructions(&self) -> u64 {
        *self.instructions.get_or_init(|| self.batch.instructions())
    }
}

/// Says whether it wants more.
type Take<'a> = &'a mut (dyn FnMut(&Delivery) -> bool + Send);

enum Stop {
    Enough,
    Failed(JobError),
}

impl From<tracefan_replay::Error> for Stop {
    fn from(error: tracefan_replay::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub struct Source<'a> {
    trace: &'a Trace,
    request: &'a Request,
    replayer: &'a Replayer<'a>,
    route: Route,
}

impl<'a> Source<'a> {
    /// Counts the instructions, as far as the request needs that.
    ///
    /// Once another thread stops the replayer, this and [`Self::read`] end soon, with a result that means nothing.
    pub fn new(
        trace: &'a Trace,
        request: &'a Request,
        replayer: &'a Replayer,
    ) -> Result<Self, JobError> {
        Ok(Self {
            route: Route::plan(trace, request, replayer)?,
            trace,
            request,
            replayer,
        })
    }

    /// Whether the stored trace is read, so that nothing is replayed.
    pub fn is_stored(&self) -> bool {
        self.route.is_stored
    }

    /// The instructions that are wanted, as a cutter takes them.
    pub fn ranges(&self) -> &[Range<u64>] {
        &self.route.ranges
    }

    /// Call it once the output is whole, and the cutters have come as far as the number `reached`. Fails if the run has
    /// ended before all of the ranges, and warns if before some.
    pub fn finish(&self, reached: u64) -> Result<(), JobError> {
        if !self.route.is_stored {
            self.replayer.forget(&self.pass()?);
        }
        let seen = reached.max(self.route.counted());
        check_reach(
            self.ranges(),
            seen,
            self.request.selection.filter(),
            self.replayer.notify,
        )
    }

    fn give(
        &self,
        take: Take,
        interval: Interval,
        batch: Batch,
        labels: &Arc<Labels>,
    ) -> Result<(), Stop> {
        let delivery = Delivery {
            batch,
            interval,
            first_number: self.route.first_number(interval),
            labels,
            instructions: OnceCell::new(),
        };
        if self
            .replayer
            .stop
            .is_some_and(|it| it.load(Ordering::Relaxed))
            || !take(&delivery)
        {
            return Err(Stop::Enough);
        }
        Ok(())
    }

    /// Gives `take` what passes the filter, until it has enough. Says how many intervals a replay has found stored.
    pub fn read(&self, take: Take) -> Result<usize, JobError> {
        let mut progress =
            Progress::start(&self.route, self.trace.recording(), self.replayer.notify);
        let take = &mut |delivery: &Delivery| {
            let wants_more = take(delivery);
            progress.note(delivery);
            wants_more
        };
        let (read, resumed) = match self.route.is_stored {
            true => (self.read_stored(take), Ok(0)),
            false => self.replay(take),
        };
        match read {
            Ok(()) => resumed,
            // The replay may have run ahead, into an interval that fails.
            Err(Stop::Enough) => Ok(resumed.unwrap_or(0)),
            Err(Stop::Failed(error)) => Err(error),
        }
    }

    fn read_stored(&self, take: Take) -> Result<(), Stop> {
        let no_labels = Arc::default();
        let mut sieve = Sieve::new(&self.route.filter, Interval(self.route.intervals.start));
        let all = self.route.intervals.clone().map(Interval);
        for interval in all.filter(|&it| self.route.needs(it)) {
            self.trace.read_interval(interval, |batch| {
                let passed = sieve.apply(batch, &[]);
                let passed =
                    passed.map_err(|cause| Stop::Failed(JobError::Request(cause.to_string())))?;
                self.give(take, interval, passed, &no_labels)
            })?;
        }
        Ok(())
    }

    fn pass(&self) -> Result<Pass<'a>, JobError> {
        let extras = Extras {
            values: self.route.filter.values,
            symbols: self.request.symbols,
        };
        let work = Work::new().analysis::<Spooler>(&extras)?;
        let mut pass = Pass::new("replaying", &self.request.selection, work);
        // Here, the replay and the reading are one phase.
        pass.phase.take_if(|_| self.replayer.slurm.is_none());
        if !self.request.is_resumable {
            pass.keeping = Keeping::Nothing;
        }
        Ok(pass)
    }

    /// Gives how the reading has ended, and how the replay has.
    fn replay(&self, take: Take) -> (Result<(), Stop>, Result<usize, JobError>) {
        let has_ended = AtomicBool::new(false);
        let mut read = Ok(());
        let mut labeller = Labeller::default();
        let mut deliver = |Spooled {
                               interval,
                               spool,
                               blocks,
                           }| {
            if read.is_ok() {
                let labels = Arc::new(labeller.label(blocks));
                read = spool.read(|batch| self.give(take, interval, batch, &labels));
                has_ended.store(read.is_err(), Ordering::Relaxed);
            }
        };
        let replay = |deliver: &mut (dyn FnMut(Spooled) + Send)| {
            let is_wanted = |interval| self.route.needs(Interval(interval));
            let mut pass = self.pass()?;
            pass.is_wanted = &is_wanted;
            let mut replayer = self.replayer.clone();
            replayer.stop.get_or_insert(&has_ended);
            let outcome = replayer.stream(&pass, |spooler: &mut Spooler| {
                spooler.latest.take().map(&mut *deliver);
                match has_ended.load(Ordering::Relaxed) {
                    true => ControlFlow::Break(()),
                    false => ControlFlow::Continue(0.0),
                }
            });
            outcome.map(|it| it.resumed)
        };
        let jobs = self.replayer.local_jobs().unwrap_or_else(default_jobs);
        let replayed = if jobs == 1 {
            replay(&mut deliver)
        } else {
            // Delivering is work for one thread, so the replay goes on meanwhile.
            let (sender, parts) = mpsc::sync_channel(jobs);
            thread::scope(|scope| {
                // The receiver is gone only after a panic.
                let replay = scope.spawn(move || replay(&mut |part| drop(sender.send(part))));
                parts.into_iter().for_each(deliver);
                replay.join().unwrap_or_else(|panic| resume_unwind(panic))
            })
        };
        (read, replayed)
    }
}
