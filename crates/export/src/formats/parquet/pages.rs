//! The pages of a column that is encoded here, and not by the `parquet` crate.

use super::Column;
use parquet::{
    basic::{Encoding, PageType},
    column::{
        page::{CompressedPage, Page, PageWriter},
        writer::ColumnCloseResult,
    },
    errors::Result,
    file::{
        metadata::{ColumnChunkMetaDataBuilder, PageEncodingStats},
        writer::{SerializedPageWriter, TrackedWrite},
    },
};
use std::{cell::RefCell, io::Write};
use zstd::bulk::Compressor;

const ZSTD_LEVEL: i32 = 1;

thread_local! {
    /// Setting one up takes longer than most pages do.
    static COMPRESSOR: RefCell<Option<Compressor<'static>>> = const { RefCell::new(None) };
}

fn compress(bytes: &[u8]) -> Result<bytes::Bytes> {
    COMPRESSOR.with_borrow_mut(|compressor| {
        let compressor = match compressor {
            Some(compressor) => compressor,
            None => compressor.insert(Compressor::new(ZSTD_LEVEL)?),
        };
        Ok(compressor.compress(bytes)?.into())
    })
}

pub struct Pages {
    sink: TrackedWrite<Vec<u8>>,
    rows: usize,
    uncompressed_bytes: usize,
    /// How many pages of each kind follow one another.
    kinds: Vec<PageEncodingStats>,
}

impl Default for Pages {
    fn default() -> Self {
        Self {
            sink: TrackedWrite::new(Vec::new()),
            rows: 0,
            uncompressed_bytes: 0,
            kinds: Vec::new(),
        }
    }
}

impl Pages {
    fn count(&mut self, page_type: PageType, encoding: Encoding) {
        match self.kinds.last_mut() {
            Some(last) if last.encoding == encoding => last.count += 1,
            _ => self.kinds.push(PageEncodingStats {
                page_type,
                encoding,
                count: 1,
            }),
        }
    }

    fn add(&mut self, page: Page, len: usize) -> Result<()> {
        self.count(page.page_type(), page.encoding());
        let page = CompressedPage::new(page, len);
        let written = SerializedPageWriter::new(&mut self.sink).write_page(page)?;
        self.uncompressed_bytes += written.uncompressed_size;
        Ok(())
    }

    pub fn add_rows(&mut self, bytes: &[u8], rows: usize, encoding: Encoding) -> Result<()> {
        let page = Page::DataPage {
            buf: compress(bytes)?,
            num_values: rows as u32,
            encoding,
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.rows += rows;
        self.add(page, bytes.len())
    }

    /// Puts the dictionary, which has so many `entries`, before the rows.
    pub fn close(
        self,
        dictionary: &[u8],
        entries: usize,
        metadata: ColumnChunkMetaDataBuilder,
    ) -> Result<Column> {
        let mut all = Self::default();
        let page = Page::DictionaryPage {
            buf: compress(dictionary)?,
            num_values: entries as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        all.add(page, dictionary.len())?;
        let first_data_page = all.sink.bytes_written();
        all.sink.write_all(&self.sink.into_inner()?)?;
        all.kinds.extend(self.kinds);
        let metadata = metadata
            .set_encodings(vec![
                Encoding::PLAIN,
                Encoding::RLE,
                Encoding::RLE_DICTIONARY,
            ])
            .set_page_encoding_stats(all.kinds)
            .set_num_values(self.rows as i64)
            .set_total_compressed_size(all.sink.bytes_written() as i64)
            .set_total_uncompressed_size((all.uncompressed_bytes + self.uncompressed_bytes) as i64)
            .set_dictionary_page_offset(Some(0))
            .set_data_page_offset(first_data_page as i64);
        Ok(Column {
            closed: ColumnCloseResult {
                bytes_written: all.sink.bytes_written() as u64,
                rows_written: self.rows as u64,
                metadata: metadata.build()?,
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            },
            bytes: all.sink.into_inner()?.into(),
        })
    }
}
