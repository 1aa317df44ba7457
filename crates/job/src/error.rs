//! Why a job as a whole fails. An interval that fails is in the summary instead.

use tracefan_replay::{AnalysisError, Error, Failure, Interval};

/// Why a [`Job`](crate::Job) or a [`Merge`](crate::Merge) has no outcome.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum JobError {
    /// A file of the recording cannot be read or written.
    #[error(transparent)]
    Store(#[from] Error),
    /// An analysis cannot be made from its options, or cannot conclude.
    #[error("{name}: {cause}")]
    Analysis {
        /// Its [`Portable::NAME`](crate::Portable::NAME).
        name: &'static str,
        /// What it said.
        cause: AnalysisError,
    },
    /// A pass that needs every interval has met one that fails.
    #[error("interval {0}: {1}")]
    Interval(Interval, Failure),
    /// Slurm is out of reach or refuses the job, or a signal has ended it.
    #[error("{0}")]
    Slurm(String),
    /// What was asked for does not fit the recording or the bundles.
    #[error("{0}")]
    Request(String),
}

impl JobError {
    /// Says what an interval that has failed makes impossible.
    pub(crate) fn hindering(self, what: &str) -> Self {
        match self {
            Self::Interval(interval, failure) => {
                Self::Request(format!("{what} past interval {interval}: {failure}"))
            }
            other => other,
        }
    }

    pub(crate) fn slurm(error: anyhow::Error) -> Self {
        Self::Slurm(format!("{error:#}"))
    }
}

/// Returns a [`JobError::Request`] with a formatted message.
macro_rules! refuse {
    ($($message:tt)*) => {
        return Err($crate::JobError::Request(format!($($message)*)))
    };
}
pub(crate) use refuse;
