//! What a job makes of a chunk, and the file that such pieces are joined into.

use crate::{
    Export, Format,
    compression::{Joiner, Packed},
    formats::{
        Method,
        parquet::{self, Extras},
    },
};
use std::io::{self, Write};
use tracefan_stream::chunk::Chunk;

pub type Pool<'a> = crate::pool::Pool<'a, Order, Piece>;

/// The index of a target, and of a range in that.
#[derive(Clone, Copy, Default)]
pub struct Place {
    pub target: usize,
    pub range: usize,
}

/// What a job gets.
#[derive(Default)]
pub struct Order {
    pub place: Place,
    pub chunk: Chunk,
    /// A format that must be written in order brings these ready, in place of a chunk.
    pub bytes: Vec<u8>,
}

#[derive(Default)]
pub struct Piece {
    pub place: Place,
    bytes: Vec<u8>,
    packed: Packed,
    rows: Option<parquet::RowGroup>,
    pub records: u64,
}

impl Piece {
    /// Formats and compresses.
    pub fn make(&mut self, order: &mut Order, export: &Export, extras: Extras) -> io::Result<()> {
        self.place = order.place;
        let counted = match export.format.method() {
            Method::Table => {
                let rows = parquet::RowGroup::of(&order.chunk, extras)?;
                self.records = rows.count();
                self.rows = Some(rows);
                return Ok(());
            }
            Method::Parallel(format) => {
                self.bytes.clear();
                format(&order.chunk, &mut self.bytes)?
            }
            Method::InOrder(_) => {
                std::mem::swap(&mut self.bytes, &mut order.bytes);
                None
            }
        };
        self.records = counted.unwrap_or_else(|| export.format.records_in(&self.bytes));
        match export.compression {
            Some(compression) => compression.pack(&self.bytes, &mut self.packed),
            None => Ok(()),
        }
    }
}

pub enum Output<W: Write + Send> {
    Plain(W),
    Compressed(Joiner<W>),
    Table(Box<parquet::Table<W>>),
}

impl<W: Write + Send> Output<W> {
    pub fn new(export: &Export, extras: Extras, file: W) -> io::Result<Self> {
        Ok(match (export.format, export.compression) {
            (Format::Parquet, _) => Self::Table(parquet::Table::new(file, extras)?.into()),
            (_, Some(compression)) => Self::Compressed(Joiner::new(file, compression)?),
            (_, None) => Self::Plain(file),
        })
    }

    pub fn add(&mut self, piece: &mut Piece) -> io::Result<()> {
        match self {
            Self::Plain(file) => file.write_all(&piece.bytes),
            Self::Compressed(joiner) => joiner.add(&piece.packed),
            Self::Table(table) => piece.rows.take().map_or(Ok(()), |rows| table.add(rows)),
        }
    }

    pub fn finish(self) -> io::Result<()> {
        match self {
            Self::Plain(mut file) => file.flush(),
            Self::Compressed(joiner) => joiner.finish(),
            Self::Table(table) => table.finish(),
        }
    }
}
