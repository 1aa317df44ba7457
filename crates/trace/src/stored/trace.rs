//! A recording's stored trace as a whole.

use super::pieces::Pieces;
use crate::{Batch, Error, Event, Filter, Interval, Recording};
use std::{ops::Range, path::Path};
use tracefan_store::{Status, TRACE_DIRECTORY};

/// The trace that `--analysis trace` left in a recording. It is read in constant memory, and each
/// interval can be read by itself.
///
/// It stays the trace that was opened, even if a replay replaces it meanwhile. That takes a descriptor for each
/// interval. Beyond half of the process's limit on those, reading an interval that was replaced is an error instead.
pub struct Trace {
    recording: Recording,
    pieces: Pieces,
}

/// Consecutive intervals whose traces were written with one filter.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TracePart {
    /// Their numbers.
    pub intervals: Range<u32>,
    /// What has passed. Its text also names a range of instructions.
    pub filter: Filter,
}

impl Trace {
    /// Opens the recording in `directory`.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        let trace = Self::lazy(&Recording::open(directory)?);
        // Damage is an error once it is read.
        for interval in trace.recording.range().unwrap_or_default() {
            let _ = trace.filter(Interval(interval));
        }
        Ok(trace)
    }

    /// Opens each interval only when it is first used.
    pub fn lazy(recording: &Recording) -> Self {
        Self {
            recording: recording.clone(),
            pieces: Pieces::default(),
        }
    }

    /// The recording that holds the trace.
    pub fn recording(&self) -> &Recording {
        &self.recording
    }

    /// Whether the trace of `interval` has been written.
    pub fn has(&self, interval: Interval) -> bool {
        self.pieces.has(&self.recording, interval)
    }

    /// What the trace holds, in order. Intervals without a trace are in no part.
    pub fn parts(&self) -> Result<Vec<TracePart>, Error> {
        let mut parts = Vec::<TracePart>::new();
        for number in self.recording.range()?.filter(|&it| self.has(Interval(it))) {
            let filter = self.filter(Interval(number))?;
            match parts.last_mut() {
                Some(last) if last.intervals.end == number && last.filter == filter => {
                    last.intervals.end += 1;
                }
                _ => parts.push(TracePart {
                    intervals: number..number + 1,
                    filter,
                }),
            }
        }
        Ok(parts)
    }

    /// Reads the whole trace, which has all that passes the filter of its one [part](Self::parts). It is an error if an
    /// interval has no trace or another filter, and if the recording was cut short or still grows.
    pub fn for_each(&self, mut take: impl FnMut(Event)) -> Result<(), Error> {
        let directory = self.recording.directory();
        if !matches!(self.recording.status()?, Status::Finished(_))
            && let Some(reason) = self.recording.why_incomplete()?
        {
            let (path, reason) = (directory.into(), reason.into());
            return Err(Error::Incomplete { path, reason });
        }
        if let [first, rest @ ..] = &self.parts()?[..]
            && let Some(other) = rest.iter().find(|it| it.filter != first.filter)
        {
            let holds = |it: &TracePart| format!("{:?} hold {}", it.intervals, it.filter);
            return Err(Error::Incomplete {
                path: directory.join(TRACE_DIRECTORY),
                reason: format!("the intervals {}, and {}", holds(first), holds(other)),
            });
        }
        self.recording.range()?.try_for_each(|interval| {
            self.read_interval(Interval(interval), |batch| {
                batch.for_each(&mut take);
                Ok(())
            })
        })
    }

    /// Reads one interval, up to `take`'s first error.
    pub fn read_interval<E: From<Error>>(
        &self,
        interval: Interval,
        take: impl FnMut(Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        self.pieces.open(&self.recording, interval)?.read(take)
    }

    /// The filter that the trace of `interval` was written with.
    pub fn filter(&self, interval: Interval) -> Result<Filter, Error> {
        Ok(self.pieces.open(&self.recording, interval)?.filter)
    }

    /// Tests the checksums of one interval, without decoding it.
    pub fn check(&self, interval: Interval) -> Result<(), Error> {
        self.pieces.open(&self.recording, interval)?.check()
    }
}
