//! Reads the file of one interval.

use super::{MAX_STREAM_BYTES, notes, packing::unpack_stream, path_of};
use crate::{
    Batch, Error, Filter, Interval, Recording,
    format::{Decoder, PLAIN_STREAMS, STREAMS},
};
use std::{
    fs::File,
    io::{self, Read, Seek},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::Arc,
};
use tracefan_arch::trace::compact::Geometry;
use tracefan_store::FileKind;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// Traces state their geometry from this format version on.
const GEOMETRY_VERSION: u32 = 3;

/// An open file, with an offset for each clone.
#[derive(Clone)]
struct Shared {
    file: Arc<File>,
    offset: u64,
}

impl Read for Shared {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read_at(into, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}

/// Reads the chunks of one interval.
#[derive(Clone)]
pub(super) struct Reader {
    file: Shared,
    path: PathBuf,
    checksum: u64,
    pub filter: Filter,
    geometry: Geometry,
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
    pub fn new(file: File, path: PathBuf, seed: u64, has_geometry: bool) -> Result<Self, Error> {
        let offset = (&file)
            .stream_position()
            .map_err(Error::io("read", &path))?;
        let file = Arc::new(file);
        let mut reader = Self {
            file: Shared { file, offset },
            path,
            checksum: seed,
            filter: Filter::default(),
            geometry: Geometry::OF_THE_CPU,
            has_anchor_streams: false,
        };
        let first = reader.next()?;
        (reader.filter, reader.geometry) =
            notes::filter(&first, has_geometry).ok_or_else(|| reader.invalid())?;
        reader.has_anchor_streams = notes::has_anchor_streams(&first);
        Ok(reader)
    }

    pub fn open(path: PathBuf, seed: u64) -> Result<Self, Error> {
        let (file, version) = FileKind::Trace.open(&path)?;
        Self::new(file, path, seed, version >= GEOMETRY_VERSION)
    }

    pub fn of(recording: &Recording, interval: Interval) -> Result<Self, Error> {
        Self::open(
            path_of(recording.directory(), interval),
            recording.seed(interval),
        )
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
        let mut decoder = Decoder::new(self.geometry);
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

fn next_chunk(file: &mut Shared, checksum: &mut u64) -> io::Result<Vec<u8>> {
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
