//! The batches of a recording in order: from its stored trace, or from a parallel replay.

use crate::{Error, Export};
use std::{
    ops::Range,
    sync::{
        atomic::{AtomicBool, Ordering},
        mpsc::{SyncSender, sync_channel},
    },
    thread,
};
use tracefan_replay::{Analysis, AnalysisError, Batch, Filtered, Interval, Replay, Spool, Trace};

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

/// The part of a stored trace that an export reads.
pub struct Stored {
    intervals: Range<u32>,
    /// The number of its first instruction that passes the filter.
    pub first: u64,
}

/// A trace that was written with a narrower filter does not count. One of a range of instructions does if
/// it has all that are wanted, and numbers them alike.
pub fn stored(trace: &Trace, export: &Export) -> Result<Option<Stored>, Error> {
    let filter_of = |interval| {
        trace
            .has(Interval(interval))
            .then(|| trace.filter(Interval(interval)))
            .transpose()
    };
    let filters: Vec<_> = export
        .intervals
        .clone()
        .map(filter_of)
        .collect::<Result<_, _>>()?;
    if filters.iter().all(|filter| {
        filter
            .as_ref()
            .is_some_and(|filter| filter.includes(&export.filter))
    }) {
        return Ok(Some(Stored {
            intervals: export.intervals.clone(),
            first: 0,
        }));
    }
    Ok(filters.chunk_by(PartialEq::eq).find_map(|alike| {
        let (filter, wanted) = (alike[0].as_ref()?, &export.filter);
        let window = filter
            .window
            .filter(|window| window.origin == export.intervals.start)?;
        let intervals = window.start.0..window.intervals().end.min(export.intervals.end);
        let fits = (filter.only, &filter.process) == (wanted.only, &wanted.process)
            && filter.values >= wanted.values
            && window.numbers.0 <= export.instructions.start
            && window.numbers.1 >= export.instructions.end;
        (fits && alike.len() == intervals.len()).then_some(Stored {
            intervals,
            first: window.numbers.0,
        })
    }))
}

pub fn read(
    trace: &Trace,
    export: &Export,
    stored: Option<Stored>,
    take: Take,
) -> Result<(), Error> {
    let read = match stored {
        Some(Stored { intervals, .. }) => (intervals.map(Interval)).try_for_each(|interval| {
            trace.read_interval(interval, |batch| give(take, interval, batch))
        }),
        None => replay(trace, export, take),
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

fn replay(trace: &Trace, export: &Export, take: Take) -> Result<(), Stop> {
    let (stopped, (pieces, received)) = (AtomicBool::new(false), sync_channel(1));
    let mut relay = Filtered::new(
        Relay {
            piece: None,
            pieces,
            stopped: &stopped,
            values: export.filter.values,
        },
        &export.filter,
    );
    let mut replay = Replay::new(trace.recording()).intervals(export.intervals.clone());
    if let Some(jobs) = export.jobs {
        replay = replay.jobs(jobs);
    }
    let (read, summary) = thread::scope(|scope| {
        let replaying = scope.spawn(move || replay.run(&mut relay));
        // An interval that fails leaves a gap, at which the export ends.
        let in_order = received
            .iter()
            .zip(export.intervals.clone())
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
