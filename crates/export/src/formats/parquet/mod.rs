//! A Parquet table with a row for each fetch and each data access. Each chunk is a group of rows.

mod dictionary;
mod encoded;
mod rows;

use bytes::Bytes;
use parquet::{
    basic::{Compression, Encoding, ZstdLevel},
    column::writer::ColumnCloseResult,
    errors::ParquetError,
    file::{
        properties::{EnabledStatistics, WriterProperties, WriterPropertiesPtr},
        writer::SerializedFileWriter,
    },
    schema::{parser::parse_message_type, types::TypePtr},
};
use std::io::{self, Write};
use tracefan_stream::chunk::Chunk;

const COLUMNS: &str = "
    required int64 instruction;
    required int64 interval;
    required int64 pid;
    required int64 tid;
    required binary process (STRING);
    required boolean kernel;
    required int64 ip (INTEGER(64, false));
    required binary kind (STRING);
    required int64 address (INTEGER(64, false));
    required int64 physical (INTEGER(64, false));
    required int64 size;";
const VALUE_COLUMNS: &str = "
    required int64 value (INTEGER(64, false));
    required binary read;
    required binary written;";
const CPU_COLUMN: &str = "required int64 cpu;";
/// A program repeats its addresses, so zstd makes far more of a long page of them than a dictionary does.
const PAGE_ROWS: usize = 1 << 17;
/// Below this level, zstd misses most repetitions in a column of addresses.
const ADDRESS_LEVEL: i32 = 3;

/// The columns that not every table has.
#[derive(Clone, Copy)]
pub struct Extras {
    pub values: bool,
    pub cpu: bool,
}

fn schema(extras: Extras) -> Result<TypePtr, ParquetError> {
    let values = if extras.values { VALUE_COLUMNS } else { "" };
    let cpu = if extras.cpu { CPU_COLUMN } else { "" };
    let schema = parse_message_type(&format!("message trace {{{COLUMNS}{values}{cpu}}}"))?;
    Ok(schema.into())
}

/// For the columns that the `parquet` crate encodes.
fn properties() -> WriterPropertiesPtr {
    let mut properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_dictionary_enabled(false)
        .set_column_encoding("instruction".into(), Encoding::DELTA_BINARY_PACKED)
        .set_data_page_row_count_limit(PAGE_ROWS)
        .set_data_page_size_limit(PAGE_ROWS * size_of::<u64>())
        .set_statistics_enabled(EnabledStatistics::None)
        .set_column_statistics_enabled("instruction".into(), EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    let level = ZstdLevel::try_new(ADDRESS_LEVEL).expect("zstd has this level");
    for name in ["ip", "address", "physical"] {
        properties = properties.set_column_compression(name.into(), Compression::ZSTD(level));
    }
    properties.build().into()
}

/// Keeps the kind of an error of the output, so that a closed pipe is known.
fn failed(error: ParquetError) -> io::Error {
    match error {
        ParquetError::External(cause) => cause
            .downcast()
            .map_or_else(io::Error::other, |error| *error),
        other => io::Error::other(other),
    }
}

/// The encoded pages of one column.
struct Column {
    bytes: Bytes,
    closed: ColumnCloseResult,
}

pub struct RowGroup {
    rows: usize,
    columns: Vec<Column>,
}

impl RowGroup {
    pub fn of(chunk: &Chunk, extras: Extras) -> io::Result<Self> {
        rows::encode(chunk, extras).map_err(failed)
    }

    pub fn count(&self) -> u64 {
        self.rows as u64
    }
}

pub struct Table<W: Write + Send>(SerializedFileWriter<W>);

impl<W: Write + Send> Table<W> {
    pub fn new(output: W, extras: Extras) -> io::Result<Self> {
        let schema = schema(extras).map_err(failed)?;
        let file = SerializedFileWriter::new(output, schema, properties());
        Ok(Self(file.map_err(failed)?))
    }

    pub fn add(&mut self, rows: RowGroup) -> io::Result<()> {
        if rows.rows == 0 {
            return Ok(());
        }
        let mut group = self.0.next_row_group().map_err(failed)?;
        for column in rows.columns {
            group
                .append_column(&column.bytes, column.closed)
                .map_err(failed)?;
        }
        group.close().map_err(failed)?;
        Ok(())
    }

    pub fn finish(self) -> io::Result<()> {
        self.0.close().map_err(failed)?;
        Ok(())
    }
}
