//! The analysis that stores the trace.

use super::{CHUNK_BYTES, path_of};
use crate::{Analysis, AnalysisError, Batch, Error, Event, Interval, Recording, format::Encoder};
use std::{
    fs::{self, File, TryLockError},
    io::{self, Write},
    path::PathBuf,
};
use tracefan_store::{FileKind, TRACE_DIRECTORY, create_private, create_private_directory};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The analysis `trace`: writes every event into the recording's directory, for [`crate::Trace`] to read.
pub struct TraceWriter {
    recording: Recording,
    piece: Option<Piece>,
    bytes: u64,
    _lock: Option<File>,
}

/// One interval's file. It gets its name only once the interval has verified.
struct Piece {
    path: PathBuf,
    file: File,
    encoder: Encoder,
    compressor: zstd::bulk::Compressor<'static>,
    /// Each checksum starts from the one before, so chunks cannot be dropped or swapped.
    checksum: u64,
}

impl Piece {
    fn temporary(&self) -> PathBuf {
        self.path.with_extension("new")
    }

    /// Writes what has gathered, and gives the size. A chunk with nothing in it ends the file.
    fn write_chunk(&mut self) -> io::Result<u64> {
        let mut chunk = vec![0; 4];
        for stream in self.encoder.streams.iter().filter(|_| !self.encoder.streams[0].is_empty()) {
            let packed = self.compressor.compress(stream)?;
            chunk.extend([packed.len() as u32, stream.len() as u32].map(u32::to_le_bytes).as_flattened());
            chunk.extend(packed);
        }
        self.encoder.streams.iter_mut().for_each(Vec::clear);
        let len = chunk.len() as u32 - 4;
        chunk[..4].copy_from_slice(&len.to_le_bytes());
        self.checksum = xxh3_64_with_seed(&chunk[4..], self.checksum);
        chunk.extend(self.checksum.to_le_bytes());
        self.file.write_all(&chunk).map(|()| chunk.len() as u64)
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.temporary());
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
        Ok(Self { recording: recording.clone(), piece: None, bytes: 0, _lock: Some(lock) })
    }

    /// The size of the files written.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Analysis for TraceWriter {
    fn fork(&self, interval: Interval) -> Result<Self, AnalysisError> {
        let path = path_of(&self.recording, interval);
        let mut piece = Piece {
            file: create_private(&path.with_extension("new"))?,
            path,
            encoder: Encoder::new(),
            compressor: zstd::bulk::Compressor::new(1)?,
            checksum: self.recording.seed(interval),
        };
        let header = FileKind::Trace.header();
        piece.file.write_all(&header).map_err(Error::io("write", &piece.path))?;
        Ok(Self {
            recording: self.recording.clone(),
            piece: Some(piece),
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
        piece.encoder.encode(batch.0);
        if piece.encoder.streams.iter().map(Vec::len).sum::<usize>() >= CHUNK_BYTES {
            self.bytes += piece.write_chunk().map_err(Error::io("write", &piece.path))?;
        }
        Ok(())
    }

    fn finish(&mut self) -> Result<(), AnalysisError> {
        let Some(mut piece) = self.piece.take() else { return Ok(()) };
        let mut close = || {
            let last = if piece.encoder.streams[0].is_empty() { 0 } else { piece.write_chunk()? };
            let bytes = last + piece.write_chunk()?;
            fs::rename(piece.temporary(), &piece.path).map(|()| bytes)
        };
        self.bytes += close().map_err(Error::io("write", &piece.path))?;
        Ok(())
    }

    fn merge(&mut self, later: Self) -> Result<(), AnalysisError> {
        self.bytes += later.bytes;
        Ok(())
    }
}
