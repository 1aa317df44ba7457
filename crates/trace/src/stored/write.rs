//! The analysis that stores the trace.

use super::{CHUNK_BYTES, notes, path_of};
use crate::{
    Analysis, AnalysisError, Batch, Error, Event, Filter, Filtered, Interval, Recording, format::Encoder,
};
use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::{Path, PathBuf},
};
use tracefan_store::{FileKind, TRACE_DIRECTORY, create_private, create_private_directory};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The analysis `trace`: writes every event into the recording's directory, for [`crate::Trace`] to read.
pub struct TraceWriter {
    recording: Recording,
    filter: Filter,
    piece: Option<Piece>,
    bytes: u64,
    _lock: Option<File>,
}

/// Writes the chunks of one interval.
pub(super) struct Writer {
    pub file: File,
    pub bytes: u64,
    encoder: Encoder,
    /// The open chunk's changes of task, and how many records it has.
    tasks: Vec<u8>,
    records: usize,
    compressor: zstd::bulk::Compressor<'static>,
    /// Each checksum starts from the one before, so chunks cannot be dropped or swapped.
    checksum: u64,
}

impl Writer {
    pub fn new(file: File, seed: u64, filter: &Filter) -> io::Result<Self> {
        let (encoder, compressor) = (Encoder::new(), zstd::bulk::Compressor::new(1)?);
        let mut writer =
            Self { file, bytes: 0, encoder, tasks: Vec::new(), records: 0, compressor, checksum: seed };
        writer.write_chunk(&notes::put_filter(filter))?;
        Ok(writer)
    }

    pub fn write(&mut self, batch: Batch) -> io::Result<()> {
        self.encoder.encode(batch.raw);
        batch.tasks.iter().for_each(|change| notes::put_task(&mut self.tasks, self.records, change));
        self.records += batch.raw.buffer.records.len();
        if self.encoder.streams.iter().map(Vec::len).sum::<usize>() + self.tasks.len() >= CHUNK_BYTES {
            self.write_streams()?;
        }
        Ok(())
    }

    pub fn close(&mut self) -> io::Result<()> {
        self.write_streams()?;
        self.write_chunk(&[])
    }

    fn write_streams(&mut self) -> io::Result<()> {
        let mut chunk = Vec::new();
        for stream in self.encoder.streams.iter_mut().chain([&mut self.tasks]) {
            let packed = self.compressor.compress(stream)?;
            chunk.extend([packed.len() as u32, stream.len() as u32].map(u32::to_le_bytes).as_flattened());
            chunk.extend(packed);
            stream.clear();
        }
        self.records = 0;
        self.write_chunk(&chunk)
    }

    fn write_chunk(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.checksum = xxh3_64_with_seed(chunk, self.checksum);
        for part in [&(chunk.len() as u32).to_le_bytes(), chunk, &self.checksum.to_le_bytes()] {
            self.file.write_all(part)?;
            self.bytes += part.len() as u64;
        }
        Ok(())
    }
}

/// One interval's file. It gets its name only once the interval has verified.
struct Piece {
    path: PathBuf,
    writer: Writer,
}

fn temporary(path: &Path) -> PathBuf {
    path.with_extension("new")
}

impl Drop for Piece {
    fn drop(&mut self) {
        let _ = fs::remove_file(temporary(&self.path));
    }
}

impl TraceWriter {
    /// Fails if another replay is writing this recording's trace.
    pub fn new(recording: &Recording) -> Result<Self, Error> {
        let directory = recording.directory().join(TRACE_DIRECTORY);
        if directory.is_symlink() {
            return Err(Error::damaged(directory, "it is a link, which could lead anywhere"));
        }
        create_private_directory(&directory)?;
        let lock = File::open(&directory).map_err(Error::io("open", &directory))?;
        if let Err(TryLockError::WouldBlock) = lock.try_lock() {
            return Err(Error::Busy(directory));
        }
        Ok(Self {
            recording: recording.clone(),
            filter: Filter::default(),
            piece: None,
            bytes: 0,
            _lock: Some(lock),
        })
    }

    /// Writes only what passes `filter`, and notes the filter in each file.
    #[doc(hidden)]
    pub fn filtered(self, filter: &Filter) -> Filtered<Self> {
        Filtered::new(Self { filter: filter.clone(), ..self }, filter)
    }

    /// The size of the files written.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Analysis for TraceWriter {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        let path = path_of(&self.recording, interval);
        let (mut file, header) = (create_private(&temporary(&path))?, FileKind::Trace.header());
        let writer = (file.write_all(&header))
            .and_then(|()| Writer::new(file, self.recording.seed(interval), &self.filter))
            .map_err(Error::io("write", &path))?;
        Ok(Self {
            recording: self.recording.clone(),
            filter: self.filter.clone(),
            piece: Some(Piece { path, writer }),
            bytes: header.len() as u64,
            _lock: None,
        })
    }

    /// # Panics
    /// Always: the trace is written from whole batches.
    fn observe(&mut self, _: Event) {
        unreachable!("a TraceWriter must be given batches");
    }

    fn observe_batch(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let piece = self.piece.as_mut().ok_or("only a fork of a TraceWriter can observe")?;
        piece.writer.write(batch).map_err(|error| Error::io("write", &piece.path)(error).into())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        let Some(mut piece) = self.piece.take() else { return Ok(()) };
        let closed = piece.writer.close().and_then(|()| fs::rename(temporary(&piece.path), &piece.path));
        closed.map_err(Error::io("write", &piece.path))?;
        self.bytes += piece.writer.bytes;
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.bytes += later.bytes;
        Ok(())
    }
}
