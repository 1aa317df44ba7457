//! The built-in analyses. Each runs inside the consumers and merges in order, so none needs a stored trace.
//!
//! They know nothing of the command line, and print nothing. This crate is internal to tracefan and promises
//! no stable interface.

pub mod cache;
mod elf;
mod mix;
mod per_block;
mod profile;
mod storable;
mod syscalls;
mod working_sets;

pub use mix::{Mix, MixReport};
pub use profile::{Function, Profile};
pub use storable::Storable;
pub use syscalls::{Syscall, Syscalls};
pub use working_sets::{Fit, IntervalSets, REGION_PAGES, WorkingSets};

/// For the analyses that work on whole batches, in place of [`tracefan_trace::Analysis::observe`].
fn needs_batches() -> ! {
    unreachable!("this analysis must be given batches")
}

const NEEDS_CONSUMER: &str = "this analysis runs only inside a consumer";
