//! What passes between a CPU and the world outside its memory.

use crate::Physical;
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Input {
    Port {
        port: u16,
        size: u8,
    },
    Mmio {
        address: Physical,
        size: u8,
    },
    Msr(u32),
    Time,
    /// User mode is about to enter the kernel, which stores its flags. The answer is ignored.
    KernelEntry,
    /// User mode is about to read its flags, undefined ones included. The answer is ignored.
    Flags,
    /// A word of an x87 result that differs between hosts. `Cpu::host_result` has this host's.
    HostResult,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Output {
    Port {
        port: u16,
        size: u8,
        value: u32,
    },
    Mmio {
        address: Physical,
        size: u8,
        value: u64,
    },
    Msr {
        index: u32,
        value: u64,
    },
}
