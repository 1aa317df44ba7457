//! The pages of a column that is encoded here, and not by the `parquet` crate.

use super::Column;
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

const ZSTD_LEVEL: i32 = 1;

pub struct Pages {
    sink: TrackedWrite<Vec<u8>>,
    rows: usize,
    uncompressed_bytes: usize,
    /// It is 0 unless there is a dictionary.
    first_data_page: usize,
}

impl Default for Pages {
    fn default() -> Self {
        Self {
            sink: TrackedWrite::new(Vec::new()),
            rows: 0,
            uncompressed_bytes: 0,
            first_data_page: 0,
        }
    }
}

impl Pages {
    fn add(&mut self, page: Page, len: usize) -> Result<()> {
        let page = CompressedPage::new(page, len);
        let written = SerializedPageWriter::new(&mut self.sink).write_page(page)?;
        self.uncompressed_bytes += written.uncompressed_size;
        Ok(())
    }

    fn has_dictionary(&self) -> bool {
        self.first_data_page > 0
    }

    /// It must come first. The rows are then indices into it.
    pub fn add_dictionary(&mut self, bytes: &[u8], values: usize) -> Result<()> {
        let page = Page::DictionaryPage {
            buf: zstd::bulk::compress(bytes, ZSTD_LEVEL)?.into(),
            num_values: values as u32,
            encoding: Encoding::PLAIN,
            is_sorted: false,
        };
        self.add(page, bytes.len())?;
        self.first_data_page = self.sink.bytes_written();
        Ok(())
    }

    pub fn add_rows(&mut self, bytes: &[u8], rows: usize) -> Result<()> {
        let page = Page::DataPage {
            buf: zstd::bulk::compress(bytes, ZSTD_LEVEL)?.into(),
            num_values: rows as u32,
            encoding: if self.has_dictionary() {
                Encoding::RLE_DICTIONARY
            } else {
                Encoding::PLAIN
            },
            def_level_encoding: Encoding::RLE,
            rep_level_encoding: Encoding::RLE,
            statistics: None,
        };
        self.rows += rows;
        self.add(page, bytes.len())
    }

    pub fn close(self, descriptor: ColumnDescPtr, bounds: Option<Statistics>) -> Result<Column> {
        let mut encodings = vec![Encoding::PLAIN, Encoding::RLE];
        encodings.extend(self.has_dictionary().then_some(Encoding::RLE_DICTIONARY));
        let mut metadata = ColumnChunkMetaData::builder(descriptor)
            .set_compression(Compression::ZSTD(Default::default()))
            .set_encodings(encodings)
            .set_num_values(self.rows as i64)
            .set_total_compressed_size(self.sink.bytes_written() as i64)
            .set_total_uncompressed_size(self.uncompressed_bytes as i64)
            .set_dictionary_page_offset(self.has_dictionary().then_some(0))
            .set_data_page_offset(self.first_data_page as i64);
        if let Some(bounds) = bounds {
            metadata = metadata.set_statistics(bounds);
        }
        Ok(Column {
            closed: ColumnCloseResult {
                bytes_written: self.sink.bytes_written() as u64,
                rows_written: self.rows as u64,
                metadata: metadata.build()?,
                bloom_filter: None,
                column_index: None,
                offset_index: None,
            },
            bytes: self.sink.into_inner()?.into(),
        })
    }
}
