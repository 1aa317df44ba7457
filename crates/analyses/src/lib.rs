//! The built-in analyses. Each runs inside the consumers and merges in order, so none needs a stored trace.
//!
//! They use only the public interface of `tracefan-trace` and `tracefan-job`, so each is also an example of an
//! analysis. Each brings its own flags and table, and registers itself; none prints anything. This crate is internal
//! to tracefan and promises no stable interface.

#![forbid(unsafe_code)]
#![allow(
    unexpected_cfgs,
    reason = "inventory names targets that only later compilers know"
)]

pub mod cache;
mod interrupts;
mod mix;
mod profile;
mod sharing;
mod syscalls;
mod working_sets;

mod choice;
mod queue;
mod registry;
mod table;

pub use choice::Choice;
pub use registry::{Shown, kinds, results};
pub use table::Table;

pub use mix::{Mix, MixReport};
pub use profile::{Call, Function, Profile};
pub use syscalls::{Syscall, Syscalls};
pub use working_sets::{Fit, IntervalSets, REGION_PAGES, WorkingSets};

const NEEDS_GUEST: &str = "this analysis reads the guest, which a stored trace does not have";
