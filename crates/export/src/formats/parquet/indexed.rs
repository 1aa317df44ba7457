//! A column as a dictionary and an index for each row.
//!
//! The `parquet` crate would hash and compare each row's value, which takes several times as long as all the rest of
//! an export. Here a caller can keep an index. The bytes are the same.

use super::{BATCH_ROWS, Column, PAGE_ROWS, hybrid, pages::Pages, value::Value};
use parquet::{basic::Encoding, errors::Result, schema::types::ColumnDescPtr};
use rustc_hash::FxHashMap;

/// The rows after the batch in which the dictionary has reached this size are written plainly.
const MAX_ENTRIES: usize = 1 << 17;

/// The index of a value that many rows have, from the first of them on.
#[derive(Clone, Copy)]
pub struct Kept(u32);

impl Kept {
    pub const NONE: Self = Self(u32::MAX);
}

pub struct Indexed<V> {
    /// In the order of their first rows. Those that came after the dictionary was closed may be here twice.
    values: Vec<V>,
    indices: FxHashMap<V, u32>,
    /// How many of the values the written pages refer to.
    entries: usize,
    /// The rows that are in no page yet.
    pending: Vec<u32>,
    text_bytes: usize,
    pages: Pages,
    page: Vec<u8>,
}

impl<V> Default for Indexed<V> {
    fn default() -> Self {
        Self {
            values: Vec::new(),
            indices: FxHashMap::default(),
            entries: 0,
            pending: Vec::new(),
            text_bytes: 0,
            pages: Pages::default(),
            page: Vec::new(),
        }
    }
}

impl<V: Value> Indexed<V> {
    fn is_dictionary_closed(&self) -> bool {
        self.entries >= MAX_ENTRIES
    }

    /// A row with this value must follow.
    #[inline(always)]
    fn index_of(&mut self, value: V) -> u32 {
        let new = self.values.len() as u32;
        let index = if self.is_dictionary_closed() {
            new
        } else {
            *self.indices.entry(value).or_insert(new)
        };
        if index == new {
            self.values.push(value);
        }
        index
    }

    #[inline(always)]
    pub fn push(&mut self, value: V) {
        let index = self.index_of(value);
        self.pending.push(index);
    }

    /// `kept` must always come with the same value.
    #[inline(always)]
    pub fn push_kept(&mut self, kept: &mut Kept, value: impl FnOnce() -> V) {
        if kept.0 == Kept::NONE.0 {
            *kept = self.keep(value());
        }
        self.pending.push(kept.0);
    }

    #[cold]
    #[inline(never)]
    fn keep(&mut self, value: V) -> Kept {
        Kept(self.index_of(value))
    }

    pub fn push_many(&mut self, value: V, rows: usize) {
        if rows > 0 {
            let index = self.index_of(value);
            self.pending.resize(self.pending.len() + rows, index);
        }
    }

    pub fn write_full_pages(&mut self) -> Result<()> {
        self.write_pages(PAGE_ROWS)
    }

    /// Goes on while at least `rows` are pending.
    fn write_pages(&mut self, rows: usize) -> Result<()> {
        let mut pending = std::mem::take(&mut self.pending);
        let mut done = 0;
        while pending.len() - done >= rows {
            let most = PAGE_ROWS.min(pending.len() - done);
            done += self.write_page(&pending[done..][..most])?;
        }
        pending.drain(..done);
        self.pending = pending;
        Ok(())
    }

    /// Gives how many of the rows it has taken.
    fn write_page(&mut self, mut rows: &[u32]) -> Result<usize> {
        self.page.clear();
        let encoding = if self.is_dictionary_closed() {
            for &index in rows {
                self.values[index as usize].put(&mut self.page);
            }
            Encoding::PLAIN
        } else {
            rows = &rows[..self.admit(rows)];
            let width = usize::BITS - (self.entries - 1).leading_zeros();
            hybrid::encode(rows, width as usize, &mut self.page);
            Encoding::RLE_DICTIONARY
        };
        if V::IS_TEXT {
            let len = |&index: &u32| self.values[index as usize].text_len();
            self.text_bytes += rows.iter().map(len).sum::<usize>();
        }
        self.pages.add_rows(&self.page, rows.len(), encoding)?;
        Ok(rows.len())
    }

    /// Takes the values of whole batches into the dictionary until that is closed. Gives the number of their rows.
    fn admit(&mut self, rows: &[u32]) -> usize {
        let mut admitted = 0;
        for batch in rows.chunks(BATCH_ROWS) {
            if self.entries < self.values.len() {
                let highest = batch.iter().fold(0, |highest, &index| index.max(highest));
                self.entries = self.entries.max(highest as usize + 1);
            }
            admitted += batch.len();
            if self.is_dictionary_closed() {
                break;
            }
        }
        admitted
    }

    pub fn close(mut self, descriptor: ColumnDescPtr) -> Result<Column> {
        self.write_pages(1)?;
        let mut dictionary = Vec::new();
        for value in &self.values[..self.entries] {
            value.put(&mut dictionary);
        }
        let bounds = self.values.iter().min().zip(self.values.iter().max());
        let mut metadata = super::metadata(descriptor)
            .set_unencoded_byte_array_data_bytes(V::IS_TEXT.then_some(self.text_bytes as i64));
        if let Some((&min, &max)) = bounds {
            metadata = metadata.set_statistics(V::statistics(min, max));
        }
        self.pages.close(&dictionary, self.entries, metadata)
    }
}

/// A column whose value seldom changes.
#[derive(Default)]
pub struct Steady<V> {
    column: Indexed<V>,
    value: V,
    /// The rows that the column has been given.
    rows: usize,
}

impl<V: Value> Steady<V> {
    fn fill(&mut self, rows: usize) {
        self.column.push_many(self.value, rows - self.rows);
        self.rows = rows;
    }

    /// It holds after the first `rows`.
    pub fn set(&mut self, rows: usize, value: V) {
        self.fill(rows);
        self.value = value;
    }

    pub fn write_full_pages(&mut self, rows: usize) -> Result<()> {
        self.fill(rows);
        self.column.write_full_pages()
    }

    pub fn close(mut self, descriptor: ColumnDescPtr, rows: usize) -> Result<Column> {
        self.fill(rows);
        self.column.close(descriptor)
    }
}
