//! Why a session cannot start or go on.

use std::io;
use tracefan_replay::{Failure, Interval};

/// Why a session cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The recording cannot be read.
    #[error(transparent)]
    Store(#[from] tracefan_store::Error),
    /// The interval at hand cannot be replayed.
    #[error(transparent)]
    Replay(#[from] Failure),
    /// An interval that a search needs cannot be replayed.
    #[error("interval {0}: {1}")]
    Interval(Interval, Failure),
    /// The guest's kernel does not describe its tasks.
    #[error(
        "the guest's kernel has no BTF or no kallsyms that tracefan can read, so its processes cannot be told apart; use --kernel, or record with another kernel"
    )]
    NoProcesses,
    /// The command's start is not in the recording.
    #[error("the command does not start within this recording; use --at, --process or --kernel")]
    NoCommand,
    /// No program has the name. The second string lists those that there are.
    #[error("no program named `{0}` starts in this recording, which has {1}")]
    NoSuchProcess(String, String),
    /// There are fewer instructions.
    #[error("there is no instruction {number}: the recording has {total}")]
    NoSuchInstruction {
        /// The one that was asked for.
        number: u64,
        /// How many there are.
        total: u64,
    },
    /// The instruction ran before the process started or after it ended.
    #[error(
        "instruction {0} lies outside the life of this process; `tracefan debug --at {0}` opens whatever runs there"
    )]
    OutsideProcess(u64),
    /// gdb is not installed.
    #[error("gdb is not in the PATH; install it, or serve another debugger with --listen")]
    NoGdb,
    /// The user has interrupted it.
    #[error("interrupted")]
    Interrupted,
    /// Something that the host was asked for, and its answer.
    #[error("cannot {0}: {1}")]
    Host(String, io::Error),
}

impl Error {
    pub(crate) fn host(action: impl Into<String>) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Host(action.into(), error)
    }
}
