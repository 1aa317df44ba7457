//! What to record, and how.

use std::{path::PathBuf, time::Duration};
use tracefan_cpu::Model;
use tracefan_kvm::DirtyTracking;
use tracefan_machine::Setup;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineChoice {
    /// KVM if it is usable, else the interpreter.
    Auto,
    Kvm,
    Interpreter,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CheckpointMode {
    /// The guest runs on while its dirty pages are copied.
    CopyOnWrite,
    StopAndCopy,
}

/// How long an interval is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    Fixed(Duration),
    /// Shorter than [`Self::USUAL`] at the start of a run, and longer where checkpoints are costly.
    Adaptive,
}

impl Length {
    pub const USUAL: Duration = Duration::from_secs(1);

    pub fn nominal(self) -> Duration {
        match self {
            Self::Fixed(length) => length,
            Self::Adaptive => Self::USUAL,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    pub setup: Setup,
    pub kernel: Option<PathBuf>,
    pub memory_bytes: u64,
    /// The best that the host has, if `None`.
    pub model: Option<Model>,
    pub engine: EngineChoice,
    pub interval: Length,
    pub checkpoint_mode: CheckpointMode,
    pub dirty_tracking: DirtyTracking,
    /// Start with the kernel's first instruction, not with the command.
    pub from_boot: bool,
    pub out: PathBuf,
    /// What the caller is going to write besides `out`. The guest can neither see nor redirect it.
    pub other_outputs: Vec<PathBuf>,
    /// Replace a recording that is in `out` already.
    pub force: bool,
}

/// What a user would want to hear of while waiting.
#[derive(Debug)]
pub enum Notice {
    /// User mode is going to be interpreted.
    NoKvm(tracefan_kvm::Error),
    FetchingKernel,
    /// There is no cached state for this kernel, CPU and memory size.
    Booting,
    /// The kernel lacks the drivers for the host's files, so the guest gets copies.
    NoHostFiles,
    /// A process asked for this, which the guest's CPU lacks, and got a fault.
    Refused(&'static str),
}
