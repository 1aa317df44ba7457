//! Connects the source to each target's cutter, and the cutters to the pool.

use crate::{
    Error, Export, Exported, Format, Target,
    formats::{Method, Writer, parquet::Extras},
    output::{Order, Output, Piece, Place, Pool},
    pool::Crew,
};
use std::{io, ops::Range};
use tracefan_job::Replayer;
use tracefan_replay::{Trace, default_jobs};
use tracefan_stream::{Cutter, Delivery, Position, Request, Share, Source, chunk::Chunk};

/// The instructions and accesses of a chunk. Plain output is best written while it is in the host's cache, while a
/// compressor and a table's readers need large pieces.
const PLAIN_ITEMS: usize = 1 << 13;
const COMPRESSED_ITEMS: usize = 1 << 19;
const TABLE_ITEMS: usize = 1 << 20;
/// Small chunks are formatted so fast that a job needs this many while the next part of a trace is unpacked.
const PLAIN_BACKLOG: usize = 16;
/// What a format that is written in order gathers for the compressor.
const COMPRESSED_BYTES: usize = 8 << 20;

/// Turns one target's chunks into orders.
struct Submitter<'a, 'w> {
    pool: &'a Pool<'w>,
    place: Place,
    /// For a format that must be written in order: what it has written since the last order.
    writer: Option<Box<dyn Writer>>,
    bytes: Vec<u8>,
    least_bytes: usize,
}

impl Submitter<'_, '_> {
    fn submit(&mut self, fill: impl FnOnce(&mut Self, &mut Order)) -> io::Result<()> {
        let mut order = self.pool.spare();
        order.place = self.place;
        fill(self, &mut order);
        self.pool.submit(order)
    }

    fn submit_bytes(&mut self) -> io::Result<()> {
        if self.bytes.is_empty() {
            return Ok(());
        }
        self.submit(|this, order| {
            std::mem::swap(&mut order.bytes, &mut this.bytes);
            this.bytes.clear();
        })
    }

    fn take(&mut self, chunk: &mut Chunk, range: usize) -> io::Result<()> {
        if range != self.place.range {
            self.submit_bytes()?;
            self.place.range = range;
        }
        let Some(writer) = &mut self.writer else {
            return self.submit(|_, order| std::mem::swap(&mut order.chunk, chunk));
        };
        writer.write_chunk(chunk, &mut self.bytes)?;
        if self.bytes.len() >= self.least_bytes {
            self.submit_bytes()?;
        }
        Ok(())
    }
}

/// One target's way from batches to pieces.
pub(crate) struct Stream<'a, 'w> {
    cutter: Cutter,
    submitter: Submitter<'a, 'w>,
}

impl<'a, 'w> Stream<'a, 'w> {
    pub fn new(
        export: &Export,
        pool: &'a Pool<'w>,
        target: usize,
        ranges: Vec<Range<u64>>,
    ) -> Self {
        let writer = match export.format.method() {
            Method::InOrder(make) => Some(make()),
            Method::Parallel(_) | Method::Table => None,
        };
        let is_compressed = export.compression.is_some();
        let capacity = match export.format {
            Format::Parquet => TABLE_ITEMS,
            _ if is_compressed && writer.is_none() => COMPRESSED_ITEMS,
            _ => PLAIN_ITEMS,
        };
        Self {
            cutter: Cutter::new(ranges, capacity, export.has_values()),
            submitter: Submitter {
                pool,
                place: Place { target, range: 0 },
                writer,
                bytes: Vec::new(),
                least_bytes: if is_compressed { COMPRESSED_BYTES } else { 0 },
            },
        }
    }

    fn feed(&mut self, delivery: &Delivery) -> io::Result<()> {
        let emit = &mut |chunk: &mut Chunk, range| self.submitter.take(chunk, range);
        self.cutter.feed(delivery, emit)?;
        if self.cutter.wants_more() {
            return Ok(());
        }
        self.finish(true)
    }

    pub fn feed_share(
        &mut self,
        share: Share,
        start: &Position,
        delivery: &Delivery,
    ) -> io::Result<()> {
        let emit = &mut |chunk: &mut Chunk, range| self.submitter.take(chunk, range);
        self.cutter.feed_share(share, start, delivery, emit)
    }

    /// Submits all that is left. Only an output that `is_whole` gets the format's ending.
    pub fn finish(&mut self, is_whole: bool) -> io::Result<()> {
        let submitter = &mut self.submitter;
        self.cutter
            .finish(&mut |chunk, range| submitter.take(chunk, range))?;
        if is_whole && let Some(mut writer) = submitter.writer.take() {
            writer.finish(&mut submitter.bytes)?;
        }
        submitter.submit_bytes()
    }
}

/// Gives all batches to the streams, and waits until their pieces are in the outputs.
fn pour(source: &Source, streams: &mut [Stream], pool: &Pool) -> Result<usize, Error> {
    let mut written = Ok(());
    let read = source.read(&mut |delivery| {
        let mut unfinished = streams.iter_mut().filter(|it| it.cutter.wants_more());
        written = unfinished.try_for_each(|stream| stream.feed(delivery));
        written.is_ok() && streams.iter().any(|stream| stream.cutter.wants_more())
    });
    written?;
    // What came before an interval that failed is written too.
    for stream in streams {
        stream.finish(read.is_ok())?;
    }
    pool.drain()?;
    Ok(read?)
}

impl Export {
    /// Writes all targets in one pass. It is an error if no instruction is written.
    pub fn run(
        &self,
        trace: &Trace,
        targets: Vec<Target>,
        replayer: &Replayer,
    ) -> Result<Exported, Error> {
        self.check()?;
        let mut exported = Exported::default();
        match self.write(trace, targets, replayer, &mut exported) {
            Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => {
                exported.cut_short = true
            }
            other => other?,
        }
        Ok(exported)
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.has_values() && !self.format.can_hold_values() {
            return Err(Error::NoPlaceForValues);
        }
        if self.request.symbols && !matches!(self.format, Format::Text | Format::Perfetto) {
            return Err(Error::NoPlaceForSymbols);
        }
        Ok(())
    }

    pub(crate) fn crew(&self, replayer: &Replayer) -> Crew {
        let is_plain = self.compression.is_none() && !matches!(self.format, Format::Parquet);
        Crew {
            jobs: replayer.local_jobs().unwrap_or_else(default_jobs),
            backlog: if is_plain { PLAIN_BACKLOG } else { 1 },
        }
    }

    fn has_values(&self) -> bool {
        self.request.selection.filter().values
    }

    pub(crate) fn extras(&self, trace: &Trace) -> Extras {
        Extras {
            values: self.has_values(),
            cpu: trace.recording().header().cpus > 1,
        }
    }

    fn write(
        &self,
        trace: &Trace,
        targets: Vec<Target>,
        replayer: &Replayer,
        exported: &mut Exported,
    ) -> Result<(), Error> {
        let ranges: Vec<_> = targets.iter().map(|it| it.instructions.clone()).collect();
        let request = Request {
            instructions: ranges.concat(),
            ..self.request.clone()
        };
        let extras = self.extras(trace);
        let source = Source::new(trace, &request, replayer)?;
        exported.stored = source.is_stored();
        exported.records = ranges.iter().map(|ranges| vec![0; ranges.len()]).collect();
        let mut outputs = Vec::new();
        for target in targets {
            outputs.push(Output::new(self, extras, target.output)?);
        }

        let make = |order: &mut Order, piece: &mut Piece| piece.make(order, self, extras);
        let mut join = |piece: &mut Piece| {
            let Place { target, range } = piece.place;
            exported.records[target][range] += piece.records;
            outputs[target].add(piece)
        };
        let reached = Pool::run(self.crew(replayer), &make, &mut join, |pool| {
            let streams = ranges.into_iter().enumerate();
            let streams = streams.map(|(target, ranges)| Stream::new(self, pool, target, ranges));
            let mut streams: Vec<_> = streams.collect();
            let poured = pour(&source, &mut streams, pool);
            let cutters = streams.iter().map(|stream| &stream.cutter);
            exported.instructions = cutters.clone().map(Cutter::taken).sum();
            exported.resumed = poured?;
            Ok::<_, Error>(cutters.map(Cutter::number).max().unwrap_or(0))
        })??;
        source.finish(reached)?;
        Ok(outputs.into_iter().try_for_each(Output::finish)?)
    }
}
