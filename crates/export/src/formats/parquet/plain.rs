//! A column of addresses. They are compressed where they are gathered, which the `parquet` crate would copy twice.

use super::{Column, PAGE_ROWS, dictionary::Value, pages::Pages};
use parquet::{errors::Result, schema::types::ColumnDescPtr};

#[derive(Default)]
pub struct Plain {
    pending: Vec<[u8; 8]>,
    bounds: Option<(u64, u64)>,
    pages: Pages,
}

impl Plain {
    #[inline(always)]
    pub fn push(&mut self, value: u64) {
        self.pending.push(value.to_le_bytes());
    }

    pub fn flush_full_page(&mut self) -> Result<()> {
        if self.pending.len() < PAGE_ROWS {
            return Ok(());
        }
        self.flush()
    }

    fn flush(&mut self) -> Result<()> {
        if self.pending.is_empty() {
            return Ok(());
        }
        let (mut min, mut max) = self.bounds.unwrap_or((u64::MAX, 0));
        for value in self.pending.iter().copied().map(u64::from_le_bytes) {
            min = min.min(value);
            max = max.max(value);
        }
        self.bounds = Some((min, max));
        self.pages
            .add_rows(self.pending.as_flattened(), self.pending.len())?;
        self.pending.clear();
        Ok(())
    }

    pub fn close(mut self, descriptor: ColumnDescPtr) -> Result<Column> {
        self.flush()?;
        let bounds = self.bounds.map(|(min, max)| u64::statistics(&min, &max));
        self.pages.close(descriptor, bounds)
    }
}
