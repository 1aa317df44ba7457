//! Columns with few distinct values, as a dictionary and indices into it.
//!
//! The `parquet` crate would hash each row's value to find its index, which takes longer than all the rest of an
//! export. Here the index is known, and rows that have the same one for long are never looked at one by one.

use super::Column;
use crate::compression::put_varint;
use bytes::Bytes;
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
use std::collections::BTreeMap;

pub trait Value: Ord + Clone {
    /// In Parquet's plain encoding.
    fn put(&self, bytes: &mut Vec<u8>);

    fn statistics(min: &Self, max: &Self) -> Statistics;
}

impl Value for i64 {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_le_bytes());
    }

    fn statistics(min: &Self, max: &Self) -> Statistics {
        Statistics::int64(Some(*min), Some(*max), None, Some(0), false)
    }
}

impl Value for &str {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.extend((self.len() as u32).to_le_bytes());
        bytes.extend(self.as_bytes());
    }

    fn statistics(min: &Self, max: &Self) -> Statistics {
        Statistics::byte_array(
            Some((*min).into()),
            Some((*max).into()),
            None,
            Some(0),
            false,
        )
    }
}

/// A column whose value seldom changes.
#[derive(Default)]
pub struct Runs<V> {
    /// Each value with the row from which on it holds.
    changes: Vec<(usize, V)>,
}

impl<V: Value> Runs<V> {
    pub fn set(&mut self, row: usize, value: V) {
        self.changes.pop_if(|(start, _)| *start == row);
        self.changes.push((row, value));
    }

    pub fn close(mut self, descriptor: ColumnDescPtr, rows: usize) -> Result<Column> {
        self.changes.pop_if(|(start, _)| *start == rows);
        let mut values = Vec::new();
        let mut indices = BTreeMap::new();
        // The width of an index in bits, and then runs: twice the length, and the index.
        let mut encoded = vec![u32::BITS as u8];
        let ends = self.changes.iter().skip(1).map(|(start, _)| *start);
        for ((start, value), end) in self.changes.iter().zip(ends.chain([rows])) {
            let index = *indices.entry(value).or_insert_with(|| {
                values.push(value.clone());
                values.len() as u32 - 1
            });
            put_varint(&mut encoded, 2 * (end - start) as u64);
            encoded.extend(index.to_le_bytes());
        }
        write(descriptor, &values, &encoded, rows)
    }
}

fn compress(bytes: &[u8]) -> Result<Bytes> {
    Ok(zstd::bulk::compress(bytes, 1)?.into())
}

/// A page with the dictionary, and one with the indices. All of `values` must occur, to be the column's bounds.
fn write<V: Value>(
    descriptor: ColumnDescPtr,
    values: &[V],
    indices: &[u8],
    rows: usize,
) -> Result<Column> {
    let mut dictionary = Vec::new();
    for value in values {
        value.put(&mut dictionary);
    }
    let dictionary_page = Page::DictionaryPage {
        buf: compress(&dictionary)?,
        num_values: values.len() as u32,
        encoding: Encoding::PLAIN,
        is_sorted: false,
    };
    let data_page = Page::DataPage {
        buf: compress(indices)?,
        num_values: rows as u32,
        encoding: Encoding::RLE_DICTIONARY,
        def_level_encoding: Encoding::RLE,
        rep_level_encoding: Encoding::RLE,
        statistics: None,
    };
    let mut sink = TrackedWrite::new(Vec::new());
    let mut pages = SerializedPageWriter::new(&mut sink);
    let first = pages.write_page(CompressedPage::new(dictionary_page, dictionary.len()))?;
    let second = pages.write_page(CompressedPage::new(data_page, indices.len()))?;

    let mut metadata = ColumnChunkMetaData::builder(descriptor)
        .set_compression(Compression::ZSTD(Default::default()))
        .set_encodings(vec![
            Encoding::PLAIN,
            Encoding::RLE,
            Encoding::RLE_DICTIONARY,
        ])
        .set_num_values(rows as i64)
        .set_total_compressed_size((first.compressed_size + second.compressed_size) as i64)
        .set_total_uncompressed_size((first.uncompressed_size + second.uncompressed_size) as i64)
        .set_dictionary_page_offset(Some(first.offset as i64))
        .set_data_page_offset(second.offset as i64);
    if let (Some(min), Some(max)) = (values.iter().min(), values.iter().max()) {
        metadata = metadata.set_statistics(V::statistics(min, max));
    }
    Ok(Column {
        closed: ColumnCloseResult {
            bytes_written: first.bytes_written + second.bytes_written,
            rows_written: rows as u64,
            metadata: metadata.build()?,
            bloom_filter: None,
            column_index: None,
            offset_index: None,
        },
        bytes: sink.into_inner()?.into(),
    })
}

/// A column with a small number in each row, which stands for a value.
#[derive(Default)]
pub struct Indexed {
    /// For each number, its index in the dictionary.
    index_of: Vec<Option<u16>>,
    numbers: Vec<u16>,
    indices: Vec<[u8; 2]>,
}

impl Indexed {
    #[inline(always)]
    pub fn push(&mut self, number: u16) {
        let known = self.index_of.get(usize::from(number)).copied().flatten();
        let index = known.unwrap_or_else(|| self.add(number));
        self.indices.push(index.to_le_bytes());
    }

    #[cold]
    fn add(&mut self, number: u16) -> u16 {
        let index = self.numbers.len() as u16;
        self.numbers.push(number);
        let place = usize::from(number);
        self.index_of
            .resize(self.index_of.len().max(place + 1), None);
        self.index_of[place] = Some(index);
        index
    }

    pub fn close<V: Value>(
        self,
        descriptor: ColumnDescPtr,
        value_of: impl Fn(u16) -> V,
    ) -> Result<Column> {
        let values: Vec<V> = self.numbers.into_iter().map(value_of).collect();
        // The width of an index in bits, and then one packed run: twice its groups of eight indices, plus one.
        let groups = self.indices.len().div_ceil(8);
        let mut encoded = vec![u16::BITS as u8];
        put_varint(&mut encoded, 2 * groups as u64 + 1);
        let end = encoded.len() + 8 * groups * size_of::<u16>();
        encoded.extend_from_slice(self.indices.as_flattened());
        encoded.resize(end, 0);
        write(descriptor, &values, &encoded, self.indices.len())
    }
}
