//! Consumers: each replays one interval of a recording from its checkpoint, and verifies it against the next.
//!
//! It knows no device and no KVM: a consumer has a CPU, memory and the log.
//!
//! ```no_run
//! use tracefan_replay::{Recording, Replay, TraceWriter};
//!
//! let recording = Recording::open("rec")?;
//! let summary = Replay::new(&recording).jobs(2).run(&mut TraceWriter::new(&recording)?)?;
//! assert_eq!(summary.verified(), summary.intervals.len());
//! # Ok::<(), tracefan_replay::Error>(())
//! ```

#![deny(missing_docs)]

mod consumer;
mod cursor;
mod failure;
mod host;
mod interval;
mod introspection;
mod landmark;
mod memory;
mod pool;
mod room;
mod rounds;
mod script;
#[cfg(test)]
mod tampering;
mod v1;
mod verify;

pub use cursor::{Accessor, Cursor, Hit, Position, Triggers, Watch, Watchpoint};
pub use failure::{Divergence, Failure, catch_panic};
pub use host::{CONSUMER_BYTES, default_jobs, jobs_for};
pub use interval::IntervalReport;
pub use memory::{Load, LoadCost, measure_load};
pub use pool::{Replay, Summary, demand_of};
pub use tracefan_cpu::{Frame, UserState, gpr};
pub use tracefan_trace::*;
