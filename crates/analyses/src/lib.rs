//! The built-in analyses. Each runs inside the consumers and merges in order, so none needs a stored trace.
//!
//! They use only the public interface of `tracefan-trace`, so each is also an example of an analysis. They know
//! nothing of the command line, and print nothing. This crate is internal to tracefan and promises no stable
//! interface.

pub mod cache;
mod mix;
mod profile;
mod syscalls;
mod working_sets;

pub use mix::{Mix, MixReport};
pub use profile::{Function, Profile};
pub use syscalls::{Syscall, Syscalls};
pub use tracefan_trace::Storable;
pub use working_sets::{Fit, IntervalSets, REGION_PAGES, WorkingSets};

const NEEDS_CONSUMER: &str = "this analysis runs only inside a consumer";
