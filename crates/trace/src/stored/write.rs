//! The analysis that stores the trace.

use super::{CHUNK_BYTES, notes, packing::Packer, path_of, read::Reader};
use crate::{
    AnalysisError, Batch, Collector, Detail, Error, Filter, Interval, Observer, Recording,
    format::{Encoder, PLAIN_STREAMS},
};
use std::{
    fs::File,
    io::{self, Write},
    path::{Path, PathBuf},
};
use tracefan_store::{Claim, FileKind, HEADER_BYTES, TRACE_DIRECTORY, Unfinished, outputs};
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The analysis `trace`: writes every event into the recording's directory, for [`crate::Trace`] to read.
pub struct TraceWriter {
    recording: Recording,
    is_dry_run: bool,
    force: bool,
    filter: Filter,
    bytes: u64,
    _claim: Option<Claim>,
}

/// Writes the chunks of one interval.
pub(super) struct Writer {
    pub file: File,
    pub bytes: u64,
    encoder: Encoder,
    /// The open chunk's changes of task, and how many records it has.
    tasks: Vec<u8>,
    records: usize,
    /// The open chunk's values, if the trace has any.
    values: Option<Vec<u8>>,
    packer: Packer,
    /// Each checksum starts from the one before, so chunks cannot be dropped or swapped.
    checksum: u64,
}

impl Writer {
    pub fn new(file: File, seed: u64, filter: &Filter) -> io::Result<Self> {
        let mut writer = Self {
            file,
            bytes: 0,
            encoder: Encoder::new(),
            tasks: Vec::new(),
            records: 0,
            values: filter.values.then(Vec::new),
            packer: Packer::new()?,
            checksum: seed,
        };
        writer.write_chunk(&notes::put_filter(filter))?;
        Ok(writer)
    }

    pub fn write(&mut self, batch: Batch) -> io::Result<()> {
        self.encoder.encode(batch.raw);
        for change in batch.tasks {
            notes::put_task(&mut self.tasks, self.records, change);
        }
        self.records += batch.raw.buffer.expanded_records();
        if let Some(values) = &mut self.values {
            values.extend(&batch.raw.buffer.values);
        }
        let streams = self
            .encoder
            .streams
            .iter()
            .chain([&self.tasks])
            .chain(&self.values);
        if streams.map(Vec::len).sum::<usize>() >= CHUNK_BYTES {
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
        let (plain, anchors) = self.encoder.streams.split_at_mut(PLAIN_STREAMS);
        let streams = plain
            .iter_mut()
            .chain([&mut self.tasks])
            .chain(&mut self.values)
            .chain(anchors);
        for (number, stream) in streams.enumerate() {
            self.packer.pack(number, stream, &mut chunk)?;
            stream.clear();
        }
        self.records = 0;
        self.write_chunk(&chunk)
    }

    fn write_chunk(&mut self, chunk: &[u8]) -> io::Result<()> {
        self.checksum = xxh3_64_with_seed(chunk, self.checksum);
        for part in [
            &(chunk.len() as u32).to_le_bytes(),
            chunk,
            &self.checksum.to_le_bytes(),
        ] {
            self.file.write_all(part)?;
            self.bytes += part.len() as u64;
        }
        Ok(())
    }
}

/// One interval's file. It gets its name only once the interval has verified.
pub struct IntervalWriter {
    path: PathBuf,
    /// `None` in a dry run.
    unfinished: Option<Unfinished>,
    writer: Writer,
}

impl TraceWriter {
    /// Fails if another replay is writing this recording's trace.
    pub fn new(recording: &Recording) -> Result<Self, Error> {
        let claim = Claim::take(recording.directory(), TRACE_DIRECTORY)?;
        Ok(Self {
            _claim: Some(claim),
            force: false,
            ..Self::unclaimed(recording)
        })
    }

    /// Whether it may replace a trace that has more than its own. Otherwise such an interval fails.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Fails if writing `interval` would lose what its trace has. A damaged trace has nothing to lose.
    pub fn check_replacing(&self, interval: Interval) -> Result<(), Error> {
        if self.force {
            return Ok(());
        }
        match Reader::of(&self.recording, interval) {
            Ok(old) if !self.filter.covers(&old.filter, interval) => Err(Error::Narrower {
                path: self.recording.directory().join(TRACE_DIRECTORY),
                held: old.filter.to_string(),
                offered: self.filter.to_string(),
            }),
            Err(newer @ Error::Newer { .. }) => Err(newer),
            _ => Ok(()),
        }
    }

    /// For a process that works for another, which holds the lock and has checked what is replaced.
    pub fn unclaimed(recording: &Recording) -> Self {
        Self {
            recording: recording.clone(),
            is_dry_run: false,
            force: true,
            filter: Filter::default(),
            bytes: 0,
            _claim: None,
        }
    }

    /// Does all the work of writing a trace, and keeps nothing.
    pub fn dry_run(recording: &Recording) -> Self {
        Self {
            is_dry_run: true,
            ..Self::unclaimed(recording)
        }
    }

    /// Notes in each file that its batches have passed `filter`.
    pub fn behind(self, filter: &Filter) -> Self {
        Self {
            filter: filter.clone(),
            ..self
        }
    }

    /// Copies the trace of `interval` from the directory of a bundle, if it is intact and has our filter.
    pub fn adopt(&self, bundle: &Path, interval: Interval) -> Result<(), Error> {
        let source = path_of(bundle, interval);
        let reader = Reader::open(source.clone(), self.recording.seed(interval))?;
        if reader.filter != self.filter {
            return Err(Error::damaged(
                source,
                "a replay with other filters has replaced it",
            ));
        }
        reader.check()?;
        Unfinished::copy(&source, &path_of(self.recording.directory(), interval))
    }

    /// The size of the files written.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}

impl Collector for TraceWriter {
    type Observer = IntervalWriter;

    fn observer(&self, interval: Interval) -> Result<IntervalWriter, AnalysisError> {
        self.check_replacing(interval)?;
        let path = path_of(self.recording.directory(), interval);
        let header = FileKind::Trace.header();
        let (unfinished, mut file) = if self.is_dry_run {
            (
                None,
                tempfile::tempfile()
                    .map_err(Error::io("create a file in", std::env::temp_dir()))?,
            )
        } else {
            Unfinished::create(&path).map(|(unfinished, file)| (Some(unfinished), file))?
        };
        let writer = (file.write_all(&header))
            .and_then(|()| Writer::new(file, self.recording.seed(interval), &self.filter))
            .map_err(Error::io("write", &path))?;
        Ok(IntervalWriter {
            path,
            unfinished,
            writer,
        })
    }

    fn add_part(&mut self, bytes: u64) -> Result<(), AnalysisError> {
        self.bytes += bytes;
        Ok(())
    }
}

impl Observer for IntervalWriter {
    /// The size of the file.
    type Part = u64;

    fn observe(&mut self, batch: Batch) -> Result<(), AnalysisError> {
        let written = self.writer.write(batch);
        written.map_err(|error| Error::io("write", &self.path)(error).into())
    }

    fn finish(mut self) -> Result<u64, AnalysisError> {
        (self.writer.close())
            .and_then(|()| outputs::confirm(&self.writer.file))
            .map_err(Error::io("write", &self.path))?;
        self.unfinished.map(Unfinished::finish).transpose()?;
        Ok(HEADER_BYTES as u64 + self.writer.bytes)
    }

    fn detail(&self) -> Detail {
        match self.writer.values {
            Some(_) => Detail::Values,
            None => Detail::Compact,
        }
    }
}
