//! The batches of a recording in order: from its stored trace, or from a parallel replay.

use crate::{Error, Export};
use std::{
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc::{SyncSender, sync_channel},
    },
    thread,
};
use tracefan_replay::{Analysis, AnalysisError, Batch, Event, Filtered, Interval, Replay, Spool, Trace};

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
    take(interval, batch).map_err(Stop::Failed)?.then_some(()).ok_or(Stop::Enough)
}

/// A trace that was written with a narrower filter does not count.
pub fn is_stored(trace: &Trace, export: &Export) -> Result<bool, Error> {
    for interval in export.intervals.clone().map(Interval) {
        if !trace.has(interval) || !trace.filter(interval)?.includes(&export.filter) {
            return Ok(false);
        }
    }
    Ok(true)
}

pub fn read(trace: &Trace, export: &Export, stored: bool, take: Take) -> Result<(), Error> {
    let read = if stored {
        let mut intervals = export.intervals.clone().map(Interval);
        intervals.try_for_each(|interval| trace.read_interval(interval, |batch| give(take, interval, batch)))
    } else {
        replay(trace, export, take)
    };
    if let Err(Stop::Failed(error)) = read { Err(error) } else { Ok(()) }
}

/// Keeps each interval in a temporary file until it has verified and its turn has come.
struct Relay<'a> {
    piece: Option<(Interval, Spool)>,
    pieces: SyncSender<(Interval, Spool)>,
    stopped: &'a AtomicBool,
}

impl Relay<'_> {
    fn go_on(&self) -> Result<(), AnalysisError> {
        if self.stopped.load(Ordering::Relaxed) { Err("the export has ended".into()) } else { Ok(()) }
    }
}

impl Analysis for Relay<'_> {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        self.go_on()?;
        Ok(Self {
            piece: Some((interval, Spool::new()?)),
            pieces: self.pieces.clone(),
            stopped: self.stopped,
        })
    }

    fn observe(&mut self, _: Event) {
        unreachable!("a relay must be given batches");
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        self.go_on()?;
        Ok(self.piece.iter_mut().try_for_each(|(_, spool)| spool.push(batch))?)
    }

    /// Waits for the reader, which holds the replay back.
    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        later.piece.into_iter().try_for_each(|piece| self.pieces.send(piece).or_else(|_| self.go_on()))
    }
}

fn replay(trace: &Trace, export: &Export, take: Take) -> Result<(), Stop> {
    let (stopped, (pieces, received)) = (AtomicBool::new(false), sync_channel(1));
    let mut relay = Filtered::new(Relay { piece: None, pieces, stopped: &stopped }, &export.filter);
    let mut replay = Replay::new(trace.recording()).intervals(export.intervals.clone());
    if let Some(jobs) = export.jobs {
        replay = replay.jobs(jobs);
    }
    let (read, summary) = thread::scope(|scope| {
        let replaying = scope.spawn(move || replay.run(&mut relay));
        // An interval that fails leaves a gap, at which the export ends.
        let in_order =
            received.iter().zip(export.intervals.clone()).take_while(|((it, _), next)| it.0 == *next);
        let read = { in_order }
            .try_for_each(|((interval, spool), _)| spool.read(|batch| give(take, interval, batch)));
        stopped.store(true, Ordering::Relaxed);
        drop(received);
        (read, replaying.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    });
    read?;
    let failure =
        summary?.intervals.into_iter().find_map(|it| Some(Error::Interval(it.interval, it.failure?)));
    failure.map_or(Ok(()), |error| Err(Stop::Failed(error)))
}
