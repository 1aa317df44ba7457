//! Runs a guest's user mode natively, on a stock KVM.
//!
//! KVM never sees the guest's kernel, page tables or devices. It gets private page tables that map what the
//! interpreter has already allowed, and every exception or system call hands the instruction back to the
//! interpreter. This crate knows no device and no recording. It is internal to tracefan and promises no
//! stable interface.

mod alarm;
mod engine;
mod error;
mod footprint;
mod hazard;
mod probe;
mod shadow;
mod supervisor;
mod vcpu;

pub use engine::{Burst, DirtyTracking, Engine, Stop};
pub use error::Error;
pub use hazard::Hazard;
pub use probe::{Capabilities, probe};
