//! A Parquet table with a row for each fetch and each data access.

use super::Writer;
use crate::step::Step;
use parquet::{
    basic::{Compression, Encoding},
    column::writer::ColumnWriter,
    data_type::ByteArray,
    errors::ParquetError,
    file::{properties::WriterProperties, writer::SerializedFileWriter},
    schema::parser::parse_message_type,
};
use std::io::{self, Write};
use tracefan_replay::AccessKind;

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
const KINDS: [&str; 4] = ["fetch", "read", "write", "modify"];
/// A group of rows is kept in memory until it is full.
const GROUP_ROWS: usize = 1 << 20;
/// So is one whose strings take about this much.
const GROUP_BYTES: usize = 32 << 20;
const EMPTY: u64 = KINDS.len() as u64;
const ROWS_AT_ONCE: usize = 4096;

pub struct Parquet<W: Write + Send> {
    file: SerializedFileWriter<W>,
    /// A string is its index in `strings`.
    columns: Vec<Vec<i64>>,
    has_values: bool,
    /// The kinds and the empty string, then names of processes and values.
    strings: Vec<ByteArray>,
    string_bytes: usize,
    /// The string of the running process.
    process: u64,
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

impl<W: Write + Send> Parquet<W> {
    pub fn new(output: W, has_values: bool) -> io::Result<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(Default::default()))
            .set_column_dictionary_enabled("instruction".into(), false)
            .set_column_encoding("instruction".into(), Encoding::DELTA_BINARY_PACKED)
            .set_statistics_enabled(parquet::file::properties::EnabledStatistics::Chunk)
            .set_offset_index_disabled(true);
        let schema = format!(
            "message trace {{{COLUMNS}{}}}",
            if has_values { VALUE_COLUMNS } else { "" }
        );
        let schema = parse_message_type(&schema).map_err(failed)?;
        let columns = vec![Vec::new(); schema.get_fields().len()];
        let file = SerializedFileWriter::new(output, schema.into(), properties.build().into())
            .map_err(failed)?;
        let strings = KINDS.into_iter().chain([""]).map(ByteArray::from).collect();
        Ok(Self {
            file,
            columns,
            has_values,
            strings,
            string_bytes: 0,
            process: EMPTY,
        })
    }

    fn add_string(&mut self, bytes: &[u8]) -> u64 {
        if bytes.is_empty() {
            return EMPTY;
        }
        self.strings.push(bytes.into());
        self.string_bytes += bytes.len() + 2 * size_of::<ByteArray>();
        self.strings.len() as u64 - 1
    }

    /// The first eight bytes of what was written, or else read, as a number; then all bytes of both.
    fn value_columns(&mut self, [read, written]: [&[u8]; 2]) -> [u64; 3] {
        if !self.has_values {
            return [0; 3];
        }
        let bytes = if written.is_empty() { read } else { written };
        let number = bytes
            .iter()
            .take(8)
            .rev()
            .fold(0, |number, &byte| number << 8 | u64::from(byte));
        [number, self.add_string(read), self.add_string(written)]
    }

    fn write_group(&mut self) -> Result<(), ParquetError> {
        let mut group = self.file.next_row_group()?;
        for values in &mut self.columns {
            let mut column = group
                .next_column()?
                .expect("the schema has as many columns");
            for values in values.chunks(ROWS_AT_ONCE) {
                match column.untyped() {
                    ColumnWriter::Int64ColumnWriter(writer) => {
                        writer.write_batch(values, None, None)
                    }
                    ColumnWriter::BoolColumnWriter(writer) => writer.write_batch(
                        &Vec::from_iter(values.iter().map(|&value| value != 0)),
                        None,
                        None,
                    ),
                    ColumnWriter::ByteArrayColumnWriter(writer) => {
                        let strings = values
                            .iter()
                            .map(|&index| self.strings[index as usize].clone());
                        writer.write_batch(&Vec::from_iter(strings), None, None)
                    }
                    _ => unreachable!("the schema has no other type"),
                }?;
            }
            column.close()?;
            values.clear();
        }
        group.close()?;
        let process = self.strings[self.process as usize].clone();
        self.strings.truncate(EMPTY as usize + 1);
        self.string_bytes = 0;
        self.process = self.add_string(process.data());
        Ok(())
    }
}

impl<W: Write + Send> Writer for Parquet<W> {
    fn write(&mut self, step: &Step) -> io::Result<()> {
        if let Some(task) = step.task.filter(|_| step.task_changed) {
            self.process = self.add_string(task.name.as_bytes());
        }
        let (pid, tid) = step
            .task
            .map_or((0, 0), |task| (task.pid.into(), task.tid.into()));
        let (process, kernel) = (self.process, u64::from(!step.is_user()));
        let (interval, ip) = (
            step.interval.0.into(),
            step.instruction().map_or(0, |it| it.address),
        );
        let fetch = step.instruction().filter(|_| step.completes());
        let fetch = fetch.map(|it| {
            (
                [0, it.address, it.physical, it.bytes.len() as u64],
                [&[][..]; 2],
            )
        });
        let accesses = step.accesses_with_values().map(|(it, values)| {
            let kind = match it.kind {
                AccessKind::Read => 1,
                AccessKind::Write => 2,
                AccessKind::Modify => 3,
            };
            ([kind, it.address, it.physical, it.size.into()], values)
        });
        for ([kind, address, physical, size], values) in fetch.into_iter().chain(accesses) {
            let row = [
                step.number,
                interval,
                pid,
                tid,
                process,
                kernel,
                ip,
                kind,
                address,
                physical,
                size,
            ];
            let row = row.into_iter().chain(self.value_columns(values));
            self.columns
                .iter_mut()
                .zip(row)
                .for_each(|(column, value)| column.push(value as i64));
        }
        let is_full = self.columns[0].len() >= GROUP_ROWS || self.string_bytes >= GROUP_BYTES;
        if is_full {
            self.write_group().map_err(failed)
        } else {
            Ok(())
        }
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        if !self.columns[0].is_empty() {
            self.write_group().map_err(failed)?;
        }
        self.file.close().map(drop).map_err(failed)
    }
}
