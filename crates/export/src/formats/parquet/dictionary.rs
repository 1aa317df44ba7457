//! Columns with few distinct values, as a dictionary and one page of indices into it.
//!
//! The `parquet` crate would hash each row's value, which takes longer than all the rest of an export.

use super::Column;
use crate::compression::put_varint;
use parquet::{
    basic::{Compression, Encoding},
    column::{
        page::{CompressedPage, Page, PageWriter},
        writer::ColumnCloseResult,
    },
    errors::Result,
    file::{
        metadata::ColumnChunkMetaData,
        statistics::Statistics,
        writer::{SerializedPageWriter, TrackedWrite},
    },
    schema::types::ColumnDescPtr,
};
use rustc_hash::FxHashMap;

const ZSTD_LEVEL: i32 = 1;
/// Parquet packs indices this many at a time.
const GROUP: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Value<'a> {
    Number(i64),
    Text(&'a str),
}

/// `indices` are their width in bits, and then in the hybrid of runs and packed groups.
fn column(
    descriptor: ColumnDescPtr,
    values: &[Value],
    indices: &[u8],
    rows: usize,
) -> Result<Column> {
    let (mut plain, mut numbers) = (Vec::new(), Vec::new());
    for &value in values {
        match value {
            Value::Number(number) => {
                plain.extend(number.to_le_bytes());
                numbers.push(number);
            }
            Value::Text(text) => plain.extend(
                (text.len() as u32)
                    .to_le_bytes()
                    .into_iter()
                    .chain(text.bytes()),
            ),
        }
    }
    let dictionary = Page::DictionaryPage {
        buf: zstd::bulk::compress(&plain, ZSTD_LEVEL)?.into(),
        num_values: values.len() as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    };
    let data = Page::DataPage {
        buf: zstd::bulk::compress(indices, ZSTD_LEVEL)?.into(),
        num_values: rows as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    };
    let mut sink = TrackedWrite::new(Vec::new());
    let mut pages = SerializedPageWriter::new(&mut sink);
    let dictionary = pages.write_page(CompressedPage::new(dictionary, plain.len()))?;
    let data = pages.write_page(CompressedPage::new(data, indices.len()))?;
    let mut metadata = ColumnChunkMetaData::builder(descriptor)
        .set_compression(Compression::ZSTD(Default::default()))
        .set_encodings(vec![
            Encoding::PLAIN,
            Encoding::RLE,
            Encoding::RLE_DICTIONARY,
        ])
        .set_num_values(rows as i64)
        .set_total_compressed_size(sink.bytes_written() as i64)
        .set_total_uncompressed_size((dictionary.uncompressed_size + data.uncompressed_size) as i64)
        .set_dictionary_page_offset(Some(0))
        .set_data_page_offset(data.offset as i64);
    if !numbers.is_empty() {
        let (least, most) = (numbers.iter().min().copied(), numbers.iter().max().copied());
        metadata = metadata.set_statistics(Statistics::int64(least, most, None, Some(0), false));
    }
    Ok(Column {
        closed: ColumnCloseResult {
            bytes_written: sink.bytes_written() as u64,
            rows_written: rows as u64,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        },
        bytes: sink.into_inner()?.into(),
    })
}

/// A column whose value seldom changes: each value, and the row from which on it holds.
#[derive(Default)]
pub struct Steady<'a>(Vec<(usize, Value<'a>)>);

impl<'a> Steady<'a> {
    pub fn set(&mut self, row: usize, value: Value<'a>) {
        self.0.push((row, value));
    }

    pub fn close(self, descriptor: ColumnDescPtr, rows: usize) -> Result<Column> {
        let ends = self.0.iter().skip(1).map(|&(row, _)| row).chain([rows]);
        let (mut values, mut numbers, mut runs) = (Vec::new(), FxHashMap::default(), Vec::new());
        for (&(start, value), end) in self.0.iter().zip(ends).filter(|(run, end)| run.0 < *end) {
            let index = *numbers.entry(value).or_insert_with(|| {
                values.push(value);
                values.len() - 1
            });
            runs.push((end - start, index));
        }
        let width = values.len().max(1).ilog2() + 1;
        let mut indices = vec![width as u8];
        for (length, index) in runs {
            put_varint(&mut indices, (length as u64) << 1);
            indices.extend(&index.to_le_bytes()[..width.div_ceil(8) as usize]);
        }
        column(descriptor, &values, &indices, rows)
    }
}

/// A column whose rows bring their own indices.
#[derive(Default)]
pub struct Indexed(pub Vec<u16>);

impl Indexed {
    pub fn close<'a>(
        mut self,
        descriptor: ColumnDescPtr,
        value: impl Fn(u16) -> Value<'a>,
    ) -> Result<Column> {
        let (rows, last) = (self.0.len(), self.0.iter().copied().max().unwrap_or(0));
        self.0.resize(rows.next_multiple_of(GROUP), 0);
        // In whole bytes, they need no packing and compress better.
        let is_wide = last > u8::MAX.into();
        let mut indices = vec![if is_wide { 16 } else { 8 }];
        put_varint(&mut indices, ((self.0.len() / GROUP) as u64) << 1 | 1);
        match is_wide {
            true => indices.extend(self.0.iter().flat_map(|index| index.to_le_bytes())),
            false => indices.extend(self.0.iter().map(|&index| index as u8)),
        }
        column(
            descriptor,
            &Vec::from_iter((0..=last).map(value)),
            &indices,
            rows,
        )
    }
}
