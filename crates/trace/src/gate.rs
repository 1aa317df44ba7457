//! The part of a filter that depends on what ran before, which this crate leaves to others.

use crate::{AnalysisError, Batch, Interval};
use std::{fmt, sync::Arc};

/// Follows one interval from its start.
pub trait Gate: Send {
    /// `passes` has a flag for each record of the next batch. Clears those of the records that are outside.
    fn bar(&mut self, batch: Batch, passes: &mut [bool]) -> Result<(), AnalysisError>;
}

type Open = dyn Fn(Interval) -> Box<dyn Gate> + Send + Sync;

/// Makes the gate of each interval. It follows from the rest of its filter, so it takes no part in comparisons.
#[derive(Clone, Default)]
pub struct Gates(Option<Arc<Open>>);

impl Gates {
    /// Those that `open` makes.
    pub fn new(open: impl Fn(Interval) -> Box<dyn Gate> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(open)))
    }

    pub(crate) fn open(&self, interval: Interval) -> Option<Box<dyn Gate>> {
        self.0.as_ref().map(|open| open(interval))
    }
}

impl PartialEq for Gates {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Gates {}

impl fmt::Debug for Gates {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Gates").finish_non_exhaustive()
    }
}
