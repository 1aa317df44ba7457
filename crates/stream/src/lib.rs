//! A recording's execution in order and in constant memory, for the exports and for Python.
//!
//! A [`Source`] reads the stored trace or replays, and a [`Cutter`] copies what is wanted of that into chunks.
//!
//! It knows no format. This crate is internal to tracefan and promises no stable interface.

#![forbid(unsafe_code)]

pub mod chunk;
mod cutter;
mod fill;
mod labels;
mod progress;
mod route;
mod source;
mod split;
mod spooler;
pub mod step;

pub use cutter::Cutter;
pub use labels::Label;
pub use route::{count_before, united};
pub use source::{Delivery, Source};
pub use split::{Position, Share, Split};

pub use spooler::Spooler;

use std::ops::Range;
use tracefan_job::Selection;

/// What is wanted of a recording.
#[derive(Clone)]
pub struct Request {
    /// Without a window. Its intervals must exist.
    pub selection: Selection,
    /// Among those that are selected. None stands for all.
    pub instructions: Vec<Range<u64>>,
    /// Whether code gets a [`Label`]. A stored trace does not have them.
    pub symbols: bool,
    /// How many instructions are selected in each interval, if the caller knows. That spares a replay.
    pub counts: Option<Vec<u64>>,
    /// Whether a replay keeps its intervals for a later one to resume from, even if its replayer does not resume.
    pub is_resumable: bool,
}
