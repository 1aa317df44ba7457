//! Writes a recording's execution in the formats of other tools, in order and in constant memory.
//!
//! It knows nothing of the command line. This crate is internal to tracefan and promises no stable interface.

mod destination;
mod formats;
mod route;
mod source;
mod step;

pub use destination::Destination;
pub use formats::Format;

use route::Route;
use std::{
    io::{self, BufWriter, Write},
    ops::Range,
};
use tracefan_job::{JobError, Notice, internal::check_reach};
use tracefan_replay::{AnalysisError, Failure, Filter, Interval, Trace};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] tracefan_replay::Error),
    #[error(transparent)]
    Job(#[from] JobError),
    #[error("interval {0}: {1}")]
    Interval(Interval, Failure),
    #[error("{0}")]
    Filter(AnalysisError),
    #[error("{0}")]
    Output(#[from] io::Error),
    #[error("this format has no place for --values; text and parquet have")]
    NoPlaceForValues,
}

pub struct Export {
    pub format: Format,
    /// Without a window.
    pub filter: Filter,
    /// They must exist.
    pub intervals: Range<u32>,
    /// Counted among those that pass the filter, from the first of the intervals. They may come in any order,
    /// and overlap. None stands for all.
    pub instructions: Vec<Range<u64>>,
    /// For the intervals that must be replayed.
    pub jobs: Option<usize>,
}

#[derive(Debug, Default)]
pub struct Exported {
    pub instructions: u64,
    /// The output ended because nobody read it any more.
    pub cut_short: bool,
    /// Whether the trace was stored, so that nothing was replayed.
    pub stored: bool,
}

impl Export {
    /// It is an error if no instruction is written.
    pub fn run(
        &self,
        trace: &Trace,
        output: impl Write + Send,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Exported, Error> {
        if self.filter.values && !self.format.can_hold_values() {
            return Err(Error::NoPlaceForValues);
        }
        let route = Route::plan(trace, self, notify)?;
        let mut steps = step::Steps::new(&route.ranges);
        let output = BufWriter::with_capacity(1 << 16, output);
        let cut_short = match self.write(trace, &route, &mut steps, output) {
            Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => true,
            Err(error) => return Err(error),
            Ok(()) => false,
        };
        if !cut_short {
            let seen = steps.number().max(route.counted());
            check_reach(&route.ranges, seen, &self.filter, notify)?;
        }
        Ok(Exported {
            instructions: steps.taken(),
            cut_short,
            stored: route.is_stored,
        })
    }

    fn write(
        &self,
        trace: &Trace,
        route: &Route,
        steps: &mut step::Steps,
        mut output: impl Write + Send,
    ) -> Result<(), Error> {
        let mut writer = self.format.writer(&mut output, self.filter.values)?;
        let mut current = None;
        source::read(trace, route, self.jobs, &mut |interval, batch| {
            if current.replace(interval) != Some(interval)
                && let Some(number) = route.first_number(interval)
            {
                steps.skip_to(number);
            }
            steps.feed(interval, batch, &mut *writer)?;
            Ok(steps.wants_more())
        })?;
        writer.finish()?;
        Ok(output.flush()?)
    }
}
