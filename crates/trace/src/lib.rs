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

mod analysis;
mod event;
mod filter;
mod format;
mod stored;
mod window;

pub use analysis::{Analysis, AnalysisError};
pub use event::{Access, AccessKind, Batch, Event, Instruction, InterruptKind, Privilege};
pub use stored::{Trace, TraceWriter};
pub use tracefan_guest::Task;
pub use tracefan_store::{Error, Interval, Recording};

#[doc(hidden)]
pub use {
    event::completed,
    filter::{Filter, Filtered, Sieve},
    stored::Spool,
    window::{Position, Window},
};
