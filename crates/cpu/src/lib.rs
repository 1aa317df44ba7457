//! The x86-64 interpreter and its MMU. It knows no device, no KVM and no file.
//!
//! Whatever the CPU cannot compute from its state and memory leaves [`Cpu::run`] as an [`Exit`], so
//! the producer answers from devices and a consumer from the log. No cache is visible to the guest:
//! the same state, memory and answers always give the same execution.
//!
//! This crate is internal to tracefan and promises no stable interface.

mod address;
mod behaviour;
mod blocks;
mod breakpoint;
mod canonical;
mod compile;
mod cpu;
mod cpuid;
mod debug;
mod decode;
mod exit;
mod flags;
mod fpu;
mod frame_set;
mod hazard;
mod insn;
mod interrupt;
mod liveness;
mod mmu;
mod op;
mod ram;
mod run;
mod state;
mod stops;
pub mod trace;
mod translations;

pub use address::{Frame, PAGE_SIZE, Page, Physical, Virtual};
pub use behaviour::{Behaviour, Revision};
pub use blocks::MAX_BLOCK_STEPS;
pub use cpu::Cpu;
pub use cpuid::{Model, TSC_HZ};
pub use exit::{Exit, Input, Output, Refusal};
pub use flags::ARITHMETIC_FLAGS;
pub use fpu::{Approximations, Fpu, X87};
pub use frame_set::FrameSet;
pub use hazard::is_hazard;
pub use mmu::{Change, Pager, Region, Usage, pte};
pub use ram::{Layout, Ram};
pub use state::{DescriptorTable, GPR_NAMES, State, System, UserState, gpr};
pub use stops::Stops;
pub use translations::Translations;
