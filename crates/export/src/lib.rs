//! Writes a recording's execution in the formats of other tools, in order and in constant memory.
//!
//! One thread cuts the execution into chunks, with the crate `stream`. All jobs format and compress
//! chunks (`pool`), and the pieces are joined in order (`output`).
//!
//! It knows nothing of the command line. This crate is internal to tracefan and promises no stable interface.

mod compression;
mod destination;
mod formats;
mod output;
mod pool;
mod run;
pub mod simpoints;
mod split;

pub use compression::Compression;
pub use destination::Destination;
pub use formats::Format;
pub use split::{SplitExported, Written};
pub use tracefan_stream::Split;

use std::{
    io::{self, Write},
    ops::Range,
    path::Path,
};
use tracefan_job::JobError;
use tracefan_stream::Request;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Source(#[from] JobError),
    #[error("{0}")]
    Output(#[from] io::Error),
    #[error("this format has no place for --values; text and parquet have")]
    NoPlaceForValues,
    #[error("this format has no place for --symbols; text and perfetto have")]
    NoPlaceForSymbols,
}

pub struct Export {
    pub format: Format,
    pub compression: Option<Compression>,
    /// Its `instructions` are set from the targets.
    pub request: Request,
}

/// One file, and what goes into it.
pub struct Target<'a> {
    /// In order, and without overlap. They count the instructions that pass the filter, from the first of the
    /// intervals.
    pub instructions: Vec<Range<u64>>,
    pub output: Box<dyn Write + Send + 'a>,
}

impl<'a> Target<'a> {
    /// The ranges may come in any order, and overlap. None stands for all.
    pub fn new(instructions: Vec<Range<u64>>, output: impl Write + Send + 'a) -> Self {
        Self {
            instructions: tracefan_stream::united(instructions),
            output: Box::new(output),
        }
    }
}

#[derive(Debug, Default)]
pub struct Exported {
    /// In all targets together.
    pub instructions: u64,
    /// For each target and each of its ranges: what the format's reader will count.
    pub records: Vec<Vec<u64>>,
    /// The output ended because nobody read it any more.
    pub cut_short: bool,
    /// Whether the trace was stored, so that nothing was replayed.
    pub stored: bool,
    /// How many intervals an earlier replay had left.
    pub resumed: usize,
}

impl Format {
    /// How a file of this format and name is to be compressed. Readers go by the name, so one that promises what
    /// cannot be done is an error.
    pub fn compression_for(self, path: &Path) -> Result<Option<Compression>, String> {
        let compression = match path.extension().and_then(|ending| ending.to_str()) {
            Some("gz") => Compression::Gzip,
            Some("xz") => Compression::Xz,
            Some("zst") => Compression::Zstd,
            Some("bz2") => {
                return Err("export writes .xz, .gz and .zst; for bzip2, use a pipe".into());
            }
            _ => return Ok(None),
        };
        match self {
            Self::Parquet => {
                Err("parquet compresses its own columns; end the name with .parquet".into())
            }
            _ => Ok(Some(compression)),
        }
    }
}
