//! Replays as the `tracefan` command runs them: filtered, resumed after an interruption, spread over a Slurm
//! cluster, or merged from bundles. An analysis gets all that by being [`Portable`].
//!
//! Every replay of tracefan is a [`Pass`] of the one [`Replayer`]. A [`Job`] is the usual way to make one.
//!
//! It knows no particular analysis and no command line, and it re-exports all of `tracefan-replay`.
//!
//! ```no_run
//! use tracefan_job::{Filter, Job, Privilege, Recording, Work};
//!
//! let recording = Recording::open("rec")?;
//! let user_mode = Filter { only: Some(Privilege::User), ..Filter::default() };
//! let work = Work::new().trace().filter(user_mode);
//! let outcome = Job::new(&recording, work).resume(true).run()?;
//! println!("{} intervals needed no replay", outcome.resumed);
//! # Ok::<(), tracefan_job::JobError>(())
//! ```

#![forbid(unsafe_code)]
#![deny(missing_docs)]

mod analyses;
mod check;
mod error;
mod gather;
mod guard;
mod job;
mod key;
mod kind;
mod ledger;
mod locate;
mod merge;
mod meter;
mod observers;
mod outcome;
mod pack;
mod pass;
mod portable;
mod replayer;
mod scope;
mod selection;
mod signals;
pub mod slurm;
mod task;
mod work;

pub use analyses::Analyses;
pub use check::{damaged_intervals, kernel_gaps};
pub use error::JobError;
pub use job::{Job, Prepared};
pub use kind::Kind;
pub use locate::{check_reach, nothing_passes};
pub use merge::Merge;
pub use meter::Meter;
pub use outcome::{Notice, Notify, Outcome};
pub use pack::pack;
pub use pass::{Keeping, Pass};
pub use portable::Portable;
pub use replayer::Replayer;
pub use selection::{Selection, existing};
pub use signals::before_signal_ends;
pub use slurm::Slurm;
pub use task::serve_task;
pub use tracefan_replay::*;
pub use work::Work;
