//! Why the interpreter stops.

use crate::{Input, Output};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Exit {
    /// The steps that were asked for have run, or one of the [`crate::Stops`] has come.
    Limit,
    /// The next block starts at the breakpoint. Running again goes past it.
    Breakpoint,
    /// `hlt` has run.
    Halt,
    /// `pause` has run, in a guest with several CPUs.
    Pause,
    /// The instruction at RIP needs [`crate::Cpu::answer`] before it can run.
    Input(Input),
    /// The last instruction sent something out.
    Output(Output),
    /// An exception could not be delivered: a triple fault.
    Shutdown,
    /// The guest needs something that this CPU lacks.
    Unsupported(String),
}

/// Something that a real CPU would do for user mode and this one cannot. It raises #GP instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub what: &'static str,
}

/// An instruction did not complete. The reason waits in `Cpu::trap`, so that results stay in registers.
pub(crate) struct Fault;

pub(crate) type Outcome<T = ()> = Result<T, Fault>;

pub(crate) enum Trap {
    Exception(Exception),
    Exit(Exit),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Exception {
    Divide,
    /// With its causes, as DR6 shows them.
    Debug(u64),
    InvalidOpcode,
    DeviceNotAvailable,
    DoubleFault,
    NotPresent(u16),
    Stack,
    Protection(u16),
    /// #GP or #SS, once it is known which instruction it was.
    NonCanonical,
    Page {
        address: u64,
        error: u16,
    },
    X87,
    Alignment,
    Simd,
}

impl Exception {
    /// The vector, and the error code if it has one.
    pub fn encode(self) -> (u8, Option<u16>) {
        match self {
            Self::Divide => (0, None),
            Self::Debug(_) => (1, None),
            Self::InvalidOpcode => (6, None),
            Self::DeviceNotAvailable => (7, None),
            Self::DoubleFault => (8, Some(0)),
            Self::NotPresent(error) => (11, Some(error)),
            Self::Stack => (12, Some(0)),
            Self::NonCanonical => (13, Some(0)),
            Self::Protection(error) => (13, Some(error)),
            Self::Page { error, .. } => (14, Some(error)),
            Self::X87 => (16, None),
            Self::Alignment => (17, Some(0)),
            Self::Simd => (19, None),
        }
    }
}
