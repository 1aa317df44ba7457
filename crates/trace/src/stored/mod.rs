//! The trace on disk: one file for each interval, made of chunks. The first holds the filter, the others
//! compressed streams, and an empty one ends the file.

mod notes;
mod packing;
mod pieces;
mod read;
mod spool;
mod trace;
mod write;

pub use spool::Spool;
pub use trace::{Trace, TracePart};
pub use write::{IntervalWriter, TraceWriter};

use crate::Interval;
use std::path::{Path, PathBuf};

/// A chunk is closed once its streams hold this much.
const CHUNK_BYTES: usize = 4 << 20;
/// No stream of a chunk is longer.
const MAX_STREAM_BYTES: usize = 64 << 20;

fn path_of(recording: &Path, interval: Interval) -> PathBuf {
    recording
        .join(tracefan_store::TRACE_DIRECTORY)
        .join(interval.file_name())
}
