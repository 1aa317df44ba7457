//! The reader of stored traces.

use super::{MAX_STREAM_BYTES, notes, packing::unpack_stream, path_of};
use crate::{
    Batch, Error, Event, Filter, Interval, Recording,
    format::{Decoder, PLAIN_STREAMS, STREAMS},
};
use std::{
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
};
use tracefan_store::FileKind;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The trace that `--analysis trace` left in a recording. It is read in constant memory, and each
/// interval can be read by itself.
pub struct Trace {
    recording: Recording,
}

impl Trace {
    /// Opens the recording in `directory`.
    pub fn open(directory: impl AsRef<Path>) -> Result<Self, Error> {
        Ok(Self {
            recording: Recording::open(directory)?,
        })
    }

    /// The recording that holds the trace.
    pub fn recording(&self) -> &Recording {
        &self.recording
    }

    /// Whether the trace of `interval` has been written.
    pub fn has(&self, interval: Interval) -> bool {
        path_of(self.recording.directory(), interval).exists()
    }

    /// Reads the whole trace. An interval without one is an error.
    pub fn for_each(&self, mut take: impl FnMut(Event)) -> Result<(), Error> {
        self.recording.range()?.try_for_each(|interval| {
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
        take: impl FnMut(Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        self.open_piece(interval)?.read(take)
    }

    /// The filter that the trace of `interval` was written with.
    #[doc(hidden)]
    pub fn filter(&self, interval: Interval) -> Result<Filter, Error> {
        Ok(self.open_piece(interval)?.filter)
    }

    /// Tests the checksums of one interval, without decoding it.
    #[doc(hidden)]
    pub fn check(&self, interval: Interval) -> Result<(), Error> {
        self.open_piece(interval)?.check()
    }

    fn open_piece(&self, interval: Interval) -> Result<Reader, Error> {
        Reader::open(
            path_of(self.recording.directory(), interval),
            self.recording.seed(interval),
        )
    }
}

/// Reads the chunks of one interval.
pub(super) struct Reader {
    file: File,
    path: PathBuf,
    checksum: u64,
    pub filter: Filter,
    has_anchor_streams: bool,
}

/// The streams of one chunk.
#[derive(Default)]
struct Chunk {
    coded: [Vec<u8>; STREAMS],
    tasks: Vec<u8>,
    values: Option<Vec<u8>>,
}

impl Reader {
    pub fn new(file: File, path: PathBuf, seed: u64) -> Result<Self, Error> {
        let mut reader = Self {
            file,
            path,
            checksum: seed,
            filter: Filter::default(),
            has_anchor_streams: false,
        };
        let first = reader.next()?;
        reader.filter = notes::filter(&first).ok_or_else(|| reader.invalid())?;
        reader.has_anchor_streams = notes::has_anchor_streams(&first);
        Ok(reader)
    }

    pub fn open(path: PathBuf, seed: u64) -> Result<Self, Error> {
        Self::new(FileKind::Trace.open(&path)?, path, seed)
    }

    /// Tests the checksums, which takes far less time than decoding.
    pub fn check(mut self) -> Result<(), Error> {
        while !self.next()?.is_empty() {}
        Ok(())
    }

    fn invalid(&self) -> Error {
        Error::damaged(&self.path, "a chunk is invalid")
    }

    fn next(&mut self) -> Result<Vec<u8>, Error> {
        next_chunk(&mut self.file, &mut self.checksum).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::damaged(&self.path, "it is cut short"),
            io::ErrorKind::InvalidData => Error::damaged(&self.path, "a checksum is wrong"),
            _ => Error::io("read", &self.path)(error),
        })
    }

    fn unpack(&self, mut bytes: &[u8]) -> Option<Chunk> {
        let mut chunk = Chunk::default();
        let (plain, anchors) = chunk.coded.split_at_mut(PLAIN_STREAMS);
        for stream in plain {
            *stream = unpack_stream(&mut bytes)?;
        }
        chunk.tasks = unpack_stream(&mut bytes)?;
        if self.filter.values {
            chunk.values = Some(unpack_stream(&mut bytes)?);
        }
        if self.has_anchor_streams {
            for stream in anchors {
                *stream = unpack_stream(&mut bytes)?;
            }
        }
        Some(chunk)
    }

    pub fn read<E: From<Error>>(
        mut self,
        mut take: impl FnMut(Batch) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut decoder = Decoder::new();
        loop {
            let chunk = self.next()?;
            if chunk.is_empty() {
                return Ok(());
            }
            let chunk = self.unpack(&chunk).ok_or_else(|| self.invalid())?;
            let mut tasks = notes::tasks(&chunk.tasks).ok_or_else(|| self.invalid())?;
            let mut rest = tasks.as_mut_slice();
            let mut start = 0;
            let decoded = decoder.decode(&chunk.coded, chunk.values.as_deref(), &mut |raw| {
                let end = start + raw.buffer.records.len();
                let count = rest.partition_point(|change| change.record <= end);
                let tasks = rest.split_off_mut(..count).unwrap_or_default();
                for change in tasks.iter_mut() {
                    change.record -= start;
                }
                start = end;
                take(Batch {
                    raw,
                    tasks,
                    live: None,
                })
            });
            decoded.ok_or_else(|| self.invalid())??;
            if !rest.is_empty() {
                return Err(self.invalid().into());
            }
        }
    }
}

fn next_chunk(file: &mut File, checksum: &mut u64) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    let mut chunk = Vec::new();
    let mut stored = [0; 8];
    file.read_exact(&mut len)?;
    file.take(u64::from(u32::from_le_bytes(len)).min(MAX_STREAM_BYTES as u64))
        .read_to_end(&mut chunk)?;
    file.read_exact(&mut stored)?;
    *checksum = xxh3_64_with_seed(&chunk, *checksum);
    if checksum.to_le_bytes() == stored {
        Ok(chunk)
    } else {
        Err(io::ErrorKind::InvalidData.into())
    }
}
