//! The batches of a recording in order: from its stored trace, or from a parallel replay.

use crate::{Error, route::Route};
use std::{
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc::{SyncSender, sync_channel},
    },
    thread,
};
use tracefan_replay::{
    Analysis, AnalysisError, Batch, Filtered, Interval, Replay, Sieve, Spool, Trace,
};

/// Says whether it wants more.
type Take<'a> = &'a mut dyn FnMut(Interval, Batch) -> Result<bool, Error>;

enum Stop {
    Enough,
    Failed(Error),
}

impl From<tracefan_replay::Error> for Stop {
    fn from(error: tracefan_replay::Error) -> Self {
        Self::Failed(error.into())
    }
}

fn give(take: Take, interval: Interval, batch: Batch) -> Result<(), Stop> {
    take(interval, batch)
        .map_err(Stop::Failed)?
        .then_some(())
        .ok_or(Stop::Enough)
}

fn read_stored(trace: &Trace, route: &Route, take: Take) -> Result<(), Stop> {
    let mut sieve = Sieve::new(&route.filter, Interval(route.intervals.start));
    for interval in route.intervals.clone().map(Interval) {
        trace.read_interval(interval, |batch| {
            let sifted = sieve.apply(batch);
            let sifted = sifted.map_err(|error| Stop::Failed(Error::Filter(error)))?;
            give(take, interval, sifted)
        })?;
    }
    Ok(())
}

/// Gives `take` what passes the filter.
pub fn read(trace: &Trace, route: &Route, jobs: Option<usize>, take: Take) -> Result<(), Error> {
    let read = if route.is_stored {
        read_stored(trace, route, take)
    } else {
        replay(trace, route, jobs, take)
    };
    if let Err(Stop::Failed(error)) = read {
        Err(error)
    } else {
        Ok(())
    }
}

/// Keeps each interval in a temporary file until it has verified and its turn has come.
struct Relay<'a> {
    piece: Option<(Interval, Spool)>,
    pieces: SyncSender<(Interval, Spool)>,
    stopped: &'a AtomicBool,
    values: bool,
}

impl Relay<'_> {
    fn go_on(&self) -> Result<(), AnalysisError> {
        if self.stopped.load(Ordering::Relaxed) {
            Err("the export has ended".into())
        } else {
            Ok(())
        }
    }
}

impl Analysis for Relay<'_> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        self.go_on()?;
        Ok(Self {
            piece: Some((interval, Spool::with_values(self.values)?)),
            pieces: self.pieces.clone(),
            ..*self
        })
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.go_on()?;
        Ok(self
            .piece
            .iter_mut()
            .try_for_each(|(_, spool)| spool.push(batch))?)
    }

    /// Waits for the reader, which holds the replay back.
    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        later
            .piece
            .into_iter()
            .try_for_each(|piece| self.pieces.send(piece).or_else(|_| self.go_on()))
    }
}

fn replay(trace: &Trace, route: &Route, jobs: Option<usize>, take: Take) -> Result<(), Stop> {
    let (stopped, (pieces, received)) = (AtomicBool::new(false), sync_channel(1));
    let mut relay = Filtered::new(
        Relay {
            piece: None,
            pieces,
            stopped: &stopped,
            values: route.filter.values,
        },
        &route.filter,
    );
    let is_needed = |interval| route.needs(Interval(interval));
    let mut replay = Replay::new(trace.recording())
        .intervals(route.intervals.clone())
        .only(is_needed);
    if let Some(jobs) = jobs {
        replay = replay.jobs(jobs);
    }
    let (read, summary) = thread::scope(|scope| {
        let replaying = scope.spawn(move || replay.run(&mut relay));
        // An interval that fails leaves a gap, at which the export ends.
        let in_order = received
            .iter()
            .zip(route.intervals.clone().filter(|&it| is_needed(it)))
            .take_while(|((it, _), next)| it.0 == *next);
        let read = { in_order }
            .try_for_each(|((interval, spool), _)| spool.read(|batch| give(take, interval, batch)));
        stopped.store(true, Ordering::Relaxed);
        drop(received);
        (
            read,
            replaying
                .join()
                .unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
        )
    });
    read?;
    let failure = summary?
        .intervals
        .into_iter()
        .find_map(|it| Some(Error::Interval(it.interval, it.failure?)));
    failure.map_or(Ok(()), |error| Err(Stop::Failed(error)))
}
