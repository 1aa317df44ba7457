//! The trace on disk: one file for each interval, made of compressed chunks.

mod read;
mod write;

pub use read::Trace;
pub use write::TraceWriter;

use crate::{Interval, Recording};
use std::path::PathBuf;

/// A chunk is closed once its streams hold this much.
const CHUNK_BYTES: usize = 4 << 20;
/// No stream of a chunk is longer.
const MAX_STREAM_BYTES: usize = 64 << 20;

fn path_of(recording: &Recording, interval: Interval) -> PathBuf {
    recording.directory().join(tracefan_store::TRACE_DIRECTORY).join(interval.file_name())
}
