//! What a replay shows, and what becomes of it: the [`Analysis`] interface and the stored [`Trace`].
//!
//! It knows neither how an interval was recorded nor how it is replayed.
//!
//! ```no_run
//! use tracefan_trace::{Event, Trace};
//!
//! let mut loads = 0;
//! Trace::open("rec")?.for_each(|event| {
//!     if let Event::Access(access) = event {
//!         loads += u64::from(access.kind.reads());
//!     }
//! })?;
//! # Ok::<(), tracefan_trace::Error>(())
//! ```

#![deny(missing_docs)]

mod analysis;
pub mod blocks;
mod collector;
mod event;
mod filter;
mod format;
pub mod guest;
mod sieve;
pub mod stacks;
mod storable;
mod stored;
mod symbols;
mod window;

pub use analysis::{Analysis, AnalysisError, Fork};
pub use collector::{Collector, Detail, Observer, PartOf};
pub use event::{Access, AccessKind, Batch, Event, Instruction, InterruptKind, Privilege};
pub use filter::Filter;
pub use sieve::Sieve;
pub use storable::{Resumable, Storable, are_possible};
pub use stored::{IntervalWriter, Spool, Trace, TracePart, TraceWriter};
pub use symbols::{Place, Symbol, Symbols};
pub use tracefan_arch::MAX_CPUS;
pub use tracefan_guest::Task;
pub use tracefan_store::{Error, Interval, PartReader, PartWriter, Recording};
pub use window::Window;
