//! Why a job as a whole fails. An interval that fails is in the summary instead.

use tracefan_replay::{AnalysisError, Error};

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
    /// Slurm is out of reach or refuses the job, or a signal has ended it.
    #[error("{0}")]
    Slurm(String),
    /// What was asked for does not fit the recording or the bundles.
    #[error("{0}")]
    Request(String),
}

impl JobError {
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
