//! A Parquet table with a row for each fetch and each data access. Each chunk is a group of rows.

mod encoded;
mod hybrid;
mod indexed;
mod pages;
mod rows;
#[cfg(test)]
mod tests;
mod value;

use bytes::Bytes;
use parquet::{
    basic::{Compression, Encoding},
    column::writer::ColumnCloseResult,
    errors::ParquetError,
    file::{
        metadata::{ColumnChunkMetaData, ColumnChunkMetaDataBuilder},
        properties::{EnabledStatistics, WriterProperties, WriterPropertiesPtr},
        writer::SerializedFileWriter,
    },
    schema::{
        parser::parse_message_type,
        types::{ColumnDescPtr, TypePtr},
    },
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
/// The `parquet` crate takes so many rows at a time, and ends a page once it has so many.
const BATCH_ROWS: usize = 1024;
const ENOUGH_ROWS: usize = 20_000;
const PAGE_ROWS: usize = ENOUGH_ROWS.next_multiple_of(BATCH_ROWS);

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
    let properties = WriterProperties::builder()
        .set_compression(Compression::ZSTD(Default::default()))
        .set_column_dictionary_enabled("instruction".into(), false)
        .set_column_encoding("instruction".into(), Encoding::DELTA_BINARY_PACKED)
        .set_write_batch_size(BATCH_ROWS)
        .set_data_page_row_count_limit(ENOUGH_ROWS)
        .set_statistics_enabled(EnabledStatistics::Chunk)
        .set_offset_index_disabled(true);
    properties.build().into()
}

fn metadata(descriptor: ColumnDescPtr) -> ColumnChunkMetaDataBuilder {
    ColumnChunkMetaData::builder(descriptor).set_compression(Compression::ZSTD(Default::default()))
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
