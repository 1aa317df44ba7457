//! What to record, and how.

use std::{ops::RangeInclusive, path::PathBuf, str::FromStr, time::Duration};
use tracefan_cpu::Model;
use tracefan_machine::Setup;
use tracefan_native::DirtyTracking;
use tracefan_store::Clock;
use tracefan_text::units;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EngineChoice {
    /// The faster native engine, else the interpreter.
    Auto,
    Kvm,
    Process,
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

/// How long a CPU runs while another waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quantum {
    Time(Duration),
    /// Only the interpreter can count them.
    Instructions(u64),
}

impl Quantum {
    /// In a shorter turn a CPU would do little but take its interrupts.
    const FEWEST_INSTRUCTIONS: u64 = 100;
    const TIMES: RangeInclusive<f64> = 10e-6..=1.0;
}

impl FromStr for Quantum {
    type Err = String;

    /// A time such as `2ms`, or a number of instructions such as `5k`.
    fn from_str(text: &str) -> Result<Self, String> {
        if text.ends_with('s') {
            let seconds = Some(units::seconds(text)?).filter(|it| Self::TIMES.contains(it));
            let seconds = seconds.ok_or("a turn lasts from 0.01ms to 1s")?;
            return Ok(Self::Time(Duration::from_secs_f64(seconds)));
        }
        match units::count(text)? {
            count @ Self::FEWEST_INSTRUCTIONS.. => Ok(Self::Instructions(count)),
            _ => Err(format!(
                "a turn has at least {} instructions; a time needs its unit, as in 10ms",
                Self::FEWEST_INSTRUCTIONS
            )),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Options {
    pub setup: Setup,
    pub kernel: Option<PathBuf>,
    pub memory_bytes: u64,
    pub cpus: u8,
    pub quantum: Quantum,
    /// The best that the host has, if `None`.
    pub model: Option<Model>,
    pub engine: EngineChoice,
    /// If `None`, the host's for a guest that talks to the outside as it runs, and else the virtual one.
    pub clock: Option<Clock>,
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
    NoNativeEngine {
        process: tracefan_native::Error,
        kvm: tracefan_native::Error,
    },
    /// User mode is going to run on KVM.
    NoProcesses(tracefan_native::Error),
    /// An address space uses more scattered pages than a host process may map.
    TooManyMappings {
        moves_to_kvm: bool,
    },
    FetchingKernel,
    /// There is no cached state for this kernel, these CPUs and this memory size.
    Booting,
    /// The kernel lacks the drivers for the host's files, so the guest gets copies.
    NoHostFiles,
    /// A process asked for this, which the guest's CPU lacks, and got a fault.
    Refused(&'static str),
}
