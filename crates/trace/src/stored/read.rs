//! The reader of stored traces.

use super::{MAX_STREAM_BYTES, path_of};
use crate::{
    Batch, Error, Event, Interval, Recording,
    format::{Decoder, STREAMS},
};
use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};
use tracefan_store::FileKind;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The trace that `--analysis trace` left in a recording. It is read in constant memory, and each
/// interval can be read by itself.
pub struct Trace {
    recording: Recording,
}

impl Trace {
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self { recording: Recording::open(directory)? })
    }

    pub fn recording(&self) -> &Recording {
        &self.recording
    }

    /// Whether the trace of `interval` has been written.
    pub fn has(&self, interval: Interval) -> bool {
        path_of(&self.recording, interval).exists()
    }

    /// Reads the whole trace. An interval without one is an error.
    pub fn for_each(&self, mut take: impl FnMut(Event)) -> Result<(), Error> {
        (0..self.recording.intervals()?).try_for_each(|interval| {
            self.read_interval(Interval(interval), |batch| {
                batch.for_each(&mut take);
                Ok(())
            })
        })
    }

    /// Reads one interval, up to `take`'s first error.
    pub fn read_interval<E: From<Error>>(
        &self,
        interval: Interval,
        mut take: impl FnMut(Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let path = path_of(&self.recording, interval);
        let mut file = FileKind::Trace.open(&path)?;
        let mut checksum = self.recording.seed(interval);
        let mut decoder = Decoder::new();
        loop {
            let chunk = next_chunk(&mut file, &mut checksum).map_err(|error| match error.kind() {
                io::ErrorKind::UnexpectedEof => Error::damaged(&path, "it is cut short"),
                io::ErrorKind::InvalidData => Error::damaged(&path, "a checksum is wrong"),
                _ => Error::io("read", &path)(error),
            })?;
            if chunk.is_empty() {
                return Ok(());
            }
            unpack(&chunk)
                .and_then(|streams| decoder.decode(&streams, &mut |batch| take(batch.into())))
                .ok_or_else(|| Error::damaged(&path, "a chunk is invalid"))??;
        }
    }
}

fn next_chunk(file: &mut File, checksum: &mut u64) -> io::Result<Vec<u8>> {
    let (mut len, mut chunk, mut stored) = ([0; 4], Vec::new(), [0; 8]);
    file.read_exact(&mut len)?;
    file.take(u64::from(u32::from_le_bytes(len)).min(MAX_STREAM_BYTES as u64)).read_to_end(&mut chunk)?;
    file.read_exact(&mut stored)?;
    *checksum = xxh3_64_with_seed(&chunk, *checksum);
    if checksum.to_le_bytes() == stored { Ok(chunk) } else { Err(io::ErrorKind::InvalidData.into()) }
}

fn unpack(mut chunk: &[u8]) -> Option<[Vec<u8>; STREAMS]> {
    let mut streams: [Vec<u8>; STREAMS] = Default::default();
    for stream in &mut streams {
        let mut length = || Some(u32::from_le_bytes(chunk.split_off(..4)?.try_into().ok()?) as usize);
        let (packed_len, len) = (length()?, length()?);
        *stream = zstd::bulk::decompress(chunk.split_off(..packed_len)?, len.min(MAX_STREAM_BYTES)).ok()?;
    }
    Some(streams)
}
