//! What can go wrong, for a whole simulation and for one activity.

use std::path::{Path, PathBuf};

/// Why a model could not be read or run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A file is missing, malformed or past a limit.
    #[error("{}{}: {cause}", file.display(), line.map(|line| format!(":{line}")).unwrap_or_default())]
    File {
        /// The file at fault.
        file: PathBuf,
        /// Its line, counted from 1, unless the whole file is at fault.
        line: Option<usize>,
        /// What is wrong there.
        cause: String,
    },
    /// A parameter is out of range, or several contradict each other.
    #[error("{0}")]
    Parameter(String),
    /// Actors wait for something that nothing will bring about.
    #[error("deadlock at {date} s: {}", blocked.join("; "))]
    Deadlock {
        /// When the last event took place.
        date: f64,
        /// Each blocked actor, and what it waits for.
        blocked: Vec<String>,
    },
    /// The computation was given up because it would not end.
    #[error("{0}")]
    Endless(String),
}

impl Error {
    pub(crate) fn in_file(file: &Path, cause: impl ToString) -> Self {
        Self::File {
            file: file.into(),
            line: None,
            cause: cause.to_string(),
        }
    }

    pub(crate) fn at_line(file: &Path, line: usize, cause: impl ToString) -> Self {
        Self::File {
            file: file.into(),
            line: Some(line),
            cause: cause.to_string(),
        }
    }
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Why one activity or one operation on a VM failed. The simulation goes on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the messages document the variants")]
pub enum Failure {
    #[error("a host that it needs is off")]
    HostOff,
    #[error("a link that it needs is off")]
    LinkOff,
    #[error("a VM that it needs is off")]
    VmOff,
    #[error("the VM's state does not allow it")]
    VmState,
    #[error("the platform has no route between its hosts")]
    NoRoute,
    #[error("the migration does not converge: the VM dirties memory as fast as it is sent")]
    Diverged,
    #[error("it timed out")]
    Timeout,
    #[error("it was cancelled, or its peer was killed")]
    Cancelled,
    #[error("an argument is out of range")]
    OutOfRange,
}

/// Fails with `message` unless `holds`.
pub(crate) fn require(holds: bool, message: &str) -> Result<()> {
    if holds {
        Ok(())
    } else {
        Err(Error::Parameter(message.into()))
    }
}

pub(crate) fn require_positive(name: &str, value: f64) -> Result<()> {
    require(
        value > 0.0 && value.is_finite(),
        &format!("{name} must be above 0, not {value}"),
    )
}

pub(crate) fn require_non_negative(name: &str, value: f64) -> Result<()> {
    require(
        value >= 0.0 && value.is_finite(),
        &format!("{name} must be 0 or more, not {value}"),
    )
}
