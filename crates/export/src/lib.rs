//! Writes a recording's execution in the formats of other tools, in order and in constant memory.
//!
//! It knows nothing of the command line. This crate is internal to tracefan and promises no stable interface.

mod destination;
mod formats;
mod source;
mod step;

pub use destination::Destination;
pub use formats::Format;

use std::{
    io::{self, BufWriter, Write},
    ops::Range,
};
use tracefan_replay::{AnalysisError, Failure, Filter, Interval, Sieve, Trace};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] tracefan_replay::Error),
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
    /// Counted among those that pass the filter, from the first of the intervals.
    pub instructions: Range<u64>,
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
    pub fn run(&self, trace: &Trace, output: impl Write + Send) -> Result<Exported, Error> {
        if self.filter.values && !self.format.can_hold_values() {
            return Err(Error::NoPlaceForValues);
        }
        let stored = source::stored(trace, self)?;
        let mut exported = Exported {
            stored: stored.is_some(),
            ..Exported::default()
        };
        match self.write(
            trace,
            stored,
            BufWriter::with_capacity(1 << 16, output),
            &mut exported,
        ) {
            Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                exported.cut_short = true
            }
            other => other?,
        }
        Ok(exported)
    }

    fn write(
        &self,
        trace: &Trace,
        stored: Option<source::Stored>,
        mut output: impl Write + Send,
        exported: &mut Exported,
    ) -> Result<(), Error> {
        let mut writer = self.format.writer(&mut output, self.filter.values)?;
        let mut sieve = Sieve::new(&self.filter, Interval(self.intervals.start));
        let mut steps = step::Steps::new(
            self.instructions.clone(),
            stored.as_ref().map_or(0, |stored| stored.first),
        );
        source::read(trace, self, stored, &mut |interval, batch| {
            let written = steps.feed(
                interval,
                sieve.apply(batch).map_err(Error::Filter)?,
                &mut *writer,
            );
            exported.instructions = steps.taken();
            Ok(written.map(|()| steps.wants_more())?)
        })?;
        writer.finish()?;
        Ok(output.flush()?)
    }
}
