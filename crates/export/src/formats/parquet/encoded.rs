//! A column that the `parquet` crate encodes.

use super::{Column, properties};
use parquet::{
    column::{
        page::{CompressedPage, PageWriteSpec, PageWriter},
        writer::{ColumnWriterImpl, get_column_writer},
    },
    data_type::DataType,
    errors::Result,
    file::writer::{SerializedPageWriter, TrackedWrite},
    schema::types::ColumnDescPtr,
};
use std::sync::{Arc, Mutex, PoisonError};

/// The crate's writer keeps what it writes pages to, so the bytes are shared with it.
#[derive(Clone)]
struct Sink(Arc<Mutex<TrackedWrite<Vec<u8>>>>);

impl Sink {
    fn empty() -> TrackedWrite<Vec<u8>> {
        TrackedWrite::new(Vec::new())
    }

    fn with<T>(&self, work: impl FnOnce(&mut TrackedWrite<Vec<u8>>) -> T) -> T {
        work(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }
}

impl PageWriter for Sink {
    fn write_page(&mut self, page: CompressedPage) -> Result<PageWriteSpec> {
        self.with(|sink| SerializedPageWriter::new(sink).write_page(page))
    }

    fn close(&mut self) -> Result<()> {
        Ok(())
    }
}

pub struct Encoded<T: DataType> {
    writer: ColumnWriterImpl<'static, T>,
    sink: Sink,
    pending: Vec<T::T>,
}

impl<T: DataType> Encoded<T> {
    pub fn new(descriptor: ColumnDescPtr) -> Self {
        let sink = Sink(Arc::new(Mutex::new(Sink::empty())));
        let writer = get_column_writer(descriptor, properties(), Box::new(sink.clone()));
        Self {
            writer: T::get_column_writer(writer).expect("the schema has this type"),
            sink,
            pending: Vec::new(),
        }
    }

    #[inline(always)]
    pub fn push(&mut self, value: T::T) {
        self.pending.push(value);
    }

    pub fn write_pending(&mut self) -> Result<()> {
        self.writer.write_batch(&self.pending, None, None)?;
        self.pending.clear();
        Ok(())
    }

    pub fn close(mut self) -> Result<Column> {
        self.write_pending()?;
        let closed = self.writer.close()?;
        let sink = self
            .sink
            .with(|sink| std::mem::replace(sink, Sink::empty()));
        Ok(Column {
            bytes: sink.into_inner()?.into(),
            closed,
        })
    }
}
