//! Why an interval does not verify.

use std::{
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
};
use tracefan_cpu::Frame;
use tracefan_trace::{AnalysisError, Error};

/// Why an interval is left out of the results.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Failure {
    /// The replay did not do what was recorded.
    #[error("{0}")]
    Diverged(Box<Divergence>),
    /// One of its files is missing or damaged.
    #[error(transparent)]
    Store(#[from] Error),
    /// An analysis returned an error.
    #[error("an analysis failed: {0}")]
    Analysis(AnalysisError),
    /// This host cannot replay the interval, or its consumer crashed.
    #[error("{0}")]
    Consumer(String),
}

/// Does `work`, and gives the message if it panics.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str);
        let message = message.or(panic.downcast_ref::<&str>().copied());
        message.unwrap_or("no message").into()
    })
}

/// Where a replay first differed from the recording.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Divergence {
    /// The number of the event in the interval's log that was not reached as recorded.
    pub event: usize,
    /// Where the CPU was.
    pub rip: u64,
    /// The first register, page or event that differs.
    pub difference: String,
    pub(crate) expected: String,
    /// At the end of the interval: the frames that differ.
    pub(crate) frames: Vec<Frame>,
    /// The likely cause, and what to try.
    pub(crate) advice: &'static str,
}

impl fmt::Display for Divergence {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            event,
            expected,
            rip,
            difference,
            advice,
            ..
        } = self;
        write!(
            f,
            "diverged at event {event} ({expected}), RIP {rip:#x}: {difference}; {advice}"
        )
    }
}
