//! Columns with few distinct values, as a dictionary and indices into it.
//!
//! The `parquet` crate would hash each row's value to find its index, which takes longer than all the rest of an
//! export. Here the index is known, and rows that have the same one for long are never looked at one by one.

use super::{Column, pages::Pages};
use crate::compression::put_varint;
use parquet::{errors::Result, file::statistics::Statistics, schema::types::ColumnDescPtr};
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

impl Value for u64 {
    fn put(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.to_le_bytes());
    }

    fn statistics(min: &Self, max: &Self) -> Statistics {
        i64::statistics(&(*min as i64), &(*max as i64))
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
    let mut pages = Pages::default();
    pages.add_dictionary(&dictionary, values.len())?;
    pages.add_rows(indices, rows)?;
    let bounds = values.iter().min().zip(values.iter().max());
    pages.close(descriptor, bounds.map(|(min, max)| V::statistics(min, max)))
}

/// A column with a small number in each row, which stands for a value.
pub struct Indexed {
    /// For each number, its index in the dictionary.
    index_of: Vec<Option<u32>>,
    numbers: Vec<usize>,
    /// The index of each row, in `width` bytes: as few as the dictionary allows.
    indices: Vec<u8>,
    width: usize,
}

impl Default for Indexed {
    fn default() -> Self {
        Self {
            index_of: Vec::new(),
            numbers: Vec::new(),
            indices: Vec::new(),
            width: 1,
        }
    }
}

impl Indexed {
    #[inline(always)]
    pub fn push(&mut self, number: usize) {
        let known = self.index_of.get(number).copied().flatten();
        let index = known.unwrap_or_else(|| self.add(number));
        let end = self.indices.len() + self.width;
        self.indices.extend_from_slice(&index.to_le_bytes());
        self.indices.truncate(end);
    }

    #[cold]
    fn add(&mut self, number: usize) -> u32 {
        let index = self.numbers.len();
        if index >> (8 * self.width) != 0 {
            self.widen();
        }
        self.numbers.push(number);
        self.index_of
            .resize(self.index_of.len().max(number + 1), None);
        self.index_of[number] = Some(index as u32);
        index as u32
    }

    fn widen(&mut self) {
        let mut wider = vec![0; 2 * self.indices.len()];
        let places = wider.chunks_mut(2 * self.width);
        for (place, index) in places.zip(self.indices.chunks(self.width)) {
            place[..index.len()].copy_from_slice(index);
        }
        self.indices = wider;
        self.width *= 2;
    }

    pub fn close<V: Value>(
        mut self,
        descriptor: ColumnDescPtr,
        value_of: impl Fn(usize) -> V,
    ) -> Result<Column> {
        let values: Vec<V> = self.numbers.iter().copied().map(value_of).collect();
        let rows = self.indices.len() / self.width;
        // The width of an index in bits, and then one packed run: twice its groups of eight indices, plus one.
        let groups = rows.div_ceil(8);
        let mut start = vec![8 * self.width as u8];
        put_varint(&mut start, 2 * groups as u64 + 1);
        self.indices.resize(8 * groups * self.width, 0);
        self.indices.splice(..0, start);
        write(descriptor, &values, &self.indices, rows)
    }
}

#[test]
fn indices_get_wider_as_the_dictionary_grows() {
    let mut column = Indexed::default();
    for (distinct, width) in [(0x100, 1), (0x101, 2), (0x1_0001, 4)] {
        for number in column.numbers.len()..distinct {
            column.push(3 * number);
        }
        let bytes =
            (0..distinct as u32).flat_map(|index| index.to_le_bytes().into_iter().take(width));
        assert!(bytes.eq(column.indices.iter().copied()));
    }
}
